"""Families of linear constraints that are never stored."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.inputs.tensors import flat_host
from torchfp.operators.base import Sweep, SweptOperator, worst
from torchfp.operators.cuts import Cuts, largest
from torchfp.operators.rows import Slabs

_SWEPT_MEMBERS = 10_000


class Family(SweptOperator):
    """Linear constraints that find their own violated members. A subclass defines `find`.

    If it gives keys and also defines `members`, warm starts reuse its constraints.
    """

    def find(self, x: Tensor, limit: int) -> Cuts | None:
        """Members that x violates, as `Cuts.halfspaces(A, b, keys)`, or None if there are none.

        Args:
            x: The point. The member that is farthest from it must be returned. Members that it satisfies may be too.
            limit: About how many to return at most.
        """
        raise NotImplementedError(f"{type(self).__name__} must define find(x, limit)")

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        found = self._found(x, limit)
        chosen = largest(found.distances(flat_host(x)), limit, threshold)
        return found if len(chosen) == len(found) else found[chosen]

    def violation(self, x: Tensor) -> float:
        return worst(self._found(x, 1).distances(flat_host(x)))

    def sweep(self, x: Tensor) -> Sweep:
        """Project in turn on the members that x violates. They come as rows on the host, and are swept there."""
        found = self.cuts(x, _SWEPT_MEMBERS)
        point, squared_steps = Slabs(found.A, found.lower, found.upper).sweep(x.cpu())
        return Sweep(point.to(x), squared_steps)

    def _found(self, x: Tensor, limit: int) -> Cuts:
        with torch.no_grad():
            found = self.find(x.detach(), limit)
        if found is None:
            return Cuts.none(x.numel())
        name = f"{type(self).__name__}.find"
        if not isinstance(found, Cuts):
            raise TypeError(f"{name} must return Cuts.halfspaces(A, b) or None, but returned {type(found).__name__}")
        if found.A.shape[1] != x.numel():
            raise ValueError(f"{name} returned rows of {found.A.shape[1]} entries, but x has {x.numel()}")
        return found
