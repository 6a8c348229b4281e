"""Krylov methods in tensor operations, which need only products."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_CLOCK_INTERVAL = 16  # products
_BASIS_SIZE = 30  # vectors that are kept orthogonal at once
_POWER_STEPS = 4  # for the order of the largest eigenvalue
_UNSEEN = 1e-3  # of a random vector's typical part along one direction; it has less about once in a thousand times
_CURVATURE_PRODUCTS = 400
_EXHAUSTED = 1e-8  # of a product: if no more lies outside the basis, the space is invariant


def conjugate_gradients(
    product: Map,
    target: Tensor,
    diagonal: Tensor,
    *,
    dot: Callable[[Tensor, Tensor], float] = lambda u, v: (u @ v).item(),
    reduction: float,
    limit: int,
    expired: Callable[[], bool],
) -> tuple[Tensor, int]:
    """Solve `product(v) = target` by conjugate gradients (Hestenes and Stiefel, 1952), preconditioned by `diagonal`.

    Returns v and the number of products. It stops once the residual has shrunk by `reduction`, after `limit` products,
    or on `expired()`. With a `dot` that sums over processes, the vectors may be spread over them.
    """
    solution, residual, search = torch.zeros_like(target), target.clone(), target / diagonal
    size = dot(residual, search)
    goal, products = reduction**2 * size, 0
    while size > goal and products < limit:
        image, products = product(search), products + 1
        curvature = dot(search, image)
        if not curvature > 0:
            break
        solution.add_(search, alpha=size / curvature)
        scaled = residual.sub_(image, alpha=size / curvature) / diagonal
        size, before = dot(residual, scaled), size
        search = scaled.add_(search, alpha=size / before)
        if products % _CLOCK_INTERVAL == 0 and expired():
            break
    return solution, products


def least_eigenvalue(product: Map, start: Tensor) -> float:
    """A symmetric map's least Ritz value, which is at least its least eigenvalue, over the largest one if that exceeds
    1.
    """
    basis, images = _arnoldi(product, start)
    projected = basis @ images.T
    if not projected.isfinite().all():
        return 0.0
    values = torch.linalg.eigvalsh(projected)
    return (values[0] / values[-1].clamp(min=1)).item()


def rough_norm(product: Map, vector: Tensor) -> float:
    """An estimate of a symmetric map's norm by a few power steps from the vector. Infinite if a product
    is not finite.
    """
    for _ in range(_POWER_STEPS):
        vector = product(vector / (vector.norm().item() or 1.0))
    return vector.norm().nan_to_num(math.inf, math.inf).item()


def has_negative_curvature(product: Map, start: Tensor, share: float) -> bool:
    """Whether a symmetric map shows an eigenvalue below minus this share of its largest one, or of 1 if it is more.

    Conjugate gradients cannot shrink the start's part along such a direction without meeting negative curvature. So if
    they converge there is none, however many other eigenvalues there are.
    """
    shift, is_seen = share * max(1.0, rough_norm(product, start)), False

    def shifted(search: Tensor) -> Tensor:
        nonlocal is_seen
        image = product(search).add(search, alpha=shift)
        is_seen = -math.inf < (search @ image).item() < 0
        return image

    if shift < math.inf:
        reduction, ones = _UNSEEN / len(start) ** 0.5, torch.ones_like(start)
        conjugate_gradients(shifted, start, ones, reduction=reduction, limit=_CURVATURE_PRODUCTS, expired=bool)
    return is_seen


def largest_eigenvalue(product: Map, start: Tensor, steps: int) -> Tensor:
    """A lower bound on a semidefinite map's largest eigenvalue, by the method of Lanczos (1950)."""
    vector, before, length = start / start.norm(), torch.zeros_like(start), start.new_zeros(())
    tridiagonal = start.new_zeros(steps + 1, steps + 1)
    for k in range(steps):
        image = product(vector)
        tridiagonal[k, k] = share = image @ vector
        image = image - share * vector - length * before
        length = image.norm()
        tridiagonal[k + 1, k] = length = length * (length > _EXHAUSTED * share)
        before, vector = vector, (image / length).nan_to_num(0, 0, 0)
    return torch.linalg.eigvalsh(tridiagonal[:steps, :steps].nan_to_num(0, 0, 0))[-1]


def _arnoldi(product: Map, vector: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of a small Krylov space, and the products with it, as rows."""
    basis, images = vector.new_zeros(2, min(_BASIS_SIZE, len(vector)), len(vector))
    for count in range(len(basis)):
        before = vector.norm()
        for _ in range(2):
            vector = vector - (basis[:count] @ vector) @ basis[:count]
        if count and not vector.norm() > _EXHAUSTED * before:
            return basis[:count], images[:count]
        basis[count] = vector / vector.norm()
        images[count] = vector = product(basis[count])
    return basis, images
