"""Which inner method a subproblem gets, and which comes next if that one falls short."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from torchfp.evidence.tolerances import NOISE
from torchfp.linalg.arrays import norm_inf
from torchfp.solvers.active_cuts.inner.conic import ConicInteriorPoint, fits_conic
from torchfp.solvers.active_cuts.inner.direct import BlockPivoting, CentralPath, can_factor
from torchfp.solvers.active_cuts.inner.dual import CoordinateAscent, DualActiveSet
from torchfp.solvers.active_cuts.inner.lemke import PIVOTING_SIZE, Lemke
from torchfp.solvers.active_cuts.inner.newton import AugmentedLagrangian
from torchfp.solvers.active_cuts.inner.one_set import SetProjection, fits_one_set
from torchfp.solvers.active_cuts.inner.piqp import DENSE_INTERIOR_SIZE, Piqp
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

INNER_METHODS = ("auto", "active_set", "coordinate", "interior", "newton")
_DENSE_SIZE = 2000  # the most variables for which sparse data may be treated as dense
SMALL_SIZE = 300  # variables, up to which dense pivoting beats any method that uses sparsity
FEW_ROWS = 0.1  # of the variables
_INTERIOR_SIZE = 20_000  # variables, beyond which a cold start in every round costs more than a warm Newton method
_MANY_BOUNDS = 200  # a pivot for each then costs more than the dozen factorisations of an interior method
_NEAR = 1e-3  # an error from which Newton's method converges in a few steps
_WELL_CURVED = 1e-4  # of the diagonal scaling; with less curvature, coordinate ascent is too slow
_STRONGLY_MONOTONE = 1e-5  # of the Jacobian's rows


class InnerMethod(Protocol):
    name: str

    def solve(self, sub: Subproblem, guess: Solution) -> Solution | None: ...


class InnerMethods:
    """The inner methods of one run. One that returns None for a subproblem is usually not tried again."""

    def __init__(self, preferred: str, has_all_rows: bool) -> None:
        self.preferred, self.has_all_rows = preferred, has_all_rows
        self.conic = ConicInteriorPoint()
        self.methods: dict[str, InnerMethod] = {
            "active_set": DualActiveSet(),
            "coordinate": CoordinateAscent(),
            "conic": self.conic,
            "interior": Piqp(),
            "newton": AugmentedLagrangian(),
            "one_set": SetProjection(),
            "faces": BlockPivoting(),
            "brief_faces": BlockPivoting(is_brief=True),
            "central_path": CentralPath(),
            "lemke": Lemke(),
            "brief_lemke": Lemke(is_brief=True),
        }
        self.given_up: set[str] = set()
        self._sets_may_be_idle = True  # whether they may be inactive, as the semidefinite cone is under a log det

    def attempts(self, sub: Subproblem, guess: Solution) -> Iterator[tuple[str, Solution]]:
        """The answers of the methods that can take this subproblem, the most promising first."""
        keys = self._candidates(sub, guess)
        if "conic" in keys and self._sets_may_be_idle and sub.H.matrix is not None:
            self._sets_may_be_idle = False  # until the answer without them proves to lie inside
            for name, bare in self.attempts(replace(sub, sets=()), replace(guess, normals=())):
                found = replace(bare, normals=(0 * bare.x,) * len(sub.sets), error=None)
                if not found.is_ray and sub.error(found, sharp=True) <= sub.accuracy:
                    self._sets_may_be_idle = True
                    yield name, found
                break
        for key in keys:
            if key not in self.given_up and not sub.expired():
                solution = self.methods[key].solve(sub, guess)
                if solution is not None:
                    self._sets_may_be_idle |= key == "conic" and _has_idle_sets(sub, solution)
                    yield self.methods[key].name, solution
                    guess = solution if key == "conic" and not solution.is_ray else guess
                elif key != "active_set" or not sub.H.symmetric:  # otherwise it fails for one model alone
                    self.given_up.add(key)

    def for_whole(self, sub: Subproblem, guess: Solution, is_singular: bool) -> str:
        """The method for solving the whole problem at once.

        Pivoting wins unless it needs many pivots: one for each tight bound, again in each round of a singular problem.
        """
        keys = self._candidates(sub, guess)
        if keys[0] == "faces" and is_singular and sub.size <= SMALL_SIZE:  # block pivots would cycle, as in a game
            M = sub.H.to_dense()
            return "central_path" if np.linalg.eigvalsh(M + M.T)[0] >= -NOISE * norm_inf(M) else "faces"
        has_many_pivots = len(sub.bounded) > _MANY_BOUNDS and sub.size <= 2 * SMALL_SIZE
        has_many_pivots |= is_singular and min(sub.size, len(sub.bounded) + len(sub.lower)) > _MANY_BOUNDS
        would_pivot = keys[0] == "active_set" and self.preferred != "active_set"
        return "interior" if would_pivot and has_many_pivots and "interior" in keys else keys[0]

    def _candidates(self, sub: Subproblem, guess: Solution) -> list[str]:
        if self.preferred == "newton" and (sub.sets or not sub.H.symmetric):
            return ["newton"]
        if sub.sets:
            if self.has_all_rows and can_factor(sub):
                return ["central_path", "conic", "newton"] if fits_conic(sub) else ["central_path", "newton"]
            if not fits_conic(sub):
                return ["one_set", "newton"] if fits_one_set(sub) else ["newton"]
            is_near = any(map(np.any, guess.normals)) and sub.error(guess, sharp=True) <= _NEAR
            keys = ["newton", "conic"] if is_near else ["conic", "newton"]
            return ["one_set", *keys] if fits_one_set(sub) else keys
        if sub.H.factor is not None and sub.H.symmetric and self.preferred != "newton" and not sub.fills_in:
            return ["interior", "newton"]
        if sub.H.products or not sub.H.symmetric:
            return self._without_potential(sub, guess)
        keys = self._by_structure(sub)
        is_warm = guess.y.any() or guess.bound_y.any()
        if self.preferred == "auto" and self.has_all_rows:
            has_many_pivots = keys[0] == "active_set" and sub.H.matrix is not None and len(sub.bounded) > SMALL_SIZE
            keys = ["central_path", *keys] if has_many_pivots and can_factor(sub) else keys
            keys = (
                ["brief_faces", *keys]
                if is_warm and keys[0] in ("newton", "central_path") and can_factor(sub)
                else keys
            )
        fits = sub.size <= _DENSE_SIZE or (self.preferred != "active_set" and sub.H.is_diagonal)
        if self.preferred != "auto" and (fits or self.preferred in ("interior", "newton")):
            return [self.preferred, *(key for key in keys if key != self.preferred)]
        return keys

    def _without_potential(self, sub: Subproblem, guess: Solution) -> list[str]:
        """The methods to try for a field that is no gradient, or whose Jacobian is known only by its products."""
        is_cheap = self.has_all_rows or sub.size <= SMALL_SIZE or bool(sub.H.products)  # or rounds are many and costly
        is_direct = self.preferred != "newton" and is_cheap and sub.H.factor is None and can_factor(sub)
        direct = ["faces", "central_path"] if is_direct else []
        is_cold = not (guess.y.any() or guess.bound_y.any()) and len(sub.bounded) == sub.size > SMALL_SIZE
        is_singular = isinstance(sub.H.matrix, np.ndarray) and sub.H.diagonal.all()  # a dense H with a proximal term
        if is_direct and is_cold and is_singular:
            direct = ["brief_lemke", "central_path"]  # block pivots would cycle, at a dense factorisation each
        if is_direct and sub.size > SMALL_SIZE and self.preferred != "active_set":
            return [*direct, *(["lemke"] if sub.size + len(sub.lower) <= PIVOTING_SIZE else []), "newton"]
        if not sub.H.products and _can_pivot(sub):
            return ["active_set", "newton"]
        return [*direct, "lemke", "newton"] if is_direct else ["newton"]

    def _by_structure(self, sub: Subproblem) -> list[str]:
        """The methods to try for a symmetric H over rows and bounds, by size and sparsity."""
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
        is_well_curved = H.is_diagonal and bool((H.diagonal >= _WELL_CURVED * sub.diagonal_scaling).all())
        cheap = ["coordinate"] if is_well_curved and "coordinate" not in self.given_up else []
        if cheap and not self.has_all_rows:  # rounds are many, and only this method starts where the last one ended
            return [*cheap, *(exact if size <= _INTERIOR_SIZE else reversed(exact))]
        if size <= DENSE_INTERIOR_SIZE or not sub.fills_in:
            return exact
        return [*cheap, *reversed(exact)]


def _has_idle_sets(sub: Subproblem, solution: Solution) -> bool:
    scale = max(norm_inf(sub.gradient), sub.diagonal_scaling.min() * sub.length(solution.x))
    return not solution.is_ray and all(norm_inf(normal) <= _NEAR * scale for normal in solution.normals)


def _can_pivot(sub: Subproblem) -> bool:
    """Whether the dual active-set method suits a nonsymmetric H, which must be small and strongly monotone."""
    is_small = sub.size <= SMALL_SIZE or (sub.size <= _DENSE_SIZE and not sp.issparse(sub.H.matrix))
    least = sub.H.least_curvatures if is_small else None
    return least is not None and bool((least > _STRONGLY_MONOTONE * sub.H.sizes).all())
