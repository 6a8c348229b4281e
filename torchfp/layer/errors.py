"""What `project` and `solution` raise where they have no verified answer."""

from __future__ import annotations

from collections.abc import Mapping

from torchfp.solvers import Result, Status


class ProjectionError(ValueError):
    """Some items have no verified projection. `statuses` maps their numbers to the reasons."""

    def __init__(self, message: str, statuses: Mapping[int, Status] | None = None) -> None:
        super().__init__(message)
        self.statuses = dict(statuses or {})


class SolutionError(ProjectionError):
    """The run did not end as `solved`. `result` is what it returned."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message, None if result is None else {0: result.status})
        self.result = result
