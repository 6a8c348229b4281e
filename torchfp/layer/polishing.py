"""From approximate answers of a batch to verified ones, and their derivative by the implicit function theorem."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.evidence.batches import are_solved
from torchfp.evidence.tolerances import ROOM
from torchfp.inputs.tensors import to_host
from torchfp.kernels.quick import project_batch
from torchfp.layer.augmented import (
    ERROR,
    PENALTY,
    RIDGE,
    NewtonSystem,
    Scales,
    peaks,
)
from torchfp.layer.implicit import attach, seeded_change
from torchfp.layer.instances import Instances
from torchfp.linalg.arrays import ROUNDING, TINY
from torchfp.structure.batch import lengths, vecmat

_NEWTON_STEPS = 6


def projected(a: Tensor, K: Tensor, lower: Tensor, upper: Tensor, caps: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """The least of ½vᵀHv - aᵀv under these rows, and their multipliers, by the kernel. W whitens H."""
    arrays = list(map(to_host, (vecmat(a, W.mT), K, lower, upper, caps, W)))
    move, y = map(torch.from_numpy, project_batch(arrays, ROUNDING))
    return vecmat(move, W), y


class Polished:
    """Newton's method on the KKT conditions, whose last system also gives the error estimate and the derivative.

    Everything that x lies on is active, with or without a multiplier. That is right wherever a derivative exists.
    An item `is_good` if it `is_verified`, its x is unique, and no learned tensor can part dependent active rows.
    """

    _system: NewtonSystem | None

    @torch.no_grad()
    def __init__(self, items: Instances, z: Tensor, y: Tensor, tol: float, eps: float) -> None:
        self.items, form = items, items.form
        self.is_good = self.is_verified = self._polish(z, y, tol, eps) & self._is_convex()
        if self._system:  # x is unique if the system can be solved for any right side in x
            a = pad(_probe(z[0, : form.entries], 1), (0, form.size - form.entries)) * self.scales.d.sqrt()
            self.is_good = self.is_good & self.system.solve(a, torch.zeros_like(y), self.scales)[2]
        if items.with_graph:
            with torch.enable_grad():
                self.graph = graph = items.with_graph_at(self.at)
                self.offsets = [] if form.has_fixed_offsets else [items.offsets(self.at, graph.u)]
                change = seeded_change(self.offsets, graph.z)
            if change is not None:
                e = self.system.N((self.system.rho * change[0])[:, None])[:, 0]
                self.is_good = self.is_good & self.system.solve(torch.zeros_like(z), e, self.scales)[2]

    def _polish(self, z: Tensor, y: Tensor, tol: float, eps: float) -> Tensor:
        """Whether each item meets rules 1 to 4. With a definite H, an answer that is exact already needs no system."""
        items, form, before = self.items, self.items.form, z.new_full((), math.inf)
        W = items.jacobians.whitening if form.is_quadratic and not form.is_field else None
        for _ in range(_NEWTON_STEPS):
            near = ERROR * form.is_quadratic * peaks(z).clamp_(max=1)
            z = items.floor.where(z - items.floor <= near, items.ceiling.where(items.ceiling - z <= near, z))
            self.at = at = items.moved(items.start, z := items.tightened(z), y)
            jacobians, scales = items.linearize(at), Scales.at(items, at)
            self.scales, self._system, rounding = scales, None, ERROR * scales.u
            subgradient = items.prox(y, scales.c, at.u)
            misses, residual = (change := subgradient - y) / scales.c, at.gradient + vecmat(change, jacobians.K)
            if W is not None and not (misses.abs() > rounding).any():
                v = lengths(vecmat(residual, W.mT))[:, None] * lengths(W.mT)  # a bound on Newton's step
                if not ((step := peaks(v / scales.z)) > ERROR).any():
                    break
            rho = self.system.rho
            target = items.prox(y, rho, at.u).masked_fill(items.is_weightless(y, rho * rounding), 0.0)
            v, w, _ = self.system.solve(-at.gradient, target - y, scales)
            step = peaks(torch.cat([v / scales.z, w / (scales.c * scales.u).clamp(min=TINY)], 1))
            is_open = (step > ERROR) & (step < before / 2)
            if not is_open.any():
                break
            z, y, before = z + v * is_open, y + w * is_open, step.where(is_open, 0.0)
        evidence = at.z, residual, subgradient, misses, rounding, v, self._objective()
        return (step[:, 0] <= tol) & are_solved(jacobians.H, jacobians.K, *evidence, tol, eps)

    @property
    def system(self) -> NewtonSystem:
        if self._system is None:
            at, scales, rho = self.at, self.scales, PENALTY * self.scales.c
            N = self.items.active(at.y, rho, at.u, ERROR * scales.u)
            self._system = NewtonSystem(self.items.jacobians, N, rho, RIDGE * scales.d)
        return self._system

    def attached(self) -> Tensor:
        """x, with a graph to the parameters."""
        items = self.items
        x = self.at.z[:, : items.form.entries]
        if not items.with_graph:
            return x
        idle = [each for each in items.parameters if each.requires_grad]
        sources = [self.graph.gradient, self.graph.weights, *self.offsets, *idle]
        return attach(x, sources, partial(self._adjoint, idle))

    def _adjoint(self, idle: list[Tensor], gradient: Tensor) -> list[Tensor | None]:
        items, kinks = self.items, self.items.form.kinks
        a = pad(gradient, (0, items.form.size - items.form.entries))
        v, w = self._solve(a)
        of_weights = None
        if self.graph.weights.requires_grad:  # beyond its kink, a row's multiplier is its weight with a sign
            of_weights = -self._beyond_kinks().sign() * vecmat(v, items.jacobians.K.mT)[:, :kinks]
        return [-v, of_weights, *(-w for _ in self.offsets), *map(torch.zeros_like, idle)]

    def _solve(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """v and w of the adjoint system. With a definite H and only rows, that is a projection on the active ones."""
        at, items, scales = self.at, self.items, self.scales
        is_projection = not self._system and a.is_cpu and items.form.groups is None
        if is_projection and (W := items.jacobians.whitening) is not None:
            rho = PENALTY * scales.c
            room = torch.where(items.active_rows(at.y, rho, at.u, rho * ERROR * scales.u), 0.0, math.inf)
            v, w = projected(a, items.jacobians.K, -room, room, room[:, :0], W)
            if not v.isnan().any():
                return v, w
        v, w, is_solved = self.system.solve(a, torch.zeros_like(at.y), scales, adjoint=True)
        if (is_lost := ~is_solved & a.isfinite().all(1)).any():
            raise refusal(items.numbers[is_lost], "its active constraints are too nearly dependent")
        return v, w

    def _beyond_kinks(self) -> Tensor:
        u, lower, upper = (each[:, : self.items.form.kinks] for each in (self.at.u, self.items.lower, self.items.upper))
        return u - u.clamp(lower, upper)

    def _objective(self) -> Tensor:
        at, items = self.at, self.items
        if items.form.is_field:
            return torch.full_like(at.g, math.inf)
        total = at.g + (at.weights * self._beyond_kinks().abs()).sum(1, keepdim=True)
        if items.form.is_quadratic:  # g is that of the start
            slopes = items.start.gradient + at.gradient - vecmat(at.y, items.jacobians.K)
            total += (slopes * (at.z - items.start.z)).sum(1, keepdim=True) / 2
        return total

    def _is_convex(self) -> Tensor:
        """Whether the Lagrangian is convex: by its Hessian at x, and unless that is constant by a few secants."""
        at, items = self.at, self.items
        is_convex = items.jacobians.is_semidefinite & (at.weights >= 0).all(1)
        if not items.form.is_quadratic:
            moves = (sign * ROOM**k * _probe(at.z[0], k) for k in (-1, 0, 1) for sign in (1, -1))
            for z in items.start.z, 0 * at.z, *(at.z + peaks(at.z).clamp(min=1) * move for move in moves):
                there = items.evaluate(z.clamp(items.floor, items.ceiling), at.y)
                terms = (there.gradient - at.gradient) * (there.z - at.z)
                is_convex &= ~(terms.sum(1) < -RIDGE * (terms.abs() + self.scales.d * self.scales.z**2).sum(1))
        return is_convex


def _probe(like: Tensor, seed: int) -> Tensor:
    """A vector without a pattern."""
    return (torch.arange(len(like), device=like.device).to(like) + 2 + seed / 2).square().sin()


def refusal(numbers: Tensor, reason: str) -> RuntimeError:
    return RuntimeError(f"item {int(numbers[0])} has no reliable derivative: {reason}")
