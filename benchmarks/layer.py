"""Forward and backward through a batch of quadratic programs: `project` beside Moreau, on one thread.

    python benchmarks/layer.py

Each layer finds the nearest points with A x <= b, and returns the gradients in the points, A, b and any metric.
Moreau's solver is built once, outside the time. Each step gets new data, as in training, and counts in CPU seconds.
"""

import argparse
import os
import statistics
import time

os.environ["RAYON_NUM_THREADS"] = "1"  # Moreau's

import torch

import torchfp as fp

ACCURACY = 1e-6  # of x, relative to its largest entry
DRIFT = 1e-12  # of A from step to step, so that no layer can keep what it derived from it
WORKS = [  # points, variables, rows, metric, and how many times faster `project` is to be
    (256, 50, 200, "none", 10),
    (1024, 10, 30, "none", 10),
    (256, 50, 200, "shared", 5),
    (1024, 10, 30, "shared", 5),
    (256, 50, 200, "by point", 5),
    (1024, 10, 30, "by point", 5),
]


def instance(points, variables, rows, metric):
    """The data, and the gradient that arrives from above."""
    torch.manual_seed(0)
    A = torch.rand(rows, variables, dtype=torch.float64) * 10 - 5
    b = A.norm(dim=1) * (0.1 + 0.9 * torch.rand(rows, dtype=torch.float64))
    batch = 2 * torch.randn(points, variables, dtype=torch.float64)
    roots = torch.randn(*[points] * (metric == "by point"), variables, variables, dtype=torch.float64)
    P = roots @ roots.mT / variables + 0.1 * torch.eye(variables)
    return (batch, A, b, P)[: 3 + (metric != "none")], torch.randn_like(batch)


def reference(upstream, batch, A, b, P=None):
    """x from DAQP, and the gradient in the points from the rows that it finds active."""
    import daqp

    metrics = (torch.eye(A.shape[1], dtype=A.dtype) if P is None else P).expand(len(batch), -1, -1)
    projections, gradients = [], []
    for point, seed, H in zip(batch, upstream, metrics, strict=True):
        x, _, flag, info = daqp.solve(H.numpy().copy(), -(H @ point).numpy(), A.numpy(), b.numpy(), primal_tol=1e-11)
        assert flag == 1
        active = A[torch.from_numpy(info["lam"] != 0)]
        turned = torch.linalg.solve(H, active.T).T
        projections.append(torch.from_numpy(x))
        gradients.append(seed - torch.linalg.solve(turned @ active.T, turned @ seed) @ active)
    return torch.stack(projections), torch.stack(gradients)


def torchfp_layer(batch, A, b, P=None):
    return fp.project(batch, fp.HalfSpaces(A, b), metric=P)


def moreau_layer(method, points, variables, rows, metric):
    import moreau
    from moreau.torch import Solver

    def dense(height):
        return variables * torch.arange(height + 1), torch.arange(variables).repeat(height)

    pattern = (torch.arange(variables + 1), torch.arange(variables)) if metric == "none" else dense(variables)
    settings = moreau.Settings(solver=method, device="cpu", batch_size=points, enable_grad=True)
    solver = Solver(variables, rows, *pattern, *dense(rows), moreau.Cones(num_nonneg_cones=rows), settings)
    ones = torch.ones(variables, dtype=torch.float64)

    def layer(batch, A, b, P=None):
        q = -batch if P is None else -(batch[:, None] @ P)[:, 0]
        entries = A.flatten().expand(points, -1) if metric == "by point" else A.flatten()  # as its backward needs
        return solver.solve(ones if P is None else P.flatten(-2), entries, q, b.expand(points, -1)).x

    return layer


def step(layer, data, upstream, number):
    """Seconds, x and the gradient in the points."""
    leaves = [(tensor * (1 + DRIFT * number)).requires_grad_() for tensor in data]
    began = time.process_time()
    x = layer(*leaves)
    gradients = torch.autograd.grad(x, leaves, upstream)
    return time.process_time() - began, x.detach(), gradients[0]


def measure(layers, data, upstream, exact, seconds):
    """For each layer the median time of a step after the first, and the errors of x and of the gradient."""
    errors, times = [], [[] for _ in layers]
    for layer in layers:
        _, *found = step(layer, data, upstream, 0)
        errors.append(
            [((own - true).abs().max() / true.abs().max()).item() for own, true in zip(found, exact, strict=True)]
        )
    while min(map(sum, times)) < seconds:  # in turns, so that a change in the machine's load hits both
        layer, own = min(zip(layers, times, strict=True), key=lambda pair: sum(pair[1]))
        own.append(step(layer, data, upstream, len(own) + 1)[0])
    return [(statistics.median(own), *error) for own, error in zip(times, errors, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--method", choices=["active_set", "ipm"], default="active_set", help="Moreau's")
    parser.add_argument("--seconds", type=float, default=1.0, help="for which each layer is repeated")
    parser.add_argument("--works", type=int, nargs="+", choices=range(len(WORKS)), default=range(len(WORKS)))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{'work':30} {'layer':8} {'ms':>8} {'error of x':>11} {'of gradient':>12}")
    for *sizes, metric, target in (WORKS[number] for number in arguments.works):
        data, upstream = instance(*sizes, metric)
        exact, work, times = reference(upstream, *data), f"{' x '.join(map(str, sizes))}, {metric}", []
        layers = {"torchfp": torchfp_layer, "Moreau": moreau_layer(arguments.method, *sizes, metric)}
        outcomes = measure(list(layers.values()), data, upstream, exact, arguments.seconds)
        for name, (seconds, of_x, of_gradient) in zip(layers, outcomes, strict=True):
            note = "" if of_x <= ACCURACY else "  misses the accuracy"
            print(f"{work:30} {name:8} {1e3 * seconds:8.1f} {of_x:11.1e} {of_gradient:12.1e}{note}", flush=True)
            times.append(seconds)
        print(f"{'':30} {times[1] / times[0]:.1f} times faster (target >= {target})")


if __name__ == "__main__":
    main()
