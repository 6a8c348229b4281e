"""Kinds of input on which solvers are known to give a wrong answer or a wrong status."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance

import torchfp as fp

INNER = pytest.mark.parametrize("solver", [fp.ActiveCuts(inner) for inner in ("auto", "interior", "newton")], ids=str)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def slack_rows():
    A = np.random.default_rng(0).standard_normal((10_000, 2))
    return fp.HalfSpaces(A, 10 * np.linalg.norm(A, axis=1))


SCALED = fp.HalfSpaces([[1e-4, 0], [0, 1e6]], [1e-4, 2e6])
PROJECTIONS = {
    "feasible is not nearest": ([2, 1], [fp.HalfSpaces([[0, 1], [1, 1]], 0)], [0.5, -0.5]),
    "a standstill": ([-30, 40], [fp.HalfSpaces([[-1, -1]], [-6]), fp.Box([1, 0], [5, 2])], [4, 2]),
    "scaled rows": ([3, 3], [SCALED], [1, 2]),
    "scaled among slack rows": ([3, 3], [slack_rows(), SCALED], [1, 2]),
    "a zero row": ([3, 3], [fp.HalfSpaces([[1, 1], [0, 0]], [2, 0])], [1, 1]),
    "no rows": ([3, 3], [fp.HalfSpaces(np.zeros((0, 2)), []), fp.Box(0, 1)], [1, 1]),
    "no constraints": ([3, 3], [], [3, 3]),
    "repeated equalities": ([0, 0], [fp.Hyperplanes([[1, 1], [2, 2]], [2, 4])], [1, 1]),
    "rounded equalities": ([0, 0], [fp.Hyperplanes([[1, 1], [3, 3]], [2, 6 + 1e-11])], [1, 1]),
    "infinite bounds": ([4, -4], [fp.HalfSpaces(np.eye(2), [1, np.inf]), fp.Box(None, [1, np.inf])], [1, -4]),
    "the origin": ([-1, -2], [fp.Ball([1, 2], 5**0.5)], [0, 0]),
    "compositions": ([3, 3], [fp.Relaxed(fp.Simultaneous([SCALED, fp.Ball(0, 9)]), 0.1)], [1, 2]),
}


@INNER
@pytest.mark.parametrize(("point", "constraints", "expected"), PROJECTIONS.values(), ids=PROJECTIONS.keys())
def test_projections(point, constraints, expected, solver):
    result = fp.solve(fp.NearestPoint(point, constraints), solver=solver)
    assert result.status == "solved" and result.violation <= 1e-6 and result.optimality <= 1e-6
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-7)
    assert len(result.multipliers) == len(constraints)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e6, 1e12])
def test_the_scale_of_the_objective_does_not_matter(scale):
    for problem in (
        fp.Minimize(lambda x: scale * (x - 3).cosh().sum(), SCALED),
        fp.Minimize(lambda x: (x - 3).square().sum() + 1 / scale, SCALED),
        fp.QuadraticProgram([scale, 1 / scale], [-3 * scale, -3 / scale], SCALED),
    ):
        result = fp.solve(problem)
        assert result.status == "solved"
        np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


def many_rows_and_one_too_many():
    A, b, _ = dense_instance(3000, 20)
    return [fp.HalfSpaces(A, b), fp.HalfSpaces(-A[:30].sum(0, keepdims=True), -b[:30].sum(keepdims=True))]


def chain(n=2000):
    return [fp.HalfSpaces(sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)), -1e-3), fp.Box(0, 1)]


def distance_to(center):
    return lambda x: (x - center).square().sum() - 1


DISJOINT = {
    "barely": ([fp.HalfSpaces([[1], [-1]], [2, -2.0003])], [0.0]),
    "barely, from the midpoint": ([fp.HalfSpaces([[1], [-1]], [2, -2.0003])], [2.00015]),
    "a zero row": ([fp.HalfSpaces([[1, 1], [0, 0]], [2, -1])], [3, 3]),
    "repeated equalities": ([fp.Hyperplanes([[1, 1], [2, 2]], [2, 5])], [0, 0]),
    "many rows": (many_rows_and_one_too_many(), [1.0] * 20),
    "a sparse chain": (chain(), [0.0] * 2000),
    "boxes": ([fp.Box(0, 1), fp.Box([0, 2], 3)], [0, 0]),
    "box and simplex": ([fp.Box(0, 0.3), fp.Simplex()], [0, 0, 0]),
    "balls": ([fp.Ball([0] * 9, 1), fp.Ball([0.7] * 9, 1)], range(9)),
    "ball and row": ([fp.Ball([0, 0], 1), fp.HalfSpaces([[-3, -4]], [-5.01])], [5, -2]),
    "cone and row": ([fp.PSDCone(), fp.HalfSpaces([[1, 0, 0, 2]], [-1])], [[1, 2], [2, 0]]),
    "sublevels": ([fp.Sublevel(distance_to(0)), fp.Sublevel(distance_to(1.2))], range(5)),
    "an empty sublevel": ([fp.Sublevel(lambda x: (x - 1).square().sum() + 1)], [3, -2]),
    "cutters": ([fp.Cutter(fp.Ball(0, 1)), fp.Projector(fp.Ball(1.2, 1))], range(5)),
}


@pytest.mark.parametrize(("constraints", "start"), DISJOINT.values(), ids=DISJOINT.keys())
def test_infeasible_comes_with_a_certificate(constraints, start):
    start = np.array(start, dtype=float)
    for problem in (fp.NearestPoint(start, constraints), fp.Minimize(lambda x: x.cosh().sum(), constraints)):
        result = fp.solve(problem, start)
        assert result.status == "infeasible" and result.x.isfinite().all()
        proof = result.certificate
        assert (proof.weights > 0).all() and proof.weights @ proof.b < -1e-5
        assert (proof.weights @ proof.A.to_dense()).abs().max() < 1e-11
        for source, constraint in enumerate(
            constraints
        ):  # each half-space holds on its constraint, where it has points
            member = fp.solve(fp.NearestPoint(start, constraint))
            if member.status == "solved":
                slacks = proof.b - proof.A.to_dense() @ member.x.flatten()
                assert (slacks[proof.sources == source] >= -1e-6).all()


@INNER
@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("turn", [0.0, 0.7])
def test_a_thin_angle_is_not_infeasible(angle, turn, solver):
    rotation = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
    rows = fp.HalfSpaces(np.array([[0, 1], [-angle, -1]]) @ rotation, [0, -1])
    result = fp.solve(fp.NearestPoint([0, 0], rows), solver=solver)
    assert result.status in (("solved",) if angle >= 1e-6 and solver.inner == "auto" else ("solved", "stalled"))
    if result.status == "solved":
        np.testing.assert_allclose((rotation @ result.x.numpy())[0], 1 / angle, rtol=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        fp.QuadraticProgram(None, [-1, 1], fp.Box(0, None)),
        fp.QuadraticProgram([[1, -1], [-1, 1]], [-1, -1], fp.HalfSpaces([[1, -2]], [3])),
        fp.Minimize(lambda x: (x[0] - x[1]) ** 2 - 1e-3 * x[0], shape=2),
        fp.Minimize(lambda x: -x.log().sum(), fp.Box([1, 1], None)),
        fp.VariationalInequality(lambda x: torch.ones_like(x), fp.HalfSpaces([[1, 0]], [1])),
    ],
)
def test_unbounded_problems_diverge(problem):
    result = fp.solve(problem)
    assert result.status == "diverged" and result.x.isfinite().all()


@pytest.mark.parametrize("is_nan", [lambda call: call >= 3, lambda call: call == 3], ids=["from then on", "once"])
def test_nan_on_the_third_call(is_nan):
    calls = []

    def field(x):
        calls.append(x.tolist())  # so it is a black box
        return (x - 3) * (math.nan if is_nan(len(calls)) else 1)

    result = fp.solve(fp.VariationalInequality(field, SCALED))
    assert result.status == "diverged" and result.x.isfinite().all()


@pytest.mark.parametrize("start", [[5, -3, 0], [1e-30, 0.5, 0.5]])
@pytest.mark.parametrize("cost", [[0, 0, 0], [1, 2, 40]])
def test_a_function_with_a_domain(start, cost):
    def entropy(x):
        assert (x >= 0).all()
        return (x * x.log()).sum() + tensor(cost) @ x

    result = fp.solve(fp.Minimize(entropy, fp.Simplex()), start, tol=1e-8)
    assert result.status == "solved" and math.isfinite(result.objective)
    np.testing.assert_allclose(result.x, (-tensor(cost)).softmax(0), rtol=0, atol=1e-8)
    assert abs(result.x.sum() - 1) < 1e-15


def test_a_constraint_with_a_domain():
    problem = fp.NearestPoint([-3, -3], fp.Sublevel(lambda x: -x.log().sum()))
    result = fp.solve(problem, [2, 5])
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-6)


@pytest.mark.parametrize(("size", "tol", "status"), [(1e4, 1e-10, "stalled"), (1, 1e-5, "solved")])
def test_float32(size, tol, status):
    A, b, point = dense_instance(2000, 20)
    A, b, point = A.astype(np.float32), (size * b).astype(np.float32), (size * point).astype(np.float32)
    expected = fp.solve(fp.NearestPoint(point.astype(float), fp.HalfSpaces(A, b))).x
    rows, target = fp.HalfSpaces(A, b), torch.tensor(point)
    for problem in (fp.NearestPoint(point, rows), fp.Minimize(lambda x: (x - target) @ (x - target), rows)):
        result = fp.solve(problem, tol=tol)
        assert (result.status, result.x.dtype) == (status, torch.float32) and result.iterations < 50
        np.testing.assert_allclose(result.x, expected, rtol=0, atol=2e-6 * size)


def test_a_tolerance_beyond_float64_stalls():
    A, b, point = dense_instance(2000, 20)
    result = fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A, b)), tol=1e-20)
    assert result.status == "stalled" and result.violation < 1e-14 and result.iterations < 50


def test_a_stationary_point_of_a_non_convex_function_is_not_solved():
    saddle = fp.Minimize(lambda x: (x[0] - 1) ** 2 - x[1] ** 2, fp.Box(-2, 2))
    assert fp.solve(saddle, [0, 0]).status == "stalled"
    with pytest.raises(ValueError, match="positive semidefinite"):
        fp.solve(fp.QuadraticProgram([[1, 2], [2, 1]], [0, 0], fp.Box(-1, 1)))


def test_limits_leave_a_usable_x_to_go_on_from():
    A, b, point = dense_instance(5000, 30)
    problem = fp.NearestPoint(point, fp.HalfSpaces(A, b))
    early = fp.solve(problem, max_iter=2)
    assert early.status == "max_iter" and early.violation > 1e-3
    assert fp.solve(problem, time_limit=1e-9).status == "time_limit"
    assert torch.allclose(fp.solve(problem, warm_start=early).x, fp.solve(problem).x, atol=1e-10)


def test_a_far_solution_is_not_taken_for_none():
    result = fp.solve(fp.Complementarity(([[1.0]], [-1e12])))
    assert result.status != "diverged" and result.x.item() == pytest.approx(1e12)


@pytest.mark.parametrize(("sign", "solver"), [(1, None), (-1, fp.PrimalDual(newton=False))])
def test_growth_that_does_not_pay_or_leaves_the_constraints_is_not_unbounded(sign, solver):
    """Compound interest, whose last balance is at least or at most 1.05²⁹⁹."""
    rows, (first, last) = np.eye(300) - 1.05 * np.eye(300, k=-1), np.eye(300)[[0, -1]]
    problem = fp.QuadraticProgram(None, sign * last, [fp.HalfSpaces(-sign * rows, -sign * first), fp.Box(0)])
    result = fp.solve(problem, solver=solver)
    assert result.status == "stalled" or result.objective == pytest.approx(sign * 1.05**299)


@pytest.mark.parametrize("radius", [math.inf, 1e4])
def test_a_cone_program_diverges_only_if_it_is_unbounded(radius):
    random = np.random.default_rng(0)
    cost, C = torch.tensor(random.normal(size=20)), torch.tensor(random.normal(size=(5, 8, 20)))
    cones = fp.Sublevel(lambda x: C[:, 0] @ x + 0.1 * (C @ x).norm(dim=1) - 1)
    result = fp.solve(fp.Minimize(lambda x: cost @ x, [cones, fp.Box(-radius, radius)]), 0 * cost, max_iter=12)
    assert (result.status == "diverged") == (radius == math.inf)
