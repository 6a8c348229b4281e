"""The support vector machine, whose slacks stay with their rows."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import svm_matrix
from processes import counting_bytes, on_ranks

import torchfp as fp
from torchfp.distributed import rank, share


def samples(count, width, density=1.0):
    random = np.random.default_rng(0)
    features = random.normal(size=(count, width)) * (random.random((count, width)) < density)
    labels = np.sign(features @ random.normal(size=width) + random.normal(size=count) + 0.5)
    return features if density == 1 else sp.csr_array(features), labels


def machine(data, sharded=True, own=None, **options):
    own = own or (share(len(data[1])) if sharded else slice(None))
    return fp.SupportVectorMachine(data[0][own], data[1][own], sharded=sharded, **options)


def joined(vectors, shared):
    assert all(torch.equal(each[..., :shared], vectors[0][..., :shared]) for each in vectors)
    return torch.cat([vectors[0][..., :shared], *(each[..., shared:] for each in vectors)], dim=-1)


SHAPES = [(401, 12), (60, 700, 0.05), (900, 800, 0.01)]  # each has a method of its own


def solve_each_shape(sharded=True):
    problems = [machine(samples(*shape), sharded, C=2, fit_intercept=True) for shape in SHAPES]
    results = [fp.solve(problem, tol=1e-8) for problem in problems]
    return [(result, problem.loss(result.x)) for problem, result in zip(problems, results, strict=True)]


@pytest.mark.parametrize("size", [1, 3])
def test_the_default_solver_matches_one_process(size):
    by_shape = zip(*on_ranks(size, solve_each_shape), strict=True)
    alone = solve_each_shape(sharded=False)
    assert len({result.method for result, _ in alone}) == len(SHAPES)
    for shape, (expected, loss), found in zip(SHAPES, alone, by_shape, strict=True):
        results = [result for result, _ in found]
        assert torch.allclose(joined([each.x for each in results], shape[1] + 1), expected.x, rtol=0, atol=1e-6)
        assert torch.allclose(torch.cat([each.multipliers[0] for each in results]), expected.multipliers[0], atol=1e-5)
        assert len({(each.iterations, each.violation, each.objective) for each in results}) == 1
        for result, own_loss in found:
            assert result.status == "solved" and type(result.x) is torch.Tensor
            assert (result.objective, own_loss) == pytest.approx((expected.objective, loss), rel=1e-7)


METHODS = [fp.MESCoM(), fp.ESCoM(), fp.SECM(stop=fp.StopWhen(relative_step=0.1))]


def trace(problem, solver, **options):
    seen = []
    callbacks = [fp.Record(), lambda progress: seen.append(progress.x[:].clone())]
    result = fp.solve(problem, solver=solver, callbacks=callbacks, **{"max_iter": 12, **options})
    return torch.stack(seen), [result.history[name] for name in ("step", "objective", "violation")]


def trace_each_method():
    return [trace(machine(samples(50, 6)), solver) for solver in METHODS]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_cutter_methods_equal_string_averaging_over_the_whole_matrix(size):
    A, b = svm_matrix(*samples(50, 6))
    strings = [[fp.HalfSpaces(A[part], b[part])] for part in np.array_split(np.arange(50), size)]
    whole = fp.NearestPoint(np.zeros(56), [fp.StringAveraging(strings), fp.Box([-np.inf] * 6 + [0] * 50)])
    for solver, found in zip(METHODS, zip(*on_ranks(size, trace_each_method), strict=True), strict=True):
        iterates, history = trace(whole, solver)
        assert torch.allclose(joined([each for each, _ in found], 6), iterates, rtol=0, atol=1e-10)
        assert all(np.allclose(own, history, rtol=0, atol=1e-10) for _, own in found)


def bytes_of_a_run(count, solver):
    with counting_bytes() as sizes:
        fp.solve(machine(samples(count, 10)), solver=solver, max_iter=3)
    assert sizes
    return sum(sizes)


def corners(folder):
    data, paper = samples(401, 12), {"solver": fp.MESCoM()}
    found = {
        "traffic": [[bytes_of_a_run(count, solver) for count in (200, 20_000)] for solver in (None, fp.MESCoM())],
        "empty": fp.solve(machine(data, own=slice(401 * rank())), tol=1e-8).x[:12],
        "empty, paper": fp.solve(machine(data, own=slice(401 * rank())), max_iter=10, **paper).x[:12],
        "empty, wide": fp.solve(machine(samples(*SHAPES[1]), own=slice(60 * rank()))).status,
        "clock": fp.solve(machine(data), max_iter=10**9, time_limit=[50, 0.05][rank()], **paper).iterations,
        "unbroken": fp.solve(machine(data), max_iter=10, **paper).x,
    }
    for name, options in {"paper": paper, "default": {"tol": 1e-8}}.items():
        fp.solve(machine(data), max_iter=2, checkpoint=folder / name, **options)
        found[name] = fp.solve(machine(data), max_iter=10, resume=folder / name, **options).x
    with pytest.raises(fp.CheckpointError, match="the number of slacks on each rank"):
        fp.solve(machine(data, own=[slice(9), slice(9, None)][rank()]), resume=folder / "paper", **paper)
    with pytest.raises(ValueError, match="the features is dense on rank 0, but sparse here"):
        fp.solve(machine(([np.asarray, sp.csr_array][rank()](data[0]), data[1])))
    with pytest.raises(ValueError, match="the intercept"):
        fp.solve(machine(data, fit_intercept=True, intercept_scaling=1 + rank()))
    with pytest.raises(TypeError, match="cannot be projected on"):
        fp.solve(machine(data), solver=fp.PGM())

    # Another CPU would round inner products otherwise, here by much more.
    product = torch.Tensor.__matmul__
    torch.Tensor.__matmul__ = lambda u, v: product(u, v) * (1 + 1e-11 * rank())
    return found | {"rounding": [(each.status, each.iterations) for each, _ in solve_each_shape()]}


def test_traffic_uneven_ranks_and_checkpoints(tmp_path):
    first, second = on_ranks(2, corners, tmp_path)
    weights = fp.solve(machine(samples(401, 12), sharded=False), tol=1e-8).x[:12]
    alone = fp.solve(machine(samples(401, 12)), solver=fp.MESCoM(), max_iter=10).x[:12]
    for found in first, second:
        assert torch.allclose(found["empty, paper"], alone, atol=1e-10) and found["empty, wide"] == "solved"
        assert all(many < 1.1 * few for few, many in found["traffic"])
        assert torch.allclose(found["empty"], weights, atol=1e-7)
        assert torch.allclose(found["default"][:12], weights, atol=1e-7)
        assert torch.allclose(found["paper"], found["unbroken"], rtol=0, atol=1e-12)
    assert first["clock"] == second["clock"] and first["rounding"] == second["rounding"]
    assert {status for status, _ in first["rounding"]} == {"solved"}
