"""Prangprakhon and Nimana (2021), section 5: Figures 1 to 5 and Table 3."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import torchfp as fp
from torchfp.app.charts import Row, panels
from torchfp.app.reproduce.base import Recipe, Reproduction, Scale, effort, printed
from torchfp.experiments.min_norm import MinNorm

STOP = fp.StopWhen(distance=1e-6)
MAX_ITER, QUICK_ROWS, QUICK_REPEATS = 20_000, 5000, 3
EFFORT = ("iterations", "seconds")


def methods(mu: float = 1e-4, a: float = 0.1, b: float | None = None, relaxation: float = 1.2) -> dict[str, fp.Solver]:
    """By default the settings of Table 2, in which each method has its own best b."""
    phi, beta = fp.PowerDecay(1, a), fp.PowerDecay(1, b or 0.5)
    return {
        "ESCoM": fp.ESCoM(mu, fp.PowerDecay(1, b or 0.01), phi, relaxation, stop=STOP),
        "HCGM": fp.HCGM(mu, beta, phi, stop=STOP),
        "HTCGM": fp.HTCGM(mu, beta, phi, phi, stop=STOP),
    }


def race(scale: Scale, problem: MinNorm, solvers: Sequence[fp.Solver]) -> list[Row]:
    """Each solver's effort on the same instances, of which only one is in memory at a time."""
    results = [
        [scale.solve(instance, solver, MAX_ITER) for solver in solvers]
        for instance in scale.instances(problem, QUICK_REPEATS)
    ]
    return [effort(each) for each in zip(*results, strict=True)]


def _influence(
    name: str, values: Sequence[float], solvers: Callable[[float], Mapping[str, fp.Solver]], log: str, note: str
) -> Recipe:
    def recipe(scale: Scale) -> Reproduction:
        entries = [(value, *entry) for value in values for entry in solvers(value).items()]
        efforts = race(scale, MinNorm(), [solver for *_, solver in entries])
        rows = [
            {name: value, "method": method, **each} for (value, method, _), each in zip(entries, efforts, strict=True)
        ]
        return Reproduction(rows, panels(rows, name, EFFORT, "method", log), note)

    return recipe


@functools.lru_cache(maxsize=1)
def _by_size(scale: Scale) -> list[Row]:
    rows, solvers = [], methods()
    for line in printed("2021-table-3"):
        if scale.full or line["m"] <= QUICK_ROWS:
            efforts = race(scale, MinNorm(line["m"], line["n"]), list(solvers.values()))
            rows += [
                {"m": line["m"], "n": line["n"], "method": method, **each, "printed_seconds": line[method]}
                for method, each in zip(solvers, efforts, strict=True)
            ]
    return rows


def figure_5(scale: Scale) -> Reproduction:
    rows = [{key: row[key] for key in ("m", "n", "method", "iterations")} for row in _by_size(scale)]
    note = "Printed: ESCoM needs the fewest iterations at every size, and the other two about the same."
    return Reproduction(rows, panels(rows, "m", ["iterations"], "method", "x"), note)


def table_3(scale: Scale) -> Reproduction:
    rows = _by_size(scale)
    drawing = panels(rows, "m", ["seconds"], "method", "xy", against="printed_seconds")
    return Reproduction(rows, drawing, "The printed times are MATLAB's on a 1.6 GHz laptop.")


RECIPES: dict[str, Recipe] = {
    "2021-figure-1": _influence(
        "a",
        (0.005, 0.01, 0.05, 0.1),
        lambda a: methods(1, a, 0.5, 0.7),
        "xy",
        "Printed: ESCoM is fastest; HCGM and HTCGM need over 550 iterations at a = 0.005, and about 50 at 0.1.",
    ),
    "2021-figure-2": _influence(
        "b",
        (0.01, 0.05, 0.1, 0.5),
        lambda b: methods(1, 0.1, b, 0.7),
        "xy",
        "Printed: ESCoM is fastest for every b, and best at 0.01; the others are best at 0.5.",
    ),
    "2021-figure-3": _influence(
        "mu",
        (1e-4, 1e-3, 0.01, 0.1, 0.5, 1.0, 1.5, 1.9),
        lambda mu: methods(mu, relaxation=0.7),
        "xy",
        "Printed: mu = 1e-4 is best for every method, and HTCGM is best of all.",
    ),
    "2021-figure-4": _influence(
        "relaxation",
        [tenths / 10 for tenths in range(1, 20)],
        lambda relaxation: {"ESCoM": methods(relaxation=relaxation)["ESCoM"]},
        "y",
        "Printed: relaxations from 0.8 to 1.5 are fast, and 1.2 is best.",
    ),
    "2021-figure-5": figure_5,
    "2021-table-3": table_3,
}
