"""`verify` as a user calls it, and the hypotheses that it checks."""

import ast
from pathlib import Path

import numpy as np
import pytest
import torch
from plain import dense_instance

import torchfp as fp

PACKAGE = Path(fp.__file__).parent


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_it_tells_how_far_off_a_method_of_the_papers_ended():
    A, b, point = dense_instance(400, 10)
    problem = fp.NearestPoint(point, fp.HalfSpaces(A, b))
    rough, exact = fp.solve(problem, solver=fp.MESCoM(), max_iter=300), fp.solve(problem)
    evidence, size = fp.verify(problem, rough.x), min(1, rough.x.abs().max().item())
    assert not evidence.is_solved and evidence.violation == pytest.approx(rough.violation)
    assert evidence.optimality == pytest.approx((rough.x - exact.x).abs().max().item() / size, rel=0.01)


def test_the_multipliers_that_it_finds_balance_the_field():
    evidence = fp.verify(fp.NearestPoint([2, 1], [fp.HalfSpaces([[0, 1], [2, 2]], 0), fp.Box(-9, 9)]), [0.5, -0.5])
    assert evidence.is_solved and evidence.message.startswith("Solved to 1e-06")
    np.testing.assert_allclose(evidence.multipliers[0], [0, 0.75], atol=1e-8)


def test_a_looser_tolerance_accepts_a_rougher_point():
    problem = fp.Minimize(lambda x: (x - 2).cosh().sum(), fp.Ball(0, 9))
    assert [fp.verify(problem, [2, 2.0001], tol=tol).is_solved for tol in (1e-3, 1e-5)] == [True, False]


def test_feasibility_and_a_common_solution():
    sets = [fp.Ball(0, 2), fp.HalfSpaces([[1, 1]], [-1])]
    assert fp.verify(fp.Feasibility(sets), [-1, -1]).is_solved and not fp.verify(fp.Feasibility(sets), [0, 0]).is_solved
    for fixed, is_solved in ((1, True), (2, False)):
        problem = fp.CommonSolution(lambda x: x - 1, fp.Box(0, 3), lambda x, fixed=fixed: (x + fixed) / 2)
        assert fp.verify(problem, [1.0]).is_solved == is_solved


@pytest.mark.parametrize("C", [0.5, 1e4])
def test_a_classifier(C):
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 6))
    problem = fp.SupportVectorMachine(X, np.sign(X[:, 0] + 0.3 * random.normal(size=200)), C, fit_intercept=True)
    result = fp.solve(problem)
    wrong = problem.point_of(1.001 * problem.weights(result.x), problem.intercept(result.x))
    for multipliers in (None, result.multipliers):
        assert (
            fp.verify(problem, result.x, multipliers).is_solved and not fp.verify(problem, wrong, multipliers).is_solved
        )


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        (([1, np.nan],), ValueError, r"x\[1\] is nan"),
        (([1, 2, 3],), ValueError, r"shape \(3,\)"),
        ((None,), TypeError, "x must be a point"),
        (([1, 2], [[1.0]]), ValueError, r"multipliers\[0\] must have 2 entries"),
        (([1, 2], [[1, 2], [3]]), ValueError, "multipliers must be a list of 1 entries"),
        (([1, 2], [[1, np.inf]]), ValueError, r"multipliers\[0\]\[1\] is inf"),
        (([1, 2], None, 0), ValueError, "tol"),
    ],
)
def test_bad_arguments_are_named(arguments, error, text):
    with pytest.raises(error, match=text):
        fp.verify(fp.NearestPoint([3, 3], fp.HalfSpaces(np.eye(2), [1, 2])), *arguments)


@pytest.mark.parametrize(
    ("problem", "x", "text"),
    [
        (fp.Minimize(lambda x: (x - x.log()).sum()), [-1, 1], "outside the domain"),
        (fp.Minimize(lambda x: (x**4 - 2 * x**2 + 0.5 * x).sum(), fp.Box(-2, 2)), [0.930402926556], "lower by"),
        (fp.Minimize(lambda x: -(x @ x), fp.Box(-1, 2)), [-1, 2], "f is not convex"),
        (fp.NearestPoint([0.5, 0], fp.Sublevel(lambda x: 1 - x @ x)), [1, 0], "Constraint 0 is not convex"),
        (fp.NearestPoint([0.5, 0], fp.Projector(lambda x: x / x.norm().clamp(max=1))), [1, 0], "0 is not convex"),
        (fp.QuadraticProgram([[1, 2], [2, 1]], [-3, -3]), [1, 1], "not semidefinite"),
        (fp.Equilibrium(lambda x, y: x @ x - y @ y, fp.Box(-1, 2)), [-1.0], "not convex"),
    ],
)
def test_a_broken_hypothesis_is_said_in_place_of_a_verdict(problem, x, text):
    evidence = fp.verify(problem, x)
    assert not evidence.is_solved and text in evidence.message


