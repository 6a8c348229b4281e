"""Examples with labels: svmlight files, and tables with a label column."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io import limits, numerals
from torchfp.io.errors import FilePath, naming, shown, warn
from torchfp.io.source import format_suffix, read_utf8
from torchfp.io.table import Row, Table, TextOptions

_SVMLIGHT_LINE = re.compile(rb"^[ \t]*[-+.,\deE]+[ \t]+(qid|\d+):[^\s:;]+(\s|$)", re.MULTILINE)
_SVMLIGHT_SUFFIXES = (".svm", ".svmlight", ".libsvm")
_LABEL_NAMES = ("label", "labels", "class", "target")


@dataclass(frozen=True)
class LabelledData:
    """`features` has a row for each label: SciPy CSR from svmlight, a NumPy array from a table."""

    features: Any
    labels: np.ndarray
    feature_names: list[str] | None = None
    label_column: str | int | None = None
    zero_based: bool | None = None  # for svmlight, how the indices were counted


def read_labelled(
    path: FilePath,
    *,
    label: str | int | None = None,
    ignore: Sequence[str | int] = (),
    n_features: int | None = None,
    zero_based: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> LabelledData:
    """Read svmlight, or CSV with a label column; either may be compressed.

    `label` and `ignore` give columns of a table by name or by position from 0. `n_features` and
    `zero_based` make two svmlight files agree. Labels are integers, floats or strings, as in the file.
    """
    options = TextOptions(encoding, delimiter, decimal, header)
    with naming(path):
        text = read_utf8(Path(path).expanduser(), encoding)
        suffix = format_suffix(path)
        if suffix in _SVMLIGHT_SUFFIXES or (delimiter is None and _SVMLIGHT_LINE.search(text, 0, 2**20)):
            if label is not None or ignore:
                raise ValueError("label and ignore are for tables, and this is an svmlight file")
            return _read_svmlight(text, n_features, zero_based)
        words = (label.strip().casefold(),) if isinstance(label, str) else _LABEL_NAMES
        data = _read_table(path, Table(text, options, words), label, ignore)
        if n_features not in (None, data.features.shape[1]):
            raise ValueError(f"it has {data.features.shape[1]} features, not n_features={n_features}")
        return data


class _CountedLines(io.BytesIO):
    """Remembers the line being read, which scikit-learn's errors leave out."""

    number = 0
    line = b""

    def __iter__(self) -> Iterator[bytes]:
        while line := self.readline():
            self.number, self.line = self.number + 1, line
            if b"_" in line.partition(b"#")[0]:
                raise ValueError("numbers have no underscores")
            yield line
        self.number = 0


def _read_svmlight(text: bytes, n_features: int | None, zero_based: bool | None) -> LabelledData:
    from sklearn.datasets import load_svmlight_file

    lines = _CountedLines(text)
    try:
        features, labels = load_svmlight_file(lines, zero_based=zero_based is not False)
    except (ValueError, OverflowError) as error:
        if not lines.number:
            raise ValueError(str(error)) from error
        raise ValueError(
            f"line {lines.number}: expected one label, then index:value pairs with rising indices up to "
            f"{limits.MAX_DIMENSION:,}, found {shown(lines.line.decode().strip())} ({str(error)[:100]})"
        ) from error
    if not len(labels):
        raise ValueError("there are no examples")
    width = features.shape[1]
    if zero_based is None:
        zero_based = not features.indices.all()
        if not zero_based and features.nnz:
            features.indices -= 1
            width -= 1
    if n_features is not None and n_features < width:
        raise ValueError(f"it has {width} features, more than n_features={n_features}")
    shape = (len(labels), n_features or width)
    limits.check_shape(shape, "the largest index" if n_features is None else "n_features")
    features.resize(shape)
    entries = np.flatnonzero(~np.isfinite(features.data))
    bad = [*np.flatnonzero(~np.isfinite(labels))[:1], *np.searchsorted(features.indptr, entries[:1], "right") - 1]
    if bad:
        examples = [i for i, line in enumerate(text.split(b"\n"), 1) if line.partition(b"#")[0].strip()]
        raise ValueError(f"line {examples[min(bad)]} holds NaN or an infinite value")
    if features.nnz < 2**31:  # scikit-learn's own estimators refuse the 64-bit indices of its reader
        features.indices, features.indptr = (features.indices.astype(np.int32), features.indptr.astype(np.int32))
    return LabelledData(sp.csr_array(features), _whole_if_possible(labels), zero_based=zero_based)


