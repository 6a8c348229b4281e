"""What is refused, and that nothing stored is lost."""

import errno
import os
import random
import resource
import signal
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance
from processes import on_ranks

import torchfp as fp

A, b, POINT = dense_instance(200, 10)
TARGET = torch.from_numpy(POINT)


def problem(A=A, b=b, target=TARGET, radius=1.0, cap=5.0):
    constraints = [fp.HalfSpaces(A, b), fp.Ball(0.0, radius), fp.Sublevel(lambda x: x.square().sum() - cap)]
    return fp.Minimize(lambda x: (x - target).square().sum() / 2, constraints)


def run(given=None, **options):
    return fp.solve(given or problem(), **{"solver": fp.MESCoM(), "max_iter": 10, **options})


@pytest.fixture
def path(tmp_path):
    run(checkpoint=tmp_path / "run.pt", max_iter=5)
    return tmp_path / "run.pt"


def refused(path, message, given=None, error=fp.CheckpointError, **options):
    before = path.read_bytes()
    with pytest.raises(error, match=message) as caught:
        run(given, **{"checkpoint": path, "resume": True, **options})
    assert str(path) in str(caught.value) and path.read_bytes() == before


def test_it_loads_without_running_code_and_has_a_version(path):
    contents = torch.load(path, weights_only=True)
    assert (contents["format_version"], contents["iterations"]) == (1, 5)
    assert torch.equal(contents["parts"][0]["x"], run(max_iter=5).x)
    torch.save({**contents, "format_version": 2}, path)
    refused(path, "newer torchfp: it has format version 2")
    torch.save({**contents, "iterations": 4}, path)
    refused(path, "damaged")


def test_other_files_are_refused(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    whole = path.read_bytes()
    for contents in b"", b"<html>", whole[:-30], whole[: len(whole) // 2]:
        path.write_bytes(contents)
        refused(path, "damaged")
    for contents in {"weight": torch.ones(2)}, Trap():
        torch.save(contents, path)
        refused(path, "not a torchfp checkpoint")
    assert not (tmp_path / "sprung").exists()


def test_a_flipped_bit_is_refused_or_harmless(path):
    def resumed():
        result = run(resume=path, max_iter=7)
        return result.x.tolist(), {name: values[:5] for name, values in result.history.items()}

    whole, expected, places, refusals = path.read_bytes(), resumed(), random.Random(0), 0
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[places.randrange(len(whole))] ^= 1 << places.randrange(8)
        path.write_bytes(damaged)
        try:
            assert resumed() == expected
        except fp.CheckpointError:
            refusals += 1
    assert refusals > 50


def nudged(array):
    array = array.copy()
    array.flat[77] += 1e-5
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": nudged(A)}, r"the matrix of constraints\[0\]"),
        ({"A": A[::-1]}, r"the matrix of constraints\[0\]"),
        ({"b": nudged(b)}, r"the upper bound of constraints\[0\]"),
        ({"A": A[1:], "b": b[1:]}, "rows of constraints.0. is 200 there, but 199 here"),
        ({"radius": 1.1}, r"constraints\[1\].radius"),
        ({"cap": 6.0}, r"the function of constraints\[2\]"),
        ({"target": TARGET + 1e-6}, "the function gives another value"),
    ],
)
def test_another_problem_is_refused_by_what_differs(path, changes, message):
    refused(path, message, problem(**changes))


def test_another_solver_is_refused_and_nothing_is_overwritten(path):
    refused(path, "the solver is MESCoM there, but ESCoM here", solver=fp.ESCoM())
    refused(path, "Pass resume=True", error=FileExistsError, resume=False)


def test_the_same_problem_in_another_form_is_accepted(path):
    resumed = run(problem(sp.csr_array(A), b * (1 + 2e-16)), resume=path)
    assert torch.allclose(resumed.x, run().x, atol=1e-12)


def test_rounding_in_a_steep_function_is_no_other_problem(tmp_path):
    def steep(error):
        return fp.VariationalInequality(lambda x: 1e9 * x - 1e9 * (1 + error) * TARGET, shape=10)

    assert fp.solve(steep(0), checkpoint=tmp_path / "run.pt").status == "solved"
    assert fp.solve(steep(4e-16), resume=tmp_path / "run.pt").status == "solved"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": "absent.pt"}, "there is no checkpoint file .*absent.pt"),
        ({"resume": True}, "needs checkpoint="),
        ({"checkpoint": 3}, "checkpoint must be the path of a file"),
        ({"checkpoint": "."}, "is a folder"),
        ({"checkpoint": "run.pt/inside.pt"}, "cannot write in"),
        ({"checkpoint": "new.pt", "checkpoint_every": -1}, "checkpoint_every must lie in"),
    ],
)
def test_bad_arguments_are_named(path, options, message, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        run(**options)


def run_with_little_room(path):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
    with pytest.warns(RuntimeWarning, match="could not be written .File too large") as warned:
        result = run(checkpoint=path, checkpoint_every=0, resume=True)
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    return result.x, len(warned)


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_run(path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    ((x, warnings),) = on_ranks(0, run_with_little_room, path)
    assert warnings == 1 and torch.allclose(x, run().x, atol=1e-12)
    monkeypatch.setattr(os, "fsync", no_space)  # where network file systems report it
    with pytest.warns(RuntimeWarning, match="No space left"):
        run(checkpoint=path, resume=True)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_state_that_cannot_be_saved_is_named(tmp_path):
    @dataclass(frozen=True)
    class WithArray(fp.State):
        memory: np.ndarray

    class Odd(fp.Solver):
        def step(self, problem, state, k):
            return WithArray(state.x + 1, np.ones(2))

    with pytest.warns(RuntimeWarning, match="snapshot.memory is a ndarray"):
        assert run(solver=Odd(), checkpoint=tmp_path / "odd.pt").iterations == 10
