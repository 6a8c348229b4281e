"""What is read of a smooth formula, and that the shortcuts which it allows change no answer."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from generated.kinked import wide_fit
from torch.testing import assert_close

import torchfp as fp
from torchfp.structure.degrees import AFFINE, QUADRATIC, ROUGH, SMOOTH, Degrees
from torchfp.structure.reading import Structure

A = torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def filled(x):
    out = torch.zeros(6, dtype=x.dtype)
    tail = out[2:]
    out[:4] = x.exp()
    return tail.sum()


def accumulated(x):
    total = x.sum()
    total += x @ x
    return total


def without_gradient(x):
    with torch.no_grad():
        weight = 2 * x
    return weight @ x


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, slope: slope)


DEGREES = {
    AFFINE: [
        lambda x: (A @ x - 1)[1:].diff().sum() / 3,
        lambda x: F.linear(x, A, x[0]).mean(),
        lambda x: 2 - x.view(2, 2).T[0, 1],
    ],
    QUADRATIC: [lambda x: x @ x, lambda x: ((A @ x) ** 2).sum(), lambda x: F.mse_loss(x, A[0]), accumulated],
    SMOOTH: [
        lambda x: (x * x * x).sum(),
        lambda x: (1 / x).sum(),
        lambda x: (2**x).sum(),
        lambda x: x[0] / x[1],
        filled,
    ],
    ROUGH: [
        lambda x: x.abs().sum(),
        lambda x: x @ x.detach(),
        lambda x: x.sum() * x[0].item(),
        lambda x: x.sum() if x[0] > 0 else x @ x,
        lambda x: x.sum() * len(x[x > 0]),
        lambda x: torch.where(x > 0, x, 2 * x).sum(),
        lambda x: x.float().sum().double(),
        lambda x: x @ torch.randn_like(x),
        lambda x: Doubled.apply(x).sum(),
        lambda x: torch.vmap(torch.sign)(x).detach() @ x,
        without_gradient,
    ],
}


@pytest.mark.parametrize(("degree", "f"), [(degree, f) for degree, functions in DEGREES.items() for f in functions])
def test_degrees(degree, f):
    x = torch.linspace(1, 2, 4, dtype=torch.float64, requires_grad=True)
    with Degrees(x) as degrees:
        value = f(x)
    assert degrees.of(value) == degree


WIDE = torch.randn(6, 210, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) / 10


@pytest.mark.parametrize(
    ("f", "has_factor"),
    [
        (lambda x: (WIDE @ x).exp().sum() + x.diff().square().sum() + x.sum() ** 2, True),
        (lambda x: (WIDE @ x).logsumexp(0), False),
        (lambda x: (WIDE @ x).square().sum() * x[0], False),
        (lambda x: x @ x - (WIDE @ x).square().sum() / 100, False),
    ],
)
def test_a_factor_is_found_only_where_it_gives_the_hessian(f, has_factor):
    x = torch.linspace(1, 2, 210, dtype=torch.float64)
    field = Structure(fp.Minimize(f), x).field
    field(x)
    split = field.split(x)
    assert (split is not None) == has_factor
    if has_factor:
        whole = split.rest.matrix() + torch.from_numpy(split.factor.T @ split.factor)
        assert_close(whole, torch.autograd.functional.hessian(f, x, vectorize=True))


@pytest.mark.parametrize("seed", range(4))
def test_wide_fits(seed):
    _, problem, solution = wide_fit(np.random.default_rng(seed))
    result = fp.solve(problem)
    assert result.status == "solved", result.message
    assert np.abs(result.x.numpy() - solution).max() <= 2e-6


def test_a_saddle_is_no_minimum_although_its_formula_is_read():
    problem = fp.Minimize(lambda x: (x[0] - 1) ** 2 - (x[1] - 2) ** 2, fp.Box(-5, 5))
    assert not fp.verify(problem, [1.0, 2.0]).is_solved


def test_a_field_of_ones_own_is_kept_when_a_constraint_is_lifted():
    class Shifted(fp.Minimize):
        def field(self, x):
            return x - 3

        def objective(self, x):
            return (x - 3).square().sum().item() / 2

    result = fp.solve(Shifted(lambda x: x @ x, fp.Sublevel(lambda x: x.abs().sum() - 2)), torch.zeros(2).double())
    assert result.status == "solved"
    assert_close(result.x, torch.ones(2).double())
