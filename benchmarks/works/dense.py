"""An affine field Mx + q over many dense rows. x must be within 1e-6 of the solution."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from harness import Contender, Work

import torchfp as fp
from works.peers import clarabel_on, daqp_on, osqp_on, piqp_on, solved


class System(NamedTuple):
    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray


def instance(rows, columns, kind, seed):
    """A is uniform in (−5, 5), each boundary lies 0.1 to 1 from the origin, and the point is N(0, 2²)."""
    random = np.random.default_rng(seed)
    A = random.uniform(-5, 5, (rows, columns))
    b = np.sqrt(np.einsum("ij,ij->i", A, A)) * random.uniform(0.1, 1, rows)
    point, S = random.normal(0, 2, columns), random.standard_normal((columns, columns)) / columns**0.5
    M = np.eye(columns) + {"projection": 0, "quadratic": S @ S.T, "skew": S - S.T}[kind]
    return System(M, -M @ point, A, b)


def truth(data):
    """NumPy solves the optimality conditions on the rows that look tight, and then checks all of them."""
    M, q, A, b = data
    tight = solved(variational_inequality(data), tol=1e-10).multipliers[0].numpy() > 0
    count = np.count_nonzero(tight)
    system = np.block([[M, A[tight].T], [A[tight], np.zeros((count, count))]])
    x, y = np.split(np.linalg.solve(system, np.r_[-q, b[tight]]), [len(q)])
    assert y.min() > 0 and (A @ x - b).max() < 1e-9
    return x


def error(data, exact, x):
    return np.abs(np.asarray(x) - exact).max()


def projection(data):
    return fp.NearestPoint(-data.q, fp.HalfSpaces(data.A, data.b))


def quadratic(data):
    return fp.QuadraticProgram(data.M, data.q, fp.HalfSpaces(data.A, data.b))


def autograd(data):
    M, q = torch.from_numpy(data.M), torch.from_numpy(data.q)
    return fp.Minimize(lambda x: x @ (M @ x) / 2 + q @ x, fp.HalfSpaces(data.A, data.b))


def variational_inequality(data):
    M, q = torch.from_numpy(data.M), torch.from_numpy(data.q)
    return fp.VariationalInequality(lambda x: M @ x + q, fp.HalfSpaces(data.A, data.b))


def ours(build, name="torchfp"):
    return Contender(name, lambda data, _: solved(build(data)).x)


def warm_started():
    """Every entry of the point, A and b differs by a normal 1% from those of the earlier solve."""

    def convert(data):
        random = np.random.default_rng(0)
        earlier = System(*(part * random.normal(1, 0.01, part.shape) for part in data))
        return data, solved(projection(earlier))

    return Contender("torchfp", lambda pair, _: solved(projection(pair[0]), warm_start=pair[1]).x, convert=convert)


def works(folder):
    def work(title, size, kind, *contenders, target=None, **options):
        title, make = f"{title}, {size[0]:,} × {size[1]:,}", partial(instance, *size, kind)
        return Work(title, make, truth, error, contenders[0], contenders[1:], target, **options)

    exact = (daqp_on(tuple), piqp_on(tuple))
    found = {}
    for name, size in {"tall": (20_000, 200), "wide": (10_000, 1_000)}.items():
        found |= {
            f"projection-{name}": work("projection", size, "projection", ours(projection), *exact, target=15),
            f"quadratic-{name}": work("dense P", size, "quadratic", ours(quadratic), *exact, target=10),
            f"autograd-{name}": work(
                "autograd objective",
                size,
                "quadratic",
                ours(autograd),
                ours(quadratic, "torchfp, given P"),
                target=1 / 3,
            ),
            f"warm-{name}": work(
                "warm start", size, "projection", warm_started(), ours(projection, "torchfp, cold"), target=3
            ),
            f"tenfold-{name}": work("projection", (10 * size[0], size[1]), "projection", ours(projection)),
        }
    skew = (ours(variational_inequality), daqp_on(tuple, is_avi=True))
    found["variational"] = work("affine variational inequality", (20_000, 200), "skew", *skew, target=10)
    for name, size in {"small": (2_000, 200), "tiny": (100, 10)}.items():
        everyone = (ours(projection), *exact, osqp_on(tuple), clarabel_on(tuple))
        found[f"projection-{name}"] = work("projection", size, "projection", *everyone)
    return found
