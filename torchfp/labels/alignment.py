"""Pairing pandas objects by their labels: put in one order within a constructor, and checked across several."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torchfp.labels.frames import is_frame
from torchfp.labels.matching import COLUMNS, ROWS, NamedArray, Side, match, named_sides
from torchfp.labels.names import are_default_names
from torchfp.utils.quoting import listed

Labels = tuple[tuple[str, ...], ...]  # of each axis of some data that is laid out like x


def labels_of(value: Any) -> Labels | None:
    """The labels of each axis of a pandas object, or None for any other value."""
    return tuple(map(_texts, value.axes)) if is_frame(value) else None


def column_labels(matrix: Any) -> Labels | None:
    return (_texts(matrix.axes[-1]),) if is_frame(matrix) else None


def match_rows(name: str, matrix: Any, **vectors: Any) -> dict[str, Any]:
    """The `vectors`, by name, in the order of the rows of `matrix`, which messages call `name`."""
    if not any(map(is_frame, vectors.values())):
        return vectors
    first, *others = filter(is_frame, [matrix, *vectors.values()])
    if all(each.ndim == 1 and each.index.equals(first.index) for each in others):
        return vectors  # without reading a million labels as text
    parts = _named(vectors)
    _match([Side(_named({name: matrix})[0], ROWS), *map(_long_side, parts)])
    return {part.title: part.values for part in parts}


def match_entries(**values: Any) -> tuple[list[Any], Labels | None]:
    """Arrays that broadcast against each other, in the order of the first that has labels; and those labels."""
    if not any(map(is_frame, values.values())):
        return list(values.values()), None
    parts = _named(values)
    for axis in (-1, -2):
        _match([Side(part, axis) for part in parts if is_frame(part.values) and part.values.ndim >= -axis])
    return [part.values for part in parts], merged(labels_of(part.values) for part in parts)


def match_variables(names: Sequence[str] | None = None, **values: Any) -> tuple[list[Any], Labels | None]:
    """Square matrices and then a vector, in the order of `names` or of the first with labels; and those labels."""
    if not any(map(is_frame, values.values())):
        return list(values.values()), None
    *matrices, vector = parts = _named(values)
    if is_frame(vector.values) and vector.values.ndim == 2 and min(vector.values.shape) > 1:  # x is a matrix
        return list(values.values()), labels_of(vector.values)
    for matrix in matrices:
        matrix.label_both_axes()
    sides = [Side(matrix, axis) for matrix in matrices for axis in (COLUMNS, ROWS)[: len(matrix.names)]]
    order = _match([*sides, _long_side(vector)], () if names is None else _texts(names))
    return [part.values for part in parts], (order,) if order else None


def match_columns(name: str, matrix: Any, labels: Labels | None, owner: str) -> Any:
    """The matrix, with its columns in the order that those of `owner` had."""
    if labels is None or not is_frame(matrix):
        return matrix
    (part,) = _named({name: matrix})
    _match([_positions(owner, labels[-1]), Side(part, COLUMNS)])
    return part.values


def match_point(name: str, x: Any, labels: Labels | None) -> Any:
    """A point, with its entries in the order of the problem's labels."""
    if labels is None or not is_frame(x) or x.shape != tuple(map(len, labels)):
        return x
    (part,) = _named({name: x})
    for axis in range(-len(labels), 0):
        _match([_positions("the problem", labels[axis]), Side(part, axis)])
    return part.values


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
        for sides in _by_axis(found):
            given = [side.names for side in sides]
            _match(sides)
            for side, names in zip(sides, given, strict=True):
                if side.names != names:
                    first = named_sides(sides)[0]
                    raise ValueError(
                        f"{first.title} and {side.title} name the variables in different orders: "
                        f"{listed('', first.names)} against {listed('', names)}. "
                        "Put them in one order, as with frame[names] and series[names]"
                    )
    return merged(found.values()) if found else None


def merged(several: Iterable[Labels | None]) -> Labels | None:
    """Labels that agree, as one: for each axis, counted from the last, the longest that are true names."""
    known = [labels for labels in several if labels]
    return tuple(
        max(
            (each[axis] for each in known if len(each) >= -axis),
            key=lambda names: (len(names), not are_default_names(names)),
        )
        for axis in range(-max(map(len, known)), 0)
    )


def _by_axis(found: Mapping[str, Labels]) -> Iterable[list[Side]]:
    """The labels that stand for one axis of x. A table with one column is a vector, unless x is a matrix."""
    is_flat = all(sum(len(names) > 1 for names in labels) <= 1 for labels in found.values())
    axes = defaultdict(list)
    for title, labels in found.items():
        for axis, names in enumerate(reversed(labels)):
            if len(names) > 1:
                axes[0 if is_flat else axis, len(names)].append(_positions(title, names))
    return axes.values()


def _match(sides: Sequence[Side], given: Sequence[str] = ()) -> tuple[str, ...]:
    return tuple(match(sides, warnings.warn, given, noun="label"))


def _named(values: Mapping[str, Any]) -> list[NamedArray]:
    """The values with their labels. A single row or column broadcasts, so its label names nothing."""
    return [
        NamedArray(title, value, [names if len(names) > 1 else None for names in labels_of(value) or [()]])
        for title, value in values.items()
    ]


def _positions(title: str, names: Sequence[str]) -> Side:
    """A side that has labels and no data."""
    return Side(NamedArray(title, np.zeros(len(names)), [names]), ROWS)


def _long_side(vector: NamedArray) -> Side:
    """The side that runs along a vector. A table with several columns is a batch, with a vector in each row."""
    return Side(vector, ROWS if is_frame(vector.values) and vector.values.shape[-1] == 1 else COLUMNS)


def _texts(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(map(str, labels))
