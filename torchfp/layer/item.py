"""The derivative of one item's projection where there are operators besides dense rows, boxes and balls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.projections import unbalanced
from torchfp.layer.face import Face
from torchfp.layer.forward import Failure, Solved, is_lone_set, solve_item
from torchfp.layer.implicit import attach, refusing
from torchfp.layer.saddle import solve_saddle
from torchfp.layer.terms import SublevelTerm, Term, term_of
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.batch import Batch
from torchfp.tensors import flat_host, norm, to_host

_MOST_ROUNDS = 100  # of looking for a family's active members


class Linearization:
    def __init__(self, item: Batch, solved: Solved, tol: float) -> None:
        self.item, self.answer, self.tol, self.number = item, solved.answer, tol, int(item.numbers)
        self.face = Face(item, self.answer)
        self.operators = [other(self.number) for other in item.others]
        self.scale = max(norm(item.points), norm(self.answer.x)) or 1.0
        self.terms = self._terms(item, solved)
        if self._is_pressed(self._unexplained(item, solved, self.terms)):
            # One gradient does not describe a kink of c, so such a constraint is a black box too.
            has_cause = any(term.is_opaque for term in self.terms)
            self.terms = [
                Term(term.operator, item, self.answer) if isinstance(term, SublevelTerm) and not has_cause else term
                for term in self.terms
            ]
        self.opaque_force = self._unexplained(item, solved, self.terms)

    def attached(self) -> Tensor:
        """The projection, with a graph to the point and to every tensor of the constraints."""
        force, *gaps = self.face.residuals
        force = force - sum(term.force for term in self.terms)
        for term in self.terms:
            hidden = term.hidden_tensors()
            if hidden and self._is_pressed(self.opaque_force if term.is_opaque else term.force):
                message = (
                    f"item {self.number} lies on a {type(term.operator).__name__} that gives no derivative in its own "
                    "tensors. Detach them, or state the constraint as rows, a Projector or a smooth Sublevel"
                )
                force = force + refusing(torch.zeros_like(force), hidden, message)
        own = [term.residual for term in self.terms if term.residual is not None]
        return attach(self.answer.x, [force, *gaps, *own], self._adjoint)

    def _adjoint(self, gradient: Tensor) -> list[Tensor]:
        flat, differenced = flat_host(gradient), None
        if not np.isfinite(flat).all():
            residuals = [*self.face.residuals, *(term.residual for term in self.terms)]
            return [torch.full_like(residual, np.nan) for residual in residuals if residual is not None]
        if any(term.is_opaque for term in self.terms) and flat.any():
            differenced, opaque_part = self._differences(gradient)
            flat = flat - opaque_part
        normals, positions = self.face.normals(slice(0, 1))
        try:
            with single_threaded_blas():
                d, w, set_parts, rest = self._solve(flat, sp.csr_array(to_host(normals[0])))
        except FloatingPointError as error:
            raise RuntimeError(f"item {self.number} has no reliable derivative: {error}") from None
        d = d if differenced is None else differenced
        counts = [normals.shape[1], *(term.normals.shape[0] for term in self.terms)]
        of_face, *of_terms = np.split(w, np.cumsum(counts)[:-1])
        sets = iter(set_parts)
        own = [
            weights if term.derivative is None else d + next(sets)
            for term, weights in zip(self.terms, of_terms, strict=True)
            if term.residual is not None
        ]
        along, bounds, rows, *others = (torch.from_numpy(part).to(gradient) for part in (d, rest, of_face, *own))
        return [along[None], bounds * self.face.pinned, self.face.spread(rows[None], positions), *others]

    def _solve(self, gradient: ndarray, face_normals: Any) -> tuple[ndarray, ndarray, list[ndarray], ndarray]:
        derivatives = [term.derivative for term in self.terms if term.derivative is not None]
        if derivatives and is_lone_set(self.item):
            d = derivatives[0](gradient[None])[0]
            return d, np.empty(0), [gradient - d], 0 * d
        stiffness, free = self.face.stiffness.item(), to_host(~self.face.pinned[0])

        def hessian(directions: ndarray) -> ndarray:
            bends = (term.curvature(directions) for term in self.terms if term.curvature is not None)
            return sum(bends, stiffness * directions)

        for _ in range(_MOST_ROUNDS):
            G = sp.vstack([face_normals, *(term.normals for term in self.terms)], format="csr")
            solution = solve_saddle(hessian, G, derivatives, free, gradient)
            is_rounding = np.linalg.norm(solution[0]) <= 1e-9 * np.linalg.norm(gradient) / stiffness
            if is_rounding or not sum(term.grow(solution[0]) for term in self.terms):
                return solution
        raise FloatingPointError("a family keeps yielding new members that x lies on")

    def _differences(self, gradient: Tensor) -> tuple[ndarray, ndarray]:
        """How x and the black boxes' force change as the point moves along the gradient.

        The derivative of a projection is symmetric, so these two solves give the product that backward needs.
        """
        step = self.tol**0.5 * self.scale / norm(gradient)
        ends = []
        for sign in (1, -1):
            moved = replace(self.item, points=self.item.points + sign * step * gradient)
            solved = solve_item(moved, self.tol)
            if isinstance(solved, Failure):
                raise RuntimeError(
                    f"item {self.number} has no derivative: it needs the projection of a nearby point, "
                    f"which ended as {solved.status}. {solved.message}"
                )
            known = [
                term for term, own in zip(self._terms(moved, solved), self.terms, strict=True) if not own.is_opaque
            ]
            ends.append(np.stack([flat_host(solved.answer.x), flat_host(self._unexplained(moved, solved, known))]))
        along, opaque_part = (ends[0] - ends[1]) / (2 * step)
        return along, opaque_part

    def _terms(self, item: Batch, solved: Solved) -> list[Term]:
        pairs = zip(self.operators, solved.multipliers, strict=True)
        return [term_of(operator, item, solved.answer, multiplier) for operator, multiplier in pairs]

    @torch.no_grad()
    def _unexplained(self, item: Batch, solved: Solved, terms: list[Term]) -> Tensor:
        return unbalanced(item, solved.answer) - solved.answer.bounds - sum(term.force for term in terms)

    def _is_pressed(self, force: Tensor) -> bool:
        return norm(force) > min(100 * self.tol, 1e-3) * self.scale
