"""Functions that people spell by hand are read as what they are, and agree with the plain spelling."""

import gc

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchfp as fp

rng = np.random.default_rng(0)
A, b = (torch.from_numpy(rng.normal(size=shape)) for shape in ((30, 7), 30))
y, GROUPS, ZEROS = (b > 0).double(), torch.tensor([2, 0, 0, 1, 2, 2, 2]), torch.zeros(3, dtype=torch.float64)
MEMBERS = torch.cat([F.one_hot(GROUPS).T, torch.tensor([[0, 0, 4, 1, 0, 0, 0]])]).double()
LOG2 = np.log(2)


def tail(u):
    return torch.log1p(torch.exp(-u.abs()))


LOSSES = {
    "logits": (lambda u: u.clamp(min=0) - u * y + tail(u), lambda u: F.softplus(u) - u * y),
    "logits, weighted": (lambda u: b**2 * tail(u) - u + b**2 * (-u).relu(), lambda u: b**2 * F.softplus(-u) - u),
    "log cosh": (
        lambda u: (u - b).abs() + (1 + (-2 * (u - b).abs()).exp()).log(),
        lambda u: (u - b).cosh().log() + LOG2,
    ),
    "sign": (lambda u: (u - b).sign() * (u - b), lambda u: (u - b).abs()),
    "pinball": (
        lambda u: torch.where(b > u, 0.75, 0.25) * (u - b).abs(),
        lambda u: torch.maximum(0.75 * (b - u), 0.25 * (u - b)),
    ),
    "expectile": (
        lambda u: (0.75 - (b - u < 0).double()).abs() * (b - u) ** 2,
        lambda u: 0.75 * (b - u).relu() ** 2 + 0.25 * (u - b).relu() ** 2,
    ),
}
PENALTIES = {
    "index_add": (lambda x: ZEROS.index_add(0, GROUPS, x * x).sqrt(), MEMBERS[:3]),
    "scatter_add": (lambda x: ZEROS.scatter_add(0, GROUPS, x.square()).sqrt(), MEMBERS[:3]),
    "overlapping": (lambda x: (MEMBERS @ x**2).sqrt(), MEMBERS),
}


def proved(f):
    result = fp.solve(fp.Minimize(f), 0 * A[0])
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    return result


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss(name):
    found, expected = (proved(lambda x, own=own: own(A @ x).sum() + x @ x) for own in LOSSES[name])
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    assert_close(found.x, expected.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["logits", "pinball", "expectile"])
def test_the_derivative_through_a_loss(name):
    def derivative(loss):
        M = A.clone().requires_grad_()
        return torch.autograd.grad(fp.solution(fp.Minimize(lambda x: loss(M @ x).sum() + x @ x), 0 * A[0]) @ A[0], M)

    assert_close(*map(derivative, LOSSES[name]), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "loss",
    [
        lambda u: 0.9 * u.relu() + tail(u),
        lambda u: (u - 1).relu() + tail(u),
        lambda u: torch.where(u > b, 3.0, 1.0) * u**2,
        lambda u: torch.where(u > b, -3.0, 1.0) * (u - b).abs(),
        lambda u: (u - b).sign() * u,
    ],
)
def test_what_only_resembles_one_is_not_proved(loss):
    assert "Convexity: proved" not in fp.explain(fp.Minimize(lambda x: loss(A @ x).sum()), A[0])


@pytest.mark.parametrize("name", PENALTIES)
def test_groups_of_unequal_size(name):
    (norms, members), w = PENALTIES[name], cp.Variable(7)
    typed = sum(cp.norm(cp.multiply(row.sqrt().numpy(), w)) for row in members)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A.numpy() @ w - b.numpy()) + 8 * typed)).solve("CLARABEL")
    result = proved(lambda x: (A @ x - b).square().sum() + 8 * norms(x).sum())
    assert result.objective == pytest.approx(least, rel=1e-7) and result.x.count_nonzero() > 0


@pytest.mark.parametrize(
    "squares",
    [
        lambda r: torch.vdot(r, r).real,
        lambda r: (r * r.conj()).real.sum(),
        lambda r: (r.conj() @ torch.eye(30).to(r) @ r).real,
        lambda r: torch.einsum("i,i", r.conj(), r).real,
    ],
)
@pytest.mark.parametrize("solver", [None, fp.PrimalDual(newton=False)])
def test_the_real_part_of_a_hermitian_form(squares, solver):
    M, target = torch.complex(A, A.flip(0)), torch.complex(b, b.roll(1))
    result = fp.solve(fp.Minimize(lambda z: squares(M @ z - target)), 0 * M[0], solver=solver)
    assert (result.status, result.convexity) == ("solved", "proved"), result.message
    assert_close(result.x, torch.linalg.lstsq(M, target).solution, atol=1e-4, rtol=0)


@pytest.mark.parametrize("larger", [lambda a, b: torch.where(a > b, a, b), torch.fmax])
@pytest.mark.parametrize(("floor", "convexity"), [(-1, "assumed"), (0.01, "proved")])
def test_a_maximum_that_drops_nan_is_proved_only_where_none_can_arise(larger, floor, convexity):
    """Below 0 the logarithm is NaN, and the function is x."""
    result = fp.solve(fp.Minimize(lambda x: larger(-x.log(), x).sum(), fp.Box(floor, 2)), ZEROS[:1] + 0.5)
    assert result.convexity == convexity and (result.bound is None or convexity == "proved")


def test_solve_under_vmap_points_to_solution_and_leaves_torch_intact():
    with pytest.raises(RuntimeError, match=r"use torchfp\.solution"):
        torch.vmap(lambda t: fp.solve(fp.Minimize(lambda x: (x - t).square().sum()), 0 * A[0]).x)(A)
    gc.collect()
    assert torch.tensor([1.0]).sum() == 1
