"""The Jacobian of a field that is given as a matrix."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.autodiff import ERROR_GROWTH
from torchfp.linear_maps import LinearMap
from torchfp.structure.arrays import EPS, dense
from torchfp.structure.curvature import Curvature
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.tensors import to_host


def of_matrix(M: Tensor, space: Space) -> Jacobian:
    wide = M.detach().to(space.device, torch.float64)

    @cache
    def held() -> Curvature:
        own = host()
        return Curvature.of_matrix(own, (own != own.T).nnz == 0 if sp.issparse(own) else np.array_equal(own, own.T))

    def matrix() -> Tensor:
        return space.flat(dense(host())).reshape(M.shape) if wide.layout != torch.strided else wide

    host, noise = cache(lambda: to_host(wide)), ERROR_GROWTH * EPS
    exact = LinearMap(lambda rows: rows @ host().T, lambda rows: rows @ host(), (space.size, space.size), noise)
    return Jacobian(wide.matmul, matrix, noise, exact, held=held)
