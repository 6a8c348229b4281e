"""Tests that can refute a field's monotonicity, without which a failed search says nothing about existence."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfp.evidence.counterexamples import probes
from torchfp.evidence.tolerances import NOISE, norm_inf
from torchfp.inputs.tensors import flat_host
from torchfp.kernels.krylov import least_eigenvalue
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT
from torchfp.structure.domain import excusing
from torchfp.structure.field import Field


def is_not_monotone(field: Field, points: Sequence[Tensor]) -> bool:
    """Whether the field's Jacobian at the points, or its values at them and around the first, refute monotonicity."""
    with excusing(ArithmeticError, RuntimeError, ValueError):  # a probe must not turn a result into an error
        return _has_counterexample(field, points)
    return False


def _has_counterexample(field: Field, points: Sequence[Tensor]) -> bool:
    bounds = field.bounds
    points = [bounds.clip(point) for point in points]
    inside = [(x, value) for x in (*points, *probes(bounds, points[0])) if (value := field(x)).isfinite().all()]
    for number, (x, value) in enumerate(inside):
        for z, other in inside[:number]:
            falls = (value - other) @ (x - z) < -NOISE * ((value.abs() + other.abs()) @ (x - z).abs())
            if falls and not field.leaves_domain(z, x):
                return True
    return any(_has_indefinite_jacobian(field, *pair) for pair in inside[: 1 if field.is_affine else len(points) + 1])


def _has_indefinite_jacobian(field: Field, x: Tensor, value: Tensor) -> bool:
    jacobian = field.jacobian(x, value)
    allowed = max(NOISE, jacobian.noise * len(x) ** 0.5)
    if len(x) <= DENSE_JACOBIAN_LIMIT:
        return _is_indefinite(jacobian.matrix(), allowed)
    if jacobian.exact is None:
        return False
    exact, start = jacobian.exact, field.bounds.pattern()
    size = norm_inf(jacobian.product(start)) or 1.0

    def symmetric(vector: Tensor) -> Tensor:
        return (jacobian.product(vector) + field.space.flat(exact.backward(flat_host(vector)[None]))) / (2 * size)

    return least_eigenvalue(symmetric, start) < -allowed


def _is_indefinite(matrix: Tensor, allowed: float) -> bool:
    size = norm_inf(matrix)
    shift = torch.diag(matrix.new_full((len(matrix),), allowed))
    return 0 < size < torch.inf and bool(torch.linalg.cholesky_ex((matrix + matrix.T) / size + shift).info)
