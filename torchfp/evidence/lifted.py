"""Evidence, multipliers and certificates of a lifted problem, carried back and checked on the user's functions.

A lifted problem has the variables z = (x, t), where t are the epigraph variables of the kinks.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.canon.lifting import Lift
from torchfp.canon.mapped import in_own_unit, is_mapped_set
from torchfp.canon.readings import OBJECTIVE
from torchfp.evidence.certificate import Certificate, CertificateCheck
from torchfp.evidence.counterexamples import is_proved_convex, probes
from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.findings import Evidence
from torchfp.evidence.multipliers import MemberMultipliers, by_constraint
from torchfp.evidence.tolerances import NEAR, ROUNDING, Tolerances, norm_inf, soft_threshold
from torchfp.inputs.tensors import as_matrix, flat_host, to_host
from torchfp.linalg.arrays import TINY, stack
from torchfp.operators import RowBlock, Simplex
from torchfp.operators.parts import IndexedSet
from torchfp.structure.reading import Structure

MISREAD = "The function is not what it was read as, so its kinks cannot be proved optimal."
LOCAL = "The constraints do not meet as they were read, but one has a mask or a branch and may differ elsewhere."
COARSE = "The function is much flatter here than where it was read."


def unlifted_evidence(lift: Lift, lifted: Structure, z: Tensor, found: Evidence) -> Evidence:
    """The evidence for the x at the head of z, given the evidence `found` for z."""
    space, x, tol = lift.space, z[: lift.size], found.tol
    returned = space.flat(space.shaped(x))
    tolerances = Tolerances(x, tol, space.data_eps)
    moved = norm_inf(soft_threshold(returned - x, tolerances.x_rounding)) / tolerances.unit
    violation = violation_of(lift.structure, returned, tol, lift.affine)
    violation = max(violation, found.violation) if lift.affine else violation
    is_relative = found.residuals is not None and found.residuals.primal > found.violation
    primal = max(violation, found.residuals.primal) if found.residuals and is_relative else violation
    residuals = found.residuals and found.residuals._replace(primal=primal)
    unlifted = replace(found, violation=violation, optimality=max(found.optimality, moved), residuals=residuals)
    if found.multipliers is not None:
        unlifted = replace(unlifted, multipliers=_unlifted_multipliers(lift, found.multipliers))
    if not found.is_solved:  # x may be feasible while z is not
        return replace(
            unlifted,
            optimality=max(unlifted.optimality, found.violation),
            estimate=max(found.estimate, found.violation),
        )
    # The traced kinks must hold around x too, or their slopes are not the function's.
    move = (tolerances.tolerance + tolerances.x_rounding) / NEAR * lift.structure.bounds.pattern()
    around = [lift.structure.bounds.short_of(x, own) for own in (move, -move)]
    holds = all(reading.has_same_kinks(point) for reading in lift.readings.values() for point in around)
    if not (holds and lift.holds_around(z, move)):
        return replace(unlifted, objection=MISREAD)
    if any(reading.has_coarse_units(lift.structure.bounds.beside(x)) for reading in lift.readings.values()):
        return replace(unlifted, objection=COARSE)
    if OBJECTIVE not in lift.readings or residuals is None:
        return unlifted
    # What the objective loses with the atoms' true values is a part of the gap.
    loss = (lifted.field.level(z, lift.point(x)) or 0.0) - (lifted.field.level(z, z) or 0.0)
    gap = max(residuals.gap, loss / max(residuals.size, TINY)) if loss < math.inf else math.inf
    objection = "" if is_proved_convex(lift.structure.field, x) else _better_point(lift, lifted, z, tol)
    return replace(
        unlifted, optimality=max(unlifted.optimality, gap), objection=objection, residuals=residuals._replace(gap=gap)
    )


def _better_point(lift: Lift, lifted: Structure, z: Tensor, tol: float) -> str:
    """An objection if f is lower at a feasible probe, or "".

    Probes of z mostly leave an epigraph, so x gets its own.
    """
    given, x = lift.structure, z[: lift.size]
    if not given.field.is_gradient:
        return ""
    level = given.field.level(x, x) or 0.0
    allowed = (tol * lifted.field(z).abs().sum().item() + ROUNDING * abs(level)) / NEAR
    for other in probes(given.bounds, x):
        gain = level - (given.field.level(x, other) or 0.0)
        if gain > allowed and violation_of(given, other, tol) == 0 and not given.field.leaves_domain(x, other):
            return f"x is no minimum: at another feasible point f is lower by {gain:.3g}."
    return ""


def _unlifted_multipliers(lift: Lift, lifted: list[Any]) -> list[Any]:
    by_leaf: list[list[Any]] = [[] for _ in lift.structure.leaves]
    for entry, origin in zip(lifted, lift.origins, strict=True):
        if origin != OBJECTIVE:
            by_leaf[origin].append(entry)
    return by_constraint(lift.structure, [_of_leaf(lift, *pair) for pair in enumerate(by_leaf)])


def _of_leaf(lift: Lift, source: int, own: list[Any]) -> Any:
    """One leaf's multipliers, from those of the lifted constraints that it became."""
    space, leaf, first = lift.space, lift.structure.leaves[source], own[0]
    if isinstance(first, MemberMultipliers):
        keys, values = first.keys, first.values.to(space.dtype)
        if isinstance(leaf, RowBlock):
            return values.new_zeros(leaf.count).index_add(0, keys.to(values.device), values)
        return MemberMultipliers(keys, values)
    if isinstance(leaf, RowBlock):
        return first.to(space.dtype)
    if function := lift.structure.sublevels.get(source):
        return first.to(space.dtype).reshape(function.shape)
    if type(leaf) is Simplex:
        return space.shaped(first + own[1][: lift.size])
    if is_mapped_set(leaf):
        return space.shaped(leaf.matrix()[0].T @ flat_host(own[1]) / in_own_unit(leaf)[0])
    if lift.has_rows(leaf):
        first = torch.sub(*first[:-1].chunk(2))
        if isinstance(leaf, IndexedSet):
            first = first.new_zeros(lift.size).index_add(0, leaf.index.flatten(), first)
    return space.shaped(first[: lift.size])