def _read_table(path: FilePath, table: Table, label: str | int | None, ignore: Sequence[str | int]) -> LabelledData:
    ignored = {_find_column(table, key) for key in ([ignore] if isinstance(ignore, str | int) else ignore)}
    columns = [j for j in range(table.width) if j not in ignored]
    if len(columns) < 2:
        raise ValueError("a table needs a label column and at least one other; is the delimiter right?")
    target = _guess_label(path, table, columns) if label is None else _find_column(table, label)
    columns = [j for j in columns if j != target]
    features = table.read(columns, finite=True, hint="; use label= for the label, ignore= to leave a column out")
    labels = _labels(path, table, [(line, [cells[target]]) for line, cells in table.rows()])
    if table.names is None:
        return LabelledData(features, labels, None, target)
    names = [table.names[j] for j in columns]
    for name in names:
        if name.casefold() in ("id", "index"):
            warn(path, f"column {name!r} is used as a feature; pass ignore=[{name!r}] if it is not one")
    return LabelledData(features, labels, names, table.names[target])


def _find_column(table: Table, key: str | int) -> int:
    if not isinstance(key, str):
        if not -table.width <= key < table.width:
            raise ValueError(f"there is no column {key}: the table has {table.width}, counted from 0")
        return key % table.width
    names = table.names or []
    found = [j for j, name in enumerate(names) if name == key] or _named(table, (key.strip().casefold(),))
    if len(found) != 1:
        listing = f"the columns are {shown(', '.join(names), 300)}" if names else "the table has no header"
        raise ValueError(f"{len(found) or 'no'} columns are named {key!r}; {listing}")
    return found[0]


def _named(table: Table, words: Sequence[str]) -> list[int]:
    return [j for j, name in enumerate(table.names or []) if name.casefold() in words]


def _guess_label(path: FilePath, table: Table, columns: list[int]) -> int:
    """The column that is named as the label; else y, or whichever of the last and first has fewer classes."""
    named = [j for j in _named(table, _LABEL_NAMES) if j in columns]
    if len(named) == 1:
        return named[0]
    if named:
        raise ValueError(f"{' and '.join(map(table.describe, named))} may each be the label; pass label=")
    y = [j for j in _named(table, ("y",)) if j in columns]
    values: dict[int, set[str]] = {j: set() for j in (*y, columns[-1], columns[0])}
    count = 0
    for _, cells in table.rows():
        count += 1
        for j, seen in values.items():
            seen.add(cells[j].strip())
    numbers = {j: np.array([numerals.parse(cell, table.decimal) for cell in seen]) for j, seen in values.items()}
    discrete = [j for j in values if not (numbers[j] != np.floor(numbers[j]))[~np.isnan(numbers[j])].any()]
    classes = [j for j in discrete if 1 < len(values[j]) <= max(2, 0.75 * count)]
    words = [j for j in classes if np.isnan(numbers[j]).all()]
    if not classes:
        raise ValueError(
            "no column is named label, and neither the first nor the last holds two or more classes; pass label="
        )
    best = min(words or classes, key=lambda j: (j not in y, len(values[j])))
    if best not in y and not (best == columns[-1] and [best] in (classes, words)):
        warn(path, f"{table.describe(best)} is taken as the label; pass label= to choose")
    return best


def _labels(path: FilePath, table: Table, rows: list[Row]) -> np.ndarray:
    cells = [cell.strip() for _, (cell,) in rows]
    values = {cell: numerals.parse(cell, table.decimal) for cell in dict.fromkeys(cells)}
    words = [cell for cell, value in values.items() if not np.isfinite(value)]
    if not words:
        numbers = np.array([values[cell] for cell in cells])
        return _whole_if_possible(numbers) if np.abs(numbers).max() < 2**53 else np.array(cells)
    for word in words:
        line = rows[cells.index(word)][0]
        # Among other words, "none" and "NA" may be classes.
        if numerals.is_missing(word) and (len(words) == 1 or word.casefold() not in ("none", "na", "-")):
            raise ValueError(f"line {line}: the label is missing ({shown(word)})")
        if len(words) == 1 and len(values) > 2 and cells.count(word) == 1:
            hint = "; if that line is the header, pass header=True" if line == rows[0][0] else ""
            raise ValueError(f"line {line}: the label {shown(word)} is the only one that is not a number{hint}")
    if table.names is None and cells[0] in words and cells.count(cells[0]) == 1 and len(values) < len(cells) / 2:
        warn(path, f"only line {rows[0][0]} has the label {shown(cells[0])}; if it is the header, pass header=True")
    spellings: dict[str, str] = {}
    for word in words:
        if (other := spellings.setdefault(word.casefold(), word)) != word:
            warn(path, f"the labels {shown(other)} and {shown(word)} differ only in case, and are two classes")
            break
    return np.array(cells)


def _whole_if_possible(labels: np.ndarray) -> np.ndarray:
    whole = (labels == np.floor(labels)).all() and np.abs(labels).max() < 2**53
    return labels.astype(np.int64) if whole else labels
