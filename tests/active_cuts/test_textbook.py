"""The quick problems of benchmarks/gallery.py, and long vector constraints."""

import cones
import numpy as np
import programs
import pytest
import torch
from textbook import CASES, converter

import torchfp as fp

QUICK = """lasso group_lasso nnls quantile svm_hinge logistic_ball poisson convex_regression_sublevel tv_2d maxcut_sdp
lovasz_theta d_optimal markowitz risk_parity max_entropy entropic_ot mpc network_flow facilities
market_impact pursuit_denoising battery unscaled_groups faintly_smoothed largest_eigenvalue"""


@pytest.fixture(autouse=True)
def same_default_dtype():
    before = torch.get_default_dtype()
    yield
    torch.set_default_dtype(before)


@pytest.mark.parametrize("name", QUICK.split())
def test_the_objective_is_cvxpys(name):
    case = CASES[name](converter(torch.float64))
    result = fp.solve(case.problem, case.x0)
    value, violation = case.check(result.x.numpy())
    assert result.status == "solved", result.message
    assert value == pytest.approx(case.reference.solve("CLARABEL"), rel=1e-5) and violation <= 1e-5


@pytest.mark.parametrize("name", CASES)
def test_convexity_is_proved(name):
    case = CASES[name](converter(torch.float64))
    assert "\nConvexity: proved\n" in fp.explain(case.problem, case.x0)


@pytest.mark.parametrize("seed", [30, 14, 18])
def test_a_degenerate_or_badly_scaled_program_needs_no_rounds(seed):
    program = programs.generate(seed)[1]
    result, (optimum, _) = programs.ours(program, None), programs.peer(program)
    assert result.status == "solved" and result.iterations == 1, result.message
    assert programs.objective(program, result.x.numpy()) == pytest.approx(optimum, rel=1e-6)
    assert programs.violation(program, result.x.numpy()) <= 1e-6


def test_many_cones_as_one_sublevel():
    result, _ = cones.ours(*(data := cones.instance(20_000)))
    assert result.status == "solved" and cones.residual(*data, result) <= 1e-6


def test_entries_that_share_their_data_are_not_taken_apart():
    """Each entry is a running mean over the rows before it, so no subset of the rows gives it."""
    rng = np.random.default_rng(0)
    A, point = torch.from_numpy(rng.normal(size=(3000, 5))), rng.normal(0, 3, 5)
    counts = torch.arange(1.0, 3001, dtype=torch.float64).sqrt()
    result = fp.solve(fp.NearestPoint(point, fp.Sublevel(lambda x: ((A @ x).cumsum(0) / counts).exp() - np.e)))
    expected = fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A.cumsum(0) / counts[:, None], 1)))
    assert result.status == "solved" and (result.x - expected.x).abs().max() <= 1e-6
