"""The curves that TensorBoard opens on: one for each figure, as the mean over a job's cases."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

# TensorBoard sorts its sections by code point, so a capital comes before `_result` and before every other tag.
SECTION = "Overview"

Point = tuple[float, float]  # the value, and the time at which it was measured


class Overview:
    def __init__(self, cases: Sequence[str]) -> None:
        self._cases = cases
        self._points: dict[str, dict[int, Point]] = {}  # by tag and iteration
        self._names: dict[str, None] = {}

    def recall(self, folder: Path) -> None:
        """Take in the curves of the run that this one resumes."""
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for path in sorted(folder.glob("events.out.tfevents.*")):
            for event in LegacyEventFileLoader(str(path)).Load():
                for value in event.summary.value:
                    if value.HasField("simple_value"):
                        self._points.setdefault(value.tag, {})[event.step] = value.simple_value, event.wall_time

    def add(self, name: str, case: str, iteration: int, point: Point) -> None:
        self._names[name] = None
        self._points.setdefault(f"{name}/{case}", {})[iteration] = point

    def means(self) -> Iterator[tuple[str, int, Point]]:
        """A case counts with the line between its points, and once it has ended with its last value."""
        for name in self._names:
            curves = [self._points.get(f"{name}/{case}", {}) for case in self._cases]
            if not all(curves):
                continue
            tag = f"{SECTION}/{name}"
            first = max(*map(min, curves), max(self._points.get(tag, [-1])) + 1)
            steps = sorted({step for curve in curves for step in curve if step >= first})
            values, moments = (np.mean([_along(curve, steps, part) for curve in curves], axis=0) for part in (0, 1))
            yield from (
                (tag, step, (value, moment)) for step, value, moment in zip(steps, values, moments, strict=True)
            )


def _along(curve: dict[int, Point], steps: list[int], part: int) -> np.ndarray:
    known = sorted(curve)
    return np.interp(steps, known, [curve[step][part] for step in known])
