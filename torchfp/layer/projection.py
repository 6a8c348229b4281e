"""`project`: read the batch, find and verify the projections, and attach their derivative."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torchfp.alignment import column_labels, require_one_order
from torchfp.autodiff import without_autocast
from torchfp.layer.face import Face
from torchfp.layer.forward import Failure, Solved, find
from torchfp.layer.implicit import attach
from torchfp.layer.item import Linearization
from torchfp.layer.masks import Masks
from torchfp.layer.posing import pack_points, placed_leaves
from torchfp.layer.reading import Reader, count_batch_dims
from torchfp.operators import Simplex
from torchfp.operators.base import as_operators
from torchfp.problems.base import Constraints
from torchfp.solvers import Status
from torchfp.structure.batch import Answer, Batch
from torchfp.tensors import Data, as_tensor, common_dtype, require_number

_DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-8}
_ERRORS = ("raise", "nan")


class ProjectionError(ValueError):
    """Some items have no verified projection. `statuses` maps their numbers to the reasons."""

    def __init__(self, message: str, statuses: Mapping[int, Status] | None = None) -> None:
        super().__init__(message)
        self.statuses = dict(statuses or {})


def project(
    points: Data,
    constraints: Constraints,
    *,
    tol: float | None = None,
    errors: Literal["raise", "nan"] = "raise",
    batch_dims: int | None = None,
) -> Any:
    """Project each point on the intersection, differentiably in the points and in the constraints' tensors.

    Args:
        points: A batch along the first dimension, or one vector; or a dict of named ones, and then so is the result.
        constraints: One operator or a list. Data with a leading batch dimension differ by item.
        tol: The accuracy to which each item is verified; by default 1e-8 in float64 and 1e-5 in float32.
        errors: What an item without a verified projection gives: a `ProjectionError` that names it, or with
            "nan" a result of NaN that passes no gradient.
        batch_dims: How many leading dimensions count items, such as 0 for one image.
    """
    # The solver branches on its data and calls compiled kernels, so torch.compile must leave it as it is.
    run = torch.compiler.disable(_project) if torch.compiler.is_compiling() else _project
    return run(points, constraints, tol, errors, batch_dims)


@without_autocast()
def _project(points: Data, constraints: Constraints, tol: float | None, errors: str, batch_dims: int | None) -> Any:
    if errors not in _ERRORS:
        raise ValueError(f"errors must be one of {_ERRORS}, but is {errors!r}")
    variables, operators = None, as_operators(constraints, "constraints")
    if isinstance(points, Mapping):
        points, variables = pack_points(points, batch_dims)
        batch_dims = points.ndim - 1
    labels, points = column_labels(points), as_tensor(points, "points")
    leaves = [leaf for operator in operators for leaf in operator.leaves()]
    require_one_order(leaves, labels, "points")
    dtype = common_dtype([points.dtype, *(leaf.data_dtype for leaf in leaves)]) or points.dtype
    devices = [points.device, *(leaf.data_device for leaf in leaves)]
    device = next((device for device in devices if device and device.type != "cpu"), points.device)
    tol = _DEFAULT_TOL[dtype] if tol is None else require_number(tol, "tol", below=1)

    working_device = torch.device("cpu") if device.type == "mps" else device  # MPS has no float64
    reader = Reader(points.to(working_device, dtype), count_batch_dims(points, leaves, batch_dims))
    if variables or any(operator.needs_shape for operator in operators):
        leaves = placed_leaves(operators, points.to(working_device, dtype), reader.shape, variables)
    total = next((leaf.total.detach() for leaf in leaves if type(leaf) is Simplex), None)
    masks = Masks(reader.read(leaves), total)
    answer, multipliers, failures = find(batch := masks.tame, tol)
    if not (holds := masks.hold(answer)).all():
        answer, multipliers, failures = find(batch := masks.only_for(holds), tol)
    if failures and errors == "raise":
        raise _error(failures, len(batch))
    if len(batch) and not failures:
        x = _with_graph(batch, answer, multipliers, tol)
    else:
        x = batch.points.masked_fill(batch.numbers[:, None] >= 0, math.nan)  # keeps the graph, passes nothing
        good = batch.numbers[[item not in failures for item in range(len(batch))]]
        if len(good):
            x = x.index_copy(0, good, _with_graph(batch[good], answer.take(good), multipliers, tol))
    x = x.to(dtype).to(device).reshape((*reader.batch_shape, *batch.shape))
    return variables.unpack(x) if variables else x


def _with_graph(batch: Batch, answer: Answer, multipliers: dict[int, list[Any]], tol: float) -> Tensor:
    if not torch.is_grad_enabled():
        return answer.x
    if not batch.others:
        face = Face(batch, answer)
        return attach(answer.x, face.residuals, face.adjoint)
    projections = []
    for position, number in enumerate(batch.numbers.tolist()):
        one = slice(position, position + 1)
        projections.append(Linearization(batch[one], Solved(answer.take(one), multipliers[number]), tol).attached())
    return torch.cat(projections)


def _error(failures: dict[int, Failure], count: int) -> ProjectionError:
    (first, failure), *later = failures.items()
    message = f"item {first} of {count} has no verified projection ({failure.status}). {failure.message}"
    if later:
        message += f" Also failed: {', '.join(str(item) for item, _ in later[:10])}{', …' * (len(later) > 10)}."
    advice = ' With errors="nan" such items are marked and the others returned.'
    return ProjectionError(message + advice, {item: failure.status for item, failure in failures.items()})
