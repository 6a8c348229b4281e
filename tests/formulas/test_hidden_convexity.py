"""Convex functions whose pieces are not, or that are undefined in places, against plain spellings of them."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchfp as fp

rng = np.random.default_rng(0)
A, b, c, M = (torch.tensor(rng.normal(size=shape)) for shape in ((20, 4), 20, 4, (4, 4)))
L, ZEROS = M.tril() + 3 * torch.eye(4), torch.zeros(4, dtype=torch.float64)
HOLED = b.index_fill(0, torch.tensor(7), math.nan)


def r(x):
    return A @ x - b


def near_c(x):
    return (x - c).square().sum()


def beyond_band(x):
    return (r(x).abs() - 0.5).relu().sum()


def pinball(x):
    return torch.maximum(0.3 * r(x), -0.7 * r(x)).sum()


def by_inverse(B):
    return lambda x: (B.inverse() @ x).abs().sum() + near_c(x)


SPELLINGS = {
    "softshrink": (lambda x: F.softshrink(r(x), 0.5).abs().sum(), beyond_band, "assumed"),
    "clamp": (lambda x: (r(x) - r(x).clamp(-0.5, 0.5)).abs().sum(), beyond_band, "assumed"),
    "pinball": (lambda x: (r(x) * (0.3 - (r(x) < 0).double())).sum(), pinball, "proved"),
    "mask": (lambda x: (r(x) * (r(x) < 0)).abs().sum() + x @ x, lambda x: (-r(x)).relu().sum() + x @ x, "proved"),
    "median": (
        lambda x: (r(x) - r(x).median()).abs().sum(),
        lambda x: r(x).topk(10).values.sum() + (-r(x)).topk(10).values.sum(),
        "assumed",
    ),
    "solve": (lambda x: torch.linalg.solve(M, x).abs().sum() + near_c(x), by_inverse(M), "proved"),
    "triangular": (
        lambda x: torch.linalg.solve_triangular(L, x[:, None], upper=False).abs().sum() + near_c(x),
        by_inverse(L),
        "proved",
    ),
    "cholesky": (lambda x: torch.cholesky_solve(x[:, None], L).abs().sum() + near_c(x), by_inverse(L @ L.T), "proved"),
    "std": (lambda x: near_c(x) + x.std(), lambda x: near_c(x) + (x - x.mean()).norm() / 3**0.5, "proved"),
    "missing": (lambda x: (A @ x - HOLED).abs()[b == HOLED].sum(), lambda x: r(x)[b == HOLED].abs().sum(), "proved"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_minimum_is_that_of_the_plain_spelling(name):
    f, plain, convexity = SPELLINGS[name]
    result, expected = (fp.solve(fp.Minimize(each, fp.Box(-2, 2)), ZEROS) for each in (f, plain))
    assert (result.status, result.convexity) == ("solved", convexity), result.message
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("outside", [math.inf, torch.tensor(math.inf)])
def test_a_guard_may_return_infinity(outside):
    result = fp.solve(fp.Minimize(lambda x: outside if (x <= 0).any() else (c.abs() * x - x.log()).sum()), ZEROS + 9)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, 1 / c.abs(), rtol=1e-5)


def test_curvature_across_an_equation_refutes_no_minimum():
    problem = fp.Minimize(lambda x: c @ x - torch.distributions.Categorical(probs=x).entropy(), fp.Simplex())
    result = fp.solve(problem, ZEROS + 0.25)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, (-c).softmax(0), atol=1e-5)


@pytest.mark.parametrize("count", [lambda x: x.norm(0), torch.count_nonzero, lambda x: 1 if x[0] > 0 else 0])
def test_a_count_of_nonzeros_is_refuted(count):
    result = fp.solve(fp.Minimize(lambda x: (x - 0.5).square().sum() + count(x), fp.Box(0, 3)), ZEROS + 1)
    assert result.convexity == "refuted"


def test_explain_raises_what_solve_would():
    with pytest.raises(ValueError, match="must return a scalar"):
        fp.explain(fp.Minimize(lambda x: 2 * x), ZEROS)
