"""The items of a conic form side by side: their values, derivatives and proximal maps.

Every tensor has a leading dimension that counts items, and is 1 where they share it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfp.evidence.tolerances import NEAR, ROOM
from torchfp.layer.conic import ConicForm
from torchfp.layer.transforms import over_items
from torchfp.linalg.arrays import EPS, ROUNDING, TINY
from torchfp.structure.batch import lengths, vecmat


class Lagrangian(NamedTuple):
    """The Lagrangian at z and the multipliers y. Outside the domain its gradient is NaN."""

    z: Tensor
    y: Tensor
    gradient: Tensor  # ∇g(z) + Kᵀy
    u: Tensor
    g: Tensor
    weights: Tensor  # of the kinks


class Jacobians:
    """The Jacobian H of the Lagrangian's gradient, and K of u."""

    def __init__(self, H: Tensor, K: Tensor) -> None:
        self.H, self.K, self.sizes, self.diagonal = H, K, K.abs(), H.diagonal(0, 1, 2).abs()

    @cached_property
    def is_semidefinite(self) -> Tensor:
        """Whether each H's symmetric part is, up to rounding."""
        shift = ROOM * ROUNDING * (self.H.abs() + self.H.abs().mT).sum(1) + TINY
        return torch.linalg.cholesky_ex(self.H + self.H.mT + torch.diag_embed(shift)).info == 0

    @cached_property
    def whitening(self) -> Tensor | None:
        """The inverse of each H's Cholesky factor. None unless all are well away from singular."""
        factor, failed = torch.linalg.cholesky_ex(self.H)
        is_singular = failed.any() or (factor.diagonal(0, 1, 2).square() < EPS**0.5 * self.diagonal).any()
        return None if is_singular else inverse_of(factor)


