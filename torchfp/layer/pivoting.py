"""A batch of projections on rows, bounds and balls, by the dual active-set kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfp.evidence.projections import are_verified
from torchfp.inputs.tensors import require_finite
from torchfp.kernels.batched import project_batch
from torchfp.layer.matrices import run_kernel
from torchfp.structure.batch import Batch, Projections, lengths, side_by_side, vecmat, whitening_of

_KERNEL_WORK = 1e8  # rows × size × pivots; beyond it the default solver's working set pays
_CHUNK_ENTRIES = 2**23  # bounds the copy of matrices that differ by item


def factored(batch: Batch) -> Batch:
    """With P's symmetric part, which is all that the norm sees, and its whitening.

    P is scaled so that no eigenvalue is below 1. That is a constant to autograd, which is exact: it changes no answer.
    """
    assert batch.metric is not None
    P = require_finite(batch.metric, "metric")
    P = P + P.mT
    factor, failed = torch.linalg.cholesky_ex(P.detach())
    if failed.any():
        item = int(failed.nonzero()[0])
        least = torch.linalg.eigvalsh(P[item].detach())[0].item() / 2
        name = "metric" if len(P) == 1 else f"the metric of item {item}"
        raise ValueError(f"{name} must be positive definite, but its least eigenvalue is {least:.3g}")
    whitening = whitening_of(factor)
    root = lengths(whitening.flatten(1))[:, None, None]  # of the inverse's trace
    return replace(batch, metric=P * root**2, whitening=whitening.div_(root))


def suits_kernel(batch: Batch) -> bool:
    """In a metric, a ball's curvature is no multiple of the Hessian, as the kernel needs it to be."""
    if batch.others or (batch.metric is not None and batch.radii.shape[1]):
        return False
    rows = sum(batch.row_counts) + batch.radii.shape[1]
    rows += len(batch.bounded) if rows or batch.metric is not None else 0
    return rows * batch.size * min(rows, batch.size) <= _KERNEL_WORK


@torch.no_grad()
def in_chunks(function: Callable[..., Sequence[Tensor]], batch: Batch, *by_item: Tensor) -> Sequence[Tensor]:
    """The function's values for a batch and further tensors by item, computed for a few items at a time."""
    entries = any(len(block.A) > 1 for block in batch.blocks) * (sum(batch.row_counts) + len(batch.bounded))
    if (count := len(batch) * entries * batch.size // _CHUNK_ENTRIES) == 0:
        return function(batch, *by_item)
    chunks = torch.arange(len(batch), device=batch.points.device).chunk(count + 1)
    found = (function(batch[items], *(own[items] for own in by_item)) for items in chunks)
    return list(map(torch.cat, zip(*found, strict=True)))


def by_kernel(batch: Batch, eps: float, tol: float) -> tuple[Projections, Tensor]:
    """The answers, and whether each is verified. A relative violation of a few `eps` counts as none."""

    def verified(part: Batch) -> list[Tensor]:
        return [*(answer := _pivoted(part, eps)), are_verified(part, answer, tol)]

    *answer, is_verified = in_chunks(verified, batch)
    return Projections(*answer), is_verified


def _pivoted(batch: Batch, eps: float) -> Projections:
    points, bounded, W = batch.points, batch.bounded, batch.whitening
    if not (batch.blocks or batch.radii.shape[1]) and (W is None or not len(bounded)):
        x = points.clamp(batch.floor, batch.ceiling)
        return Projections(x, x[:, :0], x[:, :0], points - x)
    blocks: list[tuple[Tensor, ...]] = [*batch.blocks]
    if len(bounded) or not blocks:
        axes = points.new_zeros(1, len(bounded), batch.size).scatter_(2, bounded[None, :, None], 1.0)
        blocks.append((axes, batch.floor[:, bounded], batch.ceiling[:, bounded]))
    A, lower, upper = map(side_by_side, zip(*blocks, strict=True))
    targets = points
    if W is not None:  # in whitened coordinates the norm is the plain one
        targets = vecmat(batch.weighted(points), W.mT)
        targets += vecmat(batch.weighted(points - vecmat(targets, W)), W.mT)  # W inverts a factor only to rounding
    parts = targets, A, lower, upper, A[:0] if W is None else W, batch.centers, batch.radii
    x, y = run_kernel(project_batch, parts, eps)
    x = x if W is None else points + vecmat(x - targets, W)
    of_rows, of_bounded, of_balls = y.split([sum(batch.row_counts), len(bounded), batch.radii.shape[1]], dim=1)
    of_bounds = torch.zeros_like(x)
    if len(bounded):
        of_bounds[:, bounded], x = of_bounded, x.clamp(batch.floor, batch.ceiling)
    return Projections(x, of_rows, of_balls, of_bounds)
