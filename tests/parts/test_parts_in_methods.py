"""On and Each in the papers' methods and on several ranks, against the same constraints written out by hand."""

import numpy as np
import pytest
import torch
from measuring import CountedProduct
from processes import on_ranks
from torch.testing import assert_close

import torchfp as fp
from torchfp.distributed import rank, share

rng = np.random.default_rng(0)
A, POINT = torch.tensor(rng.standard_normal((12, 3))), torch.tensor(3 * rng.standard_normal((2, 3)))
FIRST, EVERY = torch.cat([A, 0 * A], dim=1), torch.block_diag(A, A)


def on_first_row(y):
    return torch.stack([y[0] / y[0].norm().clamp(min=1), y[1]])


@pytest.mark.parametrize(
    "solver", [fp.MESCoM(), fp.ESCoM(), fp.SECM(), fp.InertialTseng()], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize(
    ("stated", "by_hand"),
    [
        (fp.On(0, fp.HalfSpaces(A, 1)), fp.HalfSpaces(FIRST, 1)),
        (fp.Each(fp.HalfSpaces(A, 1)), fp.HalfSpaces(EVERY, 1)),
        (fp.Each(fp.RelaxedRows(fp.HalfSpaces(A, 1), 0.5)), fp.RelaxedRows(fp.HalfSpaces(EVERY, 1), 0.5)),
        (fp.On(0, fp.Ball(0, 1)), fp.Projector(on_first_row)),
    ],
)
def test_the_iterates_are_those_of_the_padded_constraint(solver, stated, by_hand):
    found, expected = (fp.solve(fp.NearestPoint(POINT, op), solver=solver, max_iter=5) for op in (stated, by_hand))
    assert_close(found.x, expected.x)


def test_the_cutter_of_an_affine_part_is_its_formula():
    residual = (FIRST @ POINT.flatten() + 1).clamp(min=0)
    slope = (residual @ FIRST).reshape(2, 3)
    expected = POINT - residual.square().sum() / slope.square().sum() * slope
    assert_close(fp.On(lambda x: A @ x[0] + 1, fp.Box(None, 0))(POINT), expected)


def test_the_papers_methods_need_no_matrix():
    K, start = np.linalg.qr(np.random.default_rng(1).standard_normal((400, 400)))[0], torch.ones(400).double() * 2
    product = CountedProduct(K)
    result = fp.solve(fp.Feasibility(fp.On(product, fp.Box(None, 1))), start, solver=fp.ECCM())
    assert result.status == "solved" and (K @ start.numpy()).max() > 2 and (K @ result.x.numpy()).max() <= 1 + 1e-5
    assert product.count < len(K) / 4


@pytest.mark.parametrize(
    "op",
    [fp.Box(0, 0), fp.Each(fp.Ball(0, 0)), fp.Hyperplanes(torch.eye(40), 0), fp.Each(fp.Sublevel(torch.abs))],
)
def test_a_short_step_of_a_badly_scaled_map_is_not_solved(op):
    scales = torch.tensor([1e7] * 39 + [1], dtype=torch.float64)
    problem, x = fp.Feasibility(fp.On(lambda x: (scales * x)[:, None], op)), 0.1 / scales
    assert problem.violation(x) == pytest.approx(0.1) and not fp.verify(problem, x).is_solved
    result = fp.solve(problem, x, solver=fp.ECCM(relaxation=0.5), max_iter=3)
    assert result.x[-1] > 0.01 and result.status == "max_iter"


def solve_on_ranks():
    rows = fp.Sharded(fp.On("u", fp.HalfSpaces(A[share(len(A))], 1)))
    named = fp.solve(fp.NearestPoint({"u": POINT[0], "v": POINT[1]}, [rows, fp.On("v", fp.Simplex())]))
    outside = fp.solve(fp.NearestPoint(POINT, fp.On(0, fp.Sharded(fp.HalfSpaces(A[share(len(A))], 1)))))
    balls = fp.solve(fp.NearestPoint(POINT, fp.Sharded(fp.On(rank(), fp.Ball(0, 1)))))
    with pytest.raises(Exception, match="is no index"):  # on one rank only, which must not leave the other waiting
        fp.solve(fp.NearestPoint(POINT, fp.Sharded(fp.On(5 * rank(), fp.Ball(0, 1)))))
    return named, outside, balls


def test_sharded():
    named, outside, balls = zip(*on_ranks(2, solve_on_ranks), strict=True)
    expected = fp.solve(fp.NearestPoint(POINT[0], fp.HalfSpaces(A, 1)))
    assert {result.status for result in (*named, *outside, *balls)} == {"solved"}
    assert_close(named[1].x, {"u": expected.x, "v": fp.Simplex()(POINT[1])})
    assert_close(named[1].multipliers[1], POINT[1] - named[1].x["v"])
    for results in named, outside:
        assert_close(torch.cat([result.multipliers[0] for result in results]), expected.multipliers[0])
    assert_close(balls[0].x, POINT / POINT.norm(dim=1, keepdim=True).clamp(min=1), rtol=0, atol=1e-5)
