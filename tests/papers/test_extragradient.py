import itertools

import formulas
import numpy as np
import pytest
import torch
from formulas import Planted, assert_follows, decay

import torchfp as fp

pytestmark = pytest.mark.filterwarnings("error::torchfp.HypothesisWarning")

P = Planted(rows=4, n=3)
NAMES = ["PGM", "Extragradient", "SEG", "Tseng", "InertialSEG", "InertialTseng"]


def on_rows(x):
    """The projection on the rows, by trying every set of active ones."""
    for size in range(4):
        for active in map(list, itertools.combinations(range(4), size)):
            A = P.A[active]
            y = np.linalg.solve(A @ A.T, A @ x - P.b[active])
            if (y >= 0).all() and (P.A @ (x - A.T @ y) <= P.b + 1e-12).all():
                return x - A.T @ y
    raise AssertionError


def on_ball(x):
    return 0.3 + (x - 0.3) / max(1, np.linalg.norm(x - 0.3))


@pytest.fixture(params=["ball", "rows"])
def feasible(request):
    return (fp.Ball(0.3, 1.0), on_ball) if request.param == "ball" else (fp.HalfSpaces(P.A, P.b), on_rows)


def test_pgm_equals_the_paper(feasible):
    problem = fp.VariationalInequality(P.field, feasible[0])
    assert_follows(problem, fp.PGM(0.3), P.x0, formulas.pgm(P.F, feasible[1], P.x0, 0.3), 15)


@pytest.mark.parametrize("name", ["Extragradient", "SEG", "Tseng"])
@pytest.mark.parametrize(("step", "mu"), [(0.4, None), (3.0, 0.6)], ids=["fixed", "adaptive"])
def test_extragradient_methods_equal_the_paper(feasible, name, step, mu):
    solver = getattr(fp, name)(step, mu or 0.5, adaptive=mu is not None)
    formula = formulas.extragradient(name, P.F, feasible[1], P.x0, step, mu)
    assert_follows(fp.VariationalInequality(P.field, feasible[0]), solver, P.x0, formula, 15)


@pytest.mark.parametrize("beta", [None, 0.3], ids=["seg", "tseng"])
def test_inertial_methods_equal_the_paper(feasible, beta):
    centre = P.solution
    problem = fp.CommonSolution(P.field, feasible[0], lambda x: (x + torch.tensor(centre)) / 2)
    settings = (2.0, 0.6, fp.PowerDecay(0.9, 0.8), 0.3, lambda x: x.cos() / 2, torch.sin, P.x0 + 1)
    solver = fp.InertialSEG(*settings) if beta is None else fp.InertialTseng(*settings, beta=beta)
    maps = (lambda x: (x + centre) / 2, np.sin, lambda x: np.cos(x) / 2)
    formula = formulas.inertial(P.F, feasible[1], *maps, P.x0 + 1, P.x0, 2.0, 0.6, decay(0.9, 0.8), lambda n: 0.3, beta)
    assert_follows(problem, solver, P.x0, formula, 15)


@pytest.mark.parametrize("name", NAMES)
def test_defaults_approach_the_solution_over_an_intersection(name):
    result = fp.solve(P.inequality(), P.x0, solver=getattr(fp, name)(), max_iter=50)
    assert result.status == "max_iter"
    np.testing.assert_allclose(result.x, P.solution, atol=0.05 if "Inertial" in name else 1e-5)


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_field_that_is_merely_monotone(name):
    centre, rotation = torch.tensor([1.0, -2.0]).double(), torch.tensor([[0, 1.0], [-1, 0]]).double()
    problem = fp.VariationalInequality(lambda x: 7 * rotation @ (x - centre), fp.Box(-5, 5))
    np.testing.assert_allclose(fp.solve(problem, [4, 4], solver=getattr(fp, name)()).x, centre, atol=0.01)


@pytest.mark.parametrize("solver", [fp.InertialSEG(), fp.InertialTseng()])
def test_t_selects_among_the_solutions_of_the_inequality(solver):
    # The inequality's solutions are (2, anything), and T fixes the line x₂ = 1 + x₁.
    problem = fp.CommonSolution(
        lambda x: torch.stack([x[0] - 3, 0 * x[1]]), fp.Box(-5, [2, 5]), fp.Hyperplanes([[-1, 1]], [1])
    )
    np.testing.assert_allclose(fp.solve(problem, solver=solver, max_iter=1000).x, [2, 3], atol=0.02)


def test_the_default_solver_does_not_ignore_t():
    problem = fp.CommonSolution(lambda x: 2 * x, fp.Box(-1, 2), lambda x: (x + 7) / 8, shape=1)
    with pytest.raises(TypeError, match="These can: InertialSEG, InertialTseng"):
        fp.solve(problem)
    assert problem.violation(fp.solve(problem.inequality).x) == pytest.approx(7 / 8)


def test_a_failed_projection_ends_the_run_with_its_certificate():
    result = fp.solve(fp.NearestPoint([0.0], fp.HalfSpaces([[1], [-1]], [2, -2.0003])), solver=fp.SEG())
    assert result.status == "infeasible" and result.certificate.weights @ result.certificate.b < 0


@pytest.mark.parametrize("name", NAMES)
def test_a_field_that_is_not_finite_diverges(feasible, name):
    problem = fp.VariationalInequality(lambda x: x * torch.nan, feasible[0])
    assert fp.solve(problem, P.x0, solver=getattr(fp, name)()).status == "diverged"
