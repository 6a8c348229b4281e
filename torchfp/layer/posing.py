"""Named points as flat ones, and the leaves that On and Each give for one point."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchfp.inputs.tensors import Data, require_count
from torchfp.inputs.variables import Variables, as_named
from torchfp.layer.reading import PIVOTED_SIZE
from torchfp.operators import ConvexSet, Operator
from torchfp.operators.parts import IndexedSet
from torchfp.operators.pieces import Piece, units_of
from torchfp.operators.placement import place
from torchfp.operators.views import View


def pack_points(points: Mapping[str, Data], batch_dims: int | None) -> tuple[Tensor, Variables]:
    """The first dimension counts items if all variables agree on it, and some variable has another."""
    shapes = [tuple(each.shape) for each in as_named(points, "points").values()]
    if batch_dims is None:
        batch_dims = int(len({shape[:1] for shape in shapes}) == 1 and any(len(shape) > 1 for shape in shapes))
    if any(len(shape) < require_count(batch_dims, "batch_dims") for shape in shapes):
        raise ValueError(f"batch_dims is {batch_dims}, but the variables in points have shapes {shapes}")
    variables = Variables.of(points, "points", batch_dims)
    return variables.pack(points, "points", shapes[0][:batch_dims]), variables


def placed_leaves(
    operators: Sequence[Operator], points: Tensor, shape: tuple[int, ...], variables: Variables | None
) -> list[Operator]:
    """The operators with each On and Each lowered to ordinary ones, for a point of this shape."""
    view = View.whole(points.new_zeros(shape), variables, is_for_layer=True)
    units = [unit for operator in operators for unit in units_of(place(operator, view))]
    only = units[0] if len(units) == 1 else None
    if isinstance(only, Piece) and only.view.vector_dims and only.view.index is not None:
        is_masked = not math.isfinite(points.detach().sum())  # only bounds can hold an infinite entry
        if isinstance(only.inner, ConvexSet) and only.view.size > PIVOTED_SIZE and not is_masked:
            return [IndexedSet(only.view.index, only.inner)]
    return [leaf for unit in units for leaf in unit.leaves()]
