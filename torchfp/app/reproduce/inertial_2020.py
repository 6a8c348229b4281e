"""Abbas and Iqbal (2020), section 4: Examples 4.1 and 4.2 with Tables 1 and 2 and Figures 1 and 2."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torchfp as fp
from torchfp.app.charts import Row, panels
from torchfp.app.reproduce.base import Instance, Recipe, Reproduction, Scale, printed
from torchfp.experiments.common_solution import CommonSolutionExample, OneOverK, inertia_map

FIRST = fp.InertialSEG(0.6, 0.5, OneOverK(1), 5, 0.75, inertia_map("mean"), previous=0)
SECOND = fp.InertialTseng(0.7, 0.5, 0.5, 0.25, 0.25, inertia_map("sin"), previous=0.1, beta=0.5)
MAX_ITER, DRAWN_ITERATIONS = 4000, 40


def _instance(scale: Scale, example: CommonSolutionExample) -> Instance:
    return next(scale.instances(example))


def _table(scale: Scale, example: CommonSolutionExample, solver: Any) -> list[Row]:
    rows, solution = [], float(example.example == 1)
    for step, epsilon, seconds in (line.values() for line in printed(f"2020-table-{example.example}")):
        stop = fp.StopWhen(distance=epsilon, solution=solution)
        result = scale.solve(_instance(scale, example), replace(solver, step=step, stop=stop), MAX_ITER)
        rows.append(
            {
                "step": step,
                "epsilon": epsilon,
                "status": result.status.value,
                "iterations": result.iterations,
                "x": result.x.item(),
                "seconds": round(result.seconds, 5),
                "printed_seconds": None if example.planted else seconds,
            }
        )
    return rows


def example_1(scale: Scale) -> Reproduction:
    rows = [
        {"field": field, **row}
        for field, planted in (("2x", False), ("2(x - 1)", True))
        for row in _table(scale, CommonSolutionExample(1, planted), FIRST)
    ]
    note = (
        "With the printed field 2x there is no solution: the inequality's is 0, T's fixed point is 1, and the "
        "iterates settle between them. The field 2(x - 1) has the solution 1. Distances are measured from 1."
    )
    drawn = [{**row, "run": f"{row['field']}, step {row['step']}"} for row in rows]
    return Reproduction(rows, panels(drawn, "epsilon", ["x", "iterations"], "run", "x"), note)


def example_2(scale: Scale) -> Reproduction:
    rows = _table(scale, CommonSolutionExample(2), SECOND)
    return Reproduction(rows, panels(rows, "epsilon", ["iterations"], "step", "x"), "Only times are printed.")


def _paths(scale: Scale, example: CommonSolutionExample, solver: Any, variants: Mapping[str, Row]) -> list[Row]:
    rows: list[Row] = []
    solution = float(example.example == 1)
    for (name, settings), S in itertools.product(variants.items(), ("x", "sin")):
        label = f"{name}, S = {S}"

        def watch(progress: fp.Progress, label: str = label) -> None:
            x = progress.x.item()
            rows.append({"run": label, "iteration": progress.iteration, "x": x, "distance": abs(x - solution)})

        variant = replace(solver, **settings, inertia_map=inertia_map(S))  # type: ignore[arg-type]
        scale.solve(_instance(scale, example), variant, DRAWN_ITERATIONS, callbacks=[watch])
    return rows


def figure_1(scale: Scale) -> Reproduction:
    variants: dict[str, Row] = {"α = 1/√(k+1)": {"alpha": fp.PowerDecay(1, 0.5)}, "α = 1/k": {}}
    rows = _paths(scale, CommonSolutionExample(1), FIRST, variants)
    note = "Example 4.1 as printed, which has no solution. The distance is from T's fixed point, 1."
    return Reproduction(rows, panels(rows, "iteration", ["x", "distance"], "run"), note)


def figure_2(scale: Scale) -> Reproduction:
    variants: dict[str, Row] = {
        "α = 1/k, β = 0.5": {"alpha": OneOverK(1)},
        "α = 0.1, β = 0.4": {"alpha": 0.1, "beta": 0.4},
    }
    rows = _paths(scale, CommonSolutionExample(2), SECOND, variants)
    return Reproduction(rows, panels(rows, "iteration", ["distance"], "run", "y"), "Example 4.2, solved by 0.")


RECIPES: dict[str, Recipe] = {
    "2020-table-1": example_1,
    "2020-figure-1": figure_1,
    "2020-table-2": example_2,
    "2020-figure-2": figure_2,
}
