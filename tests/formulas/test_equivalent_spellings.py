"""One function, written in random equivalent ways, is read as one form and has one answer."""

import random

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchfp as fp

rng = np.random.default_rng(0)
A, b, C = (torch.from_numpy(rng.normal(size=shape)) for shape in ((20, 12), 20, (3, 4)))
LAYER = torch.nn.Linear(12, 20, dtype=torch.float64)
LAYER.load_state_dict({"weight": A, "bias": -b})


def in_place(operation):
    def apply(u, *others):
        u = u.clone()
        operation(u, *others)
        return u

    return apply


def by_rows(operation):
    def apply(u):
        u = u.clone()
        for row in range(len(u)):
            operation(u[row])
        return u

    return apply


def through_a_buffer(u):
    buffer = torch.zeros(2, *u.shape, dtype=u.dtype)
    view = buffer[1]
    buffer[1] = u
    return view


def through_a_transpose(u):
    u = u.clone()
    u.view(-1, 1).T.mul_(2)
    return u.div_(2)


def squares_added_in_place(U):
    total = U[0] ** 2
    total += U[1] * U[1]
    total += U[2].square()
    return total.sqrt_()


SAME = [
    lambda u: u,
    torch.clone,
    through_a_buffer,
    through_a_transpose,
    lambda u: u[None].squeeze(axis=0),
    lambda u: torch.cat(u.split(2)),
    lambda u: torch.stack(list(u)),
    lambda u: u.flip(0).flip(0),
]
RESIDUAL = [
    lambda x: A @ x - b,
    lambda x: x @ A.T - b,
    lambda x: -(b - torch.mv(A, x)),
    lambda x: torch.addmv(b, A, x, beta=-1),
    lambda x: torch.einsum("ij,j->i", A, x).sub_(b),
    lambda x: F.linear(x, A, -b),
    LAYER,
]
SQUARES = [
    lambda r: r.square().sum(),
    lambda r: (r * r).sum(axis=0),
    lambda r: r @ r,
    lambda r: r.norm() ** 2,
    lambda r: in_place(lambda r: r.pow_(2))(r).mean() * len(r),
    lambda r: torch.nn.MSELoss(reduction="sum")(r, torch.zeros_like(r)),
]
SIZES = [
    lambda u: u.abs().sum(),
    lambda u: torch.linalg.vector_norm(u, ord=1),
    lambda u: in_place(torch.Tensor.abs_)(u).sum(axis=(0, 1)),
    lambda u: torch.nn.L1Loss(reduction="sum")(u, torch.zeros_like(u)),
    lambda u: torch.vmap(lambda row: abs(row).sum())(u).sum(),
]
HINGES = [
    torch.relu,
    torch.nn.ReLU(),
    lambda u: F.relu(u + 0, inplace=True),
    lambda u: u.clamp(min=0),
    lambda u: torch.maximum(u, torch.zeros_like(u)),
    lambda u: -torch.minimum(-u, u.new_zeros(())),
    in_place(lambda u: u.view(-1).clamp_(min=0)),
]
LENGTHS = [
    lambda U: U.norm(dim=0),
    lambda U: torch.linalg.norm(U, axis=0),
    lambda U: torch.linalg.vector_norm(U.T, dim=-1, keepdim=True),
    lambda U: U.square().sum(axis=0).sqrt(),
    lambda U: (U * U).sum(0) ** 0.5,
    squares_added_in_place,
]


def spelled(seed):
    residual, squares, sizes, hinges, lengths = map(
        random.Random(seed).choice, (RESIDUAL, SQUARES, SIZES, HINGES, LENGTHS)
    )
    same = random.Random(seed).choices(SAME, k=4)

    def f(X):
        total = squares(same[0](residual(X.flatten())))
        total += 2 * sizes(same[1](X) - C)
        return total.add(hinges(same[2](X)).sum(), alpha=3) + 4 * lengths(same[3](X)).sum()

    return fp.Minimize(f)


