"""Random problems with a planted solution: choose x, constraints that are tight there and their multipliers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

import torchfp as fp

T = torch.from_numpy


class Planted(NamedTuple):
    problem: fp.Problem
    x0: np.ndarray
    solution: np.ndarray
    label: str


def powers(rng, count=None, decades=6):
    return 10.0 ** rng.uniform(-decades, decades, count)


def rows(rng, x, size, count):
    n, kind = x.size, rng.choice(["halfspaces", "slabs", "hyperplanes"], p=[0.5, 0.3, 0.2])
    tight = int(rng.integers(0, max(1, n // 3) + 1))
    count = max(tight, 1) if kind == "hyperplanes" else tight + count
    A = rng.standard_normal((count, n))
    if rng.random() < 0.4:
        A *= rng.random((count, n)) < min(1, 4 / n)
    y = np.r_[rng.uniform(0.1, 1, tight) * (rng.random(tight) < 0.9), np.zeros(count - tight)]
    room = size * rng.uniform(0.05, 1, count) * (np.arange(count) >= tight) * np.linalg.norm(A, axis=1)
    normal, scaling = y @ A / np.sqrt(n), powers(rng, count)
    A, room = A * scaling[:, None], room * scaling
    values, stored = A @ x.ravel(), sp.csr_array(A) if rng.random() < 0.4 else A
    if kind == "hyperplanes":
        return fp.Hyperplanes(stored, values), -normal
    if kind == "slabs":
        return fp.Slabs(stored, values - room, values + size * scaling), -normal
    return fp.HalfSpaces(stored, values + room), normal


def box(rng, x, size):
    side = rng.choice([-1, 0, 1], x.shape, p=[0.15, 0.7, 0.15])
    room = np.where(rng.random(x.shape) < 0.3, np.inf, size * rng.uniform(0.1, 2, x.shape))
    return fp.Box(np.where(side < 0, x, x - room), np.where(side > 0, x, x + room)), side * rng.random(x.shape)


def curved(rng, x, size, kind):
    normal = rng.standard_normal(x.shape)
    normal /= np.linalg.norm(normal)
    radius, is_tight, factor = size * rng.uniform(0.5, 3), rng.random() < 0.75, powers(rng)
    center = T(np.asarray(x - radius * normal * (1 if is_tight else 0.5)))
    ball = fp.Ball(center, radius)
    if kind == "softmax":
        B = rng.standard_normal((5, x.size))
        normal = B.mean(0)

        def c(z):
            return factor * ((T(B) @ (z - T(x)).flatten() / size).logsumexp(0) - np.log(5) - float(not is_tight))

        return fp.Sublevel(c), normal * is_tight / np.linalg.norm(normal)
    squared = fp.Sublevel(lambda z: factor * ((z - center).square().sum() - radius**2))
    operator = {
        "ball": ball,
        "projector": fp.Projector(ball),
        "cutter": fp.Cutter(ball),
        "weak cutter": fp.Cutter(squared),
        "sublevel": squared,
        "vector": fp.Sublevel(lambda z: torch.stack([(z - center).norm() - radius, (z - T(x)).max() - size])),
    }[kind]
    return operator, normal * is_tight * rng.uniform(0.1, 2)


def solution_on_a_set(rng, shape, size):
    """The set decides x: the projection of a random point, whose residual is a normal there."""
    kinds = [None, None, None, fp.Simplex(size), fp.L1Ball(size), fp.SecondOrderCone()]
    operator = fp.PSDCone() if len(shape) == 2 and rng.random() < 0.5 else kinds[rng.integers(len(kinds))]
    for _ in range(100):
        point = size * rng.standard_normal(shape) * (0.3 if isinstance(operator, fp.Simplex | fp.L1Ball) else 1)
        if operator is None:
            return point, []
        x = operator(T(point)).numpy()
        if np.abs(x).max() > 0.05 * size:
            return x, [(operator, (point - x) / size)]
    raise AssertionError("no point away from 0")


def objective(rng, x, size, pull, constraints):
    """A strongly monotone field that equals `pull`, times a scale, at x."""
    n, factor = x.size, powers(rng)
    kind = rng.choice(["nearest", "diagonal", "dense", "sparse", "smooth", "quartic", "field", "equilibrium"])
    B, S = rng.standard_normal((2, n, n)) / np.sqrt(n)
    P, pull = B @ B.T + 0.1 * np.eye(n), pull.reshape(x.shape)
    if kind == "nearest":
        return fp.NearestPoint(x - size * pull, constraints), kind
    if kind in ("diagonal", "dense", "sparse"):
        band = sp.diags_array([-1, 2.2, -1], offsets=[-1, 0, 1], shape=(n, n)) if n > 1 else sp.eye_array(1)
        P = factor * {"diagonal": powers(rng, n, 1.5), "dense": P, "sparse": band}[kind]
        q = factor * size * pull.ravel() - (P * x.ravel() if kind == "diagonal" else P @ x.ravel())
        return fp.QuadraticProgram(P, q.reshape(x.shape), constraints), kind
    P, B, M, pull = T(P), T(B), T(P + 2 * (S - S.T)), T(pull.ravel())

    def offset(z):
        return (z - T(x)).flatten() / size

    def f(z):
        d = offset(z)
        curve = (d**4).sum() if kind == "quartic" else (B @ d).logsumexp(0) - B.mean(0) @ d
        return factor * (d @ P @ d / 2 + curve + pull @ d)

    def F(z):
        d = offset(z)
        return factor * (M @ d + d.tanh() + 0.1 * d**3 + pull).reshape(z.shape)

    if kind == "field":
        return fp.VariationalInequality(F, constraints), kind
    if kind == "equilibrium":
        return fp.Equilibrium(
            lambda z, w: (F(z) * (w - z)).sum() + factor / size * (w - z).square().sum(), constraints
        ), kind
    return fp.Minimize(f, constraints), kind


CURVED = ["ball", "projector", "cutter", "weak cutter", "sublevel", "vector", "softmax"]


def planted(seed, largest=25):
    rng = np.random.default_rng(seed)
    side = int(rng.integers(2, int(largest**0.5) + 1))
    shape = (side, side) if rng.random() < 0.3 else (int(rng.integers(2, largest + 1)),)
    size = powers(rng) if rng.random() < 0.5 else 1.0
    x, parts = solution_on_a_set(rng, shape, size)
    labels = [type(operator).__name__ for operator, _ in parts]
    for _ in range(rng.integers(1, 4)):
        kind = rng.choice(["rows", "box", "curved"], p=[0.45, 0.2, 0.35])
        kind = rng.choice(CURVED) if kind == "curved" else kind
        if kind == "rows":
            parts.append(rows(rng, x, size, int(rng.choice([3, 40, 3000]))))
        else:
            parts.append(box(rng, x, size) if kind == "box" else curved(rng, x, size, kind))
        labels.append(str(kind))
    pull = -sum(np.ravel(normal) for _, normal in parts)
    problem, kind = objective(rng, x, size, pull, [operator for operator, _ in parts])
    x0 = size * rng.standard_normal(shape) * rng.choice([0, 3])
    return Planted(problem, x0, x, f"seed {seed}: {kind} {shape} size {size:.0e} over {', '.join(labels)}")
