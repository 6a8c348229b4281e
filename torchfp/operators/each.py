"""One operator on every vector of a tensor at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, to_host
from torchfp.operators.base import Operator, Sweep, SweptOperator, worst
from torchfp.operators.cones import SecondOrderCone
from torchfp.operators.custom import LocalSublevel, Sublevel
from torchfp.operators.cuts import Cuts
from torchfp.operators.rows import HalfSpaces, Hyperplanes, RowBlock, Slabs
from torchfp.operators.sets import Ball, ConvexSet, Derivative, L1Ball, Simplex, project_on_simplices
from torchfp.operators.views import for_each
from torchfp.utils.devices import widened

Linearized = tuple[Tensor, Derivative]  # of vectors along the last dimension; directions have one more in front


class EachSet(ConvexSet):
    """Every vector along `dim` lies in the set. Its center, radius or total may differ from vector to vector."""

    def __init__(self, op: ConvexSet, dim: int = -1) -> None:
        super().__init__()
        self.op, self.dim = op, dim
        self._closed_form = _CLOSED_FORMS.get(type(op))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        counts = list(shape)
        length = counts.pop(self.dim)
        if self._closed_form is None:
            self.op.check_shape((length,))
        for name in ("center", "radius", "total") if self._closed_form else ():
            if (data := getattr(self.op, name, None)) is not None:
                require_fit(
                    data, (*counts, length) if name == "center" else tuple(counts), f"{type(self.op).__name__}'s {name}"
                )

    def project(self, x: Tensor) -> Tensor:
        vectors = x.movedim(self.dim, -1)
        if self._closed_form is None:
            return for_each(self.op, x.ndim - 1)(vectors).movedim(-1, self.dim)
        return self._closed_form(self.op, vectors)[0].movedim(-1, self.dim)

    def violation(self, x: Tensor) -> float:
        x = as_tensor(x, "x")
        return (self(x) - x).norm(dim=self.dim).max().item()

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        if type(self.op).linearize is ConvexSet.linearize:  # differences of all vectors at once
            return super().linearize(x)
        point, derivative = (self._closed_form or _one_by_one)(self.op, x.movedim(self.dim, -1))
        axis = self.dim % x.ndim + 1

        def along(directions: Tensor) -> Tensor:
            changes = derivative(directions.reshape(len(directions), *x.shape).movedim(axis, -1))
            return changes.movedim(-1, axis).reshape(directions.shape)

        return point.movedim(-1, self.dim), along

    def reach(self, shape: tuple[int, ...]) -> float:
        op, length = self.op, shape[self.dim]
        if type(op) is Ball:
            longest = op.center.abs().max().item() * math.sqrt(length) + op.radius.max().item()
        elif type(op) is Simplex or type(op) is L1Ball:
            longest = (op.total if type(op) is Simplex else op.radius).max().item()  # type: ignore[operator]
        else:
            longest = op.reach((length,))
        return longest * math.sqrt(math.prod(shape) / length)


class EachSublevel(Operator):
    """A subgradient projection for each of the vectors that the leading `dims` dimensions count."""

    def __init__(self, op: Sublevel, dims: int) -> None:
        super().__init__()
        self.all, self.dims = Sublevel(for_each(op.c, dims)), dims

    def forward(self, x: Tensor) -> Tensor:
        local, excess = self._excess(x)
        # Squares overflow long before c does, so the largest entries are divided out first.
        most = excess.amax(dim=1, keepdim=True)
        weights = excess / _nonzero(most)
        slopes = local.rmatvec(weights.flatten()).reshape(len(excess), -1)
        steepest = _nonzero(slopes.abs().amax(dim=1, keepdim=True))
        directions = slopes / steepest
        shares = (_lengths(weights) / _nonzero(_lengths(directions))) ** 2
        return x - (most / steepest * shares * directions).reshape(x.shape)

    def violation(self, x: Tensor) -> float:
        local, excess = self._excess(x)
        distances = []
        for entry in excess.any(dim=0).nonzero()[:, 0].tolist():  # the vectors' gradients do not overlap
            weights = torch.zeros_like(excess)
            weights[:, entry] = own = excess[:, entry] != 0
            slopes = widened(local.rmatvec(weights.flatten()).reshape(len(excess), -1)[own]).norm(dim=1)
            distances.append((excess[own, entry] / slopes).where(slopes.isfinite(), math.inf).max().item())
        return worst(distances)

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        return self.all.cuts(x, limit, threshold)

    def _excess(self, x: Tensor) -> tuple[LocalSublevel, Tensor]:
        local = LocalSublevel(self.all, x)
        return local, local.values.clamp(min=0).reshape(math.prod(x.shape[: self.dims]), -1)


class EachInTurn(SweptOperator):
    """Applies an operator that can take only one vector at a time to each of those that `dims` dimensions count."""

    def __init__(self, op: Operator, dims: int) -> None:
        super().__init__()
        self.op, self.dims = op, dims

    def sweep(self, x: Tensor) -> Sweep:
        points, squared_steps = zip(*map(self.op.sweep, self._vectors(x)), strict=True)
        return Sweep(torch.stack(points).reshape(x.shape), sum(squared_steps))

    def violation(self, x: Tensor) -> float:
        return worst(map(self.op.violation, self._vectors(x)))

    def _vectors(self, x: Tensor) -> Tensor:
        return x.reshape(-1, *x.shape[self.dims :])


def rows_of_each(block: RowBlock, counts: tuple[int, ...]) -> RowBlock:
    """A row block applied to each vector, as one block-diagonal one. Matrix and bounds may differ from vector to
    vector.
    """
    name, count, A = type(block).__name__, math.prod(counts), matrix_of(block)
    lower, upper = (
        require_fit(bound, (*counts, block.count), f"bound of {name}").flatten() for bound in block.bounds()
    )
    if not isinstance(A, Tensor):
        stacked: Any = sp.kron(sp.eye_array(count, dtype=A.dtype), A, format="csr")
    else:
        blocks = require_fit(A, (*counts, *A.shape[-2:]), f"matrix of {name}").reshape(count, *A.shape[-2:])
        if blocks.requires_grad or block.count == 0:
            stacked = torch.block_diag(*blocks)
        else:
            shape = (count * block.count, count * block.shape[0])
            stacked = sp.bsr_array(
                (to_host(blocks.contiguous()), np.arange(count), np.arange(count + 1)), shape
            ).tocsr()
            stacked.eliminate_zeros()
    rows = Hyperplanes(stacked, upper) if type(block) is Hyperplanes else Slabs(stacked, lower, upper)
    return rows.on_device(block.entries.device)


def matrix_of(block: RowBlock) -> Any:
    """A block's matrix: a dense tensor, which keeps its graph and any batch dimension, or a CSR array on the host."""
    if type(block) not in (HalfSpaces, Hyperplanes, Slabs):  # their rows have more than what they store
        return sp.csr_array(block.members(np.arange(block.count)).A).astype(to_host(block.entries).dtype)
    if block.is_sparse and not (block.entries.requires_grad and torch.is_grad_enabled()):
        return to_host(block.A.detach())
    return block.A.to_dense() if torch.is_grad_enabled() else block.A.detach()


