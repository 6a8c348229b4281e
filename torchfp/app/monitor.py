"""The callback that feeds TensorBoard and the screen, at a small share of the solving time."""

from __future__ import annotations

from torch import Tensor

import torchfp as fp
from torchfp.app.board import Board
from torchfp.app.console import Display
from torchfp.app.pictures import grey_picture
from torchfp.app.ranks import WORLD
from torchfp.experiments.base import Case, Metrics
from torchfp.kernels.clock import KernelClock

# Each point lies this factor further on than the last, so curves are even on a log scale.
CHEAP_SPACING, COSTLY_SPACING = 1.02, 1.2
LONGEST_GAP_SECONDS = 1.0
# Objective, violation and metrics cost a pass over the data. They may take this much of the time.
COSTLY_SHARE, COSTLY_ALLOWANCE_SECONDS = 0.1, 0.2
# Whatever they cost, they are measured when the iterations have doubled, or there would be no curve.
WIDEST_SPACING = 2
# Pictures are large, so however long a run takes, it writes only some dozens.
PREVIEW_SPACING = 1.4


class Monitor:
    """`seconds` is the time spent in here, which is no part of the solving time."""

    def __init__(
        self, name: str, case: Case, board: Board, display: Display, log_every: int | None, clock: KernelClock
    ) -> None:
        self.name, self.case, self.board, self.display, self.log_every = name, case, board, display, log_every
        self.clock, self.seconds = clock, 0.0
        self._cheap_at = self._costly_at = 0
        self._previewed_at = -1
        self._costly_time = 0.0
        self._unlogged: Metrics = {}

    def __call__(self, progress: fp.Progress) -> None:
        entered, k = self.clock.now(), progress.iteration
        cheap_due, costly_due = WORLD.broadcast(self._due(k, progress.seconds))  # a measure takes all ranks
        values = self._unlogged = {"step": progress.step, **progress.scalars}
        measured = self._costly(progress.problem, progress.x, progress) if costly_due else {}
        values |= measured
        if costly_due:
            self._costly_at, self._costly_time = k, progress.seconds
            if self.log_every is not None or k >= self._previewed_at * PREVIEW_SPACING:
                self._preview(progress.x, k)
        if cheap_due or costly_due:
            self.board.add_scalars(values, k, self.name, list(measured))
            self.display.update(k, values)
            self._cheap_at, self._unlogged = k, {}
        self.seconds += self.clock.now() - entered

    def finish(self, problem: fp.Problem, result: fp.Result) -> None:
        """Every curve ends at the result."""
        is_measured = self._costly_at == result.iterations > 0
        measured = {} if is_measured else self._costly(problem, result.x, result)
        self.board.add_scalars(self._unlogged | measured, result.iterations, self.name, list(measured))
        if self._previewed_at != result.iterations:
            self._preview(result.x, result.iterations)

    def _preview(self, x: Tensor, k: int) -> None:
        if self.case.preview is not None and WORLD.rank == 0:
            tag = f"progress/{self.name}" if self.name else "progress"
            self.board.add_picture(tag, grey_picture(self.case.preview(x)), k)
        self._previewed_at = k

    def _due(self, k: int, elapsed: float) -> tuple[bool, bool]:
        if self.log_every is not None:
            return (k % self.log_every == 0,) * 2
        overdue = elapsed - self._costly_time > LONGEST_GAP_SECONDS
        affordable = self.seconds <= COSTLY_ALLOWANCE_SECONDS + COSTLY_SHARE * elapsed
        costly = affordable and (overdue or k >= self._costly_at * COSTLY_SPACING)
        return k >= self._cheap_at * CHEAP_SPACING, costly or k >= self._costly_at * WIDEST_SPACING

    def _costly(self, problem: fp.Problem, x: Tensor, source: fp.Progress | fp.Result) -> Metrics:
        values = {"violation": source.violation}
        if source.objective is not None:
            values["objective"] = source.objective
        if self.case.measure is not None:
            values = self.case.measure(problem, x) | values
        return values
