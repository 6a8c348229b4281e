"""`result.convexity`: what the formula proves, what is assumed, and what a counterexample refutes."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchfp as fp

rng = np.random.default_rng(0)
M, c = (torch.from_numpy(rng.normal(size=shape)) for shape in ((4, 4), 4))
START = torch.full((4,), 0.7, dtype=torch.float64)

UNARY = [
    *(torch.neg, torch.abs, torch.relu, torch.exp, torch.log, torch.sqrt, torch.square, torch.reciprocal, torch.tanh),
    *(F.softplus, F.logsigmoid, F.leaky_relu, torch.cosh, torch.sigmoid, torch.sign, torch.special.entr),
    *(lambda u, p=p: u**p for p in (-2, -1.5, 0.3, 1.5, 3, 4)),
    *(lambda u: M @ u, lambda u: M.abs() @ u, lambda u: c * u, lambda u: c.abs() * u, lambda u: u / c, lambda u: u + c),
    *(
        lambda u: 1 - u,
        lambda u: u + 3,
        lambda u: u.cumsum(0),
        lambda u: u.flip(0),
        lambda u: u * u.log(),
        lambda u: c / u,
    ),
    *(lambda u: u.clamp(min=0.5), lambda u: u.clamp(max=0.5), lambda u: u.clamp(-1, 1), lambda u: u.log_softmax(0)),
    *(lambda u: u.sort().values, lambda u: u.sort().values * c.sort().values, lambda u: u.sort().values.cumsum(0)),
    *(lambda u: u.where(u > 0, 2 * u), lambda u: u.where(u > c, 0.0), lambda u: F.huber_loss(u, c, reduction="none")),
    *(
        lambda u, reduce=reduce: reduce(u).expand(4)
        for reduce in (
            *(torch.sum, torch.norm, torch.max, torch.min, torch.std, torch.var, torch.prod, torch.median),
            *(lambda u: u.logsumexp(0), lambda u: u.topk(2).values.sum(), lambda u: u.topk(2).values[1]),
            *(lambda u: u @ M @ u, lambda u: u @ M @ M.T @ u, lambda u: (u.square().sum() + 1).sqrt()),
            *(lambda u, p=p: u.norm(p) for p in (0.5, 1.5, 4)),
            *(lambda u, k=k: torch.linalg.svdvals(u.reshape(2, 2))[k] for k in (0, 1)),
            *(lambda u, k=k: torch.linalg.eigvalsh(u.reshape(2, 2))[k] for k in (0, 1)),
        )
    ),
]
BINARY = [
    torch.add,
    torch.add,
    torch.sub,
    torch.mul,
    torch.div,
    torch.maximum,
    torch.minimum,
    torch.hypot,
    torch.logaddexp,
]


def random_function(draw, depth):
    if depth == 0:
        return lambda x: x
    if draw.random() < 0.25:
        join, left, right = (
            draw.choice(BINARY),
            random_function(draw, depth - 1),
            random_function(draw, draw.randrange(depth)),
        )
        return lambda x: join(left(x), right(x))
    outer, inner = draw.choice(UNARY), random_function(draw, depth - 1)
    return lambda x: outer(inner(x))


@pytest.mark.parametrize("floor", [None, 0.0])
def test_no_secant_contradicts_a_proof(floor):
    draw, proved = random.Random(0), 0
    ends = torch.from_numpy(rng.normal(size=(2, 300, 4)) * rng.choice([0.3, 2], (2, 300, 1)))
    ends = ends if floor is None else ends.abs()
    for number in range(150):
        g = random_function(draw, draw.randint(1, 3))
        if "Convexity: proved" in fp.explain(fp.Feasibility([fp.Sublevel(g), fp.Box(floor)]), START):
            proved += 1
            left, right, middle = (torch.vmap(g)(points) for points in (*ends, ends.mean(0)))
            is_inside = (left + right).isfinite().all(1, keepdim=True)
            is_below = middle <= (left + right) / 2 + 1e-8 * (1 + left.abs() + right.abs())
            assert (is_below | ~is_inside).all(), number
    assert 30 < proved < 120


def test_two_wells_are_not_a_lasso():
    wells = fp.solve(fp.Minimize(lambda x: ((x**2 - 1) ** 2 + 0.01 * x).sum()), START[:1])
    lasso = fp.solve(problem := fp.Minimize(lambda x: (M @ x - c).square().sum() + x.abs().sum()), START)
    assert (wells.convexity, lasso.convexity) == ("refuted", "proved")
    assert "not convex" in wells.message and "convex" not in lasso.message
    assert fp.verify(problem, lasso.x).convexity == "proved"


def test_what_the_rules_cannot_show_is_assumed():
    result = fp.solve(fp.Minimize(lambda x: ((x - c).square() + x.sin()).sum()), START)
    assert (result.status, result.convexity) == ("solved", "assumed")
    assert "assumed" in result.message and "at sin" in result.message


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (fp.VariationalInequality(lambda x: (M - M.T + M @ M.T) @ x - c), "proved"),
        (fp.VariationalInequality(lambda x: x + x.sin() / 2 - c), "assumed"),
        (fp.Complementarity((torch.tensor([[1.0, 5], [5, 1]]).double().kron(torch.eye(2)), -c.abs())), "refuted"),
        (fp.QuadraticProgram(M @ M.T, c, fp.Box(-1, 1)), "proved"),
        (fp.NearestPoint(c, fp.Projector(lambda x: x.clamp(min=0))), "assumed"),
        (fp.NearestPoint(c, fp.Each(fp.Sublevel(lambda v: v.norm() - 1))), "proved"),
        (fp.Minimize(lambda x: (1 / x + c.abs() * x).sum(), fp.Box(0)), "proved"),
        (fp.Minimize(lambda x: (M @ x - c).norm(3) + x @ x), "proved"),
        (fp.Minimize(lambda x: ((x - c) @ (M @ M.T) @ (x - c)).sqrt(), fp.Simplex()), "proved"),
        (fp.Minimize(lambda x: (x @ (M @ M.T) @ x + 50 * x.sum()).sqrt(), fp.Box(0.5, 1)), "refuted"),
        (fp.Minimize(lambda x: (x - c).square().sum(), gradient=lambda x: 2 * (x - c)), "assumed"),
    ],
)
def test_each_kind_of_problem(problem, expected):
    assert fp.solve(problem, START).convexity == expected


def test_a_fee_for_any_positive_amount_is_seen():
    problem = fp.Minimize(lambda x: ((x - 0.5).square() + 0.3 * (x > 0)).sum(), fp.Box(0, 1))
    result = fp.solve(problem, START)
    assert (result.status, result.convexity) == ("stalled", "refuted")
    assert not fp.verify(problem, START * 0 + 0.5).is_solved


def test_no_firm_loses_money_in_a_market_that_it_could_leave():
    unit_costs = torch.linspace(1, 6, 18, dtype=torch.float64).reshape(6, 3).T
    game = fp.Game(lambda x: (x * (unit_costs - 10 + x.sum(0)) + (x > 0)).sum(1), fp.Box(0, 10))
    result = fp.solve(game, torch.ones_like(unit_costs))
    assert (result.status, result.convexity) == ("stalled", "refuted")


def test_branches_that_meet_are_no_jump():
    result = fp.solve(fp.Minimize(lambda x: torch.where(x > c, (x - c) ** 2, 0).sum() + (x - 2).square().sum()), START)
    assert (result.status, result.convexity) == ("solved", "assumed")
