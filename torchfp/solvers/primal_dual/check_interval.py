"""When the verifier is worth asking, when more digits are worth their steps, and when a run is stuck."""

from __future__ import annotations

import math

from torchfp.evidence import Evidence
from torchfp.evidence.gap import Gap
from torchfp.splitting.costs import Costs

_NARROWEST, _WIDEST = 1.25, 2.5  # the growth of the steps between two examinations
_EXAMINATION = 20  # the least work between examinations, in checks: ten times what one costs
_HOPEFUL = 1.5  # times tol: an error that is expected to be this small may already pass
_ENDLESS = 30  # a cap on the logarithm of the predicted growth of the steps
_PROGRESS = 0.7  # of the least error so far
_PATIENCE, _LEAST_PATIENCE = 6, 20_000  # times the steps up to the last progress, and a number of steps
_AT_ROUNDING, _LEAST_AT_ROUNDING = 2, 300  # the same once a step is lost in rounding
_LEAST_POLISH = 100  # steps
_EARLY = 0.25  # of the run: progress since then tells what is to come
_POLISH_SECONDS, _POLISH_FACTOR = 0.5, 4  # estimated seconds, and times the steps up to the first pass
_EASILY, _SOON = 0.7, 4  # times tol
_NEARLY = 20  # times the terms' share of the gap, which hardly grows once the dual residual's is below that


def lacks_only_duals(gap: Gap, soon: bool = False) -> bool:
    """Whether the Fenchel-Young gaps pass easily, or with `soon` nearly, while the dual residual is far too large."""
    of_terms, of_residual = gap.shares
    return of_terms <= (_SOON if soon else _EASILY) * gap.tol and _SOON * gap.tol < of_residual


def lacks_only_primal(gap: Gap) -> bool:
    """Whether the dual residual is small and x still does not pass, so that better multipliers would not help."""
    of_terms, of_residual = gap.shares
    if gap.relative <= gap.tol:
        return gap.optimality > gap.tol
    return of_terms > gap.tol and of_residual < _NEARLY * of_terms


class CheckInterval:
    """The schedule of the verifier's examinations. It counts steps and reads no clock, so that a run is repeatable."""

    def __init__(self, tol: float, costs: Costs) -> None:
        self.tol, self._cheap_steps = tol, _POLISH_SECONDS / costs.step
        self._fewest = _EXAMINATION * costs.check / costs.step
        self._count = self._first_pass = 0
        self._error_per_residual, self._drift = math.inf, math.inf
        self.is_at_rounding = False
        self.start_anew()

    def start_anew(self) -> None:
        self._progress = [(self._count, math.inf)]  # the step and the error of each
        self._nearest = self._count, math.inf  # the same for the violation, which may fall while the gap rises

    def is_due(self, count: int, residual: float) -> bool:
        """Whether the steps have grown enough, or the error, taken as proportional to `residual`, may now pass."""
        if count >= min(max(_NARROWEST * self._count, self._count + self._fewest), _WIDEST * self._count):
            return True
        return not self._first_pass and self._error_per_residual * residual <= _HOPEFUL * self.tol

    def record(self, count: int, residual: float, evidence: Evidence, drift: float) -> None:
        self._count, self._drift = count, drift
        self._error_per_residual = evidence.error / residual if residual else math.inf
        self.note(count, evidence)

    def hurry(self) -> None:
        """Make the next check an examination."""
        self._error_per_residual = 0.0

    def note(self, count: int, evidence: Evidence) -> None:
        if evidence.error < _PROGRESS * self._progress[-1][1]:
            self._progress.append((count, evidence.error))
        if self.tol < evidence.violation < _PROGRESS * self._nearest[1]:
            self._nearest = count, evidence.violation
        if evidence.is_solved:
            self._first_pass = self._first_pass or count

    @property
    def has_polished(self) -> bool:
        """Whether to stop after a pass: x stands still, or more steps are costly.

        A gap of tol may leave x off by √tol.
        """
        return self._drift <= self.tol or _NARROWEST * self._count > min(
            self._cheap_steps, _POLISH_FACTOR * self._first_pass + _LEAST_POLISH
        )

    @property
    def is_stuck(self) -> bool:
        first, last = self._progress[0][0], max(self._progress[-1][0], self._nearest[0])
        factor, least = (_AT_ROUNDING, _LEAST_AT_ROUNDING) if self.is_at_rounding else (_PATIENCE, _LEAST_PATIENCE)
        return self._count - first > max(least, factor * (last - first))

    @property
    def steps_left(self) -> float:
        """The predicted number of steps to `tol`, if the error goes on falling as the same power of the steps."""
        error = max(self._progress[-1][1], self.tol)
        count, before = max(
            (each for each in self._progress if each[0] <= _EARLY * self._count), default=self._progress[0]
        )
        if not (count and error < before < math.inf):
            return math.inf
        growth = math.log(self._count / count) * math.log(error / self.tol) / math.log(before / error)
        return self._count * math.expm1(min(growth, _ENDLESS))
