"""Checking Farkas certificates of infeasibility, and rays of unboundedness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfp.evidence.convexity import is_saturated, lies_above_a_chord, not_convex
from torchfp.evidence.counterexamples import is_member, probes
from torchfp.evidence.feasibility import linear_leaves, violated_rows, violation_of
from torchfp.evidence.tolerances import ROOM, ROUNDING, norm_inf
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, excess
from torchfp.structure.reading import SHORTEST_LENGTH, Structure
from torchfp.structure.space import runs_user_code

_COLUMN_ROUNDING = 1e-9  # of one column's terms: rows that meet far away at a thin angle leave more than this
_CURVED_ROUNDING = 1e-6  # the same for the normal of a curved set, whose direction is less accurate
_EXCLUDED_RADIUS = 1e10  # times the data's size: a sum that does not cancel exactly must exclude such a ball


@dataclass(frozen=True)
class Certificate:
    """A Farkas certificate of infeasibility: half-spaces `A @ x.flatten() <= b`, each implied by one constraint.

    The `weights` are positive, `weights @ A` is zero to rounding, and `weights @ b` is negative. `sources` gives each
    half-space's position in the constraints. All are on the CPU, the first three in float64; A may be sparse.
    """

    A: Tensor
    b: Tensor
    weights: Tensor
    sources: Tensor


class CertificateCheck(NamedTuple):
    """The verifier's findings on a certificate. An `objection` is a reason to distrust it."""

    certificate: Certificate
    depth: float  # every point violates one of its half-spaces by at least this
    is_deep: bool  # whether that is more than rounding and the tolerance explain
    objection: str

    @property
    def is_infeasible(self) -> bool:
        return self.is_deep and not self.objection

    @property
    def message(self) -> str:
        return self.objection or (
            f"Constraints {self.certificate.sources.unique().tolist()} do not meet: "
            f"a certificate shows that every point violates one of them by at least {self.depth:.3g}."
            + ("" if self.is_deep else " That may be rounding, so widen them a little.")
        )


def is_unbalanced(left: Tensor, sizes: Tensor) -> Tensor:
    """A mask of the columns of `left = weights @ A` that do not cancel to rounding, for `sizes = weights @ |A|`."""
    return left.abs() > (_COLUMN_ROUNDING * sizes).clamp(max=ROOM * ROUNDING * sizes.norm())


def check_certificate(
    structure: Structure, certificate: Certificate, leaves: Sequence[int], tol: float, seen: Sequence[Tensor]
) -> CertificateCheck | None:
    """Check a certificate; None unless its half-spaces add up to a contradiction.

    `leaves` are the sources of the half-spaces. `seen` are points of the run, from the newest to the start.
    """
    A, b, weights = certificate.A, certificate.b, certificate.weights
    left, sizes, depth = weights @ A, weights @ A.abs(), -(weights @ b).item() / weights.sum().item()
    if not (depth > 0 and (weights > 0).all()):
        return None
    if is_unbalanced(left, sizes).any():
        curved = [source for source in leaves if not structure.is_polyhedral(source)]
        shared = ROOM * ROUNDING * sizes.norm() * any(source not in structure.sublevels for source in curved)
        nearly_cancels = (left.abs() <= (_CURVED_ROUNDING * sizes).clamp(min=shared)).all()
        excludes_much = depth > _EXCLUDED_RADIUS * left.norm() * max(1.0, norm_inf(b), norm_inf(seen[0]))
        if not (curved and nearly_cancels and excludes_much):
            return None
    scale = (weights @ b.abs()).item()
    rounding = ROOM * max(ROOM * ROUNDING, structure.space.data_eps / 2) * scale
    # Constraints that miss each other by much less than tol have a point within tol of all.
    is_deep = depth > max(rounding, tol / ROOM * min(1.0, max(scale, SHORTEST_LENGTH)))
    objection = _objection(structure, leaves, depth, seen) if is_deep else ""
    return CertificateCheck(certificate, depth, is_deep, objection)


def is_ray(structure: Structure, x: Tensor, direction: Tensor, tol: float) -> bool:
    """Whether `direction` is a recession direction at x, to `tol` in the angle, along which f still falls far out."""
    step = direction * (max(norm_inf(x), 1.0) / norm_inf(direction))
    # A large coefficient makes a row's angle small however fast it is violated, so rows also go by their own terms.
    cleaned = step * (step.abs() > tol * norm_inf(step))
    for leaf in linear_leaves(structure):
        rows, d = violated_rows(leaf, structure.space, x + cleaned / EPS), flat_host(cleaned)
        limits = (np.where(np.isfinite(limit), 0, limit) for limit in (rows.lower, rows.upper))
        if (np.abs(excess(rows.A @ d, *limits)) > tol * (abs(rows.A) @ np.abs(d))).any():
            return False
    far = structure.bounds.clip(x + step / EPS)
    if not violation_of(structure, far, 0.0) + norm_inf(far - x - step / EPS) <= tol / ROOM * norm_inf(step) / EPS:
        return False
    return structure.field.is_affine or not (structure.field(structure.bounds.clip(x + step / tol)) @ step).item() > 0


def _objection(structure: Structure, leaves: Sequence[int], depth: float, seen: Sequence[Tensor]) -> str:
    """Why the half-spaces may not contain their constraint, or "": only a user's function can fail to be convex."""
    unknown = [source for source in leaves if runs_user_code(structure.leaves[source])]
    if not unknown:
        return ""
    points = [*reversed(seen), *probes(structure.bounds, seen[-1])]
    for source in unknown:
        if source in structure.sublevels and lies_above_a_chord(structure.sublevels[source], points):
            return not_convex(structure, source)
        if source in structure.sublevels and is_saturated(structure.sublevels[source], points):
            return (
                f"{structure.titles[source]} is flat at every point seen, as a probability is in its tail, "
                "so its tangents prove nothing. Start nearer to its set, or state it through a convex function."
            )
    for z in points:
        is_inside = all(is_member(structure, source, z, seen[-1]) for source in unknown)
        if is_inside and violation_of(structure, z, depth / 2) <= depth / 2:
            return not_convex(structure, unknown[0])
    return ""
