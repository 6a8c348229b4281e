"""Forward and backward through a batch of projections: `project` beside qpth and cvxpylayers.

    python benchmarks/layer.py

Each layer projects the same points on A x <= b and returns the gradients in the points, A and b. A peer is timed
at the loosest of its settings that reaches the accuracy, and its one-off compilation of the problem is left out.
"""

import argparse
import statistics
import sys
import time
import warnings

import torch

import torchfp as fp

ACCURACY = 1e-6  # of x, relative to its largest entry


def instance(points, variables, rows, seed):
    """The data, and the gradient that arrives from above."""
    torch.manual_seed(seed)
    A = torch.rand(rows, variables, dtype=torch.float64) * 10 - 5
    b = A.norm(dim=1) * (0.1 + 0.9 * torch.rand(rows, dtype=torch.float64))
    batch = 2 * torch.randn(points, variables, dtype=torch.float64)
    return (batch, A, b), torch.randn_like(batch)


def reference(data, upstream):
    """x from DAQP, and the gradient in the points from the rows that it finds active."""
    import daqp

    batch, A, b = data
    identity = torch.eye(A.shape[1], dtype=A.dtype)
    projections, gradients = [], []
    for point, seed in zip(batch, upstream, strict=True):
        x, _, flag, info = daqp.solve(identity.numpy(), -point.numpy(), A.numpy(), b.numpy(), primal_tol=1e-11)
        assert flag == 1
        active = A[torch.from_numpy(info["lam"] != 0)]
        projections.append(torch.from_numpy(x))
        gradients.append(seed - torch.linalg.pinv(active) @ (active @ seed))
    return torch.stack(projections), torch.stack(gradients)


def torchfp_layers(variables, rows):
    yield [("default", lambda batch, A, b: fp.project(batch, fp.HalfSpaces(A, b)))]


def qpth_layers(variables, rows):
    from qpth.qp import QPFunction

    identity, none = torch.eye(variables, dtype=torch.float64), torch.empty(0, dtype=torch.float64)

    def layer(steps):
        function = QPFunction(verbose=-1, maxIter=steps, check_Q_spd=False)
        return lambda batch, A, b: function(identity, -batch, A, b, none, none)

    yield [(f"maxIter={steps}", layer(steps)) for steps in (14, 16, 17, 18, 20, 25, 40)]


def cvxpylayers_layers(variables, rows):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, point = cp.Variable(variables), cp.Parameter(variables)
    A, b = cp.Parameter((rows, variables)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - point @ x), [A @ x <= b])
    compiled = CvxpyLayer(problem, parameters=[point, A, b], variables=[x])

    def layer(**settings):  # at this size the dense derivative is faster than the default, and right
        threads = {"n_jobs_forward": torch.get_num_threads(), "n_jobs_backward": torch.get_num_threads()}
        return lambda *data: compiled(*data, solver_args={"mode": "dense", **threads, **settings})[0]

    yield [(f"SCS eps=1e-{k}", layer(solve_method="SCS", eps=10.0**-k)) for k in (6, 7, 8, 9)]
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    yield [
        (f"Clarabel tol=1e-{k}", layer(solve_method="Clarabel", **dict.fromkeys(names, 10.0**-k))) for k in (10, 12, 14)
    ]


LIBRARIES = {"torchfp": torchfp_layers, "qpth": qpth_layers, "cvxpylayers": cvxpylayers_layers}


def run(layer, data, upstream):
    """Seconds, x and the gradient in the points."""
    leaves = [tensor.clone().requires_grad_() for tensor in data]
    began = time.perf_counter()
    x = layer(*leaves)
    gradients = torch.autograd.grad(x, leaves, upstream)
    return time.perf_counter() - began, x.detach(), gradients[0]


def error(found, exact):
    return ((found - exact).abs().max() / exact.abs().max()).nan_to_num(torch.inf).item()


def measure(settings, data, upstream, exact, repeats):
    """Time the first setting that is accurate enough; if there is none, the first that is about the best."""
    tried = []
    for setting, layer in settings:
        seconds, x, gradient = run(layer, data, upstream)
        tried.append((layer, {"setting": setting, "x": error(x, exact[0]), "gradient": error(gradient, exact[1])}))
        print(f"  tried {setting}: {seconds:.2f} s, error {error(x, exact[0]):.1e}", file=sys.stderr)
        if error(x, exact[0]) <= ACCURACY:
            break
    least = min(outcome["x"] for _, outcome in tried)
    goal = ACCURACY if least <= ACCURACY else 2 * least
    layer, outcome = next(pair for pair in tried if pair[1]["x"] <= goal)
    return outcome | {"seconds": statistics.median(run(layer, data, upstream)[0] for _ in range(repeats))}


def compare(points=256, variables=50, rows=200, seed=0, repeats=3, libraries=tuple(LIBRARIES)):
    """Yield a result for each library and each of its solvers."""
    data, upstream = instance(points, variables, rows, seed)
    exact = reference(data, upstream)
    for library in libraries:
        try:
            for settings in LIBRARIES[library](variables, rows):
                yield {"library": library, **measure(settings, data, upstream, exact, repeats)}
        except ImportError as missing:
            print(f"{library} is left out: {missing}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"points": 256, "variables": 50, "rows": 200, "seed": 0, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=list(LIBRARIES))
    arguments = vars(parser.parse_args())
    warnings.simplefilter("ignore")
    print(f"{'library':12} {'setting':20} {'seconds':>8} {'error of x':>11} {'of gradient':>12}")
    ours, peers = [], []
    for row in compare(**arguments):
        print("{library:12} {setting:20} {seconds:8.3f} {x:11.1e} {gradient:12.1e}".format(**row), flush=True)
        (ours if row["library"] == "torchfp" else peers).append(row["seconds"])
    if ours and peers:
        print(f"{min(peers) / ours[0]:.1f} times faster than the fastest peer (target >= 5)")


if __name__ == "__main__":
    main()
