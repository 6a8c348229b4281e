"""A quadratic program as CVXPY hands it over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray


class Rows(NamedTuple):
    """The rows of a SciPy CSR matrix without stored zeros, and their right-hand sides."""

    A: Any
    b: ndarray

    def take(self, index: ndarray) -> Rows:
        return self if len(index) == len(self.b) else Rows(self.A[index], self.b[index])

    @property
    def lengths(self) -> ndarray:
        return np.diff(self.A.indptr)


class Duals(NamedTuple):
    """The multipliers y of the rows, signed so that Px + q + Aᵀy = 0 in each entry without an active bound."""

    equations: ndarray
    inequalities: ndarray


@dataclass(frozen=True)
class Program:
    """Minimise ½xᵀPx + qᵀx under Ax = b, Ax <= b and bounds. P is symmetric, and stored like the rows."""

    P: Any
    q: ndarray
    equations: Rows
    inequalities: Rows
    lower: ndarray
    upper: ndarray

    def objective(self, x: ndarray) -> float:
        return float(x @ (self.P @ x / 2 + self.q))

    def with_idle_variable(self) -> Program:
        """A program without variables, given one that nothing uses: its rows may be contradictions, and a problem needs
        an x.
        """
        equations, inequalities = (Rows(sp.csr_array((len(b), 1)), b) for _, b in (self.equations, self.inequalities))
        return Program(sp.csr_array((1, 1)), np.zeros(1), equations, inequalities, np.zeros(1), np.ones(1))

    @property
    def has_impossible_bound(self) -> bool:
        """Whether no number satisfies some bound or right-hand side. CVXPY lets such data through, and our operators
        refuse them.
        """
        rows = np.isinf(self.equations.b).any() or np.isneginf(self.inequalities.b).any()
        bounds = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        return bool(rows or bounds.any())
