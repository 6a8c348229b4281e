"""Pairing pandas objects by their labels: put in one order within a constructor, and checked across several."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchfp.frames import is_frame
from torchfp.names import only_count, places_of, share_names, true_names
from torchfp.quoting import listed

Labels = tuple[tuple[str, ...], ...]  # of each axis of some data that is laid out like x


class _Side(NamedTuple):
    owner: str
    axis: int


def labels_of(value: Any) -> Labels | None:
    return tuple(map(_texts, value.axes)) if is_frame(value) else None


def column_labels(matrix: Any) -> Labels | None:
    return (_texts(matrix.axes[-1]),) if is_frame(matrix) else None


def match_rows(name: str, matrix: Any, **vectors: Any) -> dict[str, Any]:
    """The vectors, in the order of the matrix's rows."""
    if not any(map(is_frame, vectors.values())):
        return vectors
    parts = {name: matrix, **vectors}
    first, *others = (value for value in parts.values() if is_frame(value))
    if all(each.ndim == 1 and each.index.equals(first.index) for each in others):
        return vectors  # without reading a million labels as text
    _match(parts, [_Side(name, 0), *(_Side(owner, _long_axis(value)) for owner, value in vectors.items())])
    return {owner: parts[owner] for owner in vectors}


def match_entries(**parts: Any) -> tuple[list[Any], Labels | None]:
    """Parts that broadcast against each other, in the order of the first with labels; and those labels."""
    frames = {owner: value for owner, value in parts.items() if is_frame(value)}
    if not frames:
        return list(parts.values()), None
    for axis in (-1, -2):
        _match(parts, [_Side(owner, axis) for owner, frame in frames.items() if frame.ndim >= -axis])
    return list(parts.values()), merged(labels_of(parts[owner]) for owner in frames)


def match_variables(names: Sequence[str] | None = None, **parts: Any) -> tuple[list[Any], Labels | None]:
    """Square matrices and then a vector, in the order of `names` or of the first with labels; and those labels."""
    if not any(map(is_frame, parts.values())):
        return list(parts.values()), None
    *matrices, vector = parts
    for owner in matrices:
        parts[owner] = _squared_up(parts[owner])
    if is_frame(parts[vector]) and parts[vector].ndim == 2 and min(parts[vector].shape) > 1:  # x is a matrix
        return list(parts.values()), labels_of(parts[vector])
    sides = [_Side(owner, axis) for owner in matrices for axis in (-1, 0)]
    order = _match(parts, [*sides, _Side(vector, _long_axis(parts[vector]))], names)
    return list(parts.values()), (order,) if order else None


def match_columns(name: str, matrix: Any, labels: Labels | None, owner: str) -> Any:
    """The matrix, with its columns in the order that those of `owner` had."""
    if labels is None or not is_frame(matrix):
        return matrix
    title = f"the columns of {name}"
    moves = _moves({owner: labels[-1], title: _texts(matrix.axes[-1])})
    return matrix.take(moves[title], axis=matrix.ndim - 1) if title in moves else matrix


def require_one_order(constraints: Sequence[Any], own: Labels | None = None, title: str = "") -> Labels | None:
    """Refuse operators whose labels put the variables in different orders, since x can have only one."""
    found = {title: own} if own else {}
    for position, constraint in enumerate(constraints):
        # What is spread over ranks has compared its own members, and may not list them.
        for number, leaf in enumerate([constraint] if hasattr(constraint, "team") else constraint.leaves()):
            if leaf.variable_labels:
                member = "" if leaf is constraint else f", member {number}"
                found[f"constraints[{position}]{member} ({type(leaf).__name__})"] = leaf.variable_labels
    if len(found) > 1:
        for lists in _by_axis(found):
            for other in _moves(lists):
                first = true_names(lists)[0]
                raise ValueError(
                    f"{first} and {other} name the variables in different orders: {listed('', lists[first])} against "
                    f"{listed('', lists[other])}. Put them in one order, as with frame[names] and series[names]"
                )
    return merged(found.values()) if found else None


