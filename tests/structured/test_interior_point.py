"""Kinks of many samples in few variables with no solver named, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchfp as fp

rng = np.random.default_rng(0)
X = rng.normal(size=(400, 12))
y = X[:, :3].sum(1) + rng.standard_t(3, 400)
A, b, w = torch.tensor(X), torch.tensor(y), cp.Variable(12)
OBJECTIVES = {
    "deviations": (lambda x: (A @ x - b).abs().sum() + 40 * x.abs().sum(), cp.norm1(X @ w - y) + 40 * cp.norm1(w)),
    "quantile": (
        lambda x: torch.maximum(0.9 * (b - A @ x), 0.1 * (A @ x - b)).mean(),
        cp.sum(cp.maximum(0.9 * (y - X @ w), 0.1 * (X @ w - y))) / 400,
    ),
    "hinge": (
        lambda x: (1 - b.sign() * (A @ x)).relu().sum() + x @ x,
        cp.sum(cp.pos(1 - cp.multiply(np.sign(y), X @ w))) + cp.sum_squares(w),
    ),
    "huber": (lambda x: F.huber_loss(A @ x, b, reduction="sum", delta=0.1), cp.sum(cp.huber(X @ w - y, 0.1)) / 2),
    "tail": (lambda x: (b - A @ x).topk(20).values.mean(), cp.sum_largest(y - X @ w, 20) / 20),
}
CONSTRAINTS = {
    "box": ([fp.Box(-0.05, 0.8)], [w >= -0.05, w <= 0.8]),
    "simplex": ([fp.Simplex()], [w >= 0, cp.sum(w) == 1]),
    "rows": (
        [fp.Slabs(X[:5], -1, 0.5), fp.Hyperplanes(X[5:7], 1), fp.Box(-9, 9)],
        [X[:5] @ w >= -1, X[:5] @ w <= 0.5, X[5:7] @ w == 1, cp.abs(w) <= 9],
    ),
}


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_against_cvxpy(objective, constraints):
    (f, typed), (sets, rules) = OBJECTIVES[objective], CONSTRAINTS[constraints]
    least, result = cp.Problem(cp.Minimize(typed), rules).solve("CLARABEL"), fp.solve(fp.Minimize(f, sets, shape=12))
    assert (result.status, result.method) == ("solved", "InteriorPoint"), result.message
    assert result.objective == pytest.approx(least, rel=2e-7)
    assert least * (1 - 1e-6) <= result.bound <= least * (1 + 1e-8)


def test_entries_on_a_bound_or_a_kink_are_exactly_there():
    (f, typed), (sets, rules) = OBJECTIVES["deviations"], CONSTRAINTS["box"]
    cp.Problem(cp.Minimize(typed), rules).solve("HIGHS")
    x = fp.solve(fp.Minimize(f, sets, shape=12)).x.numpy()
    for place in (0, 0.8):
        assert np.array_equal(x == place, np.abs(w.value - place) < 1e-9) and (x == place).any()


def test_rows_that_do_not_meet_get_a_certificate():
    sets = [fp.HalfSpaces(np.ones((1, 12)), -1), fp.Box(0)]
    result = fp.solve(fp.Minimize(OBJECTIVES["hinge"][0], sets))
    proof = result.certificate
    assert result.status == "infeasible" and proof.weights @ proof.b < 0
    assert (proof.weights @ proof.A.to_dense()).abs().max() < 1e-12


def test_a_run_that_stalls_is_handed_over(monkeypatch):
    problem = fp.Minimize(lambda x: (A @ x - b).abs().mean(), shape=12)
    least = fp.solve(problem).objective
    monkeypatch.setattr("torchfp.solvers.structured.solver._MOST_STEPS", 1)
    result = fp.solve(problem)
    assert result.status == "solved" and "InteriorPoint stalled" in result.reason
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_an_objective_without_a_minimum_diverges():
    result = fp.solve(fp.Minimize(lambda x: (A @ x - b).abs().mean() - 9 * x[0], shape=12))
    assert (result.status, result.method) == ("diverged", "InteriorPoint")


@pytest.mark.parametrize("loss", [torch.abs, torch.square, torch.nn.functional.softplus])
@pytest.mark.parametrize("inside", [fp.L1Ball(2), fp.Each(fp.Simplex()), fp.Each(fp.L1Ball(0.1))], ids=str)
def test_entries_that_a_set_holds_at_zero_are_exactly_zero(loss, inside):
    random = np.random.default_rng(0)
    A = torch.from_numpy(random.normal(size=(120, 60)))
    b = A[:, :3].sum(1) + torch.from_numpy(random.normal(0, 0.3, 120))
    result = fp.solve(fp.Minimize(lambda x: loss(A @ x.flatten() - b).sum(), inside, shape=(15, 4)))
    assert result.status == "solved"
    assert (result.x == 0).sum() == (result.x.abs() < 1e-7).sum() > 5


held = torch.linspace(0, 0.3, 12, dtype=torch.float64)
POLYHEDRA = {
    "affine": (fp.Sublevel(lambda x: x.diff() - 0.05), cp.diff(w) <= 0.05),
    "budget": (fp.Sublevel(lambda x: x.abs().sum() - 1.5), cp.norm1(w) <= 1.5),
    "variation": (fp.Sublevel(lambda x: x.diff().abs().sum() - 0.5), cp.tv(w) <= 0.5),
    "ball": (fp.L1Ball(1.5), cp.norm1(w) <= 1.5),
    "ball on a part": (fp.On([9, 2, 0, 5], fp.L1Ball(0.7)), cp.norm1(w[[9, 2, 0, 5]]) <= 0.7),
    "turnover": (fp.On(lambda x: 20 * (x - held), fp.L1Ball(30)), cp.norm1(w - held.numpy()) <= 1.5),
}


@pytest.mark.parametrize("constraint", POLYHEDRA)
@pytest.mark.parametrize("objective", ["quantile", "hinge", "tail"])
def test_a_polyhedral_sublevel_or_ball_becomes_rows(objective, constraint):
    (f, typed), (stated, rule) = OBJECTIVES[objective], POLYHEDRA[constraint]
    problem = fp.Minimize(f, [stated, fp.Box(-2, 2)], shape=12)
    model, result = cp.Problem(cp.Minimize(typed), [rule, cp.abs(w) <= 2]), fp.solve(problem)
    least = model.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert (result.status, result.method) == ("solved", "InteriorPoint"), result.message
    assert result.objective == pytest.approx(least, rel=2e-7) and (result.bound or 0) <= least * (1 + 1e-8)
    found = result.multipliers[0].numpy()
    if isinstance(stated, fp.Sublevel):
        np.testing.assert_allclose(found, rule.dual_value, rtol=1e-3, atol=1e-5)
    else:  # a normal of the ball, whose largest entry is the multiplier of the norm
        assert np.abs(found).max() * (20 if constraint == "turnover" else 1) == pytest.approx(rule.dual_value, rel=1e-3)
    assert fp.verify(problem, result.x, result.multipliers).is_solved
    assert not fp.verify(problem, result.x.lerp(held, 0.01), result.multipliers).is_solved
    assert fp.solve(problem, warm_start=result).objective == pytest.approx(least, rel=2e-7)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("constraint", ["budget", "ball"])
def test_a_budget_leaves_exact_zeros(constraint, dtype):
    (stated, rule), M, target = POLYHEDRA[constraint], A.to(dtype), b.to(dtype)
    cp.Problem(cp.Minimize(cp.norm1(X @ w - y)), [rule]).solve("HIGHS")
    result = fp.solve(fp.Minimize(lambda x: (M @ x - target).abs().sum(), stated), 0 * M[0])
    assert (result.status, result.method, result.x.dtype) == ("solved", "InteriorPoint", dtype)
    assert np.array_equal(result.x == 0, np.abs(w.value) < 1e-9) and (result.x == 0).any()


@pytest.mark.parametrize("constraint", ["budget", "ball"])
def test_a_budget_that_is_too_small_gets_a_certificate(constraint):
    result = fp.solve(fp.Minimize(OBJECTIVES["hinge"][0], [POLYHEDRA[constraint][0], fp.Box(0.2)], shape=12))
    proof = result.certificate
    assert result.status == "infeasible" and proof.weights @ proof.b < 0
    assert (proof.weights @ proof.A.to_dense()).abs().max() < 1e-12
