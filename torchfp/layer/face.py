"""The rows, bounds and balls on which the projections lie, and the derivative along them, for a whole batch."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchfp.evidence.projections import unbalanced
from torchfp.structure.batch import Answer, Batch, lengths

_CHUNK_ENTRIES = 2**23  # bounds the memory of the gathered normals
_WELL_APART = 1e-3  # unit normals this far from the span of the others suit a Cholesky factor


class Face:
    """A constraint is active if x lies on it, with or without a multiplier.

    Wherever a projection on a polyhedron is differentiable, its derivative keeps to all such constraints, and
    redundant ones may leave some of them without a multiplier.
    """

    def __init__(self, batch: Batch, answer: Answer) -> None:
        x, precision = answer.x, answer.precision
        self.matrices = [block.A.detach() for block in batch.blocks]
        self.active, gaps = [], []
        self.dependent = max(1e-10, 8 * batch.eps)  # singular values below this are rounding
        for block, y in zip(batch.blocks, answer.rows.split(batch.row_counts, dim=1), strict=True):
            active, gap = touching(block.values(x), block.lower, block.upper, y, precision)
            self.active.append(active)
            gaps.append(gap)
        offsets = x[:, None] - batch.centers
        distances = lengths(offsets)
        active, gap = touching(distances, x.new_tensor(-math.inf), batch.radii, answer.balls, precision)
        safe_distances = distances.detach().clamp(min=1e-300)
        self.matrices.append(offsets.detach() / safe_distances[..., None])
        self.active.append(active)
        self.stiffness = 1 + (answer.balls / safe_distances).sum(dim=1, keepdim=True)
        self.pinned, bound_gap = touching(x, batch.floor, batch.ceiling, answer.bounds, precision)
        self.residuals = [unbalanced(batch, answer), bound_gap, torch.cat([*gaps, gap], dim=1)]

    def normals(self, items: slice) -> tuple[Tensor, Tensor]:
        """The active unit normals, padded with zero rows, and their positions among all rows and balls."""
        normals, positions, first = [], [], 0
        for matrix, all_active in zip(self.matrices, self.active, strict=True):
            active = all_active[items]
            kept, index = active.to(matrix).topk(int(active.sum(dim=1).max()), dim=1)
            rows = matrix[0][index] if len(matrix) == 1 else matrix[items].take_along_dim(index[..., None], dim=1)
            normals.append(rows * kept[..., None])
            positions.append(index + first)
            first += active.shape[1]
        return torch.cat(normals, dim=1), torch.cat(positions, dim=1)

    def adjoint(self, gradient: Tensor) -> list[Tensor]:
        """Split the gradient into a part along the face and a weight for each active constraint."""
        widest = sum(int(active.sum(dim=1).max()) for active in self.active)
        step = max(1, _CHUNK_ENTRIES // max(1, widest * gradient.shape[1]))
        pieces = [self._split(gradient, slice(start, start + step)) for start in range(0, len(gradient), step)]
        return [torch.cat(parts) for parts in zip(*pieces, strict=True)]

    def spread(self, weights: Tensor, positions: Tensor) -> Tensor:
        """The weights of the active normals as one for each row and ball."""
        total = sum(active.shape[1] for active in self.active)
        return weights.new_zeros(len(weights), total).scatter(1, positions, weights)

    def _split(self, gradient: Tensor, items: slice) -> tuple[Tensor, Tensor, Tensor]:
        normals, positions = self.normals(items)
        gradient, pinned = gradient[items], self.pinned[items]
        weights = _least_squares(normals * ~pinned[:, None], gradient * ~pinned, self.dependent)
        rest = gradient - (weights[:, None] @ normals)[:, 0]
        return rest * ~pinned / self.stiffness[items], rest * pinned, self.spread(weights, positions)


def touching(values: Tensor, lower: Tensor, upper: Tensor, y: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Which constraints are active, and `bound - value` for those, with the graph of both."""
    at_upper = torch.where((lower == upper) & (y != 0), y > 0, upper - values <= values - lower)
    slack = torch.where(at_upper, upper - values, values - lower)
    active = (slack <= y.abs() + precision) | (lower == upper)
    return active, torch.where(active, upper.where(at_upper, lower) - values, 0.0)


def _least_squares(rows: Tensor, targets: Tensor, dependent: float) -> Tensor:
    """For each item the shortest w that minimises ‖w @ rows - target‖, so repeated rows share their weight."""
    weights = targets.new_zeros(rows.shape[:2])
    is_doubtful = torch.ones(len(rows), dtype=torch.bool, device=rows.device)
    if rows.shape[1] == 0:
        return weights
    if rows.shape[1] <= 2 * rows.shape[2]:
        gram = rows @ rows.mT
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        factor, failed = torch.linalg.cholesky_ex(gram)
        is_doubtful = (failed != 0) | (factor.diagonal(dim1=1, dim2=2).amin(dim=1) < _WELL_APART)
        for _ in range(2):  # the second pass wins back the digits that the Gram matrix lost
            rest = targets - (weights[:, None] @ rows)[:, 0]
            weights = weights + torch.cholesky_solve(rows @ rest[..., None], factor)[..., 0]
    if is_doubtful.any():
        inverses = torch.linalg.pinv(rows[is_doubtful], atol=dependent, rtol=0.0)
        weights[is_doubtful] = (targets[is_doubtful, None] @ inverses)[:, 0]
    return weights