class Instances:
    """A conic form with the parameters of some items, whose `numbers` in the batch are for messages.

    `start` is the Lagrangian without multipliers. `floor` and `ceiling` are the bounds on single entries of z.
    """

    def __init__(self, form: ConicForm, numbers: Tensor, start: Tensor, *parameters: Tensor) -> None:
        self.form, self.numbers, self.parameters, self._signs = form, numbers, parameters, None
        self.with_graph = torch.is_grad_enabled() and any(each.requires_grad for each in parameters)
        self._coefficients = [own for own, used in zip(parameters, form.coefficients, strict=True) if used]
        is_fixed = form.is_quadratic and not self._coefficients
        self.lower, self.upper = self._kept("bounds", form.has_fixed_rows, lambda: self._bounds(start[:1, :0]))
        z = self.tightened(torch.zeros_like(start) if form.is_quadratic else start)
        y, self.rows = z.new_zeros(len(z), form.count), self.lower.shape[1]
        self.jacobians: Jacobians = self._kept("jacobians", is_fixed, lambda: self._jacobians(z, y))
        self.start = self.evaluate(z, y, self.with_graph and form.is_quadratic)
        self.caps = pad(self.start.weights.detach(), (0, self.rows - form.kinks), value=math.inf)
        self.floor, self.ceiling = self._kept("box", is_fixed and form.has_fixed_rows, self._box)
        if not form.is_quadratic:
            self._enter_domain()

    def tightened(self, z: Tensor) -> Tensor:
        return z if self.form.size == self.form.entries else self._map(self.form.tightened, z)[0].detach()

    def evaluate(self, z: Tensor, y: Tensor | Callable[[Tensor], Tensor], with_graph: bool = False) -> Lagrangian:
        """The Lagrangian by a replay. y may be a function of u. A graph leads to the parameters."""
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            values = self.upper[:, : self.form.kinks].detach().expand(len(z), -1).requires_grad_()
            first, u, poles = self._map(self.form.values, z, values)
            y = y(u.detach()) if callable(y) else y
            gradient, weights = self._gradients(first, u, y, [z, values], with_graph)
            first = first.detach().sum(1, keepdim=True)
            if not self.form.is_quadratic:  # a denominator that has changed its sign has passed a pole
                self._signs = poles.detach().sign() if self._signs is None else self._signs
                is_outside = (poles * self._signs < 0).any(1, keepdim=True) | ~(first + u.sum(1, True)).isfinite()
                gradient = gradient.masked_fill(is_outside, math.nan)
        return Lagrangian(z if with_graph else z.detach(), y, gradient, u if with_graph else u.detach(), first, weights)

    def linearize(self, at: Lagrangian) -> Jacobians:
        self.jacobians = self.jacobians if self.form.is_quadratic else self._jacobians(at.z, at.y)
        return self.jacobians

    def with_graph_at(self, at: Lagrangian) -> Lagrangian:
        """The Lagrangian with a graph to the parameters. The start serves if those only shift a quadratic program."""
        is_same = self.form.is_quadratic and not any(each.requires_grad for each in self._coefficients)
        return self.start if is_same else self.evaluate(at.z, at.y, True)

    def moved(self, at: Lagrangian, z: Tensor, y: Tensor | Callable[[Tensor], Tensor]) -> Lagrangian:
        """`evaluate` without a graph, which for a quadratic program takes only products from a known point."""
        if not self.form.is_quadratic:
            return self.evaluate(z, y)
        H, K, step = self.jacobians.H, self.jacobians.K, z - at.z
        u, change = at.u + vecmat(step, K.mT), vecmat(step, H.mT)
        y = y(u) if callable(y) else y
        return Lagrangian(z, y, at.gradient + change + vecmat(y - at.y, K), u, at.g, at.weights)

    def prox(self, y: Tensor, rho: Tensor, u: Tensor) -> Tensor:
        """The proximal map of the conjugate at y + ρu. Its fixed points y are the subgradients at u."""
        above, below = self.excess(y, rho, u)
        parts = [(above.clamp(min=0) + below.clamp(max=0)).clamp(-self.caps, self.caps)]
        for span, width in self.form.cones:  # the projection on the polar cone
            large, small, unit = _spectrum((y + rho * u)[:, span].unflatten(1, (-1, width)))
            large, small = large.clamp(max=0), small.clamp(max=0)
            parts.append(torch.cat([large + small, (large - small) * unit], -1).flatten(1) / 2)
        return torch.cat(parts, 1) if self.form.cones else parts[0]

    def active_rows(self, y: Tensor, rho: Tensor, u: Tensor, margin: Tensor) -> Tensor:
        """The rows on which `prox` has the derivative 1, or would have after a change of y by the margin."""
        (above, below), near = self.excess(y, rho, u), margin[:, : self.rows]
        excess = above.maximum(below.neg_())
        return ((excess + near > 0) | (self.lower == self.upper)) & (excess - near < self.caps) & (self.caps > 0)

    def is_weightless(self, y: Tensor, margin: Tensor) -> Tensor:
        """The epigraphs whose multipliers are only rounding. They hold nothing, even where x lies on their kink."""
        return self.form.is_lifted & (self.over_groups(y.abs()) < NEAR * margin)

    def active(self, y: Tensor, rho: Tensor, u: Tensor, error: Tensor) -> Callable[[Tensor], Tensor]:
        """The derivative N of `prox`, on the rows of a matrix. What u misses by only its `error` is active too."""
        margin, form = rho * error, self.form
        if form.groups is not None:
            margin = margin.masked_fill(self.is_weightless(y, margin), -math.inf)
        is_active = self.active_rows(y, rho, u, margin)[:, None].to(y)
        maps: list[tuple[slice, Callable[[Tensor], Tensor]]] = [(slice(self.rows), is_active.mul)]
        for span, width in form.cones:
            parts = (each[:, span].unflatten(1, (-1, width)) for each in (y + rho * u, margin))
            maps.append((span, partial(_cone_derivative, *parts)))
        return (lambda V: torch.cat([own(V[..., span]) for span, own in maps], 2)) if form.cones else maps[0][1]

    def offsets(self, at: Lagrangian, u: Tensor) -> Tensor:
        """u less the bounds that are nearer at that point, with the graph of both."""
        nearer = self.upper.where(torch.add(*self.excess(at.y, 1.0, at.u)) > 0, self.lower)
        return u - pad(nearer.nan_to_num(0, 0, 0), (0, self.form.count - self.rows))

    def over_groups(self, values: Tensor) -> Tensor:
        """For each entry of u, the sum over its cone or epigraph."""
        groups = self.form.groups
        return values if groups is None else torch.zeros_like(values).index_add(1, groups, values)[:, groups]

    def excess(self, y: Tensor, rho: Any, u: Tensor) -> tuple[Tensor, Tensor]:
        """y + ρ(u - bound) of the rows, for the upper and the lower bound."""
        if self.form.cones:
            y, rho, u = (each[:, : self.rows] if isinstance(each, Tensor) else each for each in (y, rho, u))
        return y + rho * (u - self.upper.detach()), y + rho * (u - self.lower.detach())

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
            self.start = self.evaluate(self.tightened(start.z.clamp(self.floor + gap, self.ceiling - gap)), start.y)
            self.linearize(self.start)

    def _bounds(self, like: Tensor) -> list[Tensor]:
        parameters = [each[:1] for each in self.parameters] if self.form.has_fixed_rows else None
        return self._map(self.form.bounds, like, parameters=parameters)

    def _jacobians(self, z: Tensor, y: Tensor) -> Jacobians:
        """H and K by one copy of each item for each entry of z, and one item for all that share them."""
        form, parameters = self.form, [each.detach() for each in self.parameters]
        if form.is_quadratic and all(len(each) == 1 for each in self._coefficients):
            z, y, parameters = z[:1], y[:1], [each[:1] for each in parameters]
        with torch.enable_grad():
            z, y = (each.detach()[:, None].expand(-1, form.size, -1).requires_grad_() for each in (z, y))
            copies = torch.vmap(form.values, (0, None, *[None] * len(parameters)))
            first, u, _ = self._map(copies, z, z.new_zeros(1, form.kinks), parameters=parameters)
            trace = self._gradients(first, u, y, [z], True)[0].diagonal(0, 1, 2).sum() + y[..., :0].sum()
            H, K = torch.autograd.grad(trace, [z, y], materialize_grads=True)
        return Jacobians(H, K.mT.contiguous())

    @torch.no_grad()
    def _box(self) -> tuple[Tensor, Tensor]:
        first = slice(1 if self.form.has_fixed_rows and len(self.jacobians.K) == 1 else None)
        z, hard, K = self.start.z[first], slice(self.form.kinks, self.rows), self.jacobians.K[first]
        floor = torch.full_like(z, -math.inf)
        K, offset = K[:, hard], (self.start.u[first] - vecmat(z, K.mT))[:, hard]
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

    def _map(self, function: Callable[..., Any], *tensors: Tensor, parameters: Sequence[Tensor] | None = None) -> Any:
        return over_items(function, (*tensors, *(self.parameters if parameters is None else parameters)))


def inverse_of(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]).to(factor), upper=False).contiguous()


def _spectrum(vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(h, v) has the eigenvalues h ± ‖v‖ in the second-order cone. Also gives v's direction."""
    height, length = vectors[..., :1], lengths(vectors[..., 1:])[..., None]
    return height + length, height - length, vectors[..., 1:] / length.clamp(min=TINY)


def _cone_derivative(points: Tensor, margin: Tensor, V: Tensor) -> Tensor:
    """The derivative of the projection on the polar cone at these points, applied to the rows of V."""
    large, small, unit = _spectrum(points[:, None])
    V, margin = V.unflatten(2, points.shape[1:]), margin[:, None, :, :1]
    height, radial = V[..., :1], (unit * V[..., 1:]).sum(3, keepdim=True)
    along, across = (height + radial) * (large < margin) / 2, (height - radial) * (small < margin) / 2
    shrink = (small.clamp(max=0) / (small - large)).where(large > margin, 1.0) * (small < margin)
    rest = shrink.nan_to_num(0) * (V[..., 1:] - radial * unit) + (along - across) * unit
    return torch.cat([along + across, rest], 3).flatten(2)
