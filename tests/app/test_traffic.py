import csv
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchfp as fp
from torchfp.app.targets import instantiate
from torchfp.experiments.assignment import beckmann, equilibrium_problem, travel_metrics
from torchfp.experiments.city import generate_network
from torchfp.io import read_tntp

# From, to, capacity, length, free-flow time, b, power. The times are 10v, 50 + v, 50 + v, 10v and 10 + v.
BRAESS = ["1 3 1 0 1e-8 1e9 1", "1 4 1 0 50 0.02 1", "3 2 1 0 50 0.02 1", "4 2 1 0 1e-8 1e9 1", "3 4 1 1 10 0.1 1"]
# Zone 2 offers a short cut from 1 to 3. Links are parallel, free or unlimited, and have powers of 0 and 2.5.
MIXED = [
    "1 2 10 1 1 0.15 4", "2 3 10 1 1 0.15 4", "1 4 0 1 0 0.15 4", "4 5 10 2 3 0.5 2.5", "4 5 20 1 4 0.15 4",
    "4 5 1 1 4 0.5 0", "5 3 inf 1 1 0.15 4", "2 4 5 1 1 1 1",
]  # fmt: skip
MIXED_TRIPS = "Origin 1\n2 : 5; 3 : 60;\nOrigin 2\n3 : 30;"


def write(links, trips, folder=Path()):
    (folder / "a_net.tntp").write_text("\n".join(links))
    (folder / "a_trips.tntp").write_text(trips)
    return folder / "a_net.tntp"


def columns(path):
    with open(path, newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, float).T, strict=True))


@pytest.mark.parametrize(("factor", "flows", "minutes"), [(0, [4, 2, 2, 4, 2], 92), (20, [3, 3, 3, 3, 0], 83)])
def test_braess_a_charge_on_the_bridge_speeds_everyone_up(command, factor, flows, minutes):
    path = write(BRAESS, "Origin 1\n2 : 6;")
    run = command("problem=traffic", f"problem.path={path}", f"problem.distance_factor={factor}", "tol=1e-8")
    links = columns(run.folder / "links.csv")
    assert run.result["status"] == "solved" and "total_travel_time" in run.out and "relative_gap" in run.out
    assert run.result["metrics"] == pytest.approx({"total_travel_time": 6 * minutes, "relative_gap": 0}, abs=1e-5)
    assert links["from"].tolist() == [1, 1, 3, 4, 3] and links["time"][[0, 2]].sum() == pytest.approx(minutes)
    np.testing.assert_allclose(links["flow"], flows, atol=1e-6)


def test_the_gap_of_flows_that_shun_the_bridge(tmp_path):
    network = read_tntp(write(BRAESS, "Origin 1\n2 : 6;", tmp_path))
    metrics = travel_metrics(network, torch.tensor([[3.0, 3, 3, 3, 0]]))
    assert metrics == pytest.approx({"total_travel_time": 6 * 83, "relative_gap": 83 / 70 - 1})


def test_centroids_and_odd_links_match_cvxpy(tmp_path):
    network = read_tntp(write(["<FIRST THRU NODE> 4", *MIXED], MIXED_TRIPS, tmp_path), distance_factor=0.3)
    result = fp.solve(equilibrium_problem(network), tol=1e-8)

    x, cost = cp.Variable((2, 8), nonneg=True), 0
    tails, heads, *data = np.array([link.split() for link in MIXED], float).T
    for v, capacity, length, time, b, power in zip(cp.sum(x, 0), *data, strict=True):
        cost += (time + 0.3 * length) * v
        cost += time * b * capacity / (power + 1) * cp.power(v / capacity, power + 1) if 0 < capacity < np.inf else 0
    incidence = np.array([1.0 * (heads == node) - (tails == node) for node in range(1, 6)])
    rules = [x @ incidence.T == np.array([[-65, 5, 60, 0, 0], [0, -30, 30, 0, 0]]), x[0, tails == 2] == 0]
    assert result.status == "solved" and result.x[0, 1] == 0 and result.x[0, 3:6].min() > 1
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL), rel=1e-7)
    assert abs(travel_metrics(network, result.x)["relative_gap"]) < 1e-7


def test_float32_holds_a_tiny_b_with_a_high_power(tmp_path):
    network = read_tntp(write(["1 2 1 0 2 1e-64 16"], "Origin 1\n2 : 1e4;", tmp_path))
    assert beckmann(network, torch.float32)(torch.tensor([[1e4]])).item() == pytest.approx(2e4 * (1 + 1 / 17))


@pytest.mark.parametrize(("origins", "links"), [(2, 6), (3, 7), (9, 16), (9, 17), (40, 900)])
def test_a_city_has_its_size_and_every_trip_a_path(origins, links):
    network = generate_network(origins, links)
    assert network.shape == (origins, links) and (network.demand > 0).sum() == origins * (origins - 1)
    assert len(set(zip(network.tails, network.heads, strict=True))) == links
    assert np.isfinite(network.least_costs(network.free_flow_time)).all()


def test_a_city_is_as_congested_as_asked(command):
    run = command("problem=traffic", "problem.origins=5", "problem.links=40", "problem.congestion=0.8", plots=True)
    links, metrics = columns(run.folder / "links.csv"), run.result["metrics"]
    assert run.result["status"] == "solved" and abs(metrics["relative_gap"]) < 1e-6
    assert metrics["total_travel_time"] / (links["flow"] @ links["free_flow_time"]) - 1 == pytest.approx(0.8, rel=0.1)
    assert run.events.Tags()["images"] == ["roads"] and len(columns(run.folder / "origins.csv")["origin"]) == 5


def test_on_the_device(device, tmp_path):
    network = read_tntp(write(["<FIRST THRU NODE> 4", *MIXED], MIXED_TRIPS, tmp_path))
    problems = (equilibrium_problem(network, device=name) for name in ("cpu", str(device)))
    here, there = (fp.solve(problem, solver=fp.ESCoM(), max_iter=2).x for problem in problems)
    assert there.device == device and here.any()
    assert travel_metrics(network, there) == pytest.approx(travel_metrics(network, here), rel=1e-10)


def test_a_readers_advice_is_spelt_as_a_key(command):
    write(BRAESS, "").rename("roads.txt")
    run = command("problem=traffic", "problem.path=roads.txt")
    assert run.code == 2 and "roads.txt" in run.err and "problem.trips_path=" in run.err


@pytest.mark.parametrize("keys", [{"origins": 1}, {"links": 37}, {"congestion": 0}, {"trips_path": Path("a")}])
def test_a_bad_key_is_named(keys):
    with pytest.raises((TypeError, ValueError), match=f"^problem.{next(iter(keys))} must be"):
        instantiate({"_target_": "torchfp.experiments.traffic.Traffic", **keys}, "problem")
