"""The proximal method of multipliers on a batch, in tensor operations whose number does not depend on its size.

Each subproblem is solved by a semismooth Newton method with a line search, as in QPALM (Hermans, Themelis and
Patrinos, 2022).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.evidence.tolerances import NEAR, ROOM, STEPS
from torchfp.layer.instances import Instances, Jacobians, Lagrangian
from torchfp.linalg.arrays import EPS, ROUNDING
from torchfp.structure.batch import vecmat
from torchfp.structure.reading import SHORTEST_LENGTH
from torchfp.trace.autodiff import ERROR_GROWTH

PENALTY = 1e6  # the largest, relative to the curvature. A step of the multipliers then gains six digits
ERROR = ERROR_GROWTH * ROUNDING  # of a polished answer, relative to its size
RIDGE = 1e-8  # relative to the curvature. It is above the rounding of the penalty's terms, and keeps a matrix regular


class Scales(NamedTuple):
    """`d` is a curvature for each entry of z, and `c` the one for each entry of u that matches it.

    `z` is the size of each entry of z, with the step that the typical slope would give it, and `u` what that is in u.
    """

    d: Tensor
    c: Tensor
    z: Tensor
    u: Tensor

    @classmethod
    def at(cls, items: Instances, at: Lagrangian) -> Scales:
        z, own, sizes = at.z.abs(), items.jacobians.diagonal, items.jacobians.sizes
        size = z.amax(1, keepdim=True)
        size = size.where(size > 0, 1.0).clamp_(min=SHORTEST_LENGTH)
        slope = (at.gradient - vecmat(at.y, items.jacobians.K)).abs_().addcmul_(own, z)
        slope = slope.add_(vecmat(at.weights, sizes[:, : items.form.kinks])).mean(1, keepdim=True)
        slope = slope.where(slope > 0, size)
        compliance = (d := own + slope / size).reciprocal()
        c, z = items.over_groups(vecmat(compliance, (sizes * sizes).mT)), z.addcmul_(slope, compliance)
        return cls(d, c.where(c > 0, size * size / slope).reciprocal_(), z, items.over_groups(vecmat(z, sizes.mT)))


class NewtonSystem:
    """H v + Kᵀw = a and w = N(w + ρKv) + e, for the derivative N of the multipliers' prox.

    A step of the method of multipliers solves it nearly, by one factorisation of H + KᵀρNK, also where active rows are
    dependent or H is singular. Iterative refinement does the rest.
    """

    def __init__(self, jacobians: Jacobians, N: Callable[[Tensor], Tensor], rho: Tensor, ridge: Tensor) -> None:
        self.H, self.K, self.N, self.rho = jacobians.H, jacobians.K, N, rho
        matrix = (N(self.K.mT * rho[:, None]) @ self.K).add_(self.H)
        matrix.diagonal(0, 1, 2).add_(ridge)
        self.factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def step(self, a: Tensor, adjoint: bool = False) -> Tensor:
        return torch.linalg.lu_solve(*self.factors, a[..., None], adjoint=adjoint)[..., 0]

    def solve(self, a: Tensor, e: Tensor, scales: Scales, adjoint: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """v, w, and whether the residual is small beside the right side."""
        H, K, of_a, of_e = self.H if adjoint else self.H.mT, self.K, scales.d.rsqrt(), scales.c.rsqrt() / PENALTY
        left, rest, v, w = a, e, torch.zeros_like(a), torch.zeros_like(e)
        length = before = peaks(torch.cat([a * of_a, e * of_e], 1))
        for _ in range(STEPS):
            v += (move := self.step(left - vecmat(rest, K), adjoint))
            w += rest + self.N((self.rho * vecmat(move, K.mT))[:, None])[:, 0]
            left = a - vecmat(v, H) - vecmat(w, K)
            rest = self.N(w.addcmul(self.rho, vecmat(v, K.mT))[:, None])[:, 0] - w + e
            error = peaks(torch.cat([left * of_a, rest * of_e], 1))
            if not ((error > ERROR * length) & (error < before / 2)).any():
                break
            before = error
        return v, w, (error <= RIDGE * length)[:, 0]


def solve_by_multipliers(items: Instances) -> Lagrangian:
    """A point near the solution for each item that has one. The caller must check that."""
    at = items.start
    for turn in range(STEPS // 2):
        center, scales, penalty = at, Scales.at(items, at), min(ROOM ** (turn + 1), PENALTY)
        at = _minimized(items, center, scales, penalty)
        moves = torch.cat([at.z - center.z, (at.y - center.y) / (penalty * scales.c)], 1)
        errors = RIDGE * torch.cat([scales.z, scales.u], 1)
        if not (moves.abs() > errors).any():
            break
    return at


def _minimized(items: Instances, center: Lagrangian, scales: Scales, penalty: float) -> Lagrangian:
    """The minimiser of the augmented Lagrangian with a proximal term around the center."""
    rho, ridge = penalty * scales.c, scales.d / penalty
    prox = partial(items.prox, center.y, rho)

    def gradient(z: Tensor) -> tuple[Lagrangian, Tensor]:
        at = items.moved(center, z, prox)
        return at, at.gradient + ridge * (z - center.z)

    at, slopes = gradient(center.z)
    is_open = torch.ones_like(slopes[:, :1], dtype=torch.bool)
    for _ in range(STEPS):
        progress = peaks((at.z - center.z) / scales.z) / penalty
        is_open &= peaks(slopes / (scales.d * scales.z)) > NEAR * progress + penalty * ROUNDING
        if not is_open.any():
            break
        system = NewtonSystem(items.linearize(at), items.active(center.y, rho, at.u, 0 * rho), rho, ridge)
        step = system.step(-slopes).where(is_open, 0.0)
        step = step * _exact_length(items, system, center.y, at.u, step, slopes, ridge)
        if items.form.cones or not items.form.is_quadratic:
            step = line_search(lambda z: gradient(z)[1], at.z, step, slopes)
        is_open &= peaks(step / scales.z) > EPS
        at, slopes = gradient(at.z + step.where(is_open, 0.0))
    return at


def _exact_length(
    items: Instances, system: NewtonSystem, y: Tensor, u: Tensor, step: Tensor, slopes: Tensor, ridge: Tensor
) -> Tensor:
    """The best step length up to 1 for the linearised problem, whose slope breaks where a row joins or leaves."""
    change, rows = vecmat(step, system.K.mT), items.rows
    rates = system.rho * change
    least = ((vecmat(step, system.H) + ridge * step) * step).sum(1, keepdim=True)
    least += (system.N(rates[:, None])[:, 0] * change)[:, rows:].sum(1, keepdim=True)  # as if the cones were rows
    near = torch.stack(items.excess(y, system.rho, u), 1)
    far = near - torch.stack([items.caps, -items.caps], 1)
    ends = (torch.stack([near, far]) / -rates[:, None, :rows]).nan_to_num(0).clamp(0, 1).flatten(2)
    gains = (rates * change)[:, :rows].repeat(1, 2) * (ends[1] - ends[0]).sign()
    breaks, order = torch.cat([torch.zeros_like(least), *ends], 1).sort(dim=1, stable=True)
    curvatures = torch.cat([least, gains, -gains], 1).gather(1, order).cumsum(1).maximum(least)
    widths = breaks.diff(dim=1, append=torch.ones_like(least))
    rises = curvatures * widths
    starts = (slopes * step).sum(1, keepdim=True) + pad(rises[:, :-1].cumsum(1), (1, 0))
    return (-starts / curvatures).clamp(min=0).minimum(widths).sum(1, keepdim=True)


def line_search(gradient: Callable[[Tensor], Tensor], z: Tensor, step: Tensor, slopes: Tensor) -> Tensor:
    """The step, shortened to where the gradient, which begins as `slopes`, is about orthogonal to it.

    Secants alternate with bisections. A gradient of NaN means that the domain has ended.
    """
    first = (slopes * step).sum(1, keepdim=True)
    low, high = torch.zeros_like(first), torch.ones_like(first)
    t, last, before, is_open = high, low, first, first < 0
    for turn in range(STEPS // 2):
        slope = (gradient(z + t * step) * step).sum(1, keepdim=True)
        is_found = (slope <= -first / ROOM) & ((slope >= first / 2) | (t == 1))
        is_short = is_open & ((slope < 0) | is_found)
        low, high, is_open = t.where(is_short, low), high.where(is_short, t), is_open & ~is_found
        if not is_open.any():
            break
        secant, middle = t - slope * (t - last) / (slope - before), (low + high) / 2
        t, last, before = secant.where((low < secant) & (secant < high) & (turn % 2 == 0), middle), t, slope
    return low * step


def peaks(vectors: Tensor) -> Tensor:
    return vectors.abs().amax(1, keepdim=True)