def merged(several: Iterable[Labels | None]) -> Labels | None:
    """For each axis, counted from the last, the most telling of labels that agree."""
    known = [labels for labels in several if labels]
    return tuple(
        max((each[axis] for each in known if len(each) >= -axis), key=lambda names: (len(names), not only_count(names)))
        for axis in range(-max(map(len, known)), 0)
    )


def _by_axis(found: Mapping[str, Labels]) -> Iterable[dict[str, tuple[str, ...]]]:
    """The lists that stand for one axis of x. A table with one column is a vector, unless x is a matrix."""
    is_flat = all(sum(len(names) > 1 for names in labels) <= 1 for labels in found.values())
    axes: dict[tuple[int, int], dict[str, tuple[str, ...]]] = defaultdict(dict)
    for title, labels in found.items():
        for axis, names in enumerate(reversed(labels)):
            if len(names) > 1:
                axes[0 if is_flat else axis, len(names)][title] = names
    return axes.values()


def _match(parts: dict[str, Any], sides: Sequence[_Side], given: Sequence[str] | None = None) -> tuple[str, ...] | None:
    """Reorder `parts` so that these sides agree, and return their labels."""
    axes = {side: parts[side.owner].axes[side.axis] for side in sides if is_frame(parts[side.owner])}
    axes = {side: axis for side, axis in axes.items() if len(axis) > 1}
    if not axes:
        return None
    titles = {side: _title(side, parts[side.owner]) for side in axes}
    lists = {titles[side]: _texts(axis) for side, axis in axes.items()}
    if given is not None and any(share_names(_texts(given), names) for names in lists.values()):
        lists = {"names": _texts(given), **lists}
    moves, named = _moves(lists), true_names(lists)
    for side, title in titles.items():
        if title in moves:
            parts[side.owner] = parts[side.owner].take(moves[title], axis=side.axis % parts[side.owner].ndim)
    for side in sides if moves and "names" not in lists else ():
        is_paired = titles.get(side) in named and share_names(lists[titles[side]], lists[named[0]])
        if not is_paired and _order_matters(parts[side.owner]):
            raise ValueError(
                f"{named[0]} and {next(iter(moves))} have the same labels in different orders, so the order of "
                f"{side.owner} cannot be told; give it those labels too"
            )
    return lists[named[0]] if named else next(iter(lists.values()))


def _moves(lists: Mapping[str, tuple[str, ...]]) -> dict[str, list[int]]:
    """For each list of names in another order than the first, the places that bring it into that order."""
    if len(set(lists.values())) < 2:
        return {}
    named, moves = true_names(lists), {}
    for title in named[1:]:
        order, names = lists[named[0]], lists[title]
        if share_names(order, names):
            if (places := places_of(order, names, named[0], title)) != list(range(len(order))):
                moves[title] = places
        elif len(order) == len(names):  # or else the shapes are refused later
            warnings.warn(
                f"{named[0]} ({listed('', order)}) and {title} ({listed('', names)}) share no label, "
                "so they are matched by position",
                stacklevel=2,
            )
    return moves


def _squared_up(matrix: Any) -> Any:
    """A square table with labels on one side has the same on the other."""
    if is_frame(matrix) and matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]:
        named = true_names(dict(enumerate(map(_texts, matrix.axes))))
        if len(named) == 1:
            return matrix.set_axis(matrix.axes[named[0]], axis=1 - named[0])
    return matrix


def _long_axis(vector: Any) -> int:
    """A table with one column is a vector. Any other is a batch, with a vector in each row."""
    return 0 if is_frame(vector) and vector.shape[-1] == 1 else -1


def _order_matters(value: Any) -> bool:
    if len(getattr(value, "shape", ())) > 1 and min(value.shape) > 1:
        return True
    return value is not None and len(np.unique(value.tolist() if hasattr(value, "tolist") else value)) > 1


def _title(side: _Side, frame: Any) -> str:
    return side.owner if frame.ndim == 1 else f"the {'columns' if side.axis == -1 else 'rows'} of {side.owner}"


def _texts(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(map(str, labels))
