"""The items of a conic form side by side, with their values and derivatives.

Every tensor has a leading dimension that counts items, and is 1 where they share it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.evidence.tolerances import NEAR
from torchfp.layer.conic import ConicForm
from torchfp.layer.linearization import MARGIN
from torchfp.layer.matrices import Jacobian, KktJacobian
from torchfp.layer.prox import IntervalBlock, ProxBlocks
from torchfp.layer.stacked import BatchLinearization, ConeBlock, Hessians
from torchfp.layer.transforms import over_items
from torchfp.linalg.arrays import ROUNDING
from torchfp.structure.reading import SHORTEST_LENGTH


class Lagrangian(NamedTuple):
    """The Lagrangian at z and the multipliers y. Outside the domain its gradient is NaN."""

    z: Tensor
    y: Tensor
    gradient: Tensor  # ∇g(z) + Kᵀy
    u: Tensor
    weights: Tensor  # of the kinks


class Instances:
    """A conic form with the parameters of some items, whose `numbers` in the batch are for messages.

    `start` is the Lagrangian without multipliers. `floor` and `ceiling` are the bounds on single entries of z.
    """

    def __init__(self, form: ConicForm, numbers: Tensor, start: Tensor, *parameters: Tensor) -> None:
        self.form, self.numbers, self.parameters = form, numbers, parameters
        self._signs: Tensor | None = None  # of the denominators at the start
        self.with_graph = torch.is_grad_enabled() and any(each.requires_grad for each in parameters)
        self._coefficients = [own for own, used in zip(parameters, form.coefficients, strict=True) if used]
        is_fixed = form.is_quadratic and not self._coefficients
        self.lower, self.upper = self._kept("bounds", form.has_fixed_rows, self._bounds)
        z = self._tightened(torch.zeros_like(start) if form.is_quadratic else start)
        y = z.new_zeros(len(z), form.count)
        self._first: KktJacobian = self._kept("jacobian", is_fixed, lambda: self._jacobian(z, y))
        self.start = self.evaluate(z, y, self.with_graph and form.is_quadratic)
        self.caps = pad(self.start.weights.detach(), (0, self.lower.shape[1] - form.kinks), value=math.inf)
        self.floor, self.ceiling = self._kept("box", is_fixed and form.has_fixed_rows, self._box)
        if not form.is_quadratic:
            self._enter_domain()

    def evaluate(self, z: Tensor, y: Tensor, with_graph: bool = False) -> Lagrangian:
        """The Lagrangian by a replay. A graph leads to the parameters."""
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            values = self.upper[:, : self.form.kinks].detach().expand(len(z), -1).requires_grad_()
            first, u, poles = over_items(self.form.values, [z, values, *self.parameters])
            # Without multipliers, a cheaper term keeps z in the graph.
            gradient, weights = self._gradients(first, u if y.any() else z.sum(1, True), y, [z, values], with_graph)
            if not self.form.is_quadratic:  # a denominator that has changed its sign has passed a pole
                self._signs = poles.detach().sign() if self._signs is None else self._signs
                is_outside = (poles * self._signs < 0).any(1) | ~(first.sum(1) + u.sum(1)).isfinite()
                gradient = gradient.masked_fill(is_outside[:, None], math.nan)
        return Lagrangian(z, y, gradient, u, weights)

    def with_graph_at(self, z: Tensor, y: Tensor) -> Lagrangian:
        """The Lagrangian with a graph to the parameters. The start serves if those only shift a quadratic program."""
        is_same = self.form.is_quadratic and not any(each.requires_grad for each in self._coefficients)
        return self.start if is_same else self.evaluate(z, y, True)

    def moved(self, z: Tensor, y: Tensor) -> Lagrangian:
        """The Lagrangian with z on the bounds that it meets to rounding. A quadratic program needs no replay."""
        near = self.form.is_quadratic * MARGIN * ROUNDING * z.abs().amax(1, True).clamp_(max=1)
        z = self._tightened(self.floor.where(z - self.floor <= near, self.ceiling.where(self.ceiling - z <= near, z)))
        if not self.form.is_quadratic:
            return self.evaluate(z, y)
        (H, _, K), at, step = self._first, self.start, z - self.start.z
        return Lagrangian(z, y, at.gradient + H @ step + K.T @ y, at.u + K @ step, at.weights)

    def linearized(self, at: Lagrangian) -> BatchLinearization:
        """The conditions at a point. No graph may be recorded."""
        z, y, gradient, u, _ = at
        rows, *cones = u.split_with_sizes([self.lower.shape[1], *(node.numel for node in self.form.cones)], 1)
        blocks = ProxBlocks([IntervalBlock(self.lower - rows, self.upper - rows, self.caps)])
        blocks += map(ConeBlock, cones, (node.shape[-1] for node in self.form.cones))
        size, jacobian = z.abs().amax(1, True), self._first if self.form.is_quadratic else self._jacobian(z, y)
        size = size.where(size > 0, 1.0).clamp_(SHORTEST_LENGTH)
        return BatchLinearization(z, y, gradient, u, blocks, jacobian, size, form=self.form)

    def offsets(self, linear: BatchLinearization, u: Tensor) -> Tensor:
        """u less the bounds that are nearer at that point, with the graph of both."""
        rows, y, c = next(linear.blocks.parts(linear.y, linear.c))
        nearer = self.upper.where(rows.at_upper(y, c), self.lower).nan_to_num(0, 0, 0)
        return u - pad(nearer, (0, u.shape[1] - rows.size))

    def _tightened(self, z: Tensor) -> Tensor:
        is_lifted = self.form.size > self.form.entries
        return over_items(self.form.tightened, [z, *self.parameters])[0].detach() if is_lifted else z

    def _gradients(self, first: Tensor, u: Tensor, y: Tensor, leaves: list[Tensor], with_graph: bool) -> list[Tensor]:
        total = (y * u).sum() + (leaves[0][..., :0] if self.form.is_field else first).sum()
        gradient, *others = torch.autograd.grad(total, leaves, create_graph=with_graph, materialize_grads=True)
        if self.form.is_field:
            gradient = gradient + pad(first, (0, self.form.size - self.form.entries))
        return [gradient if with_graph else gradient.detach(), *others]

    @torch.no_grad()
    def _enter_domain(self) -> None:
        """Start within the bounds, and off them if the gradient is not finite."""
        start = self.start
        is_outside = ~start.gradient.isfinite().all(1, keepdim=True) | (start.z < self.floor) | (start.z > self.ceiling)
        if is_outside.any():
            gap, self._signs = is_outside * NEAR * (self.ceiling - self.floor).clamp(max=1), None
            self.start = self.evaluate(self._tightened(start.z.clamp(self.floor + gap, self.ceiling - gap)), start.y)

    def _bounds(self) -> list[Tensor]:
        items = slice(1 if self.form.has_fixed_rows else None)
        return over_items(self.form.bounds, [own[items] for own in (self.numbers[:1].double(), *self.parameters)])

    def _jacobian(self, z: Tensor, y: Tensor) -> KktJacobian:
        """H and K by one copy of each item for each entry of z, and one item for all that share them."""
        form, parameters = self.form, [each.detach() for each in self.parameters]
        if form.is_quadratic and all(len(each) == 1 for each in self._coefficients):
            z, y, parameters = z[:1], y[:1], [each[:1] for each in parameters]
        with torch.enable_grad():
            z, y = (each.detach()[:, None].expand(-1, form.size, -1).requires_grad_() for each in (z, y))
            copies = torch.vmap(form.values, (0, None, *[None] * len(parameters)))
            first, u, _ = over_items(copies, [z, z.new_zeros(1, form.kinks), *parameters])
            trace = self._gradients(first, u, y, [z], True)[0].diagonal(0, 1, 2).sum() + y[..., :0].sum()
            H, K = torch.autograd.grad(trace, [z, y], materialize_grads=True)
        return KktJacobian(Hessians(H), *[Jacobian(K.mT.contiguous())] * 2)

    @torch.no_grad()
    def _box(self) -> tuple[Tensor, Tensor]:
        K, hard = self._first.K, slice(self.form.kinks, self.lower.shape[1])
        first = slice(1 if self.form.has_fixed_rows and len(K.entries) == 1 else None)
        floor = torch.full_like(z := self.start.z[first], -math.inf)
        offset, K = (self.start.u[first] - K @ z)[:, hard], K.entries[:, hard]
        is_single = (K.count_nonzero(2) == 1) & self.form.is_affine[hard]
        ends = [(side[:, hard] - offset) / K.sum(2).where(is_single, math.nan) for side in (self.lower, self.upper)]
        low = torch.minimum(*ends).nan_to_num(-math.inf, math.inf, -math.inf)
        high = torch.maximum(*ends).nan_to_num(math.inf, math.inf, -math.inf)
        columns = K.abs().argmax(2).expand_as(low)
        return floor.scatter_reduce(1, columns, low, "amax"), (-floor).scatter_reduce(1, columns, high, "amin")

    def _kept(self, name: str, is_fixed: bool, compute: Callable[[], Any]) -> Any:
        if is_fixed and name not in self.form.kept:
            self.form.kept[name] = compute()
        return self.form.kept[name] if is_fixed else compute()
