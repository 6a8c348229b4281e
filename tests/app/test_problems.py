import csv
import itertools
import json

import numpy as np
import pytest
import torch

from torchfp.experiments.base import Setup
from torchfp.experiments.projection import CHUNK_ROWS, Projection

CORRELATION = [[1, 0.76068985, 0.15729811], [0.76068985, 1, 0.76068985], [0.15729811, 0.76068985, 1]]


@pytest.mark.parametrize(
    ("arguments", "solution", "metrics"),
    [
        ("problem=cournot", [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252], {}),
        (
            "problem=cournot problem.capacity=75",
            [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.77132840],
            {"capacity_price": 27.92856495},
        ),
        ("problem=river_basin", [21.14479602, 16.02785345, 2.72596270], {"tax_1": 0.57436, "tax_2": 0}),
        ("problem=nearest_correlation problem.matrix=[[1,1,0],[1,1,1],[0,1,1]]", CORRELATION, {}),
        (
            "problem=metric_nearness problem.matrix=[[0,1,5],[1,0,1],[5,1,0]]",
            [[0, 2, 4], [2, 0, 2], [4, 2, 0]],
            {"largest_change": 1},
        ),
    ],
)
def test_known_answers(command, arguments, solution, metrics):
    run = command(*arguments.split(), "tol=1e-8")
    assert run.result["status"] == "solved"
    np.testing.assert_allclose(run.solution, solution, rtol=0, atol=1e-6)
    assert {name: run.result["metrics"][name] for name in metrics} == pytest.approx(metrics, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "picture"),
    [
        ("problem=projection problem.rows=200 problem.columns=10", "margins"),
        ("problem=nearest_correlation problem.size=6", "matrix"),
        ("problem=cournot problem.firms=30", "firms"),
        ("problem=river_basin", "pollution"),
        ("problem=isotonic problem.size=40", "fit"),
    ],
)
def test_each_problem_draws_its_answer_with_a_papers_method_too(command, arguments, picture):
    run = command(*arguments.split(), "solver=mescom", "max_iter=5", plots=True)
    assert run.result["status"] == "max_iter"
    assert run.events.Tags()["images"] == [picture] and (run.folder / f"{picture}.png").is_file()


def test_an_infeasible_problem_is_a_result_in_strict_json(command):
    run = command("problem=river_basin", "problem.limits=[-1,100]")
    assert run.code == 0 and run.result["status"] == "infeasible"
    json.loads((run.folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_isotonic_matches_scipy(command):
    result = command("problem=isotonic", "problem.size=200", "tol=1e-8").result
    assert result["status"] == "solved"
    assert result["metrics"]["error_against_scipy"] < 1e-6 and result["metrics"]["rms_residual"] > 0.1


def test_a_generated_metric_obeys_every_triangle(command):
    run = command("problem=metric_nearness", "problem.points=12", "tol=1e-8")
    x = run.solution
    assert max(x[i, j] - x[i, k] - x[k, j] for i, j, k in itertools.permutations(range(12), 3)) < 1e-7
    assert run.result["metrics"]["distance"] > 0.1


def test_no_firm_of_a_generated_market_gains_by_moving(command):
    run = command("problem=cournot", "problem.firms=40", "tol=1e-8")
    with open(run.folder / "firms.csv", newline="") as file:
        _, cost, beta, q, profit = np.array(list(csv.reader(file))[1:], dtype=float).T

    def profit_at(own):
        price = (40_000 / (q.sum() - q + own)) ** (1 / 1.1)
        return own * (price - cost) - beta / (1 + beta) * 5 ** (-1 / beta) * own ** (1 + 1 / beta)

    np.testing.assert_allclose(profit_at(q), profit)
    assert (profit_at(q * 1.001) < profit).all() and (profit_at(q * 0.999) < profit).all()


def test_any_range_of_rows_can_be_made_alone():
    rows = 2 * CHUNK_ROWS + 50
    experiment, setup = Projection(rows, 3), Setup(seed=4)
    A, b = experiment.row_range(setup, 0, rows)
    for start, stop in (0, 7), (5, 5), (CHUNK_ROWS - 3, CHUNK_ROWS + 3), (CHUNK_ROWS, rows):
        part_A, part_b = experiment.row_range(setup, start, stop)
        assert torch.equal(part_A, A[start:stop]) and torch.equal(part_b, b[start:stop])
    distances = b / A.norm(dim=1)
    assert len(b.unique()) == rows and 0.1 <= distances.min() < distances.max() <= 1 and A.abs().max() <= 5
    assert not torch.equal(experiment.row_range(Setup(seed=5), 0, 7)[0], A[:7])
