"""x as a dict, through every kind of problem and every way to watch, stop and go on with a run."""

import pytest
import torch
from torch.testing import assert_close

import torchfp as fp


def T(values):
    return torch.tensor(values, dtype=torch.float64)


TARGET = {"w": T([0.9, 0.5, -1]), "M": T([[6, 8], [0.3, 0.4]]), "b": T(3)}
ANSWER = {"w": T([0.7, 0.3, 0]), "M": T([[0.6, 0.8], [0.3, 0.4]]), "b": T(1.7)}
START = {name: torch.zeros_like(value) for name, value in TARGET.items()}


def constraints(most=1.7):
    return [fp.On("w", fp.Simplex()), fp.On("M", fp.Each(fp.Ball(0, 1))), fp.Sublevel(lambda v: v["b"] - most)]


def field(v):
    return {name: v[name] - TARGET[name] for name in sorted(v)}


def objective(v):
    return sum(part.square().sum() for part in field(v).values()) / 2


def bifunction(v, z):
    return sum((field(v)[name] * (z[name] - v[name])).sum() for name in v)


PROBLEMS = {
    "Minimize": lambda: fp.Minimize(objective, constraints()),
    "gradient": lambda: fp.Minimize(lambda v: objective(v).item(), constraints(), gradient=field),
    "VariationalInequality": lambda: fp.VariationalInequality(field, constraints()),
    "Equilibrium": lambda: fp.Equilibrium(bifunction, constraints()),
    "subgradient": lambda: fp.Equilibrium(bifunction, constraints(), subgradient=field),
    "NearestPoint": lambda: fp.NearestPoint(TARGET, constraints()),
    "QuadraticProgram": lambda: fp.QuadraticProgram(
        1, -torch.cat([*map(torch.flatten, TARGET.values())]), constraints()
    ),
}


@pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS.keys())
def test_every_kind_of_problem(build):
    problem = build()
    result = fp.solve(problem, START)
    assert result.status == "solved"
    assert_close(result.x, ANSWER, rtol=0, atol=1e-5)
    assert_close(result.multipliers, [TARGET[name] - ANSWER[name] for name in ANSWER], rtol=0, atol=1e-4)
    assert fp.verify(problem, ANSWER, result.multipliers).is_solved
    assert not fp.verify(problem, ANSWER | {"b": 1.6}, result.multipliers).is_solved
    assert_close(problem.field(ANSWER), field(ANSWER))
    assert problem.violation(ANSWER | {"b": 2.0}) == pytest.approx(0.3)


def test_the_shape_can_name_the_variables_and_a_point_may_have_any_order():
    problem = fp.Minimize(objective, constraints(), shape={"b": (), "w": 3, "M": (2, 2)})
    assert list(fp.solve(problem).x) == ["b", "w", "M"]
    assert fp.verify(problem, ANSWER).is_solved
    assert problem.objective(ANSWER) == pytest.approx(objective(ANSWER).item())


@pytest.mark.parametrize(
    "op",
    [
        fp.Ball(0, 5),
        fp.HalfSpaces([[3, 4]], 25),
        fp.Projector(lambda v: {name: v[name] * 5 / torch.hypot(v["a"], v["b"]).clamp(min=5) for name in v}),
        fp.Sublevel(lambda v: v["a"].item() ** 2 + v["b"].item() ** 2 - 25, lambda v: {n: 2 * v[n] for n in v}),
    ],
)
def test_an_operator_on_all_variables(op):
    problem = fp.NearestPoint({"a": 6, "b": 8}, op)
    result = fp.solve(problem)
    assert_close(result.x, {"a": T(3), "b": T(4)}, rtol=0, atol=1e-5)
    assert fp.verify(problem, result.x, result.multipliers).is_solved
    if isinstance(op, fp.ConvexSet):
        assert_close(result.multipliers, [result.x], rtol=0, atol=1e-4)


def test_a_python_number_adapts_to_the_other_variables():
    weights = torch.tensor([1.0, 2.0])
    problem = fp.Minimize(lambda v: (weights @ v["w"] + v["b"] - 9) ** 2, fp.Box(0, 1))
    assert_close(fp.solve(problem, {"w": torch.zeros(2), "b": 0}).x, {"w": torch.ones(2), "b": torch.tensor(1.0)})


