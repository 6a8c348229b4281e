"""Which inner method a subproblem gets, and which comes next if that one falls short."""

from __future__ import annotations

from typing import Protocol

import scipy.sparse as sp

from torchfp.solvers.active_cuts.inner.dual import CoordinateAscent, DualActiveSet
from torchfp.solvers.active_cuts.inner.interior import InteriorPoint
from torchfp.solvers.active_cuts.inner.linear import fills_in
from torchfp.solvers.active_cuts.inner.newton import AugmentedLagrangian
from torchfp.solvers.active_cuts.subproblem import Solution, Subproblem

INNER_METHODS = ("auto", "active_set", "coordinate", "interior", "newton")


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
        }
        self.given_up: set[str] = set()

    def candidates(self, sub: Subproblem) -> list[str]:
        """The methods that can take this subproblem, the most promising first."""
        if sub.sets or sub.H.products or not sub.H.symmetric:
            return ["newton"]
        names = [name for name in self._by_structure(sub) if name not in self.given_up]
        fits = sub.H.is_diagonal or sub.size <= 5000
        if self.preferred != "auto" and (fits or self.preferred in ("interior", "newton")):
            return [self.preferred, *(name for name in names if name != self.preferred)]
        return names

    def _by_structure(self, sub: Subproblem) -> list[str]:
        rows, bounds, size = len(sub.lower), len(sub.bounded), sub.size
        if size <= 300 or (sub.H.matrix is not None and not sp.issparse(sub.H.matrix)):
            return ["active_set", "interior", "newton"]
        if (not sp.issparse(sub.A) and sub.H.is_diagonal) or (rows == 0 and sub.H.is_diagonal):
            if bounds > 300 and 10 * rows < size:
                return ["newton", "interior"]
            return ["active_set", "newton", "interior"]
        if not sp.issparse(sub.A) and size <= 2000 and 10 * rows >= size:
            return ["active_set", "interior", "newton"]
        well_curved = sub.H.is_diagonal and bool((sub.H.diagonal >= 1e-4 * sub.stiffness).all())
        if well_curved and not self.has_all_rows and "coordinate" not in self.given_up:
            return (
                ["coordinate", "newton", "interior"]
                if size > 20_000
                else ["coordinate", "interior", "newton"]
            )
        if fills_in(sub.H, sub.A):
            return ["coordinate"] * well_curved + ["newton", "interior"]
        return ["interior", "newton"]
