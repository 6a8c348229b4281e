"""The numbers of a pandas DataFrame or Series, without importing pandas."""

from __future__ import annotations

import contextlib
import numbers
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np


def is_frame(value: object) -> bool:
    """Whether the value is a DataFrame or a Series. This does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_ | Decimal)


def frame_values(frame: Any, name: str) -> np.ndarray:
    """Columns of any mix of booleans, integers and floats, nullable or not, as one array of numbers."""
    dtypes = set(frame.dtypes) if frame.ndim == 2 else {frame.dtype}
    _refuse(frame, np.asarray(frame.isna()), name, ValueError, "is missing; fill it in, as with fillna")
    if not all(dtype.kind in "biuf" for dtype in dtypes):
        cells = frame.astype(object).to_numpy()
        is_text = ~np.vectorize(is_real, otypes=[bool])(cells)
        _refuse(frame, is_text, name, TypeError, "is not a number; labels belong in the index, as with set_index")
        return cells.astype(np.float64)
    is_single = all(dtype.kind == "f" and np.dtype(dtype.type).itemsize <= 4 for dtype in dtypes)
    return frame.to_numpy(dtype=np.float32 if is_single else np.float64)


def with_labels(frame: Any, axes: Sequence[Any], name: str) -> Any:
    """The frame's entries at these labels, wherever an edit may have moved them."""
    is_square = frame.ndim == 2 and frame.shape[0] == frame.shape[1]  # then one side's labels may serve both
    for side in (None, 0, 1) if is_square else (None,):
        labelled = frame if side is None else frame.set_axis(frame.axes[side], axis=1 - side)
        if all(own.equals(axis) for own, axis in zip(labelled.axes, axes, strict=True)):
            return labelled
        with contextlib.suppress(KeyError):
            return labelled.loc[axes[0]] if len(axes) == 1 else labelled.loc[axes[0], axes[1]]
    raise ValueError(f"{name} lacks labels that it had when it was given; make its operator or problem again")


def _refuse(frame: Any, mask: np.ndarray, name: str, kind: type[Exception], fault: str) -> None:
    if mask.any():
        position = tuple(np.argwhere(mask)[0])
        labels = ", ".join(repr(axis.tolist()[k]) for axis, k in zip(frame.axes, position, strict=True))
        cell = frame.iloc[position if frame.ndim == 2 else position[0]]
        raise kind(f"{name}.loc[{labels}] = {cell!s:.60} {fault}")
