"""Prangprakhon and Nimana (2021), section 5: Figures 1 to 5 and Table 3."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import torchfp as fp
from torchfp.app.charts import Chart, Row
from torchfp.app.reproduce.base import Recipe, Scale
from torchfp.experiments.min_norm import MinNorm
from torchfp.experiments.printed import printed

STOP = fp.StopWhen(distance=1e-6)
QUICK_ROWS = 5000


def methods(mu: float = 1e-4, a: float = 0.1, b: float | None = None, relaxation: float = 0.7) -> dict[str, fp.Solver]:
    """By default each method has its own best b, as in Table 2."""
    phi, beta = fp.PowerDecay(1, a), fp.PowerDecay(1, b or 0.5)
    return {
        "ESCoM": fp.ESCoM(mu, fp.PowerDecay(1, b or 0.01), phi, relaxation, stop=STOP),
        "HCGM": fp.HCGM(mu, beta, phi, stop=STOP),
        "HTCGM": fp.HTCGM(mu, beta, phi, phi, stop=STOP),
    }


def _race(scale: Scale, problem: MinNorm, solvers: Mapping[str, fp.Solver]) -> list[Row]:
    return [{"method": name} | row for name, row in zip(solvers, scale.efforts(problem, solvers.values()), strict=True)]


def _influence(
    name: str, values: Sequence[float], solvers: Callable[[float], Mapping[str, fp.Solver]], note: str, log: str = "xy"
) -> Recipe:
    def rows(scale: Scale) -> Iterator[Row]:
        return ({name: value} | row for value in values for row in _race(scale, MinNorm(), solvers(value)))

    return Recipe(rows, Chart(name, "iterations seconds", "{method}", log), note)


@functools.lru_cache(maxsize=1)
def _by_size(scale: Scale) -> list[Row]:
    return [
        {"m": line["m"], "n": line["n"], **row, "printed_seconds": line[row["method"]]}
        for line in printed("2021-table-3")
        if scale.full or line["m"] <= QUICK_ROWS
        for row in _race(scale, MinNorm(line["m"], line["n"]), methods(relaxation=1.2))
    ]


RECIPES = {
    "2021-figure-1": _influence(
        "a",
        (0.005, 0.01, 0.05, 0.1),
        lambda a: methods(1, a, 0.5),
        "Printed: ESCoM is fastest; HCGM and HTCGM need over 550 iterations at a = 0.005, and about 50 at 0.1.",
    ),
    "2021-figure-2": _influence(
        "b",
        (0.01, 0.05, 0.1, 0.5),
        lambda b: methods(1, b=b),
        "Printed: ESCoM is fastest for every b, and best at 0.01; the others are best at 0.5.",
    ),
    "2021-figure-3": _influence(
        "mu",
        (1e-4, 1e-3, 0.01, 0.1, 0.5, 1.0, 1.5, 1.9),
        methods,
        "Printed: mu = 1e-4 is best for every method, and HTCGM is best of all.",
    ),
    "2021-figure-4": _influence(
        "relaxation",
        [tenths / 10 for tenths in range(1, 20)],
        lambda relaxation: {"ESCoM": methods(relaxation=relaxation)["ESCoM"]},
        "Printed: relaxations from 0.8 to 1.5 are fast, and 1.2 is best.",
        log="y",
    ),
    "2021-figure-5": Recipe(
        _by_size,
        Chart("m", "iterations", "{method}", "x"),
        "Printed: ESCoM needs the fewest iterations at every size, and the other two about the same.",
    ),
    "2021-table-3": Recipe(
        _by_size,
        Chart("m", "seconds", "{method}", "xy", "printed_seconds"),
        "The printed times are MATLAB's on a 1.6 GHz laptop.",
    ),
}
