"""Games against their players' best replies, worked out by hand or by SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from processes import on_ranks
from torch.testing import assert_close

import torchfp as fp
from torchfp.distributed import share


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def harker(limit):
    costs = {
        "b": lambda v: v["b"] * (v["b"] + 1.25 * v["a"] - 24.25),
        "a": lambda v: v["a"] * (v["a"] + 8 / 3 * v["b"] - 34),
    }
    own = fp.Sublevel(lambda v: v["a"] ** 2 - 100)
    return fp.Game(costs, [fp.Box(0, None), own, fp.Sublevel(lambda v: v["a"] + v["b"] - limit)])


def market(firms, capacity, dtype=torch.float64, device="cpu"):
    """The game, its outputs and the price of capacity. The last two come from one equation in what a unit earns."""
    cost = np.random.default_rng(0).uniform(2, 10, firms)
    margin = scipy.optimize.brentq(
        lambda m: np.maximum(m - cost, 0).mean() / (1 + 1 / firms) - capacity, 0, 99, xtol=1e-14
    )
    data = torch.tensor(cost, dtype=dtype).to(device)
    limit = fp.HalfSpaces(torch.ones_like(data)[None], data.new_full((1,), capacity * firms))
    game = fp.Game(lambda q: q * (data + q / 2 - (20 - q.mean())), [fp.Box(0, None), limit])
    return game, tensor(np.maximum(margin - cost, 0) / (1 + 1 / firms)), 20 - capacity - margin


def test_named_players_pay_one_price_for_what_they_share():
    result = fp.solve(harker(12), {"a": 0, "b": 0}, tol=1e-8)
    assert result.status == "solved"
    assert [result.x["a"].item(), result.x["b"].item()] == pytest.approx([10, 2])
    assert result.costs == pytest.approx({"a": -560 / 3, "b": -19.5}) and max(result.gains.values()) < 1e-6
    assert result.prices.keys() == {2} and result.prices[2].item() == pytest.approx(7.75)


def test_gains_are_those_of_the_best_replies():
    evidence = fp.verify(harker(9), {"a": 1, "b": 1})  # each would take all that the other leaves
    assert evidence.gains == pytest.approx({"a": 8 * (34 - 8 - 8 / 3) - (33 - 8 / 3), "b": 8 * 15 - 22})
    assert not evidence.is_solved and "Player 'a' gains 156" in evidence.message

    A, x = tensor(np.random.default_rng(0).uniform(size=(5, 5))), torch.full((2, 5), 0.2, dtype=torch.float64)
    game = fp.Game(lambda x: x[0] @ A @ x[1] * tensor([1, -1]), fp.Each(fp.Simplex()))
    value = x[0] @ A @ x[1]
    assert_close(fp.verify(game, x).gains, torch.stack([value - (A @ x[1]).min(), (x[0] @ A).max() - value]))

    game = fp.Game(lambda x: (x - tensor([3, 4])).square().sum(1), fp.Each(fp.Ball(0, 1)))
    evidence = fp.verify(game, torch.zeros(3, 2, dtype=torch.float64))
    assert evidence.shared == () and evidence.gains.tolist() == pytest.approx([9] * 3)


@pytest.mark.parametrize("firms", [6, 400, 5000])
def test_a_market_as_one_function(firms):
    game, outputs, price = market(firms, 2.0)
    result = fp.solve(game)
    assert result.status == "solved" and result.gains.max() < 1e-9
    assert_close(result.x, outputs, atol=1e-6, rtol=0)
    assert result.prices[1].item() == pytest.approx(price)
    assert fp.verify(game, result.x, result.multipliers).is_solved
    outputs[-1] += 0.01
    assert not fp.verify(game, outputs).is_solved


def test_one_function_of_named_variables():
    cost = tensor([1, 2, 4])

    def costs(v):
        return v["q"] * (cost - v["effort"] - 10 + v["q"].sum()) + 2 * v["effort"] ** 2

    result = fp.solve(fp.Game(costs, shape={"q": 3, "effort": 3}))
    assert_close(result.x["q"], torch.linalg.solve(1 + 0.75 * torch.eye(3).double(), 10 - cost))
    assert_close(result.x["effort"], result.x["q"] / 4)


def test_a_cost_with_a_kink():
    target = tensor([1, 2, 3, -3])
    result = fp.solve(fp.Game(lambda x: (x - target) ** 2 + 0.2 * x * x.sum() + 3 * x.abs()), torch.ones(4).double())
    pull = 2 * target - 0.2 * (result.x.sum() - result.x)
    assert result.status == "solved"
    assert_close(result.x, torch.nn.functional.softshrink(pull, 3) / 2.4, atol=1e-6, rtol=0)


def matching(offset):
    return fp.Game(
        {"a": lambda v: (v["a"] - v["b"] / 2 - offset).abs(), "b": lambda v: (v["b"] - v["a"] / 3 - 2).abs()}
    )


def test_kinks_that_hold_two_players():
    result = fp.solve(matching(1), {"a": 0, "b": 0})
    assert result.status == "solved", result.message
    assert_close(torch.stack([result.x["a"], result.x["b"]]), tensor([2.4, 2.8]), atol=1e-6, rtol=0)


def test_players_who_pay_for_differing_from_the_mean():
    ideal = tensor([1, 1.25, 1.5, 1.75, 2])
    result = fp.solve(fp.Game(lambda x: (x - x.mean()).abs() + (x - ideal) ** 2), ideal)
    assert result.status == "solved", result.message
    assert_close(result.x, tensor([1.4, 1.5, 1.5, 1.5, 1.6]), atol=1e-6, rtol=0)


def test_a_kink_that_one_player_flees_has_no_equilibrium():
    costs = {"a": lambda v: (v["a"] - v["b"]).abs(), "b": lambda v: -(v["a"] - v["b"]).abs()}
    assert fp.solve(fp.Game(costs, fp.Box(0, 1)), {"a": 0.2, "b": 0.7}, max_iter=30).status != "solved"


def test_a_jump_at_the_answer_hides_no_gain():
    def contest(x):
        return x - 100 * torch.where(x.sum() > 0, x / x.sum().clamp_min(1e-300), 0.5)

    evidence = fp.verify(fp.Game(contest, fp.Box(0, 100)), [0, 0])
    assert not evidence.is_solved and evidence.gains.min() > 40


def test_beyond_a_pole_is_no_deviation():
    result = fp.solve(fp.Game(lambda x: x / (5 - x.sum()) - x, fp.Box(0, None)), [1, 1])
    assert result.status == "solved" and result.gains.max() < 1e-9
    assert result.x.tolist() == pytest.approx([(19 - 41**0.5) / 8] * 2)


def test_the_other_engine_is_checked_too():
    bends = torch.ones(300, dtype=torch.float64)
    bends[7] = -1
    game = fp.Game(lambda x: bends * (x - 1) ** 2, fp.Box(0, 3))
    result = fp.solve(game, torch.ones_like(bends), solver=fp.PrimalDual(), max_iter=100)
    assert result.status == "stalled" and "Player 7 gains 4 " in result.message


def test_one_player_among_many_has_a_better_valley():
    def costs(x):
        return (x - 1) ** 2 + 0.1 * x * (x.mean() - 1) - depth * (-((x - 4) ** 2)).exp()

    depth = torch.zeros(2000, dtype=torch.float64)
    depth[1234] = 9.5
    game = fp.Game(costs, fp.Box(0, 10))
    result = fp.solve(game, torch.ones(2000).double())
    assert result.status == "stalled" and "Player 1234 gains" in result.message and "not convex" in result.message
    grid, own = np.linspace(0, 10, 100_001), result.x[1234].item()
    cost = (
        (grid - 1) ** 2
        + 0.1 * grid * ((result.x.sum().item() - own + grid) / 2000 - 1)
        - 9.5 * np.exp(-((grid - 4) ** 2))
    )
    assert result.gains[1234].item() == pytest.approx(result.costs[1234].item() - cost.min(), rel=1e-4)
    assert not fp.verify(game, result.x, result.multipliers).is_solved


@pytest.mark.parametrize(
    "cost",
    [
        lambda a: -((a - 1) ** 2).sum(),
        lambda a: ((a - 1) ** 3).sum(),
        lambda a: -((a - 1) ** 4).sum(),
        lambda a: (a[0] - 1) * (a[1] - 1),
        lambda a: (a - 1).square().sum() - 4 * (a[0] - 2).relu() ** 2 * 9,
    ],
)
def test_a_stationary_point_that_is_no_best_reply(cost):
    game = fp.Game({"a": lambda v: cost(v["a"]), "b": lambda v: (v["b"] - v["a"][0]) ** 2}, fp.Box(-3, 3))
    evidence = fp.verify(game, {"a": [1, 1], "b": 1})
    assert evidence.optimality < 1e-9 and not evidence.is_solved
    assert evidence.gains["a"] > 1 and evidence.gains["b"] == 0


def test_a_part_of_a_cost_that_autograd_misses():
    result = fp.solve(fp.Game(lambda x: (x - 1) ** 2 + 0.01 * x.detach()), [0, 0])
    assert result.status == "stalled" and "Player 0 gains" in result.message


def test_a_valley_behind_a_constraint_is_no_deviation():
    def costs(x):
        return (x - 1) ** 2 - 99 * (x - 3).relu() ** 2

    assert not fp.verify(fp.Game(costs, fp.Box(0, 9)), [1, 1]).is_solved
    for shared in fp.HalfSpaces([[1, 1]], [4]), fp.Ball(0, 3), fp.Sublevel(lambda x: x.exp().sum() - 20):
        evidence = fp.verify(fp.Game(costs, [fp.Box(0, 9), shared]), [1, 1])
        assert evidence.is_solved and evidence.gains.max() < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_bimatrix_games(seed):
    A, B = tensor(np.random.default_rng(seed).uniform(size=(2, 20, 15)))
    costs = {"x": lambda v: -v["x"] @ A @ v["y"], "y": lambda v: -v["x"] @ B @ v["y"]}
    result = fp.solve(fp.Game(costs, [fp.On(name, fp.Simplex()) for name in costs], shape={"x": 20, "y": 15}))
    x, y = result.x["x"], result.x["y"]
    assert result.status == "solved" and result.prices == {}
    assert (A @ y).max() - x @ A @ y < 1e-9 and (x @ B).max() - x @ B @ y < 1e-9


def test_warm_starts_callbacks_and_checkpoints(tmp_path):
    def game(demand):
        return fp.Game(lambda q: q * (tensor([1, 2, 3]) + q.sqrt() - demand / q.sum()), fp.Box(0, None))

    seen, path = [], tmp_path / "game.pt"
    first = fp.solve(game(90), [1, 1, 1], max_iter=2, checkpoint=path, callbacks=lambda now: seen.append(now.x))
    assert first.status == "max_iter" and len(seen) == 2 and first.gains.min() > 0
    with pytest.raises(fp.CheckpointError):
        fp.solve(game(50), [1, 1, 1], resume=path)
    resumed = fp.solve(game(90), [1, 1, 1], resume=path)
    cold, warm = fp.solve(game(91), [1, 1, 1]), fp.solve(game(91), warm_start=resumed)
    assert resumed.status == warm.status == "solved" and warm.iterations < cold.iterations
    q = warm.x
    assert_close(tensor([1, 2, 3]) + 1.5 * q.sqrt(), 91 * (q.sum() - q) / q.sum() ** 2)


def test_a_game_goes_on_from_the_checkpoint_of_its_field(tmp_path):
    options = {"solver": fp.Extragradient(step=0.1), "checkpoint": tmp_path / "field.pt", "resume": True}
    field = fp.VariationalInequality(lambda x: x + x.sum() - tensor([4, 5]), fp.Box(0, None))
    fp.solve(field, [0, 0], max_iter=5, **options)
    result = fp.solve(fp.Game(lambda x: x * (x.sum() - tensor([4, 5])), fp.Box(0, None)), [0, 0], max_iter=9, **options)
    assert_close(result.x, fp.solve(field, [0, 0], solver=options["solver"], max_iter=9).x)
    assert result.gains.min() > 0


def solve_with_shared_rows():
    rows = torch.tensor([[1.0, 1], [1, -1]], dtype=torch.float64)[share(2)]
    game = fp.Game(lambda x: x * (x.sum() - tensor([4, 5])), fp.Sharded(fp.HalfSpaces(rows, 2)), shape=2)
    return fp.solve(game), fp.verify(game, [0, 0])


def test_shared_constraints_on_two_ranks():
    for result, evidence in on_ranks(2, solve_with_shared_rows):
        assert result.status == "solved" and result.x.tolist() == pytest.approx([0.5, 1.5])
        assert evidence.gains.tolist() == pytest.approx([4, 6], rel=1e-4)


def test_float32_on_a_device(device):
    game, outputs, _ = market(8, 2.0, torch.float32, device)
    result = fp.solve(game, tol=1e-5)
    assert result.status == "solved" and result.gains.dtype == torch.float32 and result.gains.device == device
    assert_close(result.x.cpu(), outputs.float())


@pytest.mark.parametrize(
    ("costs", "x0", "text"),
    [
        (3, [1], "dict of functions or one function, but is of type int"),
        ({}, [1], "no players"),
        ({"a": 1}, {"a": 1}, r"costs\['a'\] must be a function"),
        ({"a": lambda v: v["a"]}, None, r"x0 is needed: a dict .* \['a'\]"),
        ({"a": lambda v: v["a"]}, [1], r"x0 must be a dict .* \['a'\]"),
        ({"a": lambda v: v["a"]}, {"a": 1, "b": 1}, r"costs are for \['a'\] and the variables are \['a', 'b'\]"),
        ({"a": lambda v: v["a"] ** 2}, {"a": [1, 2]}, r"costs\['a'\] must return a scalar"),
        ({"a": lambda v: v["a"] ** 2, "b": lambda v: v["b"].item()}, {"a": 1, "b": 1}, r"differentiate costs\['b'\]"),
        (lambda x: x.sum(), [1, 2], r"each of the 2 players, but returned shape \(\)"),
        (lambda x: x.detach() ** 2, [1, 2], "cannot differentiate costs"),
        (lambda x: x, 1.0, "x is one number"),
    ],
)
def test_bad_input(costs, x0, text):
    with pytest.raises((TypeError, ValueError), match=text):
        fp.solve(fp.Game(costs), x0)


@pytest.mark.parametrize(
    ("spelled", "plain"),
    [
        (lambda x: x.logsumexp(axis=0), lambda x: x.logsumexp(0)),
        (lambda x: torch.softmax(input=x, dim=0), lambda x: x.softmax(0)),
    ],
)
def test_keywords_that_the_record_does_not_know(spelled, plain):
    c = tensor([0.5, 1, 2])
    found, expected = (fp.solve(fp.Game(lambda x, h=h: (x - c) ** 2 + h(x) / 2), c) for h in (spelled, plain))
    assert found.status == "solved" and (found.x - c).abs().min() > 0.01
    assert_close(found.x, expected.x, atol=1e-6, rtol=0)


def test_gains_that_were_not_searched_for_are_not_0():
    game = fp.Game(lambda p: (1 - p) * torch.cat([6 - 2 * p, p.new_zeros(1)]).softmax(0)[:2], fp.Box(0))
    result = fp.solve(game, tensor([100, 100]), time_limit=0)
    assert fp.verify(game, result.x).gains.min() > 1 and not (result.gains < 1).any()
