import formulas
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from formulas import Planted, assert_follows, cyclic, decay

import torchfp as fp

pytestmark = pytest.mark.filterwarnings("error::torchfp.HypothesisWarning")

P = Planted()
B = np.diag(np.linspace(0.1, 0.4, 5))
A = P.M - B
SETTINGS, PLAIN = ((0.7, fp.PowerDecay(0.4, 0.3), fp.PowerDecay(0.8, 0.7)), (0.7, decay(0.4, 0.3), decay(0.8, 0.7)))


def bifunction(x, y):
    return (torch.tensor(A) @ x + torch.tensor(B) @ y + torch.tensor(P.q)) @ (y - x)


@pytest.mark.parametrize("extrapolate", [True, False])
@pytest.mark.parametrize(
    "problem",
    [
        fp.Equilibrium(bifunction, P.constraints()),
        fp.Equilibrium(lambda x, y: 1 / 0, P.constraints(), subgradient=P.field),
        fp.AffineEquilibrium(A, B, P.q, P.constraints()),
        fp.AffineEquilibrium(sp.csr_array(A), sp.coo_array(B), P.q, P.constraints()),
        fp.AffineEquilibrium(A, sp.csr_array(B), P.q, P.constraints()),
    ],
    ids=["autograd", "by hand", "affine", "sparse", "mixed"],
)
def test_equals_the_paper(problem, extrapolate):
    formula = formulas.secm(P.F, cyclic(P.maps), P.x0, *PLAIN, extrapolate)
    assert_follows(problem, fp.SECM(*SETTINGS, extrapolate), P.x0, formula)


def test_relaxed_rows_are_subgradient_projections_of_half_the_squared_distance():
    def subgradient_projection(project):
        def apply(x):
            gradient = x - project(x)
            value = 0.5 * gradient @ gradient
            return x - value / (gradient @ gradient) * gradient if value != 0 else x

        return apply

    maps = [subgradient_projection(project) for project in P.maps[:-1]]
    problem = fp.AffineEquilibrium(A, B, P.q, fp.RelaxedRows(P.constraints()[0], 0.5))
    assert_follows(problem, fp.SECM(*SETTINGS), P.x0, formulas.secm(P.F, cyclic(maps), P.x0, *PLAIN))


def test_a_bifunction_that_is_not_smooth():
    point = np.array([2.0, 0.3, -1.2, 3.0])
    problem = fp.Equilibrium(
        lambda x, y: (x - torch.tensor(point)) @ (y - x) + 0.5 * (y.abs().sum() - x.abs().sum()), fp.Box(-2, 2)
    )
    T, x0 = cyclic([lambda x: x.clip(-2, 2)]), np.zeros(4)
    formula = formulas.secm(lambda x: x - point + 0.5 * np.sign(x), T, x0, *PLAIN)
    assert_follows(problem, fp.SECM(*SETTINGS), x0, formula)
    soft_thresholded, solver = [1.5, 0, -0.7, 2], fp.SECM(1, fp.PowerDecay(1, 0.4), fp.PowerDecay(1, 0.6))
    np.testing.assert_allclose(fp.solve(problem, x0, solver=solver, max_iter=1500).x, soft_thresholded, atol=0.03)


def test_the_affine_bifunction_is_the_stated_one_and_the_default_solver_takes_it():
    x, y = torch.tensor(P.x0), torch.tensor(P.solution)
    for convert in (np.asarray, sp.csr_array):
        problem = fp.AffineEquilibrium(convert(A), convert(B), P.q, P.constraints())
        assert problem.f(x, y).item() == pytest.approx(bifunction(x, y).item())
        result = fp.solve(problem, tol=1e-9)
        assert result.status == "solved"
        np.testing.assert_allclose(result.x, P.solution, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, B[:3]), r"A and B must be square and of one size"),
        ((A, -B), r"B\[0\] is -0.1"),
        ((A, B, [1, 2]), r"q must have shape \(5,\)"),
        ((A * np.nan, B), r"A\[0, 0\] is nan"),
    ],
)
def test_bad_affine_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fp.AffineEquilibrium(*arguments)
