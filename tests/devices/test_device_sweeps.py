"""Sweeps on a device against the plain row loop, and what they cost there."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance, row_projections, svm_matrix, sweep_with_sigma

import torchfp as fp
from torchfp.experiments.base import Setup
from torchfp.experiments.mnist_svm import MnistSvm

STORAGES = pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
TWO_BLOCKS = 2561  # rows, on a device
SCREENED = 21_000  # rows: 14 blocks, where screening takes over eight
WITHOUT_GRAM_MATRICES = 131_073  # rows, whose blocks' Gram matrices would hold over 2²⁵ entries


def slabs(scales):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((110, 60)) * (rng.random((110, 60)) < 0.1) * 10.0 ** rng.uniform(-scales, scales, (110, 1))
    A[5] = 0
    values, width = A @ rng.standard_normal(60), np.linalg.norm(A, axis=1) * rng.random(110)
    lower, upper = values - width, values + width
    lower[::3], upper[1::7] = -np.inf, np.inf
    lower[2::20] = upper[2::20] = values[2::20]
    return A, lower, upper, 5 * rng.standard_normal(60)


def scattered(entries, length, filling):
    """In three runs, at the start, the middle and the end. Also returns their places."""
    runs = np.array_split(np.arange(len(entries)), 3)
    places = np.concatenate([run + (length - len(entries)) * number // 2 for number, run in enumerate(runs)])
    whole = np.full((length, *entries.shape[1:]), filling)
    whole[places] = entries
    return whole, places


@STORAGES
@pytest.mark.parametrize(("factor", "count"), [(1.0, TWO_BLOCKS), (1.5, WITHOUT_GRAM_MATRICES)])
def test_a_sweep_equals_the_row_loop(device, store, factor, count):
    """The rows lie among idle ones. So many blocks are quicker on the CPU, which can run the same code."""
    A, lower, upper, x = slabs(3)
    (whole, places), maps = scattered(A, count, 0.0), row_projections(A, lower, upper, factor)
    sides = scattered(lower, count, -1.0)[0], scattered(upper, count, 1.0)[0]
    place = device if count == TWO_BLOCKS else "cpu"
    block = fp.Slabs(store(whole), *sides, screening=False, backend="tensor").to(place)
    for order in (None, np.random.default_rng(1).integers(len(A), size=70), None):
        expected, _ = sweep_with_sigma(maps if order is None else [maps[i] for i in order], x)
        among_idle = None if order is None else scattered(places[order], TWO_BLOCKS, len(A))[0]
        point = block.sweep(torch.tensor(x, device=place), among_idle, factor).point
        np.testing.assert_allclose(point.cpu(), expected, rtol=0, atol=1e-10)


@STORAGES
def test_margins_equal_the_built_matrix_when_rows_repeat(device, store):
    """On the CPU they make two blocks."""
    rng = np.random.default_rng(0)
    features, labels = rng.random((270, 7)), rng.choice([-1.0, 1.0], 270)
    A, b = svm_matrix(np.c_[features, np.ones(270)], labels)
    maps, x = row_projections(A[:270], -np.inf, b[:270]), rng.standard_normal(A.shape[1])
    for place, order in itertools.product(("cpu", device), (None, rng.integers(20, size=260))):
        margins = fp.Margins(store(features), labels, bias=1.0, backend="tensor").to(place)
        expected, sigma = sweep_with_sigma(maps if order is None else [maps[i] for i in order], x)
        point, squared_steps = margins.sweep(torch.tensor(x, device=place), order)
        np.testing.assert_allclose(point.cpu(), expected, rtol=0, atol=1e-10)
        assert 0.5 + squared_steps / (2 * np.sum((expected - x) ** 2)) == pytest.approx(sigma, abs=1e-10)


@STORAGES
def test_float32_is_swept_in_float32_even_if_its_squares_overflow(simulated, store):
    A, lower, upper, x = (part.astype(np.float32) for part in slabs(25))
    expected, _ = sweep_with_sigma(
        row_projections(*(part.astype(float) for part in (A, lower, upper))), x.astype(float)
    )
    block, start = fp.Slabs(store(A), lower, upper).to("sim"), torch.tensor(x, device="sim")
    block(start)
    simulated.counts.clear()
    np.testing.assert_allclose(block(start).cpu(), expected, rtol=0, atol=1e-4)
    assert simulated.counts["float64 launch"] == 0 < simulated.counts["launch"]


def test_screening_follows_a_path_that_leaves_its_reach(device):
    """Nine steps of 1 end 3 from the start, beyond a row that was 2.9 away."""
    A, b = np.zeros((SCREENED, 10)), np.full(SCREENED, 100.0)
    A[:9, :9], b[:9] = np.eye(9), -1
    A[9, :9], b[9] = -1 / 3, 2.9
    A[10:, 9] = 1
    expected, _ = sweep_with_sigma(row_projections(A[:11], -np.inf, b[:11]), np.zeros(10))
    assert expected[0] == pytest.approx(-2.9 / 3)
    point = fp.HalfSpaces(A, b)(torch.zeros(10, dtype=torch.float64, device=device))
    np.testing.assert_allclose(point.cpu(), expected, rtol=0, atol=1e-12)


def test_screening_spares_launches_and_changes_no_iterate(simulated):
    A, b, point = dense_instance(SCREENED, 8)
    near, launches = fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A, b))).x, []
    expected = fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A, b)), near, solver=fp.MESCoM(mu=0.05), max_iter=2).x
    for screening in (True, False):
        simulated.counts.clear()
        problem = fp.NearestPoint(point, fp.HalfSpaces(A, b, screening=screening))
        x = fp.solve(problem, near.to("sim"), solver=fp.MESCoM(mu=0.05), max_iter=2).x
        np.testing.assert_allclose(x.cpu(), expected, rtol=0, atol=1e-12)
        launches.append(simulated.counts["launch"])
    assert launches[0] < launches[1] / 3


def test_a_changed_bound_reaches_the_copy_on_the_device(device):
    b, x = torch.ones(2, dtype=torch.float64), torch.full((2,), 3.0, device=device)
    block = fp.HalfSpaces(np.eye(2), b)
    assert block(x).tolist() == [1, 1]
    b[0] = 2
    assert block(x).tolist() == [2, 1] and block.entries.is_cpu


def test_the_main_job_keeps_to_its_launches_and_syncs(simulated, outside_data, monkeypatch):
    monkeypatch.setenv("TORCHFP_DATA", str(outside_data / "mnist"))
    problem, totals = MnistSvm(fallback=False).load(Setup(device="sim")).load_case(0).build(), []
    fp.solve(problem, solver=fp.MESCoM(), max_iter=2, callbacks=lambda _: totals.append(simulated.counts.copy()))
    second = totals[1] - totals[0]
    assert 0 < second["launch"] <= 400 and second["sync"] <= 30
    assert second["to host"] == second["to device"] == 0
