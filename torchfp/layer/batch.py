"""`solution` under `torch.vmap`: all items are solved, verified and differentiated together.

An item is left to the solver for single problems if it cannot be verified, if its answer is not unique, or if a
learned tensor can pull its dependent active constraints apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.autodiff import without_autocast
from torchfp.evidence.batches import are_solved
from torchfp.evidence.ruler import ROOM, STEPS
from torchfp.kernels.quick import project_batch
from torchfp.layer.augmented import (
    ERROR,
    PENALTY,
    RIDGE,
    NewtonSystem,
    Scales,
    line_search,
    peaks,
    solve_by_multipliers,
)
from torchfp.layer.conic import ConicForm
from torchfp.layer.implicit import attach, new_graph, seeded_change
from torchfp.layer.instances import Instances, inverse_of
from torchfp.layer.parametric import ParametricProblem
from torchfp.layer.transforms import by_item, plain, unwrapped
from torchfp.problems import Problem
from torchfp.structure.arrays import ROUNDING, TINY
from torchfp.structure.batch import lengths, times
from torchfp.tensors import Data, require_number, to_host

_NEWTON_STEPS = 6  # that polish an answer
_MOST_WORK = 2**28  # of the dense linear algebra for one item. Beyond it the solver for single problems is faster
_CHUNK_ENTRIES = 2**24  # of the Jacobians of the items that are solved together


@without_autocast()
def solutions(problem: Problem, x0: Data, tol: float, alone: Callable[[], Any]) -> Any:
    """`alone` solves one item. It also finds what is wrong with a problem that cannot be read."""
    try:
        traced = ParametricProblem(problem, x0)
        form, start, variables = ConicForm.of(traced), traced.start, traced.variables
        if form.size**2 * max(form.largest, form.size) > _MOST_WORK:
            raise NotImplementedError
        solve = partial(_solved, form, require_number(tol, "tol"))
        x = by_item(solve, [each[None] for each in (start, *traced.parameters)])[0]
        x = x.reshape(start.shape)
        is_left = traced.differs_at(x)
    except Exception:
        is_left = None
    if is_left is None:
        return unwrapped(alone)

    def left() -> Tensor:
        return torch.zeros_like(start) if not is_left else variables.pack(alone(), "x") if variables else alone()

    if plain(is_left).any():
        x = unwrapped(left, is_left, traced.parameters).where(is_left, x)
    return variables.unpack(x) if variables else x


@new_graph()
def _solved(form: ConicForm, tol: float, start: Tensor, *parameters: Tensor) -> Tensor:
    """x for each item, or NaN."""
    wants_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
        tensors = [start.flatten(1) if start.ndim > 1 else start[:, None], *parameters]
        tensors = [each.double() if each.is_floating_point() else each for each in tensors]
        tensors = [each.clone() if each.is_inference() else each for each in tensors]
        eps, size = torch.finfo(start.dtype).eps, max(1, _CHUNK_ENTRIES // (form.size * max(form.largest, form.size)))
        uses_kernel = start.is_cpu and not (form.cones or form.is_field)
        parts = [
            _part(form, tol, eps, uses_kernel, _chosen(tensors, slice(first, first + size)))
            for first in range(0, len(start), size)
        ]
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).to(start.dtype)


def _part(form: ConicForm, tol: float, eps: float, uses_kernel: bool, tensors: list[Tensor]) -> Tensor:
    items = Instances(form, tensors[0], tensors[1:])
    with torch.no_grad():
        z, y = _by_kernel(items) if uses_kernel else solve_by_multipliers(items)[:2]
    answer = _Polished(items, z, y, tol, eps)
    if answer.is_good.all():
        return answer.attached()
    good, bad = answer.is_good.nonzero()[:, 0], (~answer.is_verified).nonzero()[:, 0]
    x = torch.full_like(tensors[0], math.nan)
    if items.with_graph:
        x = attach(x, learned := [each for each in tensors if each.requires_grad], partial(_no_gradient, len(learned)))
    if len(good):  # again, since the NaN of another item would reach the gradients of shared tensors
        own = _chosen(tensors, good)
        again = _Polished(Instances(form, own[0], own[1:]), z[good], y[good], tol, eps)
        x = x.index_copy(0, good, again.attached().where(again.is_good[:, None], x[good]))
    if uses_kernel and len(bad):
        x = x.index_copy(0, bad, _part(form, tol, eps, False, _chosen(tensors, bad)))
    return x


def _by_kernel(items: Instances) -> tuple[Tensor, Tensor]:
    """Sequential quadratic programming. A step is a projection in the norm of the Hessian, perhaps with a ridge."""
    at = items.start
    for _ in range(STEPS):
        H, K, W = (jacobians := items.jacobians).H, jacobians.K, jacobians.whitening
        if W is None:
            d = Scales.at(items, at).d
            H = H + torch.diag_embed(d if len(H) > 1 else d.nanmean(0)) / PENALTY
            W = inverse_of(torch.linalg.cholesky_ex(H).L)
        step, y = _projected(times(at.y, K) - at.gradient, K, items.lower - at.u, items.upper - at.u, items.caps, W)
        if items.form.is_quadratic:
            break
        step = line_search(lambda z: items.evaluate(z, y).gradient, at.z, step, -times(step, H))  # noqa: B023
        if not (step.abs() > RIDGE**0.5 * Scales.at(items, at).z).any():
            break
        items.linearize(at := items.evaluate(at.z + step, y))
    return at.z + step, y


def _projected(
    force: Tensor, K: Tensor, lower: Tensor, upper: Tensor, caps: Tensor, W: Tensor
) -> tuple[Tensor, Tensor]:
    arrays = list(map(to_host, (times(force, W.mT), K, lower, upper, caps, W)))
    move, y = map(torch.from_numpy, project_batch(arrays, ROUNDING))
    return times(move, W), y


class _Polished:
    """Newton's method on the KKT conditions, whose last system also gives the error estimate and the derivative.

    Everything that x lies on is active, with or without a multiplier. That is right wherever a derivative exists.
    """

    @torch.no_grad()
    def __init__(self, items: Instances, z: Tensor, y: Tensor, tol: float, eps: float) -> None:
        self.items, form, before = items, items.form, z.new_full((), math.inf)
        W = items.jacobians.whitening if form.is_quadratic and not form.is_field else None
        for _ in range(_NEWTON_STEPS):
            near = ERROR * form.is_quadratic * peaks(z).clamp_(max=1)
            z = items.tightened(
                items.floor.where(z - items.floor <= near, items.ceiling.where(items.ceiling - z <= near, z))
            )
            self.at = at = items.moved(items.start, z, y)
            jacobians = items.linearize(at)
            self.scales = scales = Scales.at(items, at)
            vars(self).pop("system", None)
            true = items.prox(y, scales.c, at.u)
            misses, residual = (true - y).div_(scales.c), at.gradient + times(true - y, jacobians.K)
            if W is not None and not (misses.abs() > ERROR * scales.u).any():
                v = lengths(times(residual, W.mT))[:, None] * lengths(W.mT)  # a bound on Newton's step
                if not ((step := peaks(v / scales.z)) > ERROR).any():
                    break
            v, w, _ = self.system.solve(-at.gradient, items.prox(y, self.system.rho, at.u) - y, scales)
            step = peaks(torch.cat([v / scales.z, w / (scales.c * scales.u).clamp(min=TINY)], 1))
            is_open = (step > ERROR) & (step < before / 2)
            if not is_open.any():
                break
            z, y, before = z + v * is_open, y + w * is_open, step.where(is_open, 0.0)
        evidence = at.z, residual, true, misses, ERROR * scales.u, v, self._objective()
        self.is_verified = (
            (step[:, 0] <= tol) & self._is_convex() & are_solved(jacobians.H, jacobians.K, *evidence, tol, eps)
        )
        self.is_good = self.is_verified
        if "system" in vars(self):  # x is unique, and its derivative can be found, if the system takes any force on it
            force = pad(_probe(z[0, : form.entries], 1), (0, form.size - form.entries)) * scales.d.sqrt()
            self.is_good = self.is_good & self.system.solve(force, torch.zeros_like(y), scales)[2]
        if items.with_graph:
            with torch.enable_grad():
                self.graph = items.with_graph_at(at)
                self.offsets = self.graph.u[:, :0] if form.has_fixed_offsets else items.offsets(at, self.graph.u)
                change = seeded_change([self.offsets], self.graph.z) if self.offsets.numel() else None
            if change is not None:
                e = self.system.N((self.system.rho * change[0])[:, None])[:, 0]
                self.is_good = self.is_good & self.system.solve(torch.zeros_like(z), e, scales)[2]

    @cached_property
    def system(self) -> NewtonSystem:
        at, scales, rho = self.at, self.scales, PENALTY * self.scales.c
        N = self.items.active(at.y, rho, at.u, ERROR * scales.u)
        return NewtonSystem(self.items.jacobians, N, rho, RIDGE * scales.d)

    def attached(self) -> Tensor:
        """x, with a graph to the parameters."""
        items = self.items
        x = self.at.z[:, : items.form.entries]
        if not items.with_graph:
            return x
        idle = [each for each in items.parameters if each.requires_grad]
        sources = [self.graph.gradient, self.offsets if self.offsets.numel() else x, self.graph.weights, *idle]
        return attach(x, sources, partial(self._adjoint, idle))

    def _adjoint(self, idle: list[Tensor], gradient: Tensor) -> list[Tensor | None]:
        items, kinks = self.items, self.items.form.kinks
        a = pad(gradient, (0, items.form.size - items.form.entries))
        v, w = self._solve(a)
        of_weights = None
        if self.graph.weights.requires_grad:  # beyond its kink, a row's multiplier is its weight with a sign
            of_weights = -self._beyond_kinks().sign() * times(v, items.jacobians.K.mT)[:, :kinks]
        return [-v, -w if self.offsets.numel() else None, of_weights, *map(torch.zeros_like, idle)]

    def _solve(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """The transposed system. With a definite H and only rows, it is a projection on the active ones."""
        at, items, scales = self.at, self.items, self.scales
        is_projection = "system" not in vars(self) and a.is_cpu and items.form.groups is None
        if is_projection and (W := items.jacobians.whitening) is not None:
            rho = PENALTY * scales.c
            room = torch.where(items.active_rows(at.y, rho, at.u, rho * ERROR * scales.u), 0.0, math.inf)
            v, w = _projected(a, items.jacobians.K, -room, room, room[:, :0], W)
            if not v.isnan().any():
                return v, w
        v, w, is_solved = self.system.solve(a, torch.zeros_like(at.y), scales, adjoint=True)
        if (is_lost := ~is_solved & a.isfinite().all(1)).any():
            raise _refusal(is_lost, "its active constraints are too nearly dependent")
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
            slopes = items.start.gradient + at.gradient - times(at.y, items.jacobians.K)
            total += (slopes * (at.z - items.start.z)).sum(1, keepdim=True) / 2
        return total

    def _is_convex(self) -> Tensor:
        """The Lagrangian: by its curvature at x, and unless that is constant by secants to the start and to probes."""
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


def _chosen(tensors: Sequence[Tensor], items: Tensor | slice) -> list[Tensor]:
    return [each if len(each) == 1 else each[items] for each in tensors]


def _no_gradient(count: int, gradient: Tensor) -> list[None]:
    """A backward pass under a transform solves the batch again, and must not lose an item by that."""
    if gradient.any():
        raise _refusal(gradient.any(1), "it could not be solved a second time")
    return [None] * count


def _refusal(items: Tensor, reason: str) -> RuntimeError:
    return RuntimeError(f"item {int(items.nonzero()[0])} has no reliable derivative: {reason}")
