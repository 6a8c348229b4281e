"""The linearised KKT conditions of a batch, whose dense systems are solved on its device or by the kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfp.atoms.base import Linear
from torchfp.evidence.tolerances import ROOM
from torchfp.kernels.quick import project_batch
from torchfp.layer.conic import ConicForm
from torchfp.layer.linearization import MARGIN, RIDGE, STEPS, TENTH, Iterate, Linearization
from torchfp.layer.matrices import Jacobian, run_kernel
from torchfp.layer.prox import ProxBlock, ProxDerivative
from torchfp.linalg.arrays import EPS, ROUNDING, TINY
from torchfp.operators import SecondOrderCone
from torchfp.operators.each import EachSet
from torchfp.structure.batch import lengths, vecmat, whitening_of

PENALTY = TENTH * RIDGE**0.5  # the least. A step of the multipliers then gains six digits
_CONES = EachSet(SecondOrderCone())


class Hessians(Jacobian):
    @cached_property
    def is_semidefinite(self) -> Tensor:
        """Whether each item's symmetric part is, up to rounding."""
        H = self.entries
        shift = ROOM * ROUNDING * (H.abs() + H.abs().mT).sum(1) + TINY
        return torch.linalg.cholesky_ex(H + H.mT + shift.diag_embed()).info == 0

    @cached_property
    def whitening(self) -> Tensor | None:
        """The inverses of the Cholesky factors. None unless all items are well away from singular."""
        factor, failed = torch.linalg.cholesky_ex(self.entries)
        is_singular = factor.diagonal(0, 1, 2).square() < EPS**0.5 * self.entries.diagonal(0, 1, 2)
        return None if failed.any() or is_singular.any() else whitening_of(factor)


class ConeBlock(ProxBlock):
    """The indicator of second-order cones of one width. `dual` projects on their polar cones."""

    def __init__(self, u: Tensor, width: int) -> None:
        self.u, self.width, self.size = u, width, u.shape[1]

    def dual(self, du: Tensor, y: Tensor, c: Tensor) -> Tensor:
        return -_CONES.project(self._points(du, y, c)).flatten(1)

    def derivative(self, du: Tensor, y: Tensor, c: Tensor, error: Tensor) -> Linear:
        points, margin = self._points(du, y, c), error[:, :: self.width]
        is_curved = points[..., 0].abs() + margin.abs() < lengths(
            points[..., 1:]
        )  # a margin would change its curvature
        points[..., 0] += margin.masked_fill(is_curved, 0.0)
        return _CONES.linearize(points)[1]

    def _points(self, du: Tensor, y: Tensor, c: Tensor) -> Tensor:
        return -(y + (self.u + du) / c).unflatten(1, (-1, self.width))


@dataclass(eq=False, repr=False, kw_only=True)
class BatchLinearization(Linearization):
    """Its first block has all rows, its H are `Hessians`, and B is K."""

    form: ConicForm

    @cached_property
    def rounding(self) -> Tensor:
        """All of an entry's own terms may vanish, so the largest of the item gives a floor."""
        return EPS * (MARGIN * self.terms + self.terms.amax(1, True)) + TINY

    @cached_property
    def change(self) -> Tensor:
        """From y to a subgradient at u - c·change."""
        return self.blocks.joined("dual", 0 * self.y, self.y, self.c) - self.y

    @cached_property
    def excess(self) -> Tensor:
        """For each item, its largest residual in multiples of the rounding."""
        return (self.scaled(self.gradient, self.c * self.change).abs_() / self.rounding).amax(1)

    @cached_property
    def is_weightless(self) -> Tensor:
        """The epigraphs whose multipliers are only rounding. They hold nothing, even where x lies on their kink."""
        weights = torch.zeros_like(self.y).index_add(1, self.form.groups, self.y.abs() - self.error)
        return self.form.is_lifted & (weights[:, self.form.groups] < 0)

    @cached_property
    def system(self) -> DenseSystem:
        """Newton's system, in which everything that x lies on is active."""
        error = self.error.masked_fill(self.is_weightless, -math.inf) / PENALTY
        return DenseSystem(self, self.active(self.start, PENALTY, error), PENALTY, PENALTY / MARGIN)

    def polishing_step(self) -> tuple[Tensor, Tensor]:
        """Newton's step in x and y, from a point near the solution."""
        y = self.dual(self.start, PENALTY).masked_fill(self.is_weightless, 0.0)
        return self.system.solve(-self.gradient, y - self.y)[:2]

    def newton_step(self, a: Tensor, N: ProxDerivative, penalty: float) -> Tensor:
        return DenseSystem(self, N, penalty, penalty).step(a)

    def pivoted(self) -> Iterate:
        """The solution by the kernel, if there are only rows. A singular H gets a ridge."""
        (H, _, K), rows = self.jacobian, self.blocks[0]
        if (W := H.whitening) is None:
            ridge = PENALTY * self.of_x**-2
            W = whitening_of(
                torch.linalg.cholesky_ex(H.entries + (ridge if len(H.entries) > 1 else ridge.nanmean(0)).diag_embed()).L
            )
        return projected(-self.field, K.entries, rows.lower, rows.upper, rows.caps, W)


def projected(a: Tensor, K: Tensor, lower: Tensor, upper: Tensor, caps: Tensor, W: Tensor) -> Iterate:
    """The least of ½vᵀHv - aᵀv under these rows, and their multipliers, by the kernel. W whitens H."""
    move, y = run_kernel(project_batch, [vecmat(a, W.mT), K, lower, upper, caps, W], ROUNDING)
    return Iterate(vecmat(move, W), y)


class DenseSystem:
    """H v + Kᵀw = a and w = N(w + Kv/ρ) + e in the scaled conditions, for the N of the penalty ρ.

    A step of the method of multipliers solves it nearly, by one factorisation of H + KᵀNK/ρ and a ridge, also where
    active rows are dependent or H is singular. Iterative refinement does the rest.
    """

    def __init__(self, linear: Linearization, N: ProxDerivative, penalty: float, ridge: float) -> None:
        H, _, K = linear.jacobian
        self.linear, self.N, self.c = linear, N, penalty * linear.c
        matrix = (N(K.entries.permute(2, 0, 1) / self.c).transpose(0, 1) @ K.entries).add_(H.entries)
        matrix.diagonal(0, 1, 2).add_(ridge * linear.of_x**-2)
        self.factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def step(self, a: Tensor, adjoint: bool = False) -> Tensor:
        return torch.linalg.lu_solve(*self.factors, a[..., None], adjoint=adjoint)[..., 0]

    def solve(self, a: Tensor, e: Tensor, adjoint: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """v, w, and whether the residual is small beside the right side."""

        def size(left: Tensor, rest: Tensor) -> Tensor:
            return self.linear.scaled(left, self.c * rest).abs_().amax(1)

        (H, _, K), N, c = self.linear.jacobian, self.N, self.c
        left, rest, v, w = a, e, torch.zeros_like(a), torch.zeros_like(e)
        length = before = size(a, e)
        for _ in range(STEPS):
            v += (move := self.step(left - K.T @ rest, adjoint))
            w += rest + N @ (K @ move / c)
            left, rest = a - (H.T if adjoint else H) @ v - K.T @ w, N @ (w + K @ v / c) - w + e
            if not (((error := size(left, rest)) > MARGIN * ROUNDING * length) & (error < before / 2)).any():
                break
            before = error
        return v, w, error <= MARGIN * RIDGE * length
