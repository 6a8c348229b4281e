"""Covariance selection and optimal design with no solver named, against their optimality conditions."""

import numpy as np
import pytest
import torch
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer, load_wine

import torchfp as fp

S = torch.tensor(np.corrcoef(load_breast_cancer().data[:, :20].T))
EYE = torch.eye(20, dtype=S.dtype)
IS_FAR = (torch.arange(20) - torch.arange(20)[:, None]).abs() > 2


def test_a_graphical_lasso_has_the_zeros_of_scikit_learn():
    expected = torch.tensor(graphical_lasso(S.numpy(), 0.2, tol=1e-9, enet_tol=1e-12, max_iter=1000)[1])
    problem = fp.Minimize(lambda X: -X.logdet() + (S * X).sum() + 0.2 * ((1 - EYE) * X.abs()).sum(), fp.PSDCone())
    result = fp.solve(problem, EYE)
    assert (result.status, result.method) == ("solved", "ProximalNewton")
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-5)
    assert torch.equal(result.x == 0, expected == 0) and (expected == 0).sum() > 100


def test_raw_columns_meet_the_optimality_conditions():
    C = torch.tensor(np.cov(load_wine().data.T))
    result = fp.solve(fp.Minimize(lambda X: -X.logdet() + (C @ X).trace() + X.abs().sum(), fp.PSDCone()), EYE[:13, :13])
    slopes = result.x.inverse() - C
    assert result.status == "solved" and torch.linalg.eigvalsh(result.x)[0] > 0
    torch.testing.assert_close(slopes, result.x.sign().where(result.x != 0, slopes.clamp(-1, 1)), rtol=0, atol=1e-3)


@pytest.mark.parametrize("cost", [S, 2 * S.triu(1) + EYE], ids=["symmetric", "one triangle"])
def test_known_zeros_leave_the_other_covariances(cost):
    zeros = fp.Box(torch.where(IS_FAR, 0, -torch.inf), torch.where(IS_FAR, 0, torch.inf))
    result = fp.solve(fp.Minimize(lambda X: -X.logdet() + (cost * X).sum(), [fp.PSDCone(), zeros]), EYE)
    assert (result.status, result.method) == ("solved", "ProximalNewton") and not result.x[IS_FAR].any()
    torch.testing.assert_close(result.x.inverse()[~IS_FAR], S[~IS_FAR], rtol=0, atol=1e-6)


def test_a_cone_beside_one_sided_bounds_in_primal_dual():
    problem = fp.NearestPoint(S - 0.3, [fp.PSDCone(), fp.Box(lower=torch.where(IS_FAR, 0, -torch.inf))])
    found, expected = (fp.solve(problem, solver=own) for own in (fp.PrimalDual(newton=False), fp.ActiveCuts()))
    assert found.status == expected.status == "solved"
    torch.testing.assert_close(found.x, expected.x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("points", [150, 2000])
def test_a_design_meets_the_bound_of_kiefer_and_wolfowitz(points):
    A = torch.tensor(np.random.default_rng(0).normal(size=(points, 5)))
    result = fp.solve(fp.Minimize(lambda w: -(A.T * w @ A).logdet(), fp.Simplex()), A.new_ones(points) / points)
    variances = ((A @ (A.T * result.x @ A).inverse()) * A).sum(1)
    assert result.status == "solved" and variances.max() <= 5 + 1e-6
    assert torch.equal(result.x > 0, variances > 5 - 1e-6)
