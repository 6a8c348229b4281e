"""Tests that can refute convexity. Without convexity the KKT conditions do not prove a minimum."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchfp.evidence.active import ActiveRows
from torchfp.evidence.tolerances import CHEAP_SIZE, MOST_ENTRIES, NOISE, ROOM, norm_inf
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.kernels.krylov import has_negative_curvature, rough_norm
from torchfp.linalg.arrays import Matrix, dense
from torchfp.structure.bounds import Bounds
from torchfp.structure.curvature import Curvature
from torchfp.structure.field import Field
from torchfp.structure.jacobian import Jacobian, Map
from torchfp.structure.quadratic import is_proved_semidefinite
from torchfp.structure.reading import Structure
from torchfp.structure.sublevel import SublevelFunction


def not_convex(structure: Structure, source: int) -> str:
    return f"{structure.titles[source]} is not convex, so its tangents prove nothing."


def objective_is_not_convex(
    field: Field, x: Tensor, H: Curvature | None = None, equations: Matrix | None = None
) -> bool:
    """Whether the objective, whose Hessian is H, or a bifunction's f(x, ·) has negative curvature at x.

    Only directions in the null space of the `equations` count, unless those are too many to factor.
    """
    bounds = field.bounds
    if H is not None and field.is_gradient and is_proved_semidefinite(H):
        return False
    hessian = field.jacobian(x, field(x)) if field.is_gradient else field.bifunction_hessian(x)
    if hessian is None:
        return False
    sizes = _finite(torch.stack([hessian.product(bounds.pattern(seed)) for seed in (0, 1)])).abs().amax(0)
    if not _has_negative_curvature(
        hessian, bounds.symmetric_part, sizes, bounds.pattern(), H if field.is_gradient else None
    ):
        return False
    if equations is None or not 0 < math.prod(equations.shape) <= MOST_ENTRIES:
        return True
    return _has_negative_curvature(
        hessian, _along(equations, bounds, x), torch.full_like(x, norm_inf(sizes)), bounds.pattern()
    )


def boundary_is_not_convex(structure: Structure, tangents: ActiveRows, x: Tensor) -> bool:
    """Whether a Sublevel's c has negative curvature along its boundary.

    Negative curvature across the boundary, as that of 1 - xy, leaves the set convex.
    """
    function, bounds, normals = structure.sublevels[tangents.source], structure.bounds, tangents.cuts.A[tangents.y != 0]
    assert tangents.cuts.keys is not None
    hessian = function.hessian(x, function.weights(tangents.cuts.keys, tangents.y))
    if hessian is None or math.prod(normals.shape) > MOST_ENTRIES:
        return False
    # Curvature is measured against the Hessian's size, and against the weighted gradient over a length of 1.
    size = max(
        norm_inf(_finite(hessian.product(bounds.pattern()))), float(np.abs(tangents.cuts.A.T @ tangents.y).max())
    )
    return _has_negative_curvature(hessian, _along(normals, bounds, x), torch.full_like(x, size), bounds.pattern())


def lies_above_a_chord(function: SublevelFunction, points: Sequence[Tensor]) -> bool:
    """Whether c violates midpoint convexity for two of the points. Points beyond a pole from the first are skipped."""
    inside = [(z, values) for z in points if (values := function.values(z)).isfinite().all()]
    is_beyond = cache(lambda number: function.leaves_domain(*inside[0], *inside[number]))
    for (i, (a, at_a)), (j, (b, at_b)) in itertools.combinations(enumerate(inside), 2):
        is_above = function.values((a + b) / 2) - (at_a + at_b) / 2 > ROOM * NOISE * (at_a.abs() + at_b.abs() + 1)
        if is_above.any() and not (is_beyond(j) or is_beyond(i)):
            return True
    return False


def is_saturated(function: SublevelFunction, points: Sequence[Tensor]) -> bool:
    """Whether a violated entry of c has the same value at all the points, although c is not linear."""
    values = torch.stack([function.values(z) for z in points])
    is_flat = (values[0] > 0) & ((values - values[0]).abs() <= ROOM * NOISE * values[0]).all(0)
    return bool(is_flat.any()) and function.hessian(points[0], is_flat.to(values)) is not None


def _along(normals: Matrix, bounds: Bounds, x: Tensor) -> Map:
    """The projection on the null space of the normals."""
    basis = torch.from_numpy(scipy.linalg.orth(to_host(bounds.symmetric_part(x.new_tensor(dense(normals)))).T)).to(x)
    return lambda vectors: bounds.symmetric_part(vectors) - bounds.symmetric_part(vectors) @ basis @ basis.T


def _has_negative_curvature(
    hessian: Jacobian, restrict: Map, sizes: Tensor, start: Tensor, known: Curvature | None = None
) -> bool:
    """Whether the Hessian has a negative eigenvalue beyond rounding, on the subspace that `restrict` projects on.

    `sizes` are the magnitudes of its rows, `start` begins a Krylov search, and `known` is its form on the host.
    """
    roots = sizes.clamp(min=ROOM * NOISE * norm_inf(sizes)).sqrt()  # or rounding in a flat variable is magnified
    if not roots.all():
        return False
    if hessian.diagonal is not None and restrict(start).equal(start) and (hessian.diagonal >= 0).all():
        return False
    share = max(NOISE, hessian.noise * len(roots) ** 0.5)
    if len(roots) <= CHEAP_SIZE:
        matrix = _finite(restrict(restrict(_finite(hessian.matrix())).T) / roots / roots[:, None])
        matrix = matrix / 2 + matrix.T / 2
        if not torch.linalg.cholesky_ex(matrix).info:  # success rules it out, faster than eigenvalues do
            return False
        values = torch.linalg.eigvalsh(matrix)
        return (values[0] / values[-1].clamp(min=1)).item() < -share

    def product(vector: Tensor) -> Tensor:
        return restrict(hessian.product(restrict(vector / roots))) / roots

    if known is not None and not known.products and (least := known.least_curvatures) is not None:
        if not (least > 0).all():
            shift = share * max(1.0, rough_norm(product, start))
            least = known.shifted(shift * flat_host(roots) ** 2).least_curvatures
        if least is not None:
            return not (least > 0).all()
    return has_negative_curvature(product, restrict(start), share)


def _finite(values: Tensor) -> Tensor:
    """Zeros for non-finite entries: a missing second derivative on the edge of the domain refutes nothing."""
    return values.nan_to_num(0, 0, 0)