@pytest.mark.parametrize("start", [[1, 1], [0.1, 0], [0, 0], [-1.5, 0.2]])
def test_the_solver_says_that_a_constraint_is_not_convex(start):
    problem = fp.NearestPoint([0.1, 0], [fp.Sublevel(lambda x: 1 - x @ x), fp.Box(-2, 2)])
    result = fp.solve(problem, start)
    assert result.status == "stalled" and "Constraint 0 is not convex" in result.message


@pytest.mark.parametrize("start", [[3, 3], [1, 8], [0.9, 0.9]])
def test_a_convex_set_may_be_given_by_a_function_that_is_not_convex(start):
    problem = fp.Minimize(lambda x: tensor(1, 4) @ x, [fp.Box(0), fp.Sublevel(lambda x: 1 - x[0] * x[1])])
    result = fp.solve(problem, start)
    assert result.status == "solved" and torch.allclose(result.x, tensor(2, 0.5), atol=1e-6)


@pytest.mark.parametrize("written", ["%.6f", "%.8f", "%.5g", "%.6e"])
def test_a_singular_matrix_is_accepted_as_a_file_rounds_it(written):
    returns = np.random.default_rng(1).normal(size=(40, 12)) * 0.1
    saved = np.char.mod(written, np.cov(returns)).astype(float)
    assert np.linalg.eigvalsh(saved)[0] < 0
    mean, sets = returns.mean(axis=1), [fp.Simplex(), fp.Box(upper=0.1)]
    exact, result = (fp.solve(fp.QuadraticProgram(P, -mean, sets)) for P in (np.cov(returns), saved))
    assert result.status == "solved" and result.objective == pytest.approx(exact.objective, abs=1e-6)


def test_a_matrix_that_rounding_does_not_explain_is_refused():
    P = np.cov(np.random.default_rng(1).normal(size=(40, 12))) - 1e-4 * np.eye(40)
    for digits in (8, 16):
        with pytest.raises(ValueError, match="positive semidefinite"):
            fp.solve(fp.QuadraticProgram(P.round(digits), np.ones(40), fp.Simplex()))


@pytest.mark.parametrize(
    "logarithm",
    [
        lambda x: torch.distributions.Exponential(x).log_prob(0 * x).sum(),
        lambda x: 2 * torch.linalg.cholesky(x.diag()).diagonal().log().sum(),
    ],
    ids=["distribution", "cholesky"],
)
def test_an_exception_means_outside_in_objectives_and_constraints(logarithm):
    cost = tensor(9, 1)
    result = fp.solve(fp.Minimize(lambda x: cost @ x - logarithm(x)), [3, 3])
    assert result.status == "solved" and torch.allclose(result.x, 1 / cost, atol=1e-6)
    result = fp.solve(fp.Minimize(lambda x: cost @ x, fp.Sublevel(lambda x: -logarithm(x))), [3, 3])
    assert result.status == "solved" and torch.allclose(result.x, 3 / cost, atol=1e-6)


def test_a_field_keeps_to_its_side_of_a_pole():
    result = fp.solve(fp.VariationalInequality(lambda x: 1 / (4 - x) + 0.01 * x - tensor(10.039, 1.03)), [-50, -50])
    assert result.status == "solved" and torch.allclose(result.x, tensor(3.9, 3), atol=1e-6)


def test_float32_code_that_keeps_what_it_builds_is_left_in_float32():
    kept = {}

    def f(x):
        return (kept.setdefault("scale", torch.tensor([[1.0, 0], [1, 3]])) @ x - 4).square().sum()

    result = fp.solve(fp.Minimize(f), torch.zeros(2))
    assert result.status == "solved" and kept["scale"].dtype == torch.float32
    assert torch.allclose(result.x, torch.tensor([4.0, 0]), atol=1e-6)


def test_thresholds_have_names():
    unnamed = set()
    for path in (path for name in ("solvers", "evidence", "structure") for path in (PACKAGE / name).rglob("*.py")):
        functions = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.FunctionDef))
        for node in (node for function in functions for line in function.body for node in ast.walk(line)):
            if isinstance(node, ast.Constant) and type(node.value) in (int, float) and node.value not in (0, 1, 2, 0.5):
                unnamed.add(f"{path.relative_to(PACKAGE)}:{node.lineno}:{node.col_offset} {node.value}")
    assert len(unnamed) <= 25, sorted(unnamed)


def test_the_forces_of_badly_scaled_groups_are_found():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(24, 12)) * np.repeat([100, 0.01, 100, 1], 3)
    x, slopes = rng.normal(size=(4, 3)) * np.c_[[1, 1, 0, 0]], rng.uniform(-0.4, 0.4, (4, 3))
    slopes[:2] = x[:2] / np.linalg.norm(x[:2], axis=1, keepdims=True)
    b = A @ x.ravel() + np.linalg.lstsq(A.T, slopes.ravel())[0]
    A, b, x = map(torch.from_numpy, (A, b, x))
    problem = fp.Minimize(lambda x: (A @ x.flatten() - b).square().sum() / 2 + x.norm(dim=1).sum())
    assert fp.verify(problem, x).is_solved
