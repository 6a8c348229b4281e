"""Examples with labels: svmlight files, and tables with a label column."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfp.io.errors import FilePath, naming
from torchfp.io.learning import svmlight
from torchfp.io.learning.example_table import Key, read_training_table
from torchfp.io.learning.examples import LabelledData
from torchfp.io.learning.missing import Mark, Missing, MissingValues
from torchfp.io.learning.preparation import Preparation
from torchfp.io.source import read_utf8
from torchfp.io.tables.layout import TextOptions


def read_labelled(
    path: FilePath,
    *,
    label: Key | None = None,
    ignore: Sequence[Key] = (),
    categorical: Sequence[Key] = (),
    missing: Missing = "error",
    missing_marks: Sequence[Mark] | None = None,
    n_features: int | None = None,
    zero_based: bool | None = None,
    **options: Any,
) -> LabelledData:
    """Read examples with their labels. An svmlight file gives sparse features, and a table dense ones.

    Args:
        path: An svmlight file, or a table with a label column. Either may be compressed.
        label: The table's label column, by name or by position from 0. By default it is found by its name or place.
        ignore: Columns that are no features.
        categorical: Columns whose values are categories, even if they are numbers.
        missing: What becomes of a missing value: an "error"; "drop" its row; fill in the column's "mean" or "median";
            or "keep" it as NaN.
        missing_marks: How the file spells a missing value. Among words they replace the usual spellings, and among
            numbers they add to them.
        n_features: The number of features, so that two svmlight files agree.
        zero_based: Whether svmlight indices count from 0. By default they do if a 0 occurs.
        options: `encoding`, `delimiter`, `decimal`, `header` and `row_labels`, as for `read_matrix`.
    """
    text = TextOptions(**options)
    gaps = MissingValues(missing, None if missing_marks is None else as_list(missing_marks))
    data = read_unfilled(path, text, gaps, label, as_list(ignore), as_list(categorical), n_features, zero_based)
    if missing not in ("mean", "median"):
        return data
    return replace(data, features=Preparation.of(data.features, missing).apply(data.features))


def read_unfilled(
    path: FilePath,
    options: TextOptions,
    missing: MissingValues,
    label: Key | None,
    ignore: Sequence[Key],
    categorical: Sequence[Key],
    n_features: int | None,
    zero_based: bool | None,
) -> LabelledData:
    """The work of `read_labelled`, except that a missing number that is to be filled in is still NaN."""
    with naming(path):
        text = read_utf8(Path(path).expanduser(), options.encoding)
        if svmlight.is_svmlight(path, text, options.delimiter):
            if label is not None or ignore or categorical:
                raise ValueError("label, ignore and categorical are for tables, and this is an svmlight file")
            return svmlight.read_svmlight(text, n_features, zero_based)
        data = read_training_table(text, options, missing, label, ignore, categorical)
        if n_features not in (None, data.features.shape[1]):
            raise ValueError(f"it has {data.features.shape[1]} features, not n_features={n_features}")
        return data


def as_list(value: Sequence[Mark] | Mark) -> list:
    return [value] if isinstance(value, str | int | float) else list(value)
