"""The papers' formulas in plain NumPy, as generators of x², x³, …, and a problem with a planted solution."""

import itertools

import numpy as np
import torch
from plain import row_projections, sweep_with_sigma

import torchfp as fp

_CLASSES = [kind for name in fp.__all__ if isinstance(kind := getattr(fp, name), type) and issubclass(kind, fp.Solver)]
METHODS = [kind for kind in _CLASSES if kind not in (fp.Solver, fp.Auto, fp.ActiveCuts, fp.PrimalDual)]

norm = np.linalg.norm


class Planted:
    """F(x) = Mx + q, not symmetric, over rows and a box. Two rows and one side of the box are active."""

    def __init__(self, rows=9, n=5, seed=0):
        rng = np.random.default_rng(seed)
        self.solution = np.r_[1.5, rng.uniform(0.4, 1.2, n - 1) * rng.choice([-1, 1], n - 1)]
        self.A = rng.standard_normal((rows, n))
        self.b = self.A @ self.solution + np.r_[0, rng.uniform(0.2, 1, rows - 2), 0]
        skew = 0.15 * rng.standard_normal((n, n))
        self.M = np.eye(n) + skew - skew.T
        self.pull = 0.2 * self.A[0] + 0.15 * self.A[-1] + 0.3 * np.eye(n)[0]
        self.q = -self.M @ self.solution - self.pull
        self.x0 = self.solution + rng.standard_normal(n)
        self.maps = [*row_projections(self.A, -np.inf, self.b), lambda x: x.clip(-1.5, 1.5)]

    def F(self, x):
        return self.M @ x + self.q

    def constraints(self, **options):
        return [fp.HalfSpaces(self.A, self.b, **options), fp.Box(-1.5, 1.5)]

    def field(self, x):
        return torch.from_numpy(self.M) @ x + torch.from_numpy(self.q)

    def inequality(self, **options):
        return fp.VariationalInequality(self.field, self.constraints(**options))

    def projection(self):
        return fp.NearestPoint(self.solution + self.pull, self.constraints())


def iterates(problem, solver, x0, count=30):
    seen = []
    fp.solve(problem, x0, solver=solver, max_iter=count, tol=1e-300, callbacks=[lambda p: seen.append(p.x)])
    return torch.stack(seen).numpy()


def assert_follows(problem, solver, x0, formula, count=30):
    found = iterates(problem, solver, x0, count)
    assert len(found) > 2 and norm(found[2] - found[1]) > 0
    np.testing.assert_allclose(found, list(itertools.islice(formula, len(found))), rtol=0, atol=1e-10)


def decay(scale, exponent):
    return lambda n: scale / (n + 1) ** exponent


def cyclic(maps):
    """(x, n) -> Tx and σ(x)."""
    return lambda x, n: sweep_with_sigma(maps, x)


def hsdm(F, T, x, mu, beta):
    for n in itertools.count(1):
        x = T(x - mu * beta(n) * F(x), n)[0]
        yield x


def hcgm(F, T, x, mu, beta, phi, phi2=lambda n: 0, w=lambda x: 0):
    d = -F(x)
    for n in itertools.count(1):
        x = T(x + mu * beta(n) * d, n)[0]
        d = -F(x) + phi(n + 1) * d - phi2(n + 1) * w(x)
        yield x


def escom(F, T, last, x, mu, beta, phi, lam):
    d = -F(x)
    for n in itertools.count(1):
        y = x + mu * beta(n) * d
        Ty, sigma = T(y, n)
        x = last(y + lam * sigma * (Ty - y))
        d = -F(x) + phi(n + 1) * d
        yield x


def mescom(F, T, x, mu, beta, phi, lam):
    d = -F(x)
    for n in itertools.count(1):
        y = x + mu * beta(n) * d / max(1, norm(d))
        Ty, sigma = T(y, n)
        x = y + lam * sigma * (Ty - y)
        d = -F(x) + phi(n + 1) * d / max(1, norm(d))
        yield x


def secm(w, T, x, mu, alpha, lam, extrapolate=True):
    for n in itertools.count(1):
        Tx, sigma = T(x, n)
        d = (sigma if extrapolate else 1) * (x - Tx) + alpha(n) * w(x)
        x = x - lam(n) / max(mu, norm(d)) * d
        yield x


def cyclic_cutter(T, x):
    for n in itertools.count(1):
        x = T(x, n)[0]
        yield x


def eccm(T, x, lam, last=lambda x: x):
    for n in itertools.count(1):
        Tx, sigma = T(x, n)
        x = last(x + lam * sigma * (Tx - x))
        yield x


def _turn(maps, n):
    """T_[n], where [n] is n modulo m, from 1 to m."""
    return maps[(n % len(maps) or len(maps)) - 1]


def bauschke(a, maps, x, beta):
    for n in itertools.count(1):
        x = _turn(maps, n + 1)(x) - beta(n + 1) * (_turn(maps, n + 1)(x) - a)
        yield x


def yamada(F, maps, x, beta):
    for n in itertools.count(1):
        x = _turn(maps, n + 1)(x) - beta(n + 1) * F(_turn(maps, n + 1)(x))
        yield x


def pgm(F, P, x, mu):
    while True:
        x = P(x - mu * F(x))
        yield x


def _on_half_space(normal, through, x):
    return x - max(normal @ (x - through), 0) / (normal @ normal) * normal if normal.any() else x


def _adapted(F, w, y, lam, mu):
    return min(mu * norm(w - y) / norm(F(w) - F(y)), lam) if norm(F(w) - F(y)) != 0 else lam


def extragradient(kind, F, P, x, lam, mu=None):
    while True:
        y = P(x - lam * F(x))
        if kind == "Extragradient":
            new = P(x - lam * F(y))
        elif kind == "SEG":
            new = _on_half_space(x - lam * F(x) - y, y, x - lam * F(y))
        else:
            new = y + lam * (F(x) - F(y))
        x, lam = new, lam if mu is None else _adapted(F, x, y, lam, mu)
        yield x


def inertial(F, P, T, S, f, before, x, lam, mu, alpha, gamma, beta=None):
    """Algorithm 1, or with beta Algorithm 2."""
    for n in itertools.count(1):
        w = x + gamma(n) * (S(x) - S(before))
        y = P(w - lam * F(w))
        if beta is None:
            z = _on_half_space(w - lam * F(w) - y, y, w - lam * F(y))
            t = T(z)
        else:
            z = y - lam * (F(y) - F(w))
            t = (1 - beta) * z + beta * T(z)
        before, x, lam = x, alpha(n) * f(z) + (1 - alpha(n)) * t, _adapted(F, w, y, lam, mu)
        yield x
