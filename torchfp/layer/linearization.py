"""The KKT conditions with F and the arguments linearised, of one problem or of a batch:

    F + H dx + Bᵀy = 0,    y = dual(K dx, y).

They are solved by the proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps inside. Vectors
lie along the last dimension, and the number of tensor operations does not depend on the number of items.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.layer.matrices import inverse
from torchfp.layer.prox import ProxBlocks, ProxDerivative
from torchfp.linalg.arrays import EPS, ROUNDING

RIDGE = 1e-10  # makes a scaled matrix regular
MARGIN = 100.0  # from the size of a residual to that of the error which it may leave
STEPS = 50  # of any loop that should converge
TENTH = 0.1  # by which a penalty shrinks, and a step must shrink a residual


class Iterate(NamedTuple):
    dx: Tensor
    y: Tensor


@dataclass(eq=False, repr=False)
class Linearization:
    """The conditions around x and y, where F + Bᵀy is `gradient` and the arguments are u.

    `of_x` and `of_y` scale them so that the rows of H and K have about unit length. `residual`, `terms` and `rounding`
    are in those scales, and all else is in the problem's own units.

    Attributes:
        size: That of x.
        ratio: Multiplies c. The scaled H shrinks by it, and K stays as it is.
        offsets: Are added to the arguments.
    """

    x: Tensor
    y: Tensor
    gradient: Tensor
    u: Tensor
    blocks: ProxBlocks
    jacobian: Any  # a KktJacobian
    size: Any
    ratio: float = 1.0
    offsets: Any = 0.0

    @cached_property
    def start(self) -> Iterate:
        return Iterate(torch.zeros_like(self.x), self.y)

    @cached_property
    def field(self) -> Tensor:
        return self.gradient - self.jacobian.B.T @ self.y

    @cached_property
    def of_x(self) -> Tensor:
        """Each variable is scaled by its curvature, or without any like the others in its rows."""
        H, B, K = self.jacobian
        usual = (self.gradient.abs() + B.T.row_norms(self.y)).mean(-1, True) / self.size
        curvatures = H.curvatures.to(usual)
        scales = curvatures.maximum(usual * RIDGE**0.5).rsqrt_().where(curvatures > 0, 0.0)
        if not scales.all():
            shared = K.row_norms(scales)
            weights = K.T.row_norms(shared.sign() * inverse(shared))
            rest = scales.where(scales > 0, math.nan).nanmedian(-1, True).values
            rest = rest.where(rest > 0, inverse(usual).sqrt())
            scales = scales.where(scales > 0, inverse(weights).where(weights > 0, rest))
        return scales * self.ratio**0.5

    @cached_property
    def of_y(self) -> Tensor:
        lengths = self.blocks.joined("widest", self.jacobian.K.row_norms(self.of_x))
        return lengths.reciprocal_().nan_to_num_(posinf=self.ratio**-0.5)

    @cached_property
    def c(self) -> Tensor:
        return self.of_y**-2

    @cached_property
    def terms(self) -> Tensor:
        """The size of each residual's own terms, and of those that reach it through a multiplier or an entry of x."""
        H, B, K = self.jacobian
        of_u = K.row_norms(self.x) + self.u.abs() + self.c * self.y.abs()
        of_field = H.row_norms(self.x) + self.field.abs() + B.T.row_norms(of_u / self.c * self.y.sign())
        return self.scaled(of_field, self.blocks.joined("widest", of_u + K.row_norms(of_field * self.of_x**2)))

    @cached_property
    def rounding(self) -> Tensor:
        return MARGIN * EPS * self.terms

    @cached_property
    def error(self) -> Tensor:
        """How far the multipliers may be from those of the solution, if the conditions are met to rounding."""
        return MARGIN * self.of_y * self.rounding[..., self.x.shape[-1] :]

    def scaled(self, of_field: Tensor, of_u: Tensor) -> Tensor:
        """A change of F and one of the arguments, scaled and side by side."""
        return torch.cat([self.of_x * of_field, self.of_y * of_u], -1)

    def arguments(self, at: Iterate, penalty: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """The blocks' du, y and c."""
        return self.jacobian.K @ at.dx + self.offsets, at.y, penalty * self.c

    def dual(self, at: Iterate, penalty: float = 1.0) -> Tensor:
        return self.blocks.joined("dual", *self.arguments(at, penalty))

    def active(self, at: Iterate, penalty: float = 1.0, error: Tensor | None = None) -> ProxDerivative:
        """The derivative N of `dual`."""
        parts = self.blocks.parts(*self.arguments(at, penalty), 0 * at.y if error is None else error)
        return ProxDerivative(self.blocks, [block.derivative(*own) for block, *own in parts])

    def stationarity(self, dx: Tensor, y: Tensor) -> Tensor:
        return self.field + self.jacobian.H @ dx + self.jacobian.B.T @ y

    def residual(self, at: Iterate) -> Tensor:
        """The magnitudes of the dual residual and of the multipliers' fixed-point residual."""
        return self.scaled(self.stationarity(*at), self.c * (self.dual(at) - at.y)).abs_()

    def newton_step(self, a: Tensor, N: ProxDerivative, penalty: float) -> Tensor:
        """The v with (H + ρI + BᵀNK/ρ) v = a in the scaled conditions, for the penalty ρ."""
        raise NotImplementedError

    def proximal_step(self, center: Iterate, penalty: float, noise: Any = 0.0) -> Iterate:
        """Newton's method on the augmented Lagrangian. It resolves no dx below the rounding of `noise`."""

        def gradient(dx: Tensor) -> tuple[Tensor, Tensor]:
            y = self.dual(Iterate(dx, center.y), penalty)
            return self.stationarity(dx, y) + penalty * (dx - center.dx) / self.of_x**2, y

        def length(dx: Tensor, y: Tensor) -> Tensor:
            return torch.cat([dx / self.of_x, y / self.of_y], -1).norm(2, -1, True)

        is_open: Any = True
        slopes, y = gradient(dx := center.dx)
        for _ in range(STEPS):
            progress = TENTH * penalty * length(dx - center.dx, y - center.y)
            rounding = ROUNDING * length((dx.abs() + noise) / penalty, y)
            if not (is_open := is_open & ((slopes * self.of_x).norm(2, -1, True) > progress + rounding)).any():
                break
            step = self.newton_step(-slopes, self.active(at := Iterate(dx, center.y), penalty), penalty) * is_open
            rows, *own = next(self.blocks.parts(*self.arguments(at, penalty), self.jacobian.K @ step))
            step *= rows.best_length(*own, (slopes * step).sum(-1, True))
            step = line_search(lambda own: gradient(own)[0], dx, step, slopes)
            dx, is_open = dx + step, step.any(-1, True)
            slopes, y = gradient(dx)
        return Iterate(dx, y)


def line_search(gradient: Callable[[Tensor], Tensor], x: Tensor, step: Tensor, slopes: Tensor) -> Tensor:
    """The step, shortened to where the gradient, which begins as `slopes`, is about orthogonal to it.

    Secants alternate with bisections. A gradient of NaN means that the domain has ended.
    """
    first = (slopes * step).sum(-1, True)
    low, high = torch.zeros_like(first), torch.ones_like(first)
    t, last, before, is_open = high, low, first, first < 0
    for turn in range(STEPS):
        slope = (gradient(x + t * step) * step).sum(-1, True)
        is_found = (slope <= -TENTH * first) & ((slope >= first / 2) | (t == 1))
        is_short = is_open & ((slope < 0) | is_found)
        low, high, is_open = t.where(is_short, low), high.where(is_short, t), is_open & ~is_found
        if not is_open.any():
            break
        secant, middle = t - slope * (t - last) / (slope - before), (low + high) / 2
        t, last, before = secant.where((low < secant) & (secant < high) & (turn % 2 == 0), middle), t, slope
    return (low * step).nan_to_num(0)
