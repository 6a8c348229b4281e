"""Operators on the whole x for a set, or a family of constraints, that restricts only a part of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from scipy.sparse.linalg import lsqr
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, flat_host, norm
from torchfp.operators.base import Operator, worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.each import EachSet
from torchfp.operators.family import Family
from torchfp.operators.sets import Box, ConvexSet, Derivative
from torchfp.operators.views import View
from torchfp.trace import autodiff
from torchfp.utils.devices import moved, widened

_REORDERED_MEMBERS = 1000  # an affine map changes which member is farthest, so that many are compared
_PROBES, _EXACT_MEMBERS = 16, 16  # so many probes rarely miss a norm by a factor of 3
_NORMAL_STEPS, _NORMAL_ACCURACY = 2000, 1e-9  # of the search for a normal in the part's own space


class IndexedSet(ConvexSet):
    """`x.flatten()[index]` lies in the set `op`. No position occurs twice."""

    index: Tensor

    def __init__(self, index: Tensor, op: ConvexSet) -> None:
        super().__init__()
        self.op = op
        self.register_buffer("index", index, persistent=False)

    def project(self, x: Tensor) -> Tensor:
        return with_entries(x, self.index, self.op(x.flatten()[self.index]))

    def violation(self, x: Tensor) -> float:
        return self.op.violation(as_tensor(x, "x").flatten()[self.index])

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        (point, derivative) = self.op.linearize(x.flatten()[self.index])
        flat = self.index.flatten()
        return with_entries(x, self.index, point), lambda d: d.index_copy(1, flat, derivative(d[:, flat]).to(d))


class MappedSet(Operator):
    """`part(x)`, which is Kx + offset, lies in `op`'s set.

    With the residual r = part(x) - P(part(x)), it is the cutter x - ‖r‖²/‖Kᵀr‖² · Kᵀr, which needs only products.
    """

    def __init__(self, part: View, op: Operator) -> None:
        super().__init__()
        self.part, self.op = part, op

    def matrix(self) -> tuple[Any, ndarray, tuple[int, ...]]:
        """K as a CSR array, the flat offset, and the shape of the part."""
        return self.part.matrix, flat_host(self.part.offset), self.part.shape

    def forward(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        return x - self._step(x)

    def violation(self, x: Tensor) -> float:
        x = as_tensor(x, "x").detach()
        with torch.no_grad():
            y, length = self.part(x), norm(self._step(x))
            rounding = autodiff.ERROR_GROWTH * torch.finfo(y.dtype).eps
            if length == 0:  # x is inside, or the map misses the set
                return 0.0 if self.op.violation(y) <= rounding * norm(y) else math.inf
            return max(length, self._farthest_member(y, rounding)) if math.isfinite(length) else length

    def normal_of_part(self, x: Tensor, normal: Tensor) -> Tensor:
        """The normal λ of the set at part(x) with Kᵀλ = normal.

        It is the multiplier of the projection of x + normal, found by accelerated steps on that problem's dual.
        """
        K, target, y = self.part.matrix, flat_host(normal), self.part(x)
        if not target.any():
            return torch.zeros_like(y)
        # At unit length the normal is neither lost in the rounding error of y nor dwarfs y.
        scale = float(np.linalg.norm(target)) / max(1.0, norm(x))
        target = target / scale
        step = 1 / (abs(K).sum(axis=0).max() * abs(K).sum(axis=1).max())
        found = ahead = lsqr(K.T, target, atol=0.0, btol=0.0, conlim=0.0)[0]
        accuracy, since_restart = max(_NORMAL_ACCURACY, torch.finfo(y.dtype).eps), 0
        for _ in range(_NORMAL_STEPS):
            outside = y + torch.from_numpy(ahead / step + K @ (target - K.T @ ahead)).reshape(y.shape).to(y)
            last, found = found, step * flat_host(outside - self.op(outside))
            if np.linalg.norm(found - ahead) <= accuracy * np.linalg.norm(found):
                break
            since_restart = 0 if (ahead - found) @ (found - last) > 0 else since_restart + 1
            ahead = found + since_restart / (since_restart + 3) * (found - last)
        return torch.from_numpy(scale * found).reshape(y.shape).to(y)

    def _farthest_member(self, y: Tensor, rounding: float) -> float:
        """The largest distance in x to any one member of `op`, since a steep member keeps the joint step short.

        Products with random vectors estimate ‖Kᵀn‖ for all normals n. The members that seem farthest get the exact
        norm.
        """
        if isinstance(self.op, ConvexSet):
            return self._farthest_vector(y, rounding)
        cuts = next(self.op.leaves()).cuts(y, max(y.numel(), getattr(self.op, "count", _REORDERED_MEMBERS)))
        normals, depths = sp.csr_array(cuts.A), cuts.distances(flat_host(y)) * cuts.norms()
        real = np.flatnonzero(depths > rounding * (abs(normals) @ np.abs(flat_host(y))))
        if len(real) > _EXACT_MEMBERS:
            slopes = np.linalg.norm(normals[real] @ np.transpose(list(map(flat_host, self._probed()))), axis=1)
            real = real[largest(-slopes / depths[real], _EXACT_MEMBERS, -math.inf)]
        slopes = self.part.pulled_back(moved(torch.from_numpy(normals[real].toarray()), y.device)).norm(dim=1)
        return worst((torch.from_numpy(depths[real]) / slopes.cpu()).tolist())

    def _farthest_vector(self, y: Tensor, rounding: float) -> float:
        """`_farthest_member` for a product of sets, on the device. 0 for any other set, whose one normal
        is the step's.
        """
        if not (type(self.op) is Box or (isinstance(self.op, EachSet) and self.op.dim == -1)):
            return 0.0
        shape = -1, 1 if type(self.op) is Box else y.shape[-1]
        normals = widened(y - self.op(y)).reshape(shape)
        depths = normals.square().sum(1)
        real = (depths > rounding * (normals * y.reshape(shape)).abs().sum(1)).nonzero()[:, 0]
        if len(real) > _EXACT_MEMBERS:
            slopes = torch.stack([(normals * image.reshape(shape))[real].sum(1) for image in self._probed()]).norm(
                dim=0
            )
            real = real[(depths[real] / slopes).topk(_EXACT_MEMBERS).indices]
        is_own = real[:, None] == torch.arange(len(depths), device=y.device)
        slopes = self.part.pulled_back((is_own[:, :, None] * normals).flatten(1)).norm(dim=1)
        return (depths[real] / slopes).max().item() if len(real) else 0.0

    def _probed(self) -> Iterator[Tensor]:
        like, offset = self.part.like, self.part.offset.detach()
        scale = offset.abs().max().clamp(min=1.0)  # or the offset would round the products away
        for probe in np.random.default_rng(0).standard_normal((_PROBES, like.numel())):
            yield self.part(scale * moved(torch.from_numpy(probe), like.device)).flatten() - offset

    def _step(self, x: Tensor) -> Tensor:
        with autodiff.recording(x) as leaf:
            traced = self.part(leaf)
        y = self.part(x) if torch.is_grad_enabled() else traced.detach()
        residual = y - (self.op(y) if isinstance(self.op, ConvexSet) else self.op.extrapolate(y).point)
        peak = residual.detach().abs().max()
        unit = residual / peak if peak else residual  # squares would overflow or vanish
        with torch.inference_mode(False), torch.enable_grad():
            slope = autodiff.vjp(traced, leaf, unit.to(traced).clone(), create_graph=unit.requires_grad)
        if not slope.any():
            return slope
        return (peak * (unit.norm() / slope.norm()) ** 2 * slope).to(x.dtype)


class MappedCuts(Family):
    """An operator that finds its own cuts, applied to an affine part of x."""

    def __init__(self, part: View, op: Operator) -> None:
        super().__init__()
        self.part, self.op = part, op

    def find(self, x: Tensor, limit: int) -> Cuts:
        asked = limit if self.part.index is not None else max(limit, _REORDERED_MEMBERS)
        return self._over_x(self.op.cuts(self.part(x), asked))

    def violation(self, x: Tensor) -> float:
        return super().violation(x) if self.part.index is None else self.op.violation(self.part(x))

    def _over_x(self, cuts: Cuts) -> Cuts:
        shift = cuts.A @ flat_host(self.part.offset)
        return Cuts(sp.csr_array(cuts.A) @ self.part.matrix, cuts.lower - shift, cuts.upper - shift, cuts.keys)


class MappedMembers(MappedCuts):
    """A `MappedCuts` whose cuts have keys."""

    def members(self, keys: ndarray) -> Cuts | None:
        cuts = self.op.members(keys)
        return None if cuts is None else self._over_x(cuts)


WRAPPING = (EachSet, IndexedSet, MappedSet, MappedCuts)  # they take float64 wherever their `op` does


def with_entries(x: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """A copy of x with those flat positions replaced."""
    dtype = torch.promote_types(x.dtype, values.dtype)
    return x.reshape(-1).to(dtype).index_copy(0, index.flatten(), values.reshape(-1).to(dtype)).reshape(x.shape)
