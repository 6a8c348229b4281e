"""Stopping rules, warnings, refusals and states, across all the papers' methods."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import torch
from formulas import METHODS, Planted, iterates

import torchfp as fp
from torchfp import PowerDecay

P = Planted()


@pytest.mark.parametrize("rule", ["step", "relative_step", "distance"])
def test_a_rule_stops_at_the_first_iterate_where_it_holds(rule):
    path = np.vstack([P.x0, iterates(P.inequality(), fp.MESCoM(), P.x0, 60)])
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    measured = {
        "step": steps,
        "relative_step": steps / (np.linalg.norm(path[:-1], axis=1) + 1),
        "distance": np.linalg.norm(path[1:] - P.solution, axis=1),
    }[rule]
    for bound in measured[[1, 40]] * (1 + 1e-9):
        stop = fp.StopWhen(**{rule: bound}, solution=P.solution)
        result = fp.solve(P.inequality(), P.x0, solver=fp.MESCoM(stop=stop))
        assert (result.status, result.iterations) == ("stopped", np.argmax(measured <= bound) + 1)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (fp.MESCoM(beta=PowerDecay(1, 0.5)), "Σ beta² < ∞"),
        (fp.MESCoM(beta=0.5), "beta → 0 and Σ beta² < ∞"),
        (fp.ESCoM(beta=PowerDecay(1, 1.5)), "Σ beta = ∞"),
        (fp.HSDM(beta=PowerDecay(3, 1)), "beta <= 1"),
        (fp.HSDM(beta=lambda k: 9 / k), "beta <= 1"),
        (fp.HSDM(mu=2), "mu < 2η/L² = 2"),
        (fp.HCGM(phi=0.5), "phi → 0"),
        (fp.HTCGM(phi2=0.5), "phi2 → 0"),
        (fp.ESCoM(relaxation=2), "relaxation <= 2 - ε"),
        (fp.MESCoM(relaxation=lambda k: 1 + k / 3), r"relaxation\(3\) = 2"),
        (fp.SECM(step=PowerDecay(1, 0.5)), "Σ step² < ∞"),
        (fp.SECM(alpha=PowerDecay(1, 0.5)), "Σ alpha·step = ∞"),
        (fp.SECM(alpha=0.1), "alpha → 0"),
        (fp.Halpern(beta=0.1), "beta → 0"),
        (fp.PGM(2.5), "step < 2η/L²"),
        (fp.SEG(1.0, adaptive=False), "step < 1/L"),
        (fp.Tseng(mu=1.0), "mu < 1"),
        (fp.InertialSEG(alpha=0.5), "alpha → 0"),
        (fp.InertialTseng(beta=1), "beta <= 1 - ε"),
    ],
)
def test_a_broken_hypothesis_warns_once(solver, message):
    with pytest.warns(fp.HypothesisWarning, match=message) as caught:
        for _ in range(2):
            fp.solve(fp.NearestPoint([3, 1], fp.Box(0, 2)), solver=solver, max_iter=8)
    assert len(caught) == 1


def test_a_linear_program_warns_and_the_edge_of_a_hypothesis_does_not():
    with pytest.warns(fp.HypothesisWarning, match="strongly convex"):
        fp.solve(fp.QuadraticProgram(None, [1, 1], fp.Box(0, 1)), solver=fp.MESCoM(), max_iter=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for solver in fp.SECM(1, PowerDecay(1, 0.35), PowerDecay(1, 0.65)), fp.MESCoM(1.9, PowerDecay(2), 0):
            fp.solve(P.projection(), solver=solver, max_iter=1)


@pytest.mark.parametrize(
    ("solver", "kind", "able", "unable"),
    [
        (fp.ECCM(), fp.Minimize, "the default solver.*MESCoM", "Halpern"),
        (fp.CyclicCutter(), fp.VariationalInequality, "ESCoM.*Tseng", "MECSPM"),
        (fp.Halpern(), fp.Minimize, "CyclicHSDM", "ECCM"),
        (fp.MESCoM(), fp.CommonSolution, "InertialSEG, InertialTseng$", "ESCoM"),
        (fp.SEG(), fp.CommonSolution, "InertialSEG, InertialTseng$", "PGM"),
    ],
)
def test_a_method_refuses_before_it_iterates_and_names_others(solver, kind, able, unable):
    functions = [lambda x: 1 / 0] * (2 if kind is fp.CommonSolution else 1)
    with pytest.raises(TypeError, match=f"cannot solve this {kind.__name__}.*These can: .*{able}") as error:
        fp.solve(kind(functions[0], fp.Box(0, 1), *functions[1:]), [0.5], solver=solver)
    assert unable not in str(error.value).split("These can")[1]


@pytest.mark.parametrize("method", METHODS)
def test_a_state_without_its_caches_goes_on_to_the_same_x(method):
    solver = method(order="shuffled") if hasattr(method, "order") else method()
    problem = P.projection() if solver.solves(P.projection()) else fp.Feasibility(P.constraints())
    state = solver.init(problem, problem.start(P.x0))
    for k in range(1, 7):
        kept = {
            each.name: getattr(state, each.name)
            for each in dataclasses.fields(state)
            if each.metadata.get("checkpoint", True)
        }
        assert all(isinstance(value, torch.Tensor | float | None) for value in kept.values())
        state = pickle.loads(pickle.dumps(solver)).step(problem, type(state)(**kept), k)
    unbroken = fp.solve(problem, P.x0, solver=solver, max_iter=6, tol=1e-300)
    np.testing.assert_allclose(state.x, unbroken.x, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_in_single_precision(method):
    point = torch.tensor([[2.0, -1.0], [0.5, 3.0]], dtype=torch.float32)
    constraints = [fp.HalfSpaces(torch.ones(1, 4).float(), 2.0), fp.Box(0, 1.5)]
    problem = fp.NearestPoint(point, constraints)
    problem = problem if method.solves(problem) else fp.Feasibility(constraints)
    result = fp.solve(problem, point, solver=method(), max_iter=10)
    assert result.status in ("max_iter", "solved") and result.violation < problem.violation(point)
    assert (result.x.shape, result.x.dtype) == ((2, 2), torch.float32)


def test_step_is_both_an_argument_and_the_method():
    solver = fp.SECM(1, PowerDecay(0.2, 0.4), step=PowerDecay(0.1, 0.6))
    assert dataclasses.replace(solver, mu=2) == fp.SECM(2, PowerDecay(0.2, 0.4), PowerDecay(0.1, 0.6))
    assert dataclasses.replace(fp.InertialTseng(0.1), step=0.2).step_size == 0.2
    assert solver != fp.SECM(1, PowerDecay(0.2, 0.4)) and "0.1" in repr(solver)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.SECM(step=-1), r"step must lie in"),
        (lambda: fp.SECM(step=lambda k: -1), r"step\(1\) is -1"),
        (lambda: fp.ESCoM(beta=lambda k: np.nan), r"beta\(1\) is nan"),
        (lambda: fp.SEG(step=PowerDecay(1)), r"step must be a number"),
        (lambda: fp.HSDM(stop=1e-6), r"stop must be a StopWhen"),
        (lambda: fp.HSDM(stop=fp.StopWhen(step=0)), r"step must lie in"),
        (lambda: fp.HSDM(stop=fp.StopWhen(distance=1, solution=[1, 2])), r"stop.solution has shape \(2,\)"),
        (lambda: fp.InertialSEG(contraction=1), r"contraction must lie in \(-1, 1\)"),
        (lambda: fp.InertialSEG(previous=[1, 2]), r"previous has shape \(2,\)"),
        (lambda: fp.RelaxedRows(fp.Box(), 0.5), r"rows must be a row block"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fp.solve(P.projection(), solver=make())
