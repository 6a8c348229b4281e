"""The curves that TensorBoard opens on: one for each figure, as the mean over a job's cases."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

# TensorBoard sorts its sections by code point, so a capital comes before `_result` and before every other tag.
SECTION = "Overview"


class Overview:
    """Collects the curves `NAME/CASE` of several cases."""

    def __init__(self, cases: Sequence[str]) -> None:
        self._cases = cases
        self._curves: dict[str, dict[int, float]] = defaultdict(dict)  # by tag and iteration
        self._names: set[str] = set()

    def recall(self, folder: Path) -> None:
        """Take in the curves of the run that this one resumes."""
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
        for tag in events.Tags()["scalars"]:
            self._curves[tag] = {point.step: point.value for point in events.Scalars(tag)}

    def add(self, name: str, case: str, iteration: int, value: float) -> None:
        self._names.add(name)
        self._curves[f"{name}/{case}"][iteration] = value

    def means(self) -> Iterator[tuple[str, int, float]]:
        """The new points of each mean. A case is interpolated between its points, and keeps its last value."""
        for name in self._names:
            tag, curves = f"{SECTION}/{name}", [self._curves[f"{name}/{case}"] for case in self._cases]
            if all(curves):
                first = max(*map(min, curves), max(self._curves[tag], default=-1) + 1)
                steps = sorted({step for curve in curves for step in curve if step >= first})
                values = [np.interp(steps, sorted(curve), [curve[k] for k in sorted(curve)]) for curve in curves]
                yield from ((tag, *point) for point in zip(steps, np.mean(values, axis=0), strict=True))
