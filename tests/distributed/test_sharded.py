"""Sharded problems on real process groups, against one process that holds everything."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance
from processes import on_ranks

import torchfp as fp
from torchfp.distributed import rank, share, world_size

A, b, POINT = dense_instance(3001, 30)
SKEW = torch.from_numpy(np.random.default_rng(1).normal(size=(30, 30))).triu(1)
SIZES = [1, 2, 3]


def field(x):
    return x + (SKEW - SKEW.T) @ x / 4 + 0.1 * x**3 - torch.from_numpy(POINT)


def problems(rows):
    return [
        fp.NearestPoint(POINT, [rows, fp.Box(-0.05, 0.06)]),
        fp.VariationalInequality(field, [rows, fp.Ball(0.0, 0.2)], shape=30),
    ]


def own_rows():
    return fp.Sharded(fp.HalfSpaces(A[share(len(b))], b[share(len(b))]))


def strings(size):
    parts = np.array_split(np.arange(len(b)), size)
    return fp.StringAveraging([[fp.HalfSpaces(A[part], b[part])] for part in parts])


def solve_by_default():
    results = [fp.solve(problem, tol=1e-8) for problem in problems(own_rows())]
    return results, fp.solve(problems(own_rows())[0], tol=1e-8, warm_start=results[0])


@pytest.mark.parametrize("size", SIZES)
def test_the_default_solver_matches_one_process(size):
    by_rank, warm = zip(*on_ranks(size, solve_by_default), strict=True)
    for problem, results in zip(problems(fp.HalfSpaces(A, b)), zip(*by_rank, strict=True), strict=True):
        expected, first = fp.solve(problem, tol=1e-8), results[0]
        assert expected.status == "solved" and expected.x.norm() > 0.1 and expected.multipliers[0].any()
        assert torch.allclose(first.x, expected.x, rtol=0, atol=1e-7)
        for result in results:
            assert (result.status, result.iterations, result.violation) == ("solved", first.iterations, first.violation)
            assert torch.equal(result.x, first.x)
        assert torch.allclose(torch.cat([each.multipliers[0] for each in results]), expected.multipliers[0], atol=1e-6)
    assert all(each.status == "solved" and each.iterations < by_rank[0][0].iterations for each in warm)


def iterates(problem, solver):
    seen = []
    fp.solve(problem, solver=solver, max_iter=25, callbacks=lambda progress: seen.append(progress.x))
    return torch.stack(seen)


def every_iterate(rows=None):
    projection, inequality = problems(rows or own_rows())
    runs = [(projection, fp.MESCoM()), (projection, fp.ESCoM()), (inequality, fp.SECM()), (projection, fp.HSDM())]
    return torch.stack([iterates(*run) for run in runs])


@pytest.mark.parametrize("size", SIZES)
def test_cutter_methods_equal_string_averaging(size):
    expected = every_iterate(strings(size))
    for found in on_ranks(size, every_iterate):
        assert torch.allclose(found, expected, rtol=0, atol=1e-10)
    assert size == 1 or not torch.allclose(expected, every_iterate(strings(1)), atol=1e-4)


def direct_calls():
    rows, x = own_rows(), torch.from_numpy(POINT)
    return rows(x), rows.violation(x), rows.cuts(x, 40), rows.members(np.array([0, 1500, 3000, 5000]))


def test_direct_calls_answer_for_all_rows():
    whole, x = fp.HalfSpaces(A, b), torch.from_numpy(POINT)
    for point, violation, cuts, members in [*on_ranks(3, direct_calls)]:
        assert torch.allclose(point, strings(3)(x), atol=1e-12) and violation == pytest.approx(whole.violation(x))
        assert cuts.keys.tolist() == whole.cuts(x, 40).keys.tolist() and np.array_equal(cuts.A, A[cuts.keys])
        assert members.upper.tolist() == b[[0, 1500, 3000]].tolist()


def test_without_a_process_group_there_is_one_rank():
    assert (rank(), world_size(), share(7)) == (0, 1, slice(0, 7))
    result, expected = (fp.solve(fp.NearestPoint(POINT, rows)) for rows in (own_rows(), fp.HalfSpaces(A, b)))
    assert result.status == "solved" and torch.allclose(result.x, expected.x, atol=1e-7)
    with pytest.raises(ValueError, match="holds another Sharded"):
        fp.Sharded(fp.Cyclic([own_rows()]))


def mixed_parts():
    return [
        [fp.HalfSpaces(sp.csr_array(A[:900]), b[:900]), fp.Hyperplanes(np.ones((1, 30)), [0.1])],
        [fp.Slabs(A[900:], -3 * b[900:], b[900:])],
        [fp.Sublevel(lambda x: x[:5].square().sum() - 1e-4)],
    ]


def solve_mixed():
    own = mixed_parts()[rank()]
    linear = fp.solve(fp.NearestPoint(POINT, fp.Cyclic([fp.Sharded(own if rank() < 2 else [])])), tol=1e-8)
    projected = fp.solve(fp.NearestPoint(POINT, own_rows()), solver=fp.PGM(step=0.5), max_iter=3)
    return linear, fp.solve(fp.NearestPoint(POINT, fp.Sharded(own)), tol=1e-7), projected


def test_ranks_may_hold_constraints_of_any_kind():
    first, second, third = mixed_parts()
    linear, curved = (fp.solve(fp.NearestPoint(POINT, first + second + more), tol=1e-8) for more in ([], third))
    projected = fp.solve(fp.NearestPoint(POINT, fp.HalfSpaces(A, b)), solver=fp.PGM(step=0.5), max_iter=3)
    by_rank = on_ranks(3, solve_mixed)
    for results in by_rank:
        for result, expected in zip(results, (linear, curved, projected), strict=True):
            assert result.status == expected.status and torch.allclose(result.x, expected.x, atol=1e-6)
    (two,), (one,), (none,) = (results[0].multipliers[0] for results in by_rank)
    assert none == [] and torch.allclose(torch.cat([*two, one]), torch.cat(linear.multipliers), atol=1e-6)


def solve_with_an_empty_shard():
    rows = fp.Sharded(fp.HalfSpaces(A[: len(b) * rank()], b[: len(b) * rank()]))
    apart = fp.Sharded(fp.Slabs(np.ones((1, 30)), *[(None, 2.0), (2.0003, None)][rank()]))
    problem = fp.NearestPoint(POINT, rows)
    return fp.solve(problem), iterates(problem, fp.MESCoM()), fp.solve(fp.NearestPoint(POINT, apart))


def test_an_empty_shard_and_shards_that_do_not_meet():
    expected = fp.solve(fp.NearestPoint(POINT, fp.HalfSpaces(A, b)))
    for result, seen, apart in on_ranks(2, solve_with_an_empty_shard):
        assert result.status == "solved" and torch.allclose(result.x, expected.x, atol=1e-6)
        assert torch.allclose(seen, iterates(fp.NearestPoint(POINT, strings(1)), fp.MESCoM()), atol=1e-10)
        assert apart.status == "infeasible" and apart.certificate.weights @ apart.certificate.b < 0


def outcome(problem, x0=None, **options):
    try:
        result = fp.solve(problem, x0, **options)
    except (ValueError, KeyError) as error:
        return type(error).__name__, str(error)
    return result.status, result.iterations, result.x.tolist(), result.message


def trouble_on_rank_one():
    def cutter(fault):
        calls = []

        def fn(x):
            calls.append(x)
            return fault(x) if rank() == 1 and len(calls) > 2 else x.clamp(max=0.01)

        return fp.NearestPoint(POINT, [own_rows(), fp.Sharded(fp.Cutter(fn))])

    def at_third(action):
        return [lambda progress: progress.iteration == 3 and action(progress)] if rank() == 1 else []

    def interrupt(progress):
        raise KeyboardInterrupt

    problem, paper, spoiled = problems(own_rows())[0], {"solver": fp.MESCoM(), "max_iter": 10**9}, b.copy()
    late = fp.NearestPoint(POINT, fp.Sharded(fp.HalfSpaces(A, spoiled)))
    spoiled[7] = math.nan if rank() == 1 else 1
    return {
        "nan": outcome(cutter(lambda x: x * math.nan)),
        "nan, paper": outcome(cutter(lambda x: x * math.nan), **paper),
        "exception": outcome(cutter(lambda x: {}["missing"])),
        "exception, paper": outcome(cutter(lambda x: {}["missing"]), **paper),
        "nan data": outcome(late),
        "nan start": outcome(problem, POINT * (math.nan if rank() == 1 else 1)),
        "other point": outcome(fp.NearestPoint(POINT + rank() * 1e-6, own_rows())),
        "not sharded": outcome(fp.NearestPoint(POINT, [own_rows(), fp.HalfSpaces(A[rank()][None], [1.0])])),
        "stop": outcome(problem, callbacks=at_third(lambda progress: progress.violation < 9 and "Enough"), **paper),
        "callback": outcome(problem, callbacks=at_third(lambda progress: {}["missing"]), **paper),
        "interrupt": outcome(problem, callbacks=at_third(interrupt), **paper),
        "clock": outcome(problem, time_limit=0.05 if rank() == 1 else None, **paper),
        "inner clock": outcome(problem, time_limit=[0.003, 50][rank()]),
        "rounding": outcome(fp.NearestPoint(POINT * (1 + rank() * 1e-15), own_rows())),
    }


def test_trouble_on_one_rank_ends_all_alike():
    first, second = on_ranks(2, trouble_on_rank_one)
    errors = {
        "exception": ("KeyError", "missing"),
        "exception, paper": ("KeyError", "missing"),
        "callback": ("KeyError", "missing"),
        "nan data": ("ValueError", "b[7] is nan"),
        "nan start": ("ValueError", "x0[0] is nan"),
        "other point": ("ValueError", "point is not the same on rank 0"),
        "not sharded": ("ValueError", "the matrix of constraints[1] is not the same"),
    }
    for name, (kind, words) in errors.items():
        for found in first.pop(name), second.pop(name):
            assert found[0] == kind and words in found[1], name
    assert first == second and first["stop"][3].startswith("Enough at iteration 3")
    assert all(np.isfinite(each[2]).all() for each in first.values())
    assert {name: each[0] for name, each in first.items()} == {
        "nan": "diverged",
        "nan, paper": "diverged",
        "stop": "stopped",
        "interrupt": "interrupted",
        "clock": "time_limit",
        "inner clock": "time_limit",
        "rounding": "solved",
    }


def solve_in_a_subgroup():
    group = torch.distributed.new_group([1, 2])
    if rank() == 0:
        return None
    part = slice(rank() - 1, None, 2)
    return fp.solve(fp.NearestPoint(POINT, fp.Sharded(fp.HalfSpaces(A[part], b[part]), group))).x


def test_a_group_of_the_users_own():
    expected = fp.solve(fp.NearestPoint(POINT, fp.HalfSpaces(A, b))).x
    assert all(torch.allclose(x, expected, atol=1e-6) for x in on_ranks(3, solve_in_a_subgroup)[1:])