def unlifted_certificate(lift: Lift, found: CertificateCheck) -> CertificateCheck:
    """The certificate in x alone. The half-spaces of a lifted constraint are summed, which cancels its variables."""
    lifted, owners = found.certificate, lift.structure.owners
    A, b, weights = sp.csr_array(to_host(lifted.A)), to_host(lifted.b), to_host(lifted.weights)
    origins = np.array(lift.origins)[to_host(lifted.sources)]
    has_own = np.isin(origins, origins[np.diff(A[:, lift.size :].indptr) > 0])
    parts = [(A[~has_own], b[~has_own], weights[~has_own], origins[~has_own])]
    for origin in np.unique(origins[has_own & (origins != OBJECTIVE)]):
        total = weights[origins == origin].sum()
        shares = weights * (origins == origin) / total
        parts.append((sp.csr_array(shares[None] @ A), np.array([shares @ b]), np.array([total]), np.array([origin])))
    matrices, *vectors = zip(*parts, strict=True)
    b, weights, origins = map(np.concatenate, vectors)
    A = as_matrix(stack(matrices)[:, : lift.size], "A")
    sources = torch.tensor(owners, device="cpu")[torch.from_numpy(origins)]
    certificate = Certificate(A, torch.from_numpy(b), torch.from_numpy(weights / weights.sum()), sources)
    # A certificate speaks of every point, and a function that branches has been read around one.
    is_local = any(own in lift.readings and not lift.readings[own].formula.is_exact for own in origins.tolist())
    return found._replace(certificate=certificate, objection=found.objection or (LOCAL if is_local else ""))
