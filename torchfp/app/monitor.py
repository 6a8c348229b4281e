"""The callback that feeds TensorBoard and the screen, at a small share of the solving time."""

from dataclasses import dataclass, field

from torch import Tensor

import torchfp as fp
from torchfp.app.board import Board
from torchfp.app.console import Display, format_pairs
from torchfp.app.pictures import grey_picture
from torchfp.app.ranks import WORLD
from torchfp.experiments.base import Case, Metrics
from torchfp.kernels.clock import KernelClock

# Each point lies this factor further on than the last, so curves are even on a log scale. Pictures are large.
CHEAP_SPACING, COSTLY_SPACING, PREVIEW_SPACING = 1.02, 1.2, 1.4
LONGEST_GAP_SECONDS = 1.0
# The objective, the violation and the metrics cost a pass over the data. They may take this much of the time,
# and whatever they cost, they are measured when the iterations have doubled.
COSTLY_SHARE, COSTLY_ALLOWANCE_SECONDS = 0.1, 0.2


@dataclass
class Monitor:
    """Logs the case `name`. `seconds` is the time spent in here, which is no part of the solving time."""

    name: str
    case: Case
    board: Board | None  # only rank 0 has one
    display: Display
    log_every: int | None
    clock: KernelClock
    seconds: float = 0.0
    _cheap_at: int = 0
    _costly_at: int = 0
    _costly_time: float = 0.0
    _previewed_at: int = -1
    _unlogged: Metrics = field(default_factory=dict)

    def __call__(self, progress: fp.Progress) -> None:
        entered, k = self.clock.now(), progress.iteration
        cheap_due, costly_due = WORLD.broadcast(self._due(k, progress.seconds))  # a measure takes all ranks
        self._unlogged = {"step": progress.step, **progress.scalars}
        if costly_due:
            self._costly_at, self._costly_time = k, progress.seconds
            if self.log_every or k >= self._previewed_at * PREVIEW_SPACING:
                self._preview(progress.x, k)
        if cheap_due or costly_due:
            self._log(k, self._measure(progress.problem, progress) if costly_due else {})
        self.seconds += self.clock.now() - entered

    def finish(self, problem: fp.Problem, result: fp.Result) -> None:
        """Make every curve end at the result."""
        k = result.iterations
        self._log(k, {} if self._costly_at == k > 0 else self._measure(problem, result))
        if self._previewed_at != k:
            self._preview(result.x, k)

    def _log(self, k: int, measured: Metrics) -> None:
        if self.board:
            self.board.add_scalars(self._unlogged | measured, k, self.name, measured)
        if measured:
            self.display(k, format_pairs({name: measured.get(name) for name in ("objective", "violation")}, ".4g"))
        self._cheap_at, self._unlogged = k, {}

    def _preview(self, x: Tensor, k: int) -> None:
        if self.case.preview and self.board:
            self.board.add_picture(f"progress/{self.name}".rstrip("/"), grey_picture(self.case.preview(x)), k)
        self._previewed_at = k

    def _due(self, k: int, elapsed: float) -> tuple[bool, bool]:
        """Whether the cheap values and the costly ones are to be logged at iteration k."""
        if self.log_every:
            return (k % self.log_every == 0,) * 2
        overdue = elapsed - self._costly_time > LONGEST_GAP_SECONDS
        affordable = self.seconds <= COSTLY_ALLOWANCE_SECONDS + COSTLY_SHARE * elapsed
        costly = affordable and (overdue or k >= self._costly_at * COSTLY_SPACING)
        return k >= self._cheap_at * CHEAP_SPACING, costly or k >= 2 * self._costly_at

    def _measure(self, problem: fp.Problem, source: fp.Progress | fp.Result) -> Metrics:
        values = {"violation": source.violation}
        if source.objective is not None:
            values["objective"] = source.objective
        return self.case.measure(problem, source.x) | values
