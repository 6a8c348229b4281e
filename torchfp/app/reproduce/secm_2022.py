"""Promsinchai and Nimana (2022), section 4: Tables 1 to 5 and Figure 1.

Each cell is run from the stated start, (1, …, 1), and from that point scaled to length 1. The printed counts
with short steps can only have come from a start like the second.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import torchfp as fp
from torchfp.app.charts import Row, panels
from torchfp.app.reproduce.base import Recipe, Reproduction, Scale, effort, printed
from torchfp.experiments.affine_equilibrium import RandomEquilibrium

MAX_ITER, QUICK_COLUMNS = 1_000_000, 500
NOTE = "`iterations` are from the stated start, and `from_unit` from that point scaled to length 1."
SLOW_NOTE = f"{NOTE} The stated start is slow here, so it runs once, and only in some cells."


def cell(scale: Scale, problem: RandomEquilibrium, settings: Row, epsilon: float = 1e-6) -> Row:
    """The effort with the paper's best settings, but for those given."""
    chosen = {"alpha": 0.2, "lambda": 0.1, "a": 0.4, "b": 0.6} | settings
    solver = fp.SECM(
        1,
        fp.PowerDecay(chosen["alpha"], chosen["a"]),
        fp.PowerDecay(chosen["lambda"], chosen["b"]),
        stop=fp.StopWhen(relative_step=epsilon),
    )
    return effort(scale.solve(instance, solver, MAX_ITER) for instance in scale.instances(problem))


def _row(scale: Scale, problem: RandomEquilibrium, line: Row, stated: Scale | None) -> Row:
    settings = {key: value for key, value in line.items() if key not in ("iterations", "seconds")}
    unit = cell(scale, replace(problem, start="unit"), settings)
    return {
        **settings,
        "iterations": None if stated is None else cell(stated, problem, settings)["iterations"],
        "from_unit": unit["iterations"],
        "printed": line["iterations"],
        "seconds_from_unit": unit["seconds"],
        "printed_seconds": line["seconds"],
    }


def scales_table(name: str, operators: Any, scale: Scale) -> Reproduction:
    rows = [_row(scale, RandomEquilibrium(operators=operators), line, scale) for line in printed(name)]
    drawing = panels(rows, "lambda", ["iterations", "from_unit"], "alpha", "y", against="printed")
    return Reproduction(rows, drawing, NOTE)


def exponents_table(name: str, operators: Any, scale: Scale) -> Reproduction:
    problem, once = RandomEquilibrium(operators=operators), replace(scale, repeats=1)
    rows = [_row(scale, problem, line, once if scale.full else None) for line in printed(name)]
    return Reproduction(rows, panels(rows, "b", ["from_unit"], "a", "y", against="printed"), SLOW_NOTE)


def sizes_table(scale: Scale) -> Reproduction:
    rows = []
    for line in printed("2022-table-5"):
        if scale.full or line["n"] <= QUICK_COLUMNS:
            problem = RandomEquilibrium(line["m"], line["n"], line["operators"])
            stated = line["m"] == 100 and (scale.full or line["n"] == 200)
            rows.append(_row(scale, problem, line, replace(scale, repeats=1) if stated else None))
    drawn = [row for row in rows if row["m"] == 100]
    return Reproduction(rows, panels(drawn, "n", ["from_unit"], "operators", against="printed"), SLOW_NOTE)


def tolerances_figure(scale: Scale) -> Reproduction:
    rows = [
        {"epsilon": epsilon, "operators": problem.operators, **cell(scale, problem, {}, epsilon)}
        for problem in (RandomEquilibrium(50, 500, kind, "unit") for kind in ("subgradient", "metric"))
        for epsilon in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
    ]
    note = "From the start of length 1. Printed: subgradient projections need fewer iterations throughout."
    return Reproduction(rows, panels(rows, "epsilon", ["iterations"], "operators", "xy"), note)


RECIPES: dict[str, Recipe] = {
    "2022-table-1": functools.partial(scales_table, "2022-table-1", "subgradient"),
    "2022-table-2": functools.partial(scales_table, "2022-table-2", "metric"),
    "2022-table-3": functools.partial(exponents_table, "2022-table-3", "subgradient"),
    "2022-table-4": functools.partial(exponents_table, "2022-table-4", "metric"),
    "2022-table-5": sizes_table,
    "2022-figure-1": tolerances_figure,
}
