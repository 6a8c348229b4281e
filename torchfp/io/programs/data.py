"""A quadratic program as the arrays that a file holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfp.operators import Box, Slabs
from torchfp.problems import QuadraticProgram
from torchfp.utils.quoting import shown

# Files write infinity as 1e20 or more. Converters that add a right-hand side to it leave a little less.
INFINITY = 9.99e19


@dataclass(frozen=True)
class ProgramData:
    """x'Px/2 + q'x + constant over row_lower <= Ax <= row_upper and lower <= x <= upper.

    P is the full symmetric matrix, its diagonal, or None. P and A are NumPy arrays or SciPy CSR.
    """

    P: Any
    q: np.ndarray
    A: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float = 0.0
    maximize: bool = False
    names: list[str] | None = None
    row_names: list[str] | None = None

    def __post_init__(self) -> None:
        _check_bounds("row", self.row_lower, self.row_upper, self.row_names)
        _check_bounds("variable", self.lower, self.upper, self.names)

    def to_problem(self) -> QuadraticProgram:
        """The program as a problem to solve, with the constraints `[Slabs, Box]`."""
        constraints = [Slabs(self.A, self.row_lower, self.row_upper), Box(self.lower, self.upper)]
        return QuadraticProgram(self.P, self.q, constraints, self.constant, self.maximize, self.names)


def with_infinities(bounds: np.ndarray) -> np.ndarray:
    """The bounds, with those of 1e20 or more in size made infinite."""
    return np.where(np.abs(bounds) >= INFINITY, np.copysign(np.inf, bounds), bounds)


def _check_bounds(kind: str, lower: np.ndarray, upper: np.ndarray, names: list[str] | None) -> None:
    impossible = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if impossible.size:
        i = impossible[0]
        name = shown(names[i]) if names else i
        raise ValueError(f"{kind} {name} has the impossible bounds {lower[i]} and {upper[i]}")
