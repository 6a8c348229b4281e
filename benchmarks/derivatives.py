"""The gradients of `solution` on every kind of problem, against central differences. The tests run a part of these.

python benchmarks/derivatives.py [--solver PrimalDual]
"""

import argparse

import torch

import torchfp as fp

STEP = 1e-6
N = 5


def data(dtype=torch.float64):
    """A matrix, a vector and a number. With them, every constraint below presses and every kink is reached."""
    generator = torch.Generator().manual_seed(3)
    A, b = torch.randn(N, N, generator=generator), 2 * torch.randn(N, generator=generator)
    return [each.to(dtype).requires_grad_() for each in (A / 3 + torch.eye(N), b, torch.tensor(0.7))]


def fit(A, b):
    return lambda x: (A @ x.flatten() - b).square().sum() / 2


def plus(A, b, term, constraints=None):
    return fp.Minimize(lambda x: fit(A, b)(x) + term(x), constraints, shape=N)


def fitted(A, b, *constraints):
    return fp.Minimize(fit(A, b), constraints, shape=N)


def near(A, term, constraints=None):
    return fp.Minimize(lambda X: (X - A[:3, :4]).square().sum() / 2 + term(X), constraints, shape=(3, 4))


def rules(A, b, t):
    return [fp.Box(-t, 2 * t), fp.HalfSpaces(A[:2] * b[:2, None].detach().sign(), t / 4)]


def named(A, b, t):
    def cost(v):
        return fit(A, b)(torch.cat([v["w"], v["s"]])) + t * v["s"].abs().sum()

    constraints = [fp.On("w", fp.Simplex(t)), fp.Sublevel(lambda v: v["s"].square().sum() + v["w"][0] - t / 9)]
    return fp.Minimize(cost, constraints, shape={"w": 3, "s": 2})


def duopoly(A, b, t, fee=lambda x: 0):
    def cost(own, k):
        return lambda v: (
            v[own] * (A[k, :2] + t * (v["a"] + 0.5 * k * v["b"] + v[own]) - 5 - b[:2]) + fee(v[own])
        ).sum()

    shared = fp.On(lambda v: v["a"] + v["b"], fp.Box(None, 2 * t))
    return fp.Game({"a": cost("a", 0), "b": cost("b", 1)}, [fp.Box(0), shared], shape={"a": 2, "b": 2})


def cournot(A, b, t):
    def costs(x):
        return x * (b + A[0] * x / 4 + x) - x * (6 - t * x.sum())

    return fp.Game(costs, [fp.Box(0, 3 * t), fp.HalfSpaces(torch.ones(1, N), 5 * t)], shape=N)


def on_ball(x, radius):
    return x * (radius / x.norm()).clamp(max=1)


class Rows(fp.Family):
    def __init__(self, A):
        super().__init__()
        self.read = lambda: A

    def find(self, x, limit):
        return self.members(torch.arange(len(self.read())).numpy())

    def members(self, keys):
        return fp.Cuts.halfspaces(self.read()[keys], torch.full((len(keys),), 0.1), keys)


