"""What the reproductions share: their size, and the effort of solvers on random instances."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, NamedTuple

import torchfp as fp
from torchfp.app.charts import Chart, Row
from torchfp.experiments.base import Experiment, Setup
from torchfp.kernels.clock import KernelClock

PAPERS_REPEATS, QUICK_REPEATS = 10, 3
MAX_ITER = 1_000_000  # far beyond any count that the papers print


@dataclass(frozen=True)
class Scale:
    """How much to run. `max_iter` cuts every run short, for a look at the output."""

    clock: KernelClock
    full: bool
    repeats: int | None
    max_iter: int | None
    seed: int

    def solve(self, problem: fp.Problem, x0: Any, solver: fp.Solver, max_iter: int, **options: Any) -> fp.Result:
        kernels_before = self.clock.kernel_seconds
        result = fp.solve(problem, x0, solver=solver, max_iter=min(max_iter, self.max_iter or max_iter), **options)
        return replace(result, seconds=result.seconds - (self.clock.kernel_seconds - kernels_before))

    def efforts(
        self, experiment: Experiment, solvers: Collection[fp.Solver], repeats: int = QUICK_REPEATS
    ) -> list[Row]:
        """Each solver's mean iterations and seconds on the same instances, `repeats` of them unless more are asked."""
        results: dict[int, list[fp.Result]] = {}
        for repeat in range(self.repeats or (PAPERS_REPEATS if self.full else repeats)):
            problem = (case := experiment.load(Setup(self.seed + repeat)).load_case(0)).build()
            for k, solver in enumerate(solvers):
                results.setdefault(k, []).append(self.solve(problem, case.x0, solver, MAX_ITER))
        return list(map(_effort, results.values()))


class Recipe(NamedTuple):
    """One table or figure: our rows, with printed numbers in columns named so, and what the paper says in words."""

    rows: Callable[[Scale], Iterable[Row]]
    chart: Chart
    note: str


def _effort(results: Sequence[fp.Result]) -> Row:
    """The means; NaN if any run ended otherwise than by the paper's rule."""
    if any(result.status != "stopped" for result in results):
        return {"iterations": math.nan, "seconds": math.nan}
    seconds = fmean(result.seconds for result in results)
    return {"iterations": fmean(result.iterations for result in results), "seconds": float(f"{seconds:.3g}")}
