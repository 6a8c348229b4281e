"""A seeded search for wrong gradients of `solution` and `project`.

    python benchmarks/gradient_search.py [--first 0] [--count 500] [-k KIND ...] [--vmap] [-v]

Each case draws a kind of problem and its data, and then moves, scales and rounds them or hides the problem in a large
one. The gradient there must match central differences of the plain problem in float64. A case is skipped if the
one-sided differences disagree, since there is no derivative then. A mismatch is a tie if the two answers differ, and
the plain problem has several solutions. It exits with 1 if a gradient is wrong.
"""

import argparse
import collections
import sys
import time
from typing import NamedTuple

import numpy as np
import torch

import torchfp as fp

N = 12
STEP = 1e-6
TILT = 1e-4  # of the objective, well above the tolerance of the solver
IDLE = 1600  # further variables, with which a system is no longer dense
ACCURACY = {torch.float64: 1e-5, torch.float32: 2e-3}  # of the sum of the sizes of the slope's terms


class Data(NamedTuple):
    """The answer moves with the origin and the point y, and grows with them, the length t and the lengths b."""

    y: torch.Tensor
    t: torch.Tensor
    b: torch.Tensor
    A: torch.Tensor
    origin: float = 0.0

    def distance(self, x):
        return (x - self.y).square().sum() / 2

    def fit(self, x):
        return (self.A @ (x - self.y)).square().sum() / 2

    def field(self, x):
        return (2 * torch.eye(N, dtype=x.dtype) + self.A - self.A.T) @ (x - self.y)

    def rows(self, count=N // 2):
        A = self.A[:count] - self.A[-count:]
        return A, self.b[:count] + self.origin * A.sum(1)

    def box(self):
        return fp.Box(self.origin - self.t, self.origin + self.b)

    def at_origin(self, *sets):
        return [fp.On(lambda x: x - self.origin, each) if self.origin else each for each in sets]


def plus(kinks, smooth="distance", constraints=lambda d: []):
    """`kinks` is positively homogeneous in x less the origin, and the lengths."""
    return lambda d: (lambda x: getattr(d, smooth)(x) + d.t * kinks(x - d.origin, d), constraints(d))


def grid(x):
    return x.reshape(3, 4)


def edges(x):
    return torch.stack([grid(x).diff(dim=0)[:, :-1], grid(x).diff(dim=1)[:-1]])


def square(x):
    return (x[:9].reshape(3, 3) + x[:9].reshape(3, 3).T) / 2


def on_ball(x, d):
    return d.origin + (x - d.origin) * (2 * d.t / (x - d.origin).norm()).clamp(max=1)


def entropy(d):
    def objective(x):
        return (x * x.log()).sum() + 5 * d.y @ x / d.t

    return objective, [fp.Simplex(d.t)]


def pinball(d):
    def objective(x):
        r, tau = d.b - (x - d.origin), d.t / (d.t + d.b[0])
        return d.distance(x) + 3 * d.t * torch.where(r > 0, tau * r, (tau - 1) * r).sum()

    return objective, []


def pairs(d):
    """Rows that meet at one point with the bounds, wherever the lengths move it."""
    A = torch.eye(N, dtype=d.y.dtype)
    return [fp.Box(None, d.origin + d.b), fp.HalfSpaces(A[::2] + A[1::2], 2 * d.origin + d.b[::2] + d.b[1::2])]


SETS = {
    "box": lambda d: [d.box()],
    "rows": lambda d: [fp.HalfSpaces(*d.rows()), d.box()],
    "equations": lambda d: [fp.Hyperplanes(*d.rows(2)), fp.Box(d.origin - 9 * d.t)],
    "repeated rows": lambda d: [fp.HalfSpaces(*(torch.cat([each, 2 * each]) for each in d.rows()))],
    "capped simplex": lambda d: [
        fp.Box(d.origin, d.origin + d.t),
        fp.Hyperplanes(torch.ones(1, N, dtype=d.y.dtype), 3 * d.t + N * d.origin),
    ],
    "simplex": lambda d: d.at_origin(fp.Simplex(3 * d.t)),
    "isotonic": lambda d: [fp.On(torch.diff, fp.Box(-d.t / 4))],
    "ball": lambda d: [fp.Ball(d.origin + d.b / 4, 2 * d.t), fp.Box(d.origin - d.t / 2)],
    "l1 ball": lambda d: [*d.at_origin(fp.L1Ball(4 * d.t)), d.box()],
    "cone": lambda d: [*d.at_origin(fp.SecondOrderCone()), fp.Box(d.origin - d.t / 4)],
    "semidefinite": lambda d: [fp.On(lambda x: x[:9].reshape(3, 3) - d.origin, fp.PSDCone()), d.box()],
    "projector": lambda d: [fp.Projector(lambda x: on_ball(x, d)), fp.Box(d.origin - d.t / 2)],
    "sublevel": lambda d: [fp.Sublevel(lambda x: (d.A @ (x - d.origin)).norm() - 2 * d.t), d.box()],
    "sublevel of l1": lambda d: [fp.Sublevel(lambda x: (x - d.origin - d.b).abs().sum() - 4 * d.t)],
    "sublevel of groups": lambda d: [fp.Sublevel(lambda x: grid(x - d.origin).norm(dim=0).sum() - 2 * d.t)],
    "sublevel of largest": lambda d: [fp.Sublevel(lambda x: (x - d.origin).topk(3).values.sum() - d.t)],
}
OBJECTIVES = {
    "lasso": plus(lambda x, d: x.abs().sum(), "fit"),
    "lasso in a box": plus(lambda x, d: (x - d.b / 2).abs().sum(), "fit", lambda d: [d.box()]),
    "fused lasso": plus(lambda x, d: x.diff().abs().sum() + x.abs().sum() / 2),
    "total variation": plus(lambda x, d: (grid(x).diff(dim=0).abs().sum() + grid(x).diff().abs().sum()) / 2),
    "isotropic variation": plus(lambda x, d: edges(x).norm(dim=0).sum()),
    "groups": plus(lambda x, d: 2 * grid(x).norm(dim=0).sum(), "fit"),
    "sparse groups": plus(lambda x, d: grid(x).norm(dim=0).sum() + x.abs().sum() / 2),
    "hinge": plus(lambda x, d: (d.b - d.A @ x).relu().sum()),
    "largest": plus(lambda x, d: 4 * x.abs().max(), "fit"),
    "maxima": plus(lambda x, d: 2 * grid(x + d.b).amax(0).sum()),
    "largest three": plus(lambda x, d: 2 * x.topk(3).values.sum(), "fit"),
    "sorted norm": plus(lambda x, d: x.abs().sort().values @ torch.linspace(0.1, 2, N, dtype=x.dtype)),
    "nuclear": plus(lambda x, d: 2 * torch.linalg.matrix_norm(grid(x), "nuc"), "fit"),
    "spectral": plus(lambda x, d: 3 * torch.linalg.matrix_norm(grid(x), 2)),
    "eigenvalues": plus(lambda x, d: 3 * torch.linalg.eigvalsh(square(x))[-2:].sum()),
    "square of l1": lambda d: (lambda x: d.fit(x) + (x - d.origin).abs().sum() ** 2 / 9, []),
    "squared hinge": lambda d: (lambda x: d.distance(x) + (d.b - d.A @ (x - d.origin)).relu().square().sum(), []),
    "deviations": lambda d: (lambda x: (x - d.y).abs().sum() + 0.3 * x.diff().abs().sum(), []),
    "strong deviations": lambda d: (lambda x: (x - d.y).abs().sum() + 0.77 * x.diff().abs().sum(), []),
    "pinball": pinball,
    "linear": lambda d: (lambda x: d.A[0] @ x, [d.box(), fp.HalfSpaces(*d.rows())]),
    "entropy": entropy,
    "dependent rows": lambda d: (d.distance, pairs(d)),
    **{f"fit in {name}": lambda d, sets=sets: (d.fit, sets(d)) for name, sets in SETS.items()},
}
FIELDS = {f"field in {name}": SETS[name] for name in ("rows", "simplex", "ball", "sublevel of l1")}
GAMES = {
    "game": lambda x, d: 0,
    "game with fees": lambda x, d: d.t * (x - d.origin).abs(),
}
PROJECTIONS = {f"project on {name}": sets for name, sets in {**SETS, "dependent rows": pairs}.items()}
KINDS = [*OBJECTIVES, *FIELDS, *GAMES, *PROJECTIONS]


def answer(kind, d, idle=0, coupling=0, outlier=0.0, **options):
    """Further variables end at the outlier and at 1. With a coupling, only products give their Hessian."""
    target = torch.cat([d.y.new_full((int(outlier > 0),), outlier), d.y.new_ones(idle)])

    def pull(z):
        return z - target + coupling * (z - target).mean()

    start = d.y.new_full((N,), d.t.item() / N) if kind == "entropy" else torch.full_like(d.y, d.origin)
    if kind in GAMES:

        def costs(x):
            return (x - d.y) * (2 * (x - d.y) + (d.A - d.A.T) @ (x - d.y) / 2) + GAMES[kind](x, d)

        return fp.solution(fp.Game(costs, SETS["rows"](d)), start, **options)
    f, sets = OBJECTIVES[kind](d) if kind in OBJECTIVES else (None, {**FIELDS, **PROJECTIONS}[kind](d))
    if not len(target):
        if kind in PROJECTIONS:
            return fp.project(d.y, sets)
        return fp.solution(fp.Minimize(f, sets) if f else fp.VariationalInequality(d.field, sets), start, **options)
    sets = [fp.On("x", each) for each in sets]
    if kind in PROJECTIONS:
        return fp.project({"x": d.y, "z": target}, [*sets, fp.On("z", fp.Box(0))], batch_dims=0)["x"]
    if f:
        problem = fp.Minimize(lambda v: f(v["x"]) + pull(v["z"]) @ (v["z"] - target) / 2, sets)
    else:
        problem = fp.VariationalInequality(lambda v: {"x": d.field(v["x"]), "z": pull(v["z"])}, sets)
    return fp.solution(problem, {"x": start, "z": target}, **options)["x"]


def is_tie(kind, d, weights):
    """Whether the loss differs among the solutions, by `solve` alone.

    Tilting the objective by ±ε·weights moves a unique answer by O(ε), and a tie from one end to the other at any ε.
    """
    if kind not in OBJECTIVES or kind == "entropy":  # the others are strictly monotone
        return False
    f, sets = OBJECTIVES[kind](d)

    def loss(tilt):
        result = fp.solve(fp.Minimize(lambda x: f(x) + tilt * weights @ x, sets), 0 * d.y, tol=1e-9)
        return (weights @ result.x).item() if result.status == "solved" else np.nan

    wide, narrow = (loss(-tilt) - loss(tilt) for tilt in (TILT, TILT / 100))
    return narrow > max(wide / 2, TILT)


def run(number, kinds=KINDS, is_mapped=False):
    """The outcome, and a description of the case. A mapped case is the first of two items under vmap."""
    random, kind = np.random.default_rng(number), kinds[number % len(kinds)]

    def draw(*choices):
        return choices[random.integers(len(choices))]

    def normal(*shape):
        return torch.from_numpy(random.normal(size=shape))

    dtype, is_whole = draw(torch.float64, torch.float64, torch.float32), draw(False, False, True)
    scale = draw(1.0, 1.0, 2.0**-10, 2.0**10)
    origin = scale * (kind != "entropy") * draw(0, 20, *((300,) if dtype == torch.float32 else (1e3, 1e5)))
    options = draw({}, {}, {}, {"outlier": 1e6 * scale}, {"idle": IDLE}, {"idle": IDLE, "coupling": 1})
    if not options and kind not in PROJECTIONS and draw(True, False, False):
        options = {"solver": fp.PrimalDual()}
    options = {name: each for name, each in options.items() if name == "outlier" or not is_mapped}  # or it is a loop
    y, t, b = 2 * normal(N), torch.tensor(random.uniform(0.4, 1.2)), 0.2 + normal(N).abs()
    t = (1024 * t).round() / 1024  # or float32 would round origin + t, and part what coincides in the plain problem
    y, b = (y.round(), (4 * b).ceil() / 4) if is_whole else (y, b)
    given = [each.to(dtype) for each in (scale * y + origin, scale * t, scale * b, torch.eye(N) + normal(N, N) / 6)]
    plain = [(given[0].double() - origin) / scale, given[1].double() / scale, given[2].double() / scale]
    plain.append(given[3].double())
    is_learned = draw([1, 1, 1, 1], [1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0])
    moves, weights = [normal(*each.shape) * flag for each, flag in zip(plain, is_learned, strict=True)], normal(N)
    title = f"{number} {kind}, {dtype}, scale {scale:.0e}, origin {origin:.0e}, {'whole, ' * is_whole}{options}"

    def loss(x):
        return weights @ ((x.double() / scale).log() if kind == "entropy" else x.double() / scale)

    def tested(y):
        return answer(kind, Data(y, *inputs[1:], origin), time_limit=20, **options)

    try:
        with torch.no_grad():
            behind, middle, ahead = (
                loss(scale * answer(kind, Data(*(each + step * move for each, move in zip(plain, moves, strict=True)))))
                for step in (-STEP, 0, STEP)
            )
        inputs = [each.requires_grad_(bool(flag)) for each, flag in zip(given, is_learned, strict=True)]
        value = loss(torch.vmap(tested)(inputs[0].expand(2, N))[0] if is_mapped else tested(inputs[0]))
    except (fp.ProjectionError, ValueError) as error:
        return "not solved", f"{title}: {error!s:.80}"
    expected = (ahead - behind).item() / (2 * STEP)
    if abs(ahead - 2 * middle + behind) > 1e-4 * STEP * max(1, abs(expected)):
        return "no derivative", title
    try:
        if value.requires_grad:
            value.backward()
    except RuntimeError as error:
        return "raised", f"{title}: {error!s:.120}"
    units = scale, scale, scale, 1
    terms = [
        each.grad * move * unit for each, move, unit in zip(inputs, moves, units, strict=True) if each.grad is not None
    ]
    found, size = sum(each.sum().item() for each in terms), sum(each.abs().sum().item() for each in terms)
    allowed = ACCURACY[dtype] * (1 + min(size, 100 * abs(expected) + 100))
    outcome = "right" if abs(found - expected) <= allowed else "wrong"
    is_elsewhere = abs(value - origin / scale * weights.sum() - middle) > ACCURACY[dtype]
    if outcome == "wrong" and is_elsewhere and is_tie(kind, Data(*plain), weights):
        outcome = "tie"
    return outcome, f"{title}: {found:.7g} for {expected:.7g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500, help="of the gradients that are compared")
    parser.add_argument("-k", dest="parts", nargs="+", default=[""], metavar="KIND", help="a part of a kind's name")
    parser.add_argument("--vmap", action="store_true", help="solve each case in a batch")
    parser.add_argument("-v", "--verbose", action="store_true", help="print every case")
    options, counts = parser.parse_args(), collections.Counter()
    kinds, number = [kind for kind in KINDS if any(part in kind for part in options.parts)], options.first
    while counts["right"] + counts["wrong"] + counts["raised"] < options.count:
        start, (outcome, text) = time.process_time(), run(number, kinds, options.vmap)
        counts[outcome], number = counts[outcome] + 1, number + 1
        if options.verbose or outcome in ("wrong", "raised", "tie", "not solved"):
            print(f"{outcome:13} {time.process_time() - start:5.1f} s  {text}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
