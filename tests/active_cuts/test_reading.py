"""The shortcuts that a smooth formula allows change no answer."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from generated.kinked import wide_fit
from torch.testing import assert_close

import torchfp as fp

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


AFFINE = [
    lambda x: (A @ x - 1)[1:].diff().sum() / 3,
    lambda x: F.linear(x, A, x[0]).mean(),
    lambda x: 2 - x.view(2, 2).T[0, 1],
]
QUADRATIC = [lambda x: x @ x, lambda x: ((A @ x) ** 2).sum(), lambda x: F.mse_loss(x, A[0]), accumulated]
SMOOTH = [lambda x: (x * x * x).sum(), lambda x: (1 / x).sum(), lambda x: (2**x).sum(), lambda x: x[0] / x[1], filled]
PIECEWISE = [
    lambda x: x.abs().sum(),
    lambda x: x.sum() if x[0] > 0 else x @ x,
    lambda x: x.sum() * len(x[x > 0]),
    lambda x: torch.where(x > 0, x, 2 * x).sum(),
    lambda x: torch.vmap(torch.sign)(x).detach() @ x,
]
MISLEADING = [  # autograd's slope is not that of the values
    lambda x: x @ x.detach(),
    lambda x: x.sum() * x[0].item(),
    lambda x: x @ torch.randn_like(x),
    lambda x: Doubled.apply(x).sum(),
    without_gradient,
]
BEST = torch.linspace(1, 2, 4, dtype=torch.float64)


def with_minimum(f, best, constraints=None):
    """A spring makes it convex, and a tilt puts the zero of autograd's slope at `best`."""
    slope = torch.autograd.functional.jacobian(f, best)
    return fp.Minimize(lambda x: f(x) - slope @ x + 10 * (x - best).square().sum(), constraints)


@pytest.mark.parametrize("f", AFFINE + QUADRATIC)
def test_a_quadratic_takes_one_newton_step(f):
    result = fp.solve(with_minimum(f, BEST), -BEST)
    assert result.status == "solved" and result.iterations == 1
    assert_close(result.x, BEST, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("f", "start"), [*((f, 3.0) for f in SMOOTH), *((f, -3.0) for f in PIECEWISE)])
def test_no_other_function_is_taken_for_its_model_at_the_start(f, start):
    result = fp.solve(with_minimum(f, BEST, fp.Box(0.5 if start > 0 else None)), start * BEST.flip(0))
    assert result.status == "solved", result.message
    assert_close(result.x, BEST, rtol=0, atol=1e-6)


def test_a_part_in_float32_still_leads_to_the_answer():
    assert_close(fp.solve(with_minimum(lambda x: x.float().sum().double(), BEST), -BEST).x, BEST, rtol=0, atol=1e-6)


@pytest.mark.parametrize("f", MISLEADING)
def test_a_formula_with_a_hidden_part_is_not_trusted(f):
    assert not fp.verify(with_minimum(f, BEST), BEST).is_solved


WIDE = torch.randn(6, 210, dtype=torch.float64, generator=torch.Generator().manual_seed(1)) / 10


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (WIDE @ x).exp().sum() + x.diff().square().sum() + x.sum() ** 2,
        lambda x: (WIDE @ x).logsumexp(0),
        lambda x: (WIDE @ x).square().sum() * x[0],
        lambda x: x @ x - (WIDE @ x).square().sum() / 100,
    ],
)
def test_newtons_step_has_the_hessian_of_a_few_bent_sums(f):
    """Only the first function's is a sparse matrix plus one term for each sum, with a positive weight."""
    best = torch.linspace(-1, 1, 210, dtype=torch.float64)
    problem, start = with_minimum(f, best), best + 1e-2 * WIDE.sum(0)
    gradient, hessian = (
        torch.func.grad(problem.f)(start),
        torch.autograd.functional.hessian(problem.f, start, vectorize=True),
    )
    steps = []
    result = fp.solve(problem, start, callbacks=lambda progress: steps.append(progress.x.clone()))
    assert result.status == "solved", result.message
    assert_close(result.x, best, rtol=0, atol=1e-6)
    assert_close(steps[0], start - torch.linalg.solve(hessian, gradient), rtol=0, atol=1e-9)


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
