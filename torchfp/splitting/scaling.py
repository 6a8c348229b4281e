"""Diagonal scalings under which a term's map has norm 1, by equilibration (Ruiz, 2001) and a Lanczos estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.kernels.krylov import largest_eigenvalue
from torchfp.splitting.maps import Map, Stored
from torchfp.splitting.region import Region
from torchfp.splitting.terms import Function, Term

_PASSES = 4  # of Ruiz's equilibration; the first alone gives Pock and Chambolle's steps
_CACHED_ENTRIES = 2**16
_PROBES = 8  # estimate the size of each row of a map that is not stored
_ALIKE = 6.0  # estimates within this factor of their median are taken to differ by chance
_SAME, _MOST, _EDGE = 0.02, 0.8, 1.3  # so near the median lie so many weights, and none exceeds that multiple of it
_LANCZOS_STEPS, _MARGIN = 16, 1.04  # so many steps fall short of the norm by less than that


class Scaling(NamedTuple):
    """Weights with ‖diag(rows)^-½ K diag(columns)^-½‖ <= 1. `sizes` is about |K|·1."""

    rows: Tensor
    columns: Tensor
    sizes: Tensor


def scaling_of(term: Term, region: Region, pattern: Callable[[int], Tensor]) -> Scaling:
    K = term.K
    ones = torch.ones_like(region.floor)
    (matvec, rmatvec, is_exact) = _magnitudes(term, pattern)
    rows, columns, sizes = ones.new_ones(term.size), ones, None
    for _ in range(_PASSES if is_exact else 1):
        across, down = matvec(1 / columns).abs() / rows, rmatvec(1 / rows).abs() / columns
        sizes = across if sizes is None else sizes
        rows = rows * across.where(across > 0, 1.0).sqrt()
        columns = columns * down.where(down > 0, 1.0).sqrt()
    assert sizes is not None
    is_used = (across > 0).reshape(-1, term.width)
    rows = rows.square()
    columns = columns.square()
    groups = (rows.reshape(-1, term.width) * is_used).amax(1)
    groups = groups.where(groups > 0, typical_of(groups))
    rows = _levelled(groups).repeat_interleave(term.width)
    columns = region.group_max(_levelled(columns * (down > 0)))
    inverse = columns.where(columns > 0, torch.inf).rsqrt()

    def gram(vector: Tensor) -> Tensor:  # what a simplex absorbs, such as a constant in all payoffs, does not count
        return inverse * region.along(K.rmatvec(term.along(K.matvec(region.along(inverse * vector))) / rows))

    norm = (_MARGIN * largest_eigenvalue(gram, pattern(0), _LANCZOS_STEPS)).sqrt()
    norm = norm.where(norm > 0, 1.0)
    return Scaling(norm * rows, norm * columns, sizes)


def sizes_of(term: Term, pattern: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
    """|K|·1 and |K|ᵀ·1 for a term's map, or estimates if it is not stored."""
    K, ones = term.K, torch.ones_like(pattern(0))
    if isinstance(K, Stored) and not K.matrix.is_sparse and ones.is_cpu:  # without a copy of the matrix
        rows, columns = [], ones.new_zeros(K.matrix.shape[1])
        for block in K.matrix.tensor.split(1 + _CACHED_ENTRIES // K.matrix.shape[1]):
            rows.append((block := block.abs()).sum(1).to(ones))
            columns += block.sum(0)
        across, down = abs(K.factor) * torch.cat(rows), abs(K.factor) * columns
        return (down, across) if K.transposed else (across, down)
    matvec, rmatvec, _ = _magnitudes(term, pattern)
    return matvec(ones).abs(), rmatvec(ones.new_ones(term.size)).abs()


def _magnitudes(term: Term, pattern: Callable[[int], Tensor]) -> tuple[Function, Function, bool]:
    """The products with |K| and its transpose, up to signs, and whether they are more than estimates."""
    K, signs = term.K, None if term.is_spread else _row_signs(term.K, pattern)
    if (magnitudes := K.magnitudes() if signs is None else K) is None:
        return _estimate(K.matvec), _estimate(K.rmatvec), False
    return magnitudes.matvec, lambda y: magnitudes.rmatvec(y if signs is None else signs * y), True


def snapped(estimates: Tensor) -> Tensor:
    """The estimates, with those near their median replaced by it."""
    typical = typical_of(estimates)
    return typical.where((estimates * _ALIKE > typical) & (estimates < _ALIKE * typical), estimates)


def _levelled(weights: Tensor) -> Tensor:
    """The median in all entries, if only a few differ, as on the edge of a grid. A step then reads fewer vectors."""
    typical = typical_of(weights)
    is_inner = (weights - typical).abs() <= _SAME * typical
    is_level = (is_inner.sum() >= _MOST * len(weights)) & ((weights > 0) & (weights <= _EDGE * typical)).all()
    return typical.where(is_level, weights)


def typical_of(values: Tensor, default: float = 1.0) -> Tensor:
    """The median of the positive values, or `default` if there are none."""
    return (
        values.where(values > 0, torch.nan).nanmedian().nan_to_num(default)
        if len(values)
        else values.new_full((), default)
    )


def _row_signs(K: Map, pattern: Callable[[int], Tensor]) -> Tensor | None:
    """The sign of each row, if all its entries share one, as those of a blur do. Then |K| is diag(signs)·K."""
    sums = K.matvec(torch.ones_like(pattern(0)))
    return sums.sign() if all((K.matvec(pattern(seed)).abs() <= sums.abs()).all() for seed in range(2)) else None


def _estimate(product: Function) -> Function:
    """A function that estimates the 2-norm of each row, with weighted columns, from products with random vectors."""

    def norms(weights: Tensor) -> Tensor:
        generator, total = torch.Generator().manual_seed(0), weights.new_zeros(())
        for _ in range(_PROBES):
            draws = torch.randn(len(weights), generator=generator, dtype=weights.dtype, device="cpu")
            total = total + product(draws.to(weights.device) * weights).square()
        return snapped((total / _PROBES).sqrt())

    return norms
