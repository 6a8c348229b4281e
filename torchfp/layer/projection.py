"""`project`: read the batch, find and verify the projections, and attach their derivative."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torchfp.inputs.tensors import Data, as_tensor, common_dtype, is_transformed, require_number
from torchfp.labels.alignment import column_labels, require_one_order
from torchfp.layer.errors import ProjectionError
from torchfp.layer.face import along_faces
from torchfp.layer.implicit import new_graph
from torchfp.layer.item import ItemFailure, projected_alone
from torchfp.layer.masks import Masks, without_infinities
from torchfp.layer.pivoting import by_kernel, factored, suits_kernel
from torchfp.layer.posing import pack_points, placed_leaves
from torchfp.layer.reading import BatchReader, count_batch_dims, is_plain
from torchfp.layer.transforms import by_item, uncompiled, unwrapped
from torchfp.linalg.arrays import EPS
from torchfp.operators import Simplex
from torchfp.operators.base import as_operators
from torchfp.problems.base import Constraints
from torchfp.structure.batch import Batch, Projections
from torchfp.trace.autodiff import without_autocast
from torchfp.utils.devices import HOST, common_device, has_float64, moved, promoted

_DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-8}
_Failures = dict[int, tuple[Any, ...]]  # by item, the status and the reason


def project(
    points: Data,
    constraints: Constraints,
    *,
    metric: Data = None,
    tol: float | None = None,
    errors: Literal["raise", "nan"] = "raise",
    batch_dims: int | None = None,
) -> Any:
    """Project each point on the intersection, differentiably in the points and in the constraints' tensors.

    Args:
        points: A batch along the first dimension, or one vector; or a dict of named ones, and then so is the result.
        constraints: One operator or a list. Data with a leading batch dimension differ by item.
        metric: A positive definite P, or one for each point. x then minimises (x - point)ᵀP(x - point).
        tol: The accuracy to which each item is verified; by default 1e-8 in float64 and 1e-5 in float32.
        errors: What an item without a verified projection gives: a `ProjectionError` that names it, or with
            "nan" a result of NaN that passes no gradient.
        batch_dims: How many leading dimensions count items, such as 0 for one image.
    """
    return uncompiled("project", partial(_project, points, constraints, metric, tol, errors, batch_dims))


@without_autocast()
@new_graph()
def _project(
    points: Data, constraints: Constraints, metric: Data, tol: float | None, errors: str, batch_dims: int | None
) -> Any:
    if errors not in ("raise", "nan"):
        raise ValueError(f"errors must be one of ('raise', 'nan'), but is {errors!r}")
    variables, operators = None, as_operators(constraints, "constraints")
    again = partial(_project, points, operators, metric, tol, errors, batch_dims)
    for operator in operators:
        operator.reread()
    leaves = [leaf for operator in operators for leaf in operator.leaves()]
    if is_transformed() and (isinstance(points, Mapping) or not all(map(is_plain, leaves))):
        return unwrapped(again)
    if isinstance(points, Mapping):
        points, variables = pack_points(points, batch_dims)
        batch_dims = points.ndim - 1
    labels, points = column_labels(points), as_tensor(points, "points")
    own = [] if metric is None else [as_tensor(metric, "metric")]
    require_one_order(leaves, labels, "points")
    device = common_device([*(each.device for each in (points, *own)), *(leaf.data_device for leaf in leaves)]) or HOST
    dtype = common_dtype([*(each.dtype for each in own), *(leaf.data_dtype for leaf in leaves)])
    points = promoted(moved(points, device), dtype)
    tol = _DEFAULT_TOL[points.dtype] if tol is None else require_number(tol, "tol", below=1)

    if device != HOST:
        points = points if has_float64(device) else points.cpu()
        operators = tuple(operator.on_device(points.device) for operator in operators)
        leaves = [leaf for operator in operators for leaf in operator.leaves()]
    reader = BatchReader(points, count_batch_dims(points, leaves, batch_dims))
    if variables or any(operator.needs_shape for operator in operators):
        leaves = placed_leaves(operators, points, reader.shape, variables)
    total = next((leaf.total.detach() for leaf in leaves if type(leaf) is Simplex), None)
    batch = reader.read(leaves, moved(own[0], points.device) if own else None)
    if not is_transformed():
        x = _projections(batch, total, tol, errors)
    elif batch.others:
        return unwrapped(again)
    else:  # the simplex is among the rows, which tell its total
        x = by_item(
            lambda *own: _projections(batch.with_tensors(own), None if total is None else own[0][:0], tol, errors),
            batch.tensors(),
        )
    x = x.to(points.dtype).to(device).reshape((*reader.batch_shape, *batch.shape))
    return variables.unpack(x) if variables else x


def _projections(batch: Batch, total: Tensor | None, tol: float, errors: str) -> Tensor:
    masks, failures = Masks(batch if batch.metric is None else without_infinities(factored(batch)), total), _Failures()
    # Rows that repeat others up to float32's rounding must count as repeats, or they cut the set anywhere. Far
    # from the set that leniency is too much for tol, and those items are done again without it.
    leniencies = sorted({batch.eps, EPS}, reverse=True) if len(batch) and suits_kernel(masks.moderate) else []
    x = _found(masks.moderate, tol, leniencies, failures)
    if (again := masks.corrected(x, tol)) is not None:
        x = _found(again, tol, leniencies, failures := _Failures())
    if failures and errors == "raise":
        raise _error(failures, len(batch))
    return x


def _found(batch: Batch, tol: float, leniencies: list[float], failures: _Failures) -> Tensor:
    """The projections by the kernel with each leniency in turn, and then one by one. NaN for the `failures`."""
    if not leniencies:
        return torch.cat([batch.points[:0], *(_alone(batch[i : i + 1], tol, failures) for i in range(len(batch)))])
    answer, is_good = by_kernel(batch, leniencies[0], tol)
    if is_good.all():
        return along_faces(batch, answer, tol)
    x = answer.x.masked_scatter(~is_good[:, None], _found(batch[~is_good], tol, leniencies[1:], failures))
    if not is_good.any():
        return x
    good = Projections(*(own[is_good] for own in answer))
    return x.masked_scatter(is_good[:, None], along_faces(batch[is_good], good, tol))


def _alone(item: Batch, tol: float, failures: _Failures) -> Tensor:
    try:
        return projected_alone(item, tol)[None]
    except ItemFailure as failure:
        failures[int(item.numbers)] = failure.args
        return item.points.masked_fill(item.numbers >= 0, math.nan)  # keeps the graph, passes nothing


def _error(failures: _Failures, count: int) -> ProjectionError:
    (first, (status, reason)), *later = failures.items()
    message = f"item {first} of {count} has no verified projection ({status}). {reason}"
    if later:
        message += f" Also failed: {', '.join(str(item) for item, _ in later[:10])}{', …' * (len(later) > 10)}."
    advice = ' With errors="nan" such items are marked and the others returned.'
    return ProjectionError(message + advice, {item: own[0] for item, own in failures.items()})
