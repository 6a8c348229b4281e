"""A fit has no solution exactly if a direction raises some margins and lowers none, which a linear program tells."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

import torchfp as fp

LOSSES = {
    "softplus": lambda u, y: F.softplus(-y * u).mean(),
    "logits": lambda u, y: F.binary_cross_entropy_with_logits(u, (y > 0).double()),
    "exponential": lambda u, y: (-y * u).exp().sum(),
    "two classes": lambda u, y: F.cross_entropy(torch.stack([0 * u, u], 1), (y > 0).long()),
}


def is_separable(A, y):
    margins = (y[:, None] * A / A.norm(dim=0).clamp(min=1e-300)).numpy()
    found = scipy.optimize.linprog(-margins.sum(0), -margins, np.zeros(len(A)), bounds=(-1, 1))
    return found.fun < -1e-6


def samples(seed, kind):
    random = torch.Generator().manual_seed(seed)
    A = torch.randn(120, 6, generator=random, dtype=torch.float64)
    noise = torch.randn(120, generator=random, dtype=torch.float64)
    y = (A.sum(1) + noise * {"separable": 0, "nearly": 0.15}.get(kind, 2)).sign()
    if kind == "rare feature":
        A[:, 0] = (torch.arange(120) < 20) & (y > 0)
    if kind == "repeated column":
        A[:, 0] = 3 * A[:, 1] - A[:, 2]
    return A * 10.0 ** torch.randint(-1, 2, (6,), generator=random), y


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["separable", "nearly", "noisy", "rare feature", "repeated column"])
def test_a_fit_diverges_exactly_if_its_data_are_separable(kind, loss):
    A, y = samples(0, kind)
    result = fp.solve(fp.Minimize(lambda w: LOSSES[loss](A @ w, y)), 0 * A[0])
    assert result.status == ("diverged" if is_separable(A, y) else "solved")
    assert result.status == "solved" or ("infimum" in result.message and result.iterations <= 64)


@pytest.mark.parametrize(
    ("f", "sets"),
    [
        (lambda u, w: F.softplus(-u).sum() + 1e-12 * w @ w, []),
        (lambda u, w: F.softplus(-u).sum() + 1e-7 * w.abs().sum(), []),
        (lambda u, w: F.softplus(-u).sum(), [fp.Ball(0, 3000)]),
        (lambda u, w: (1 - u).relu().square().sum(), []),
        (lambda u, w: (1 - u).relu().pow(4).sum(), []),
    ],
)
def test_separable_data_with_a_solution_do_not_diverge(f, sets):
    A, y = samples(1, "separable")
    result = fp.solve(fp.Minimize(lambda w: f(y * (A @ w), w), sets), 0 * A[0], max_iter=70)
    assert result.status != "diverged" and (y * (A @ result.x) > 0).all()


def test_a_group_without_counts_has_no_poisson_rate():
    groups = torch.arange(40) % 4
    X, counts = F.one_hot(groups).double(), (1.0 + torch.arange(40) % 3) * (groups != 2)
    result = fp.solve(fp.Minimize(lambda w: (X @ w).exp().sum() - (counts.double() @ X) @ w), 0 * X[0])
    assert result.status == "diverged" and result.x[2] < -5
