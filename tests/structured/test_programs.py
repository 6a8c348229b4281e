"""The KKT solver against NumPy's, and the interior-point method and the polisher against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchfp as fp
from torchfp.linalg.kkt import KktSystem
from torchfp.structure.curvature import Curvature, ThinProduct


@pytest.mark.parametrize("route", ["primal", "dual", "sparse"])
@pytest.mark.parametrize("part", ["none", "factor", "thin product", "matrix", "skew matrix"])
def test_every_route_solves_the_same_system(route, part):
    random, size, count = np.random.default_rng(0), 30, 12
    A = sp.random_array((count, size), density=0.3, format="csr", rng=random)
    L, R, B = random.normal(size=(size, 2)), random.normal(size=(2, size)), sp.eye_array(size, k=1, format="csr")
    H, whole = Curvature(3 + random.random(size)), np.zeros((size, size))
    if part == "factor":
        H, whole = H.with_factor(R), R.T @ R
    elif part == "thin product":
        H, whole = Curvature(H.diagonal, None, (ThinProduct(L / 9, R),), symmetric=False), L / 9 @ R
    elif "matrix" in part and route != "dual":
        matrix = B + B.T if part == "matrix" else B - B.T
        H, whole = Curvature(H.diagonal, matrix, symmetric=part == "matrix"), matrix.toarray()
    system = KktSystem(H, A)
    system.route = route
    for _ in range(2):  # the second uses the order of the first
        shift, give = (np.where(random.random(n) < 0.2, np.inf, random.random(n)) for n in (size, count))
        right, used = random.normal(size=size + count), np.isfinite(np.r_[shift, give])
        K = np.block([[whole + np.diag(H.diagonal + shift), A.T.toarray()], [A.toarray(), np.diag(-give)]])
        expected = np.zeros(len(right))
        expected[used] = np.linalg.solve(K[used][:, used], right[used])
        assert np.concatenate(system.factor(shift, give, give < 0.3)(*np.split(right, [len(shift)]))) == pytest.approx(
            expected, abs=1e-9
        )


@pytest.mark.parametrize("has_bounds", [False, True])
def test_a_linear_semidefinite_program(has_bounds):
    random, order = np.random.default_rng(1), 9
    C, rows = random.normal(size=(order, order)), random.normal(size=(3, order**2))
    rows = np.r_[rows, np.eye(order**2)[:: order + 1]]
    sides, floor = rows @ np.eye(order).ravel(), np.full((order, order), -np.inf)
    floor[0] = -0.2 if has_bounds else -np.inf
    constraints = [fp.PSDCone(), fp.Hyperplanes(rows, sides), fp.Box(lower=floor)]
    result = fp.solve(fp.Minimize(lambda X: (torch.tensor(C) * X).sum(), constraints, shape=(order, order)))
    X = cp.Variable((order, order), PSD=True)
    peer = cp.Problem(cp.Minimize(cp.trace(C.T @ X)), [rows @ cp.vec(X, "C") == sides, floor.clip(-9) <= X])
    assert (result.status, result.method) == ("solved", "ActiveCuts: interior point")
    assert result.objective == pytest.approx(peer.solve(cp.CLARABEL), rel=1e-6)


def test_a_factor_model_has_exact_zeros():
    random = np.random.default_rng(2)
    B, mean, own = random.normal(0, 0.1, (400, 5)), random.normal(0.05, 0.03, 400), random.uniform(0.01, 0.1, 400)
    tB, tmean, town, w = *map(torch.tensor, (B, mean, own)), cp.Variable(400)
    result = fp.solve(fp.Minimize(lambda w: (w @ tB).square().sum() + town @ w**2 - tmean @ w, fp.Simplex(), shape=400))
    peer = cp.Problem(cp.Minimize(cp.sum_squares(B.T @ w) + own @ w**2 - mean @ w), [w >= 0, cp.sum(w) == 1])
    peer.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert (result.status, result.method) == ("solved", "ActiveCuts: interior point")
    assert result.x.numpy() == pytest.approx(w.value, abs=1e-7) and ((result.x == 0).numpy() == (w.value < 1e-8)).all()


def test_a_semidefinite_cone_without_rows():
    def cost(X):
        return (torch.tensor([[2.0, 1], [1, 2]]) * X).sum() + 5

    result = fp.solve(fp.Minimize(cost, fp.PSDCone()), torch.eye(2))
    assert (result.status, result.objective) == ("solved", pytest.approx(5))


@pytest.mark.parametrize("seed", range(6))
def test_transport_with_its_dependent_equations(seed):
    c = np.array([[-1.04, 0.97, -0.07], [0.87, -0.28, 0.89]]) / 10 + np.random.default_rng(seed).normal(size=3) / 1000
    p, q = np.array([0.019, 0.981]), np.array([0.412, 0.15, 0.438])
    margins = [fp.Each(fp.Simplex(p)), fp.Each(fp.Simplex(q), dim=0)]
    result = fp.solve(fp.Minimize(lambda x: (x - torch.tensor(c)).square().sum(), margins), np.zeros((2, 3)))
    x = cp.Variable((2, 3), nonneg=True)
    peer = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [x.sum(1) == p, x.sum(0) == q]).solve("CLARABEL")
    assert (result.status, result.objective) == ("solved", pytest.approx(peer, rel=1e-6))


def test_a_hessian_of_low_rank_stays_factored_beside_a_cone():
    random = np.random.default_rng(0)
    F, mean = random.normal(size=(10, 600)) / 10, random.normal(size=600) / 20

    def cost(x):
        return (torch.tensor(F) @ x).square().sum() + x @ x / 50 - torch.tensor(mean) @ x

    result = fp.solve(fp.Minimize(cost, [fp.Hyperplanes(np.ones((1, 600)), 1), fp.L1Ball(1.6)]))
    x = cp.Variable(600)
    risk = cp.sum_squares(F @ x) + cp.sum_squares(x) / 50
    peer = cp.Problem(cp.Minimize(risk - mean @ x), [x.sum() == 1, cp.norm1(x) <= 1.6]).solve("CLARABEL")
    assert (result.status, result.objective) == ("solved", pytest.approx(peer, rel=1e-6))
    assert "Clarabel" in result.method
