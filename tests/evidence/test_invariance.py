"""What leaves the answer unchanged must change neither the x that is found nor what the verifier says of a point."""

import numpy as np
import pytest
import torch
from generated.families import generate
from generated.planting import DISGUISES, disguise, plant

import torchfp as fp

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["float64", "float32"])
WITHIN = {torch.float64: 2e-6, torch.float32: 2e-5}  # rounding the data to float32 moves the solution


def assert_found(case, dtype):
    result = fp.solve(*case.build(dtype))
    assert result.status == "solved", f"{case.label}: {result.message}"
    assert result.x.dtype == dtype and case.error(result.x) <= WITHIN[dtype], case.label


@DTYPES
@pytest.mark.parametrize("name", DISGUISES)
def test_each_disguise_gives_the_same_x(name, dtype):
    for seed in (0, 1) if dtype == torch.float64 else (2, 3):
        seed += 10 * DISGUISES.index(name)
        assert_found(disguise(plant(seed), name, np.random.default_rng(seed), dtype), dtype)


@pytest.mark.parametrize("seed", range(100, 108))
def test_all_disguises_at_once(seed):
    case, random, dtype = plant(seed), np.random.default_rng(seed), torch.float32 if seed % 2 else torch.float64
    for name in sorted(DISGUISES, key=lambda name: name == "order"):
        case = disguise(case, name, random, dtype)
    result = fp.solve(*case.build(dtype), max_iter=200)
    assert result.status != "infeasible" and (result.status != "solved" or case.error(result.x) <= WITHIN[dtype])


@pytest.mark.parametrize("name", [None, *DISGUISES])
def test_the_measured_distance_stays(name):
    for seed in range(200, 203):
        plain, random = plant(seed, kinds=["quadratic", "log", "softmax"]), np.random.default_rng(seed)
        wrong = np.clip(plain.u + 1e-3 * random.uniform(-1, 1, len(plain.u)), plain.lower, plain.upper)
        case = disguise(plain, name, random) if name else plain
        problem, _ = case.build()
        assert fp.verify(problem, case.to_x(plain.u)).is_solved, case.label
        distance = fp.verify(problem, case.to_x(wrong)).optimality
        assert distance == pytest.approx(np.abs(wrong - plain.u).max(), rel=0.1), case.label


@pytest.mark.parametrize("seed", [seed for seed in range(60) if seed % 20 >= 10])
def test_a_sample_of_the_search_for_false_verdicts(seed):
    _, case = generate(seed)
    result = fp.solve(case.problem, case.start, max_iter=100)
    assert result.status == "solved" or not case.is_solvable, result.message
    assert case.is_right(result.x) if result.status == "solved" else (result.status == "infeasible") != case.is_feasible
