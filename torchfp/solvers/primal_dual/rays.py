"""What grows without bound: x where there is no optimum, and the multipliers where the constraints do not meet."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.distributed.leading import lead
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.active import DualEstimate
from torchfp.evidence.certificate import Certificate, CertificateCheck
from torchfp.evidence.recession import ALONG, Growth
from torchfp.evidence.split import Split
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import admissible
from torchfp.operators import RowBlock
from torchfp.solvers.active_cuts.constraints.infeasibility import certificate_of_bounds, find_certificate
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.base import Request, Verdict
from torchfp.solvers.primal_dual.face import face_of
from torchfp.splitting.terms import norm_inf_of
from torchfp.structure.reading import Structure

_ENDLESS = 1e16  # times the start: there a step of its size is lost in rounding
_GROWTH = 1e3  # of the multipliers while the violation stays; what is left of the objective in them is then small


class Rays:
    """Watches a run for a primal ray, and for a dual ray that gives a Farkas certificate."""

    def __init__(self, split: Split, request: Request, x: Tensor) -> None:
        self.split, self.request, region = split, request, split.composite.region
        self.size, self.overlap = split.composite.numbers([norm_inf_of(x), (region.floor - region.ceiling).max()])
        self._start, self.growth = x, Growth(lambda: split, x, self.size, request.tol)
        self.certificate: Certificate | None = None
        self._violation, self._multiplier = math.inf, 0.0

    def is_far(self, size: float) -> bool:
        return size > _ENDLESS * max(self.size, 1.0)

    def has_gained(self, x: Tensor, size: float, violation: float) -> bool:
        """Whether x is feasible for its size and no worse than the start. Otherwise it grew by too long steps."""
        composite = self.split.composite
        before, after = composite.numbers([composite.value(z, composite.images(z)) for z in (self._start, x)])
        return not (after > before) and violation <= ALONG * size

    def of_bounds(self) -> Verdict | None:
        """The verdict `infeasible` if a lower bound exceeds an upper one, or None."""
        if not self.overlap > 0:
            return None
        return self._verdict(self._centrally(lambda: certificate_of_bounds(self._constraints)))

    def certificate_check(self, x: Tensor, y: Tensor, violation: float, is_last_try: bool) -> Verdict | None:
        """The verdict `infeasible` if y gives a certificate, or None.

        y is copied to the host and cleaned only once it has grown while the violation stayed, or on the last try.
        """
        composite = self.split.composite
        duals = [own * term.is_constraint for term, own in zip(composite.terms, composite.split(y), strict=True)]
        size = max(composite.numbers([], [[norm_inf_of(own) for own in duals]], max), default=0.0)
        if violation < self._violation / 2 or not self._multiplier:
            self._violation, self._multiplier = violation, size
        if violation <= self.request.tol or not (size > _GROWTH * self._multiplier or (is_last_try and size)):
            return None
        self._multiplier, duals = size, [own / size for own in duals]
        dual_term = sum((term.K.rmatvec(own) for term, own in zip(composite.terms, duals, strict=True)), 0 * x)
        entries, of_shards = composite.multipliers(x, torch.cat(duals), dual_term), self._of_shards(duals)
        return self._verdict(self._centrally(lambda: self._find_certificate(x, entries, of_shards)))

    def _verdict(self, found: CertificateCheck | None) -> Verdict | None:
        found = found and (self.split.reformulation.certificate_check(found) if self.split.reformulation else found)
        if found is None or not found.is_infeasible:
            return None
        self.certificate = found.certificate
        return Verdict.of(found)

    @cached_property
    def _constraints(self) -> Constraints:
        split = self.split
        structure = split.reformulation.structure if split.reformulation else Structure(split.problem, split.like)
        return Constraints(structure, flat_host(split.like), self.request)

    def _centrally(self, work: Callable[[], CertificateCheck | None]) -> CertificateCheck | None:
        shards = shards_of(self.split.problem.operator)
        return lead(shards[0].team, shards, self.split.space.device, work) if shards else work()

    def _of_shards(self, duals: list[Tensor]) -> list[DualEstimate]:
        """The multipliers of each Sharded, gathered on rank 0 under their global keys."""
        dual_estimates, shards = [], shards_of(self.split.problem.operator)
        counts = [sum(block.count for block in shard.local.leaves() if isinstance(block, RowBlock)) for shard in shards]
        for shard, own in zip(shards, duals[-1].split(counts) if shards else (), strict=True):
            y = np.concatenate(shard.team.gather(flat_host(own)) or [np.zeros(0)])
            dual_estimates.append(DualEstimate(y[y != 0], np.flatnonzero(y)))
        return dual_estimates

    def _find_certificate(
        self, x: Tensor, entries: list[Any], of_shards: list[DualEstimate]
    ) -> CertificateCheck | None:
        with np.errstate(all="ignore"):
            constraints = self._constraints
            rows, ray = face_of(constraints, x, entries, of_shards)
            left = -(ray.y @ rows.A + sum(ray.normals))  # in a ray a bound may have a multiplier wherever x lies
            bound_y = admissible(left, constraints.floor, constraints.ceiling)
            return find_certificate(constraints, rows, replace(ray, bound_y=bound_y))
