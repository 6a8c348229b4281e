"""Abbas and Iqbal (2020), section 4: Examples 4.1 and 4.2 with Tables 1 and 2 and Figures 1 and 2."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torchfp as fp
from torchfp.app.charts import Chart, Row
from torchfp.app.reproduce.base import Recipe, Scale
from torchfp.experiments.base import Setup
from torchfp.experiments.common_solution import CommonSolutionExample, OneOverK, inertia_map
from torchfp.experiments.printed import printed

# By the number of the example: its solver, and the point from which distances are measured.
SOLVERS: dict[int, Any] = {
    1: fp.InertialSEG(alpha=OneOverK(1), gamma=5, inertia_map=inertia_map("mean"), previous=0),
    2: fp.InertialTseng(alpha=0.5, gamma=0.25, inertia_map=inertia_map("sin"), previous=0.1),
}
TARGETS = {1: 1.0, 2: 0.0}
MAX_ITER, DRAWN_ITERATIONS = 4000, 40


def _table(number: Any, fields: list[str], scale: Scale) -> Iterator[Row]:
    """Its lines for the printed field, and then for any planted one."""
    for (planted, field), line in product(enumerate(fields), printed(f"2020-table-{number}")):
        case = CommonSolutionExample(number, bool(planted)).load(Setup()).load_case(0)
        stop = fp.StopWhen(distance=line["epsilon"], solution=TARGETS[number])
        result = scale.solve(case.build(), case.x0, replace(SOLVERS[number], step=line["step"], stop=stop), MAX_ITER)
        yield (
            {"field": field}
            | line
            | {
                "seconds": float(f"{result.seconds:.3g}"),
                "printed_seconds": None if planted else line["seconds"],
                "status": result.status.value,
                "iterations": result.iterations,
                "x": result.x.item(),
            }
        )


def _paths(number: Any, variants: dict[str, Row], scale: Scale) -> Iterator[Row]:
    case, path = CommonSolutionExample(number).load(Setup()).load_case(0), list[float]()
    for name, S in product(variants, ("x", "sin")):
        solver = replace(SOLVERS[number], **variants[name], inertia_map=inertia_map(S))  # type: ignore[arg-type]
        scale.solve(case.build(), case.x0, solver, DRAWN_ITERATIONS, callbacks=[lambda now: path.append(now.x.item())])
        for k, x in enumerate(path, 1):
            yield {"run": f"{name}, S = {S}", "iteration": k, "x": x, "distance": abs(x - TARGETS[number])}
        path.clear()


RECIPES = {
    "2020-table-1": Recipe(
        partial(_table, 1, ["2x", "2(x - 1)"]),
        Chart("epsilon", "x iterations", "{field}, step {step}", "x"),
        "With the printed field 2x there is no solution: the inequality's is 0, T's fixed point is 1, and the "
        "iterates settle between them. The field 2(x - 1) has the solution 1. Distances are measured from 1.",
    ),
    "2020-figure-1": Recipe(
        partial(_paths, 1, {"α = 1/√(k+1)": {"alpha": fp.PowerDecay(1, 0.5)}, "α = 1/k": {}}),
        Chart("iteration", "x distance", "{run}"),
        "Example 4.1 as printed, which has no solution. The distance is from T's fixed point, 1.",
    ),
    "2020-table-2": Recipe(
        partial(_table, 2, ["x + sin x"]), Chart("epsilon", "iterations", "step {step}", "x"), "Only times are printed."
    ),
    "2020-figure-2": Recipe(
        partial(
            _paths, 2, {"α = 1/k, β = 0.5": {"alpha": OneOverK(1)}, "α = 0.1, β = 0.4": {"alpha": 0.1, "beta": 0.4}}
        ),
        Chart("iteration", "distance", "{run}", "y"),
        "Example 4.2, solved by 0.",
    ),
}
