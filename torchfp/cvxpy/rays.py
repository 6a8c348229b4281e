"""The proof that an objective has no lower bound. Iterates that run away are only a hint of that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.cvxpy.posing import Posed
from torchfp.cvxpy.program import Program, Rows
from torchfp.inputs.tensors import to_host
from torchfp.solvers import Result

_TOLERANCES = (1e-6, 1e-12)  # the first is often exact already, where the second may stall
_CUTOFFS = (0.0, 1e-13, 1e-9, 1e-6)  # of the largest entry: small ones may be noise, or may be needed
_ROUNDING = 1e-12  # of a row's own terms: one that stops the ray only far away leaves more
_LEAST_DESCENT = 1e-9  # of the slope's own terms, well above what that rounding could buy


def has_ray(program: Program, solve: Callable[..., Result]) -> bool:
    """Whether the recession cone has a direction d with Pd = 0 and q·d < 0, along which the objective is unbounded.

    The projection of −q on the directions of that cone with Pd = 0 is one, unless it is zero.
    """
    if not program.q.any():
        return False
    cone = _recession_cone(program)
    projection = Posed(cone).problem
    for tol in _TOLERANCES:
        direction = to_host(solve(projection, tol=tol).x)
        sizes = np.abs(direction)
        if any(_is_ray(cone, direction * (sizes > cutoff * sizes.max())) for cutoff in _CUTOFFS):
            return True
    return False


def _recession_cone(program: Program) -> Program:
    flat = sp.vstack([program.equations.A, program.P[np.flatnonzero(np.diff(program.P.indptr))]], format="csr")
    limits = program.inequalities.take(np.flatnonzero(np.isfinite(program.inequalities.b))).A
    return Program(
        sp.eye_array(len(program.q), format="csr"),
        program.q / np.abs(program.q).max(),
        Rows(flat, np.zeros(flat.shape[0])),
        Rows(limits, np.zeros(limits.shape[0])),
        np.where(np.isinf(program.lower), -np.inf, 0.0),
        np.where(np.isinf(program.upper), np.inf, 0.0),
    )


def _is_ray(cone: Program, direction: ndarray) -> bool:
    flat, limits, sizes = cone.equations.A, cone.inequalities.A, np.abs(direction)
    return bool(
        cone.q @ direction < -_LEAST_DESCENT * (np.abs(cone.q) @ sizes)
        and ((cone.lower <= direction) & (direction <= cone.upper)).all()
        and (np.abs(flat @ direction) <= _ROUNDING * (abs(flat) @ sizes)).all()
        and (limits @ direction <= _ROUNDING * (abs(limits) @ sizes)).all()
    )