def test_callbacks_see_names():
    seen = []
    result = fp.solve(PROBLEMS["Minimize"](), START, callbacks=[lambda p: seen.append((p.x, p.objective)), fp.Record()])
    assert_close(seen[-1][0], result.x)
    assert [value for _, value in seen] == pytest.approx([objective(x).item() for x, _ in seen])


def test_a_warm_start_needs_no_x0():
    first = fp.solve(PROBLEMS["Minimize"](), START)
    result = fp.solve(fp.Minimize(objective, constraints(1.5)), warm_start=first)
    assert result.status == "solved" and result.iterations <= first.iterations
    assert_close(result.x, ANSWER | {"b": T(1.5)}, rtol=0, atol=1e-5)


@pytest.mark.parametrize("solver", [fp.MESCoM(), None])
def test_checkpoints(solver, tmp_path):
    problem, path = PROBLEMS["Minimize"](), tmp_path / "run.pt"
    fp.solve(problem, START, solver=solver, max_iter=1, checkpoint=path)
    resumed = fp.solve(problem, START, solver=solver, max_iter=20, resume=path)
    assert_close(resumed.x, fp.solve(problem, START, solver=solver, max_iter=20).x, rtol=0, atol=0 if solver else 1e-5)
    for position, other in [
        (0, fp.On("w", fp.Simplex(2))),
        (0, fp.On(lambda v: 2 * v["w"], fp.Simplex())),
        (1, fp.On("M", fp.Each(fp.Ball(0, 1), dim=0))),
        (1, fp.On("M", fp.Each(fp.Ball(0, 2)))),
    ]:
        changed = constraints()
        changed[position] = other
        with pytest.raises(fp.CheckpointError, match=rf"constraints\[{position}\]"):
            fp.solve(fp.Minimize(objective, changed), START, solver=solver, resume=path)
    with pytest.raises(fp.CheckpointError, match="the list of variables"):
        fp.solve(problem, dict(reversed(START.items())), solver=solver, resume=path)


def test_a_common_solution_and_a_named_stopping_rule():
    problem = fp.CommonSolution(field, constraints(), lambda v: {name: (v[name] + ANSWER[name]) / 2 for name in v})
    stop = fp.StopWhen(distance=0.05, solution=dict(reversed(ANSWER.items())))
    result = fp.solve(problem, START, solver=fp.InertialTseng(stop=stop))
    assert result.status == "stopped"
    assert_close(result.x, ANSWER, rtol=0, atol=0.05)
    assert fp.verify(problem, ANSWER).is_solved


@pytest.mark.parametrize(
    ("problem", "x0", "message"),
    [
        (fp.Feasibility([]), {}, "x0 has no variables"),
        (fp.Feasibility([]), {1: 0.0}, "must be strings, but one is 1"),
        (fp.Feasibility([]), {"w": [0, torch.nan]}, r"x0\['w'\]\[1\] is nan"),
        (fp.Feasibility([]), {"w": []}, r"x0\['w'\] has no entries"),
        (fp.Feasibility(fp.On("W", fp.Box())), START, r"On\('W', …\) names none of the variables \['w', 'M', 'b'\]"),
        (fp.Feasibility(fp.On(0, fp.Box())), START, r"write On\(name, On\(index, op\)\)"),
        (fp.Feasibility(fp.Each(fp.Box())), START, r"write On\(name, Each\(op\)\)"),
        (fp.Feasibility(fp.HalfSpaces([[1, 1, 1]], 0)), START, r"For one of them write On\(name, op\)"),
        (fp.NearestPoint(TARGET), {"w": 0}, r"x0 must have the variables \['w', 'M', 'b'\], but has \['w'\]"),
        (fp.NearestPoint(TARGET), torch.zeros(8), "x0 must be a dict"),
        (fp.NearestPoint([1, 2]), START, r"8 entries in all, but the problem's x has shape \(2,\)"),
        (fp.VariationalInequality(lambda v: v["w"]), START, r"F\(x\) must be a dict"),
        (fp.VariationalInequality(lambda v: v | {"b": v["w"]}), START, r"F\(x\)\['b'\] must have shape \(\)"),
    ],
)
def test_bad_input_is_named(problem, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fp.solve(problem, x0)
