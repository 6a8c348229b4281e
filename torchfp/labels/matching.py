"""Putting the rows or columns of several arrays in one order, by their names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchfp.labels.names import are_default_names, places_of, share_names
from torchfp.utils.quoting import listed

ROWS, COLUMNS = 0, -1


@dataclass(eq=False)
class NamedArray:
    """An array or a pandas object, which messages call `title`, with the names along each axis or None."""

    title: str
    values: Any
    names: list[Any]

    def take(self, places: Sequence[int], axis: int) -> None:
        self.values = self.values.take(places, axis=axis % len(self.names))
        self.names[axis] = [self.names[axis][k] for k in places]

    def label_both_axes(self) -> None:
        """Give a square matrix that has names on one axis the same on the other."""
        named = named_sides([Side(self, ROWS), Side(self, COLUMNS)])
        if len(named) == 1 and len(set(self.values.shape)) == 1:
            self.names = [named[0].names] * len(self.names)

    def order_matters(self) -> bool:
        """Whether reordering would change it: not for a number, nor for a vector whose entries are all the same."""
        values = self.values
        if hasattr(values, "nnz") or sum(size > 1 for size in getattr(values, "shape", ())) > 1:
            return True
        return values is not None and len(np.unique(values.tolist() if hasattr(values, "tolist") else values)) > 1


class Side(NamedTuple):
    """The rows or the columns of an array."""

    array: Any
    axis: int

    @property
    def names(self) -> Sequence[str]:
        return self.array.names[self.axis] or []

    @property
    def size(self) -> int:
        return self.array.values.shape[self.axis]

    @property
    def title(self) -> str:
        is_matrix = sum(size > 1 for size in self.array.values.shape) > 1
        return f"the {'columns' if self.axis == COLUMNS else 'rows'} of " * is_matrix + self.array.title


def named_sides(sides: Sequence[Side], given: Sequence[str] = ()) -> list[Side]:
    """The sides that have true names. 0, 1, 2 are names only beside the same in another order, such as 2, 0, 1."""
    own = [set(names) for names in (given, *(side.names for side in sides)) if not are_default_names(names)]
    return [side for side in sides if set(side.names) in own]


def match(
    sides: Sequence[Side], tell: Callable[[str], None], given: Sequence[str] = (), noun: str = "name"
) -> Sequence[str]:
    """Reorder sides that stand for the same things, as `given` or else as the first with names; return those names.

    A side that shares no name with that order stays as it is, and `tell` gets a message that says so.
    """
    named = named_sides(sides, given)
    if not named:
        return next((side.names for side in sides if side.names), ())
    is_given = any(share_names(given, side.names) for side in named)
    order, title = (given, "names") if is_given else (named[0].names, named[0].title)
    paired, moved = [side for side in named if share_names(side.names, order)], []
    for side in named:
        if side in paired:
            if (places := places_of(order, side.names, title, side.title)) != list(range(len(order))):
                side.array.take(places, side.axis)
                moved.append(side)
        elif len(side.names) == len(order):  # or else the shapes are refused later
            tell(
                f"{title} ({listed('', order)}) and {side.title} ({listed('', side.names)}) "
                f"share no {noun}, so they are matched by position"
            )
    for side in sides if moved and not is_given else ():
        if side not in paired and side.array.order_matters():
            raise ValueError(
                f"{title} and {moved[0].title} have the same {noun}s in different orders, so the order of "
                f"{side.array.title} cannot be told; give {side.array.title} those {noun}s too"
            )
    return order