def require_fit(data: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    try:
        return (data.reshape(()) if data.numel() == 1 else data).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"the {name} has shape {tuple(data.shape)}, but inside this Each it must broadcast to {shape}"
        ) from None


def _ball(ball: Ball, x: Tensor) -> Linearized:
    center, radius = ball.center.to(x), _by_vector(ball.radius, x)
    offset = x - center
    length = _lengths(offset)
    is_inside = length <= radius
    length = length.where(~is_inside, 1.0)
    shrink = radius.where(~is_inside, radius.detach().sign()) / length
    unit = offset / length * ~is_inside
    return x.where(is_inside, center + shrink * offset), lambda d: shrink * (d - _dot(d, unit) * unit)


def _second_order_cone(cone: SecondOrderCone, x: Tensor) -> Linearized:
    height, rest = x[..., :1], x[..., 1:]
    length = _lengths(rest)
    is_inside, is_simple = length <= height, length <= height.abs()
    length = length.where(~is_simple, 1.0)
    middle, unit = (height + length) / 2, rest / length

    def derivative(d: Tensor) -> Tensor:
        radial, shrink = _dot(d[..., 1:], unit), middle / length
        rise = (d[..., :1] + radial) / 2
        across = shrink * d[..., 1:] + (rise - shrink * radial) * unit
        return (d * (height > 0)).where(is_simple, torch.cat([rise, across], dim=-1))

    return (x * is_inside).where(is_simple, torch.cat([middle, middle * unit], dim=-1)), derivative


def _simplex(simplex: Simplex, x: Tensor) -> Linearized:
    point = project_on_simplices(x, _by_vector(simplex.total, x))
    return point, lambda d: _along_faces(point, d)


def _l1_ball(ball: L1Ball, x: Tensor) -> Linearized:
    radius, size = _by_vector(ball.radius, x), x.abs().sum(dim=-1, keepdim=True)
    point = x.where(size <= radius, x.sign() * project_on_simplices(x.abs(), radius.minimum(size.detach())))
    return point, lambda d: d.where(size < radius, _along_faces(point, d))


def _one_by_one(op: ConvexSet, x: Tensor) -> Linearized:
    points, derivatives = zip(*map(op.linearize, x.reshape(-1, x.shape[-1])), strict=True)

    def derivative(d: Tensor) -> Tensor:
        pairs = zip(derivatives, d.reshape(len(d), len(points), -1).unbind(1), strict=True)
        return torch.stack([own(directions) for own, directions in pairs], dim=1).reshape(d.shape)

    return torch.stack(points).reshape(x.shape), derivative


_CLOSED_FORMS: dict[type, Callable[[Any, Tensor], Linearized]] = {
    Ball: _ball,
    SecondOrderCone: _second_order_cone,
    Simplex: _simplex,
    L1Ball: _l1_ball,
}


def _along_faces(points: Tensor, d: Tensor) -> Tensor:
    """The part of each direction that keeps its point's zeros and 1-norm."""
    signs = points.sign()
    return d * signs.abs() - _dot(d, signs) / _nonzero(_dot(signs, signs)) * signs


def _by_vector(numbers: Tensor, x: Tensor) -> Tensor:
    return (numbers.reshape(()) if numbers.numel() == 1 else numbers).to(x)[..., None]


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(dim=-1, keepdim=True)


def _lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _nonzero(divisors: Tensor) -> Tensor:
    return divisors.where(divisors != 0, 1.0)
