"""What differs between the runs of one work by an earlier version and by the present one."""

import statistics
from dataclasses import dataclass, field

SLOWER = 1.15
FLOOR = 0.003  # seconds; a smaller difference is within the noise of any work
FAILURES = ("wrong", "lost", "slower")


@dataclass(frozen=True)
class Run:
    status: str  # the solver's, or raised, crashed or hung
    seconds: float = 0.0
    is_right: bool | None = None  # None if the status claims nothing
    detail: str = ""
    is_cold: bool = False  # whether its time includes compilation or an import

    @property
    def is_broken(self):
        return self.status in ("raised", "crashed", "hung")


@dataclass
class Comparison:
    name: str
    before: list[Run] = field(default_factory=list)
    now: list[Run] = field(default_factory=list)  # the k-th ran beside the k-th of `before`

    @property
    def finding(self):
        """One of wrong, lost, gained, changed (another status that claims nothing), slower, faster and same."""
        before, now = typical(self.before), typical(self.now)
        if now.is_right is False:
            return "wrong"
        if (before.is_right and not now.is_right) or (now.is_broken and not before.is_broken):
            return "lost"
        if now.is_right and not before.is_right:
            return "gained"
        if now.status != before.status:
            return "changed"
        return self.change_of_time(SLOWER)

    @property
    def times(self):
        """The least time of each side, or None unless both reached the same end and neither is wrong."""
        before, now = typical(self.before), typical(self.now)
        if before.status != now.status or now.is_broken or now.status == "time_limit":
            return None
        if False in (before.is_right, now.is_right):
            return None
        return tuple(min(run.seconds for run in runs if run.status == now.status) for runs in (self.before, self.now))

    def change_of_time(self, factor):
        """Slower or faster if the least times and most pairs of runs say so, since one lucky run proves nothing."""
        if self.times is None:
            return "same"
        word = _change(*self.times, factor)
        pairs = [_change(old.seconds, new.seconds, factor) for old, new in zip(self.before, self.now, strict=True)]
        return word if 2 * pairs.count(word) > len(pairs) else "same"


def typical(runs):
    """A wrong run if there is one, and else one with the commonest status. Some choices of the solvers are timed."""
    status = statistics.mode(run.status for run in runs)
    return min(runs, key=lambda run: (run.is_right is not False, run.status != status))


def _change(before, now, factor):
    if abs(now - before) <= FLOOR:
        return "same"
    return "slower" if now > factor * before else "faster" if before > factor * now else "same"


def mean_ratio(comparisons):
    """The geometric mean of the present time over the earlier one, or None if no times can be compared."""
    ratios = [times[1] / times[0] for each in comparisons if (times := each.times)]
    return statistics.geometric_mean(ratios) if ratios else None
