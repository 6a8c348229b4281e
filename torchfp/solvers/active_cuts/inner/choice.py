"""Which inner method a subproblem gets, and which comes next if that one falls short."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import scipy.sparse as sp

from torchfp.solvers.active_cuts.inner.dual import CoordinateAscent, DualActiveSet
from torchfp.solvers.active_cuts.inner.interior import DENSE_INTERIOR_SIZE, InteriorPoint
from torchfp.solvers.active_cuts.inner.newton import AugmentedLagrangian
from torchfp.solvers.active_cuts.inner.one_set import DualNewton, fits_one_set
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

INNER_METHODS = ("auto", "active_set", "coordinate", "interior", "newton")
_DENSE_SIZE = 2000  # the most variables for which sparse data may be treated as dense
SMALL_SIZE = 300  # variables, up to which dense pivoting beats any method that uses sparsity
FEW_ROWS = 0.1  # of the variables
_INTERIOR_SIZE = 20_000  # variables, beyond which a cold start in every round costs more than Newton's warm one
_WELL_CURVED = 1e-4  # of the stiffness; with less, coordinate ascent crawls
_STRONGLY_MONOTONE = 1e-5  # of the Jacobian's rows


class InnerMethod(Protocol):
    name: str

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None: ...


class InnerMethods:
    def __init__(self, preferred: str, has_all_rows: bool) -> None:
        self.preferred, self.has_all_rows = preferred, has_all_rows
        self.methods: dict[str, InnerMethod] = {
            "active_set": DualActiveSet(),
            "coordinate": CoordinateAscent(),
            "interior": InteriorPoint(),
            "newton": AugmentedLagrangian(),
            "one_set": DualNewton(),
        }
        self.given_up: set[str] = set()

    def attempts(self, sub: Subproblem, guess: Solution) -> Iterator[tuple[str, Solution]]:
        """The answers of the methods that can take this subproblem, the most promising first."""
        for key in self._candidates(sub):
            if key not in self.given_up and not sub.expired():
                solution = self.methods[key].solve(sub, guess)
                if solution is not None:
                    yield self.methods[key].name, solution
                elif key != "active_set" or not sub.H.symmetric:  # otherwise it fails for one model alone
                    self.given_up.add(key)

    def begins_with_interior(self, sub: Subproblem) -> bool:
        return self._candidates(sub)[0] == "interior"

    def _candidates(self, sub: Subproblem) -> list[str]:
        if not (sub.sets or sub.H.products or sub.H.symmetric):
            return ["active_set", "newton"] if _can_pivot(sub) and self.preferred != "newton" else ["newton"]
        if sub.sets or sub.H.products:
            return ["one_set", "newton"] if fits_one_set(sub) and self.preferred != "newton" else ["newton"]
        keys = self._by_structure(sub)
        fits = sub.size <= _DENSE_SIZE or (self.preferred != "active_set" and sub.H.is_diagonal)
        if self.preferred != "auto" and (fits or self.preferred in ("interior", "newton")):
            return [self.preferred, *(key for key in keys if key != self.preferred)]
        return keys

    def _by_structure(self, sub: Subproblem) -> list[str]:
        rows, size, H = len(sub.lower), sub.size, sub.H
        has_dense_rows = not sp.issparse(sub.A)
        if size <= SMALL_SIZE or (H.matrix is not None and not sp.issparse(H.matrix)):
            return ["active_set", "interior", "newton"]
        if H.is_diagonal and (has_dense_rows or rows == 0):
            if len(sub.bounded) > SMALL_SIZE and rows < FEW_ROWS * size:
                return ["newton", "interior"]
            return ["active_set", "newton", "interior"]
        if has_dense_rows and size <= min(_DENSE_SIZE, rows / FEW_ROWS):
            return ["active_set", "interior", "newton"]
        exact = ["interior", "active_set", "newton"] if size <= _DENSE_SIZE else ["interior", "newton"]
        is_well_curved = H.is_diagonal and bool((H.diagonal >= _WELL_CURVED * sub.stiffness).all())
        cheap = ["coordinate"] if is_well_curved and "coordinate" not in self.given_up else []
        if cheap and not self.has_all_rows:  # rounds are many, and only this method starts where the last one ended
            return [*cheap, *(exact if size <= _INTERIOR_SIZE else reversed(exact))]
        return [*cheap, *reversed(exact)] if size > DENSE_INTERIOR_SIZE and sub.fills_in else exact


def _can_pivot(sub: Subproblem) -> bool:
    """Pivoting on a field that is not a gradient is accurate only if it is strongly monotone."""
    is_small = sub.size <= SMALL_SIZE or (sub.size <= _DENSE_SIZE and not sp.issparse(sub.H.matrix))
    least = sub.H.least_curvatures if is_small else None
    return least is not None and bool((least > _STRONGLY_MONOTONE * sub.H.sizes).all())
