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
from torchfp.layer.face import ActiveFaces
from torchfp.layer.forward import ItemFailure, find
from torchfp.layer.implicit import new_graph
from torchfp.layer.item import attached
from torchfp.layer.masks import Masks, without_infinities
from torchfp.layer.metric import factored
from torchfp.layer.posing import pack_points, placed_leaves
from torchfp.layer.reading import BatchReader, count_batch_dims, is_plain
from torchfp.layer.transforms import by_item, uncompiled, unwrapped
from torchfp.operators import Simplex
from torchfp.operators.base import as_operators
from torchfp.problems.base import Constraints
from torchfp.structure.batch import Batch, Projections
from torchfp.trace.autodiff import without_autocast
from torchfp.utils.devices import HOST, common_device, has_float64, moved, promoted

_DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-8}
_ERRORS = ("raise", "nan")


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
    if errors not in _ERRORS:
        raise ValueError(f"errors must be one of {_ERRORS}, but is {errors!r}")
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
    dtype = points.dtype
    tol = _DEFAULT_TOL[dtype] if tol is None else require_number(tol, "tol", below=1)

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
    x = x.to(dtype).to(device).reshape((*reader.batch_shape, *batch.shape))
    return variables.unpack(x) if variables else x


def _projections(batch: Batch, total: Tensor | None, tol: float, errors: str) -> Tensor:
    masks = Masks(batch if batch.metric is None else without_infinities(factored(batch)), total)
    answer, multipliers, failures = find(batch := masks.moderate, tol)
    if not (holds := masks.hold(answer)).all():
        answer, multipliers, failures = find(batch := masks.only_for(holds), tol)
    if failures and errors == "raise":
        raise _error(failures, len(batch))
    if len(batch) and not failures:
        return _with_graph(batch, answer, multipliers, tol)
    x = batch.points.masked_fill(batch.numbers[:, None] >= 0, math.nan)  # keeps the graph, passes nothing
    good = batch.numbers[[item not in failures for item in range(len(batch))]]
    return x.index_copy(0, good, _with_graph(batch[good], answer.take(good), multipliers, tol)) if len(good) else x


def _with_graph(batch: Batch, answer: Projections, multipliers: dict[int, list[Any]], tol: float) -> Tensor:
    if not torch.is_grad_enabled():
        return answer.x
    if not multipliers:
        return ActiveFaces(batch, answer, tol).attached()
    positions, rest, projections = list[int](), list[int](), []
    for position, number in enumerate(batch.numbers.tolist()):
        (positions if number in multipliers else rest).append(position)
        if number in multipliers:  # the solver found it, and only to tol
            item = batch[position : position + 1]
            projections.append(attached(item, answer.x[position], multipliers[number], tol)[None])
    if not rest:
        return torch.cat(projections)
    items = batch.numbers.new_tensor(rest)
    projections.append(ActiveFaces(batch[items], answer.take(items), tol).attached())
    return torch.cat(projections)[batch.numbers.new_tensor(positions + rest).argsort()]


def _error(failures: dict[int, ItemFailure], count: int) -> ProjectionError:
    (first, failure), *later = failures.items()
    message = f"item {first} of {count} has no verified projection ({failure.status}). {failure.message}"
    if later:
        message += f" Also failed: {', '.join(str(item) for item, _ in later[:10])}{', …' * (len(later) > 10)}."
    advice = ' With errors="nan" such items are marked and the others returned.'
    return ProjectionError(message + advice, {item: failure.status for item, failure in failures.items()})
