"""Dependent equations that conflict only by the rounding of float32 data, as the marginals of a transport plan do."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchfp.evidence.tolerances import ROOM
from torchfp.linalg.arrays import EPS, ROUNDING, norm_inf
from torchfp.linalg.kkt import KktSystem
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.structure.curvature import Curvature

_SINGLE_EPS = float(np.finfo(np.float32).eps)
_RIDGE, _REFINEMENTS = 1e-10, 3


def with_consistent_equations(rows: WorkingSet, data_eps: float) -> WorkingSet:
    """The rows with b projected on the range of their equations Ax = b, if no entry moves by more than its rounding.

    Otherwise the multipliers would grow without bound. The verifier still measures against b as given.
    """
    chosen = rows.lower == rows.upper
    b = rows.lower[chosen]
    given = b * rows.norms[chosen]
    is_single = data_eps > EPS or (np.abs(given - given.astype(np.float32)) <= ROUNDING * np.abs(given)).all()
    if np.count_nonzero(b) < 2 or not is_single or norm_inf(given - given.round()) <= ROUNDING * norm_inf(given):
        return rows
    A, zeros, conflict = rows.A[chosen], np.zeros(rows.A.shape[1]), b
    if (system := KktSystem(Curvature(zeros + 1), A, len(b))).work == math.inf:
        return rows
    solve = system.factor(zeros, _RIDGE * np.abs(b) / norm_inf(b) + EPS, np.ones(len(b), dtype=bool))
    for _ in range(_REFINEMENTS):
        conflict = conflict - A @ solve(zeros, conflict)[0]
    excess, noise = np.abs(conflict) - ROOM * _SINGLE_EPS / 2 * np.abs(b), ROOM * ROUNDING * norm_inf(b)
    if not excess.max() <= noise < norm_inf(conflict):
        return rows
    lower = rows.lower.copy()
    lower[chosen] -= conflict * (b != 0)
    return replace(rows, lower=lower, upper=np.where(chosen, lower, rows.upper))