PROBLEMS = {
    "smooth": lambda A, b, t: plus(A, b, lambda x: t * x.logsumexp(0), rules(A, b, t)),
    "given gradient": lambda A, b, t: fp.Minimize(fit(A, b), rules(A, b, t), lambda x: (A @ x - b) @ A),
    "entropy": lambda A, b, t: plus(A, b, lambda x: t * (x * x.log()).sum() / 9, fp.Simplex()),
    "quadratic": lambda A, b, t: fp.QuadraticProgram(A.T @ A, -b, rules(A, b, t)),
    "diagonal, maximized": lambda A, b, t: fp.QuadraticProgram(-A[0].exp(), b, rules(A, b, t), maximize=True),
    "sparse": lambda A, b, t: fp.QuadraticProgram((A.T @ A).to_sparse(), -b, fp.Slabs(A[:3].to_sparse_csr(), -t, t)),
    "linear": lambda A, b, t: fp.QuadraticProgram(None, b, fp.Slabs(A, -t, 1 + b.square())),
    "nearest": lambda A, b, t: fp.NearestPoint({"u": b, "v": A[0]}, [fp.On("u", fp.L1Ball(3 * t)), fp.Ball(0, t)]),
    "inequality": lambda A, b, t: fp.VariationalInequality(lambda x: A @ x + t * x**3 - b, rules(A, b, t)),
    "bifunction": lambda A, b, t: fp.Equilibrium(
        lambda x, y: (A @ x - b) @ (y - x) + 2 * t * (y.abs().sum() - x.abs().sum()), fp.Ball(A[0] / 9, t), shape=N
    ),
    "affine equilibrium": lambda A, b, t: fp.AffineEquilibrium(A, t * torch.eye(N) / 9, -b, rules(A, b, t)),
    "complementarity": lambda A, b, t: fp.Complementarity(lambda x: A @ x + x.exp() - 2 * b - 1, 0, t, shape=N),
    "linear complementarity": lambda A, b, t: fp.Complementarity((A, -b), -t, t),
    "sparse complementarity": lambda A, b, t: fp.Complementarity((A.to_sparse_csr(), -b), -t),
    "game by name": duopoly,
    "game of one function": cournot,
    "game with a kink": lambda A, b, t: duopoly(A, b, t, lambda x: 3 * t * (x - t / 2).abs()),
    "classifier": lambda A, b, t: fp.SupportVectorMachine(A + b, [1, -1, 1, 1, -1], C=t, fit_intercept=True),
    "feasibility": lambda A, b, t: fp.Feasibility(fp.Hyperplanes(A, t * b)),
    "lasso": lambda A, b, t: plus(A, b, lambda x: 2 * t * x.abs().sum(), fp.Box(-t)),
    "deviations": lambda A, b, t: fp.Minimize(lambda x: (A[:, :2] @ x - t * b).abs().sum(), shape=2),
    "ties that repeat": lambda A, b, t: near(A, lambda X: t / 3 * (X.diff(dim=0).abs().sum() + X.diff().abs().sum())),
    "largest": lambda A, b, t: plus(A, b, lambda x: 4 * t * (x * A[0].exp()).abs().max()),
    "largest two": lambda A, b, t: plus(A, b, lambda x: 4 * t * x.topk(2).values.sum()),
    "curved pieces": lambda A, b, t: plus(A, b, lambda x: 4 * ((x - t) ** 2).max()),
    "groups": lambda A, b, t: near(A, lambda X: t * X.norm(dim=0).sum()),
    "square of kinks": lambda A, b, t: plus(A, b, lambda x: t * x.abs().sum() ** 2),
    "square of a norm": lambda A, b, t: fp.Minimize(lambda x: (A @ x - t * b).norm() ** 2, shape=N),
    "huber": lambda A, b, t: plus(A, b, lambda x: t * torch.nn.functional.huber_loss(x, b, delta=0.5)),
    "nuclear": lambda A, b, t: near(A, lambda X: 1.4 * t * torch.linalg.matrix_norm(X, "nuc")),
    "spectral": lambda A, b, t: near(A, lambda X: t * torch.linalg.matrix_norm(X, 2)),
    "kinks in the data": lambda A, b, t: plus(A, b, lambda x: 2 * t.abs() * x.abs().sum() - A[0].relu() @ x),
    "sublevel": lambda A, b, t: fitted(A, b, fp.Sublevel(lambda x: torch.stack([(A @ x).norm() - t, x[0] - 9 * t]))),
    "sublevel with kinks": lambda A, b, t: fitted(A, b, fp.Sublevel(lambda x: (A[0].exp() * x).abs().sum() - t)),
    "kinks that do not press": lambda A, b, t: fitted(A, b, fp.Box(0), fp.Sublevel(lambda x: x.abs().sum() - 99 * t)),
    "projector": lambda A, b, t: fitted(A, b, fp.Projector(lambda x: on_ball(x, t)), fp.Box(-t / 3)),
    "cone": lambda A, b, t: fitted(A, b + 3 * A[:, 0], fp.Cyclic([fp.SecondOrderCone(), fp.Box(None, t / 2)])),
    "family": lambda A, b, t: fitted(A, t * b, Rows(torch.eye(N) + 0.2)),
    "named": named,
    "box on a map": lambda A, b, t: fitted(A, b, fp.On(lambda x: A[:3] @ x + t, fp.Box(0, t))),
    "set on a map": lambda A, b, t: fitted(A, b, fp.On(lambda x: t * x.diff() + A[0, 1:], fp.L1Ball(t))),
    "map that only picks": lambda A, b, t: fitted(A, b, fp.On(lambda x: t / 0.7 * x, fp.Ball(0, 1))),
    "semidefinite": lambda A, b, t: near(A - t, lambda X: 0, fp.On((..., slice(3)), fp.PSDCone())),
    "each": lambda A, b, t: near(A, lambda X: 0, [fp.Each(fp.Simplex(t + A[4, :4] / 9), 0), fp.Each(fp.Ball(0, t))]),
    "each rows": lambda A, b, t: near(
        A, lambda X: 0, fp.Each([fp.HalfSpaces(A[:2, :3], t / 4), fp.Box(-t / 3)], dim=0)
    ),
    "each sublevel": lambda A, b, t: near(A, lambda X: 0, fp.Each(fp.Sublevel(lambda y: y.abs().sum() - t))),
}


def solved(name, **options):
    def function(*tensors):
        problem = PROBLEMS[name](*tensors)
        needs_start = tensors[0].dtype != torch.float64 or not tensors[0].is_cpu or name == "entropy"
        x = fp.solution(
            problem,
            tensors[0].new_full(problem.shape, 0.2) if needs_start and not problem.variables else None,
            **options,
        )
        return torch.cat([each.flatten() for each in x.values()]) if isinstance(x, dict) else x

    return function


def slopes(function, inputs):
    """By autograd and by differences, along one direction in all inputs at once, which takes three solves."""
    x, moves = function(*inputs), [torch.randn_like(each) for each in inputs]
    seed = torch.randn_like(x)
    gradients = torch.autograd.grad(x, inputs, seed, materialize_grads=True)
    with torch.no_grad():
        ends = [function(*(each + s * move for each, move in zip(inputs, moves, strict=True))) for s in (STEP, -STEP)]
    found = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    return found.item(), (seed * (ends[0] - ends[1])).sum().item() / (2 * STEP)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solver", choices=["ActiveCuts", "PrimalDual"])
    name = parser.parse_args().solver
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    for kind in PROBLEMS:
        try:
            found, expected = slopes(solved(kind, solver=name and getattr(fp, name)()), data())
            print(f"{kind:26} {found:12.6f} {abs(found - expected):8.0e}", flush=True)
        except ValueError as error:
            print(f"{kind:26} {error!s:.90}")


if __name__ == "__main__":
    main()
