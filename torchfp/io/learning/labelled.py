"""Examples with labels: svmlight files, and tables with a label column."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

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
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
) -> LabelledData:
    """Read svmlight, or CSV with a label column; either may be compressed.

    `label`, `ignore` and `categorical` give columns of a table by name or by position from 0. `missing` says
    what becomes of missing values, and `missing_marks` how the file spells them. `n_features` and `zero_based`
    make two svmlight files agree. Labels are integers, floats or strings, as in the file.
    """
    options = TextOptions(encoding, delimiter, decimal, header, row_labels)
    gaps = MissingValues(missing, None if missing_marks is None else as_list(missing_marks))
    data = read_unfilled(path, options, gaps, label, as_list(ignore), as_list(categorical), n_features, zero_based)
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
    """As `read_labelled`, but a missing number that is to be filled in is still NaN."""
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
