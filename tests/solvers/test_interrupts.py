"""Signals that arrive inside callbacks from foreign code, which discards the exceptions raised there."""

import _thread
import ctypes
import operator
import signal
import sys

import clarabel
import numpy as np
import pytest
import torch

import torchfp as fp


@pytest.fixture(autouse=True)
def default_handler():
    """A test run in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def signal_under_clarabel(monkeypatch):
    """Ctrl-C arrives while Clarabel computes, so its handler runs at the start of the next callback."""
    real = clarabel.DefaultSolver

    class Solver:
        def __init__(self, *arguments):
            self.solver = real(*arguments)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            # One call from C, so that no Python code runs between the signal and the solver.
            return list(map(operator.call, (_thread.interrupt_main, self.solver.solve)))[1]

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)


def cone_program():
    C = torch.tensor(np.random.default_rng(0).normal(size=(8, 8)))
    constraints = [fp.Each(fp.SecondOrderCone()), fp.On(lambda x: x[:, 0], fp.Box(1, 1))]
    return fp.Minimize(lambda x: (C * x).sum(), constraints, shape=(8, 8))


def test_ctrl_c_under_clarabel(signal_under_clarabel, capfd):
    assert fp.solve(cone_program()).status == "interrupted"
    assert capfd.readouterr().err == ""
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_exception_of_a_handler_passes_through_clarabel(signal_under_clarabel):
    signal.signal(signal.SIGINT, lambda *_: sys.exit(3))
    with pytest.raises(SystemExit):
        fp.solve(cone_program())


def test_a_handler_that_does_not_raise_lets_the_run_go_on(signal_under_clarabel):
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    assert fp.solve(cone_program()).status == "solved" and heard


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("solver", [fp.ActiveCuts(), fp.PrimalDual(), fp.MESCoM()])
def test_ctrl_c_inside_a_ctypes_callback(solver):
    """Numba's compiler and threadpoolctl have such callbacks."""
    press = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))
    result = fp.solve(fp.NearestPoint([3.0, 4.0], fp.Ball(0, 1)), solver=solver, callbacks=lambda _: press())
    assert (result.status, result.iterations) == ("interrupted", 1)
