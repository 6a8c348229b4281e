"""What leaves the tape is called, and not replayed. `explain` names the call."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchfp as fp

c = torch.from_numpy(np.random.default_rng(0).normal(size=6))
START = torch.zeros_like(c)


class InNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy((x.numpy() - c.numpy()) ** 2 / 2)

    @staticmethod
    def backward(ctx, weights):
        return weights * (ctx.saved_tensors[0] - c)


class InTorch(InNumPy):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return (x - c) ** 2 / 2


def logged(x):
    loss = (x - c) ** 2 / 2
    assert loss.sum().item() >= 0
    return loss


HALF_SQUARES = {
    "numpy": InNumPy.apply,
    "autograd.Function": InTorch.apply,
    "item": logged,
    "branch": lambda x: (x - c) ** 2 / 2 if x[0] > -1e9 else x,
    "detach": lambda x: (x - c) ** 2 / 2 + (x.detach() - x.detach()),
    "shape depends on x": lambda x: (x - c)[x > -1e9] ** 2 / 2,
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("call", HALF_SQUARES)
def test_a_kink_beside_a_black_box_is_still_read(call, dtype):
    problem = fp.Minimize(lambda x: HALF_SQUARES[call](x).sum() + x.abs().sum() / 2)
    text, result = fp.explain(problem, START.to(dtype)), fp.solve(problem, START.to(dtype))
    assert "a black box" in text and call in text and "Abs of 6 entries" in text
    assert (result.status, result.convexity) == ("solved", "assumed")
    assert_close(result.x.double(), F.softshrink(c, 0.5), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:__array__ implementation", "ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize(
    "copy",
    [
        lambda x: torch.from_numpy(x.numpy()),
        lambda x: x.new_tensor(x.tolist()),
        lambda x: torch.from_numpy(np.array(x)),
        lambda x: torch.tensor(list(x), dtype=x.dtype),
        lambda x: torch.from_dlpack(x).clone(),
        lambda x: torch.DoubleTensor(list(x)),
    ],
)
def test_values_that_pass_through_python_are_no_constants(copy):
    result = fp.solve(fp.VariationalInequality(lambda x: x + 2 * copy(x) - c), START)
    assert result.status == "solved"
    assert_close(result.x, c / 3, atol=1e-6, rtol=0)


def test_a_function_that_changes_after_its_first_call():
    calls = itertools.count()
    result = fp.solve(fp.Minimize(lambda x: (x - (c if next(calls) else 2 * c)).square().sum()), START)
    assert (result.status, result.convexity) == ("solved", "assumed")
    assert_close(result.x, c, atol=1e-6, rtol=0)


def test_random_numbers_are_named():
    assert "random" in fp.explain(fp.Minimize(lambda x: (x - torch.randn_like(x)).square().sum()), START)


@pytest.mark.parametrize("solver", [None, fp.PrimalDual()])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_lasso_is_called_a_few_times(solver, dtype):
    calls = []

    def f(x):
        calls.append(None)
        return (x - c.to(dtype)).square().sum() + x.abs().sum()

    assert fp.solve(fp.Minimize(f), START.to(dtype), solver=solver).status == "solved"
    assert len(calls) <= 6


@pytest.mark.parametrize("product", [lambda A, x: A @ x, lambda A, x: x @ A, torch.mv])
def test_a_scipy_matrix_says_how_to_convert_it(product):
    A = sp.eye_array(6, format="csr")
    with pytest.raises(TypeError, match="sparse_csr_tensor"):
        fp.solve(fp.Minimize(lambda x: (product(A, x) - c).square().sum()), START)


def test_reading_a_long_formula_ends_at_the_time_limit():
    terms = []

    def f(x):
        terms.append(0)
        total = x.sum()
        for k in range(3000):
            total, terms[-1] = total + (x[k % 6] - k).abs(), k
        return total

    result = fp.solve(fp.Minimize(f), START, time_limit=0)
    assert result.status == "time_limit" and result.x.equal(START) and terms[0] < 300