@pytest.fixture(scope="module")
def answer():
    X = cp.Variable((3, 4))
    fit = cp.sum_squares(A.numpy() @ cp.vec(X, "C") - b.numpy())
    penalties = 2 * cp.sum(cp.abs(X - C.numpy())) + 3 * cp.sum(cp.pos(X)) + 4 * cp.sum(cp.norm(X, axis=0))
    cp.Problem(cp.Minimize(fit + penalties)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return torch.tensor(X.value)


@pytest.mark.parametrize("seed", range(60))
def test_one_form(seed):
    assert fp.explain(spelled(seed), 0 * C).splitlines()[1:7] == [
        "f: not smooth",
        "  Abs of 12 entries of x",
        "  Hinge of 12 entries of x",
        "  Norm of 12 entries of x in groups of 3",
        "  Squares of 20 entries of x after a dense 20 × 12 matrix",
        "Convexity: proved",
    ]


@pytest.mark.parametrize("seed", range(12))
def test_one_answer(seed, answer):
    result = fp.solve(spelled(seed), 0 * C, solver=fp.PrimalDual() if seed % 2 else None)
    assert result.status == "solved", result.message
    assert_close(result.x, answer, atol=1e-5, rtol=0)


def test_a_hinge_applied_row_by_row_in_place():
    hinges = by_rows(lambda row: row.clamp_(min=0))
    result = fp.solve(fp.Minimize(lambda X: (X - C).square().sum() / 2 + hinges(X).sum() / 2), 0 * C)
    assert result.status == "solved"
    assert_close(result.x, C - C.clamp(0, 0.5), atol=1e-6, rtol=0)


def test_data_that_change_in_place_after_their_use():
    def f(X):
        target = C.clone()
        first = (X - target).square().sum()
        target *= 3
        return first + (X - target).square().sum()

    assert_close(fp.solve(fp.Minimize(f), 0 * C).x, 2 * C, atol=1e-6, rtol=0)


@pytest.mark.parametrize("lengths", LENGTHS)
def test_gradient_in_a_weight(lengths):
    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    problem = fp.Minimize(lambda X: (X - C).square().sum() / 2 + weight * lengths(X).sum())
    (slope,) = torch.autograd.grad(fp.solution(problem, C).square().sum(), weight)
    assert slope.item() == pytest.approx(-2 * (C.norm(dim=0) - 0.1).sum().item(), rel=1e-5)


def test_gradient_in_data_that_the_function_overwrites():
    data = C.clone().requires_grad_()

    def f(X):
        misses = 2 * data
        misses[:2] -= X[:2]
        misses[2] -= X[2]
        return X.square().sum() / 2 + misses.abs().sum()

    (slope,) = torch.autograd.grad(fp.solution(fp.Minimize(f), 0 * C).sum(), data)
    assert_close(slope, 2.0 * (C.abs() < 0.5).double(), atol=1e-6, rtol=0)


def test_l1_loss_keeps_its_weight_under_a_default_device():
    problem = fp.Minimize(lambda x: x.square().sum() / 2 + F.l1_loss(x, C, reduction="sum", weight=C.exp() / 3))
    with torch.device("cpu"):
        result = fp.solve(problem, 0 * C)
    assert result.status == "solved"
    assert_close(result.x, C.clamp(-C.exp() / 3, C.exp() / 3), atol=1e-6, rtol=0)


def test_a_field_with_relu_in_place_on_a_view():
    def field(x):
        doubled = 2 * x
        F.relu(doubled[:10], inplace=True)
        return x + doubled - b

    result = fp.solve(fp.VariationalInequality(field), 0 * b, solver=fp.PrimalDual())
    assert result.status == "solved" and field(result.x).abs().max() < 1e-5


def test_a_game_with_the_mean_of_a_sparse_product():
    identity, wishes = torch.eye(12, dtype=torch.float64), 1 + C.abs().reshape(12, 1)
    ring = identity + identity.roll(1, 0) + identity.roll(-1, 0)
    neighbours = ring.to_sparse_csr()
    game = fp.Game(lambda x: (x * x / 2 - wishes * x + 0.4 * x * torch.sparse.mm(neighbours, x, "mean")).sum(1))
    result = fp.solve(game, 0 * wishes)
    assert result.status == "solved"
    assert_close(result.x, torch.linalg.solve(identity + 0.4 * (ring + identity) / 3, wishes), atol=1e-6, rtol=0)
