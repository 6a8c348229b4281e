"""Fits with kinks whose solution is planted: residuals and subgradients are drawn, and the rest is made to balance."""

import numpy as np
import torch
import torch.nn.functional as F

import torchfp as fp


def _signs(random, r):
    return np.where(r == 0, random.uniform(-0.9, 0.9, len(r)), np.sign(r))


def _largest(random, r):
    shares = (r == r.max()) * random.uniform(0.2, 1, len(r))
    return shares / shares.sum()


def _directions(random, r):
    pairs = np.where(r == 0, random.uniform(-0.6, 0.6, len(r)), r).reshape(-1, 2)
    return (pairs / np.where(r[::2] == 0, 1, np.hypot(*pairs.T))[:, None]).ravel()


LOSSES = {  # each with a subgradient
    "abs": (lambda r: r.abs().sum(), _signs),
    "hinge": (lambda r: r.relu().sum(), lambda random, r: (_signs(random, r) + 1) / 2),
    "huber": (lambda r: F.huber_loss(r, torch.zeros_like(r.detach()), "sum", 0.01), lambda _, r: r.clip(-0.01, 0.01)),
    "max": (lambda r: r.max(), _largest),
    "groups": (lambda r: r.view(-1, 2).norm(dim=1).sum(), _directions),
}


def kinked_fit(random, size, rows):
    """The label, the problem and its solution. Each variable's curvature goes with its column, so none is hidden."""
    name, weight, spread = str(random.choice(list(LOSSES))), 10 ** random.uniform(-3, 3), random.choice([0, 1, 2])
    scales = 10 ** random.uniform(-spread, spread, size)
    A, x = random.normal(size=(rows, size)) * scales, random.normal(size=size)
    is_on_kink = np.repeat(np.arange(rows // 2) <= random.integers(min(size, rows) // 2), 2)
    r = np.where(is_on_kink, 0, random.normal(size=rows))
    r = -np.abs(r) if name == "max" else r
    loss, subgradient = LOSSES[name]
    bends = weight * scales * 10 ** random.uniform(-2, 1)
    center = x + weight * subgradient(random, r) @ A / bends
    M, b, D, c = map(torch.tensor, (A, A @ x - r, bends, center))
    constant = random.choice([0, 1e6])
    problem = fp.Minimize(lambda z: weight * loss(M @ z - b) + D @ (z - c).square() / 2 + constant, shape=size)
    return f"{name} {rows} x {size} weight={weight:.0e} spread={spread}", problem, x


def wide_fit(random):
    """A few sums of many variables under a smooth loss, with a 1-norm or bounds."""
    size, rows = int(random.integers(210, 400)), int(random.integers(5, 50))
    A, ridge = random.normal(size=(rows, size)), 10 ** random.uniform(-4, 0)
    x, r = random.uniform(0.5, 2, size) * (random.random(size) < 0.1), random.normal(size=rows)
    is_lasso, is_logistic = random.random(2) < 0.5
    force = np.where(x > 0, 0, random.uniform(0.1, 1, size))
    slope = (1 / (1 + np.exp(-r)) if is_logistic else r) @ A + ridge * x + (1 - force if is_lasso else -force)
    M, b, q = map(torch.tensor, (A, A @ x - r, -slope))

    def f(z):
        fit = F.softplus(M @ z - b).sum() if is_logistic else (M @ z - b).square().sum() / 2
        return fit + ridge * z.square().sum() / 2 + q @ z + (z.abs().sum() if is_lasso else 0)

    label = f"{rows} x {size} lasso={is_lasso} logistic={is_logistic} ridge={ridge:.0e}"
    return label, fp.Minimize(f, [] if is_lasso else fp.Box(0), shape=size), x
