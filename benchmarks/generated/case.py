"""A generated problem with what is known of its answer."""

from collections.abc import Callable
from typing import NamedTuple

import torchfp as fp


class Case(NamedTuple):
    label: str
    problem: fp.Problem
    start: object
    is_right: Callable  # of an x that was called solved
    is_feasible: bool = True
    is_solvable: bool = True  # whether it counts toward the share that is solved
    optimum: float | None = None  # or a value that it cannot exceed
    may_raise: bool = False  # whether a ValueError is a right answer
