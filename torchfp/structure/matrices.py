"""The Jacobian of a field that is given as a matrix, or whose graph shows it."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import flat_host, to_host
from torchfp.linalg.arrays import EPS, dense
from torchfp.linalg.linear_maps import LinearMap
from torchfp.operators.cuts import row_norms
from torchfp.structure.curvature import Curvature
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.trace.autodiff import ERROR_GROWTH


def of_matrix(M: Tensor, space: Space) -> Jacobian:
    wide = M.detach().to(space.device, torch.float64)

    @cache
    def held() -> Curvature:
        own, probe = host(), np.cos(np.arange(space.size))
        return Curvature.of_matrix(own, bool((np.abs(own @ probe - probe @ own) <= noise * row_norms(own)).all()))

    def matrix() -> Tensor:
        return space.flat(dense(host())).reshape(M.shape) if wide.layout != torch.strided else wide

    host, noise = cache(lambda: to_host(wide)), ERROR_GROWTH * EPS
    exact = LinearMap(lambda rows: rows @ host().T, lambda rows: rows @ host(), (space.size, space.size), noise)
    return Jacobian(wide.matmul, matrix, noise, exact, held=held)


def of_curvature(H: Curvature, space: Space) -> Jacobian:
    """The `Jacobian` of a symmetric `Curvature`, whose only product may be that of a factor."""
    noise = ERROR_GROWTH * EPS
    if H.is_diagonal:
        diagonal = space.flat(H.diagonal)
        return Jacobian(diagonal.mul, diagonal.diag, noise, diagonal=diagonal)

    def products(rows: ndarray) -> ndarray:
        total = rows * H.diagonal + (0 if H.matrix is None else rows @ H.matrix)
        return total if H.factor is None else total + rows @ H.factor.T @ H.factor

    is_finite = math.isfinite(sum(part.sum() for part in (H.diagonal, H.matrix, H.factor) if part is not None))
    return Jacobian(
        lambda vector: space.flat(H @ flat_host(vector)),
        lambda: space.flat(H.multiplied_out.to_dense()).reshape(space.size, -1),
        noise,
        LinearMap(products, products, (space.size,) * 2, noise),
        is_full=True,
        held=(lambda: H) if is_finite else None,
    )
