"""Promsinchai and Nimana (2022), section 4: Tables 1 to 5 and Figure 1.

Each cell is run from the stated start, (1, …, 1), and from that point scaled to length 1. The printed counts
with short steps can only have come from a start like the second.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torchfp as fp
from torchfp.app.charts import Chart, Row
from torchfp.app.reproduce.base import Recipe, Scale
from torchfp.experiments.affine_equilibrium import RandomEquilibrium
from torchfp.experiments.printed import printed

BEST: Row = {"m": 100, "n": 200, "alpha": 0.2, "lambda": 0.1, "a": 0.4, "b": 0.6, "epsilon": 1e-6}
QUICK_COLUMNS = 500
NOTE = "`iterations` are from the stated start, and `from_unit` from that point scaled to length 1."
SLOW_NOTE = f"{NOTE} The stated start is slow here, so it runs once, and only in some cells."


def _effort(scale: Scale, cell: Row, start: Any) -> Row:
    alpha, step = fp.PowerDecay(cell["alpha"], cell["a"]), fp.PowerDecay(cell["lambda"], cell["b"])
    solver = fp.SECM(1, alpha, step, stop=fp.StopWhen(relative_step=cell["epsilon"]))
    return scale.efforts(RandomEquilibrium(cell["m"], cell["n"], cell["operators"], start), [solver], 1)[0]


def _table(number: int, operators: str, scale: Scale) -> Iterator[Row]:
    for line in printed(f"2022-table-{number}"):
        cell: Row = BEST | {"operators": operators} | line
        if scale.full or cell["n"] <= QUICK_COLUMNS:
            unit, stated = _effort(scale, cell, "unit"), {}
            if "lambda" in line:
                stated = _effort(scale, cell, "ones")
            elif cell["m"] == BEST["m"] and (scale.full or line.get("n") == BEST["n"]):
                stated = _effort(replace(scale, repeats=1), cell, "ones")
            iterations, seconds = line.pop("iterations"), line.pop("seconds")
            yield line | {
                "iterations": stated.get("iterations"),
                "from_unit": unit["iterations"],
                "printed": iterations,
                "seconds_from_unit": unit["seconds"],
                "printed_seconds": seconds,
            }


def _by_tolerance(scale: Scale) -> Iterator[Row]:
    for operators, epsilon in product(("subgradient", "metric"), (1 / 10**k for k in range(2, 8))):
        row = {"epsilon": epsilon, "operators": operators}
        yield row | _effort(scale, BEST | {"m": 50, "n": 500} | row, "unit")


_BY_SCALES = Chart("lambda", "iterations from_unit", "alpha = {alpha}", "y", "printed")
_BY_EXPONENTS = Chart("b", "from_unit", "a = {a}", "y", "printed")
RECIPES = {
    "2022-table-1": Recipe(partial(_table, 1, "subgradient"), _BY_SCALES, NOTE),
    "2022-table-2": Recipe(partial(_table, 2, "metric"), _BY_SCALES, NOTE),
    "2022-table-3": Recipe(partial(_table, 3, "subgradient"), _BY_EXPONENTS, SLOW_NOTE),
    "2022-table-4": Recipe(partial(_table, 4, "metric"), _BY_EXPONENTS, SLOW_NOTE),
    "2022-table-5": Recipe(
        partial(_table, 5, ""), Chart("n", "from_unit", "{operators}", printed="printed"), SLOW_NOTE
    ),
    "2022-figure-1": Recipe(
        _by_tolerance,
        Chart("epsilon", "iterations", "{operators}", "xy"),
        "From the start of length 1. Printed: subgradient projections need fewer iterations throughout.",
    ),
}
