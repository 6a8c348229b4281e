"""A matrix with the names of its rows and columns, from a table or a pandas frame."""

from __future__ import annotations

import math
from array import array
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfp import numerals
from torchfp.frames import frame_values
from torchfp.io import patterns, words
from torchfp.io.table import Table, TextOptions
from torchfp.io.table_head import are_names, column, may_be_header
from torchfp.quoting import shown

ROWS, COLUMNS = 0, 1


@dataclass(frozen=True)
class NamedMatrix:
    """`values` is a NumPy array or a SciPy CSR array. Names are None where the source has none."""

    values: Any
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    # Doubts that only another file can settle.
    may_have_header: bool = False  # a label and numbers, such as "product,0" or "year,2024,2025"
    counting_line: int | None = None  # where that row is only 0, 1, 2, so that it must be settled
    may_have_row_numbers: bool = False  # a named first column of whole numbers that never repeat

    def names(self, axis: int) -> list[str] | None:
        return self.column_names if axis == COLUMNS else self.row_names

    def take(self, order: list[int], axis: int) -> NamedMatrix:
        if order == list(range(self.values.shape[axis])):
            return self
        names = self.names(axis)
        names = names and [names[k] for k in order]
        if axis == ROWS:
            return replace(self, values=self.values[order], row_names=names)
        return replace(self, values=self.values[:, order], column_names=names)

    def transposed(self) -> NamedMatrix:
        return NamedMatrix(self.values.T, self.column_names, self.row_names)

    def first_row_as_header(self) -> NamedMatrix:
        labels = self.row_names and self.row_names[1:]
        return NamedMatrix(self.values[1:], labels, [numerals.as_text(value) for value in self.values[0]])

    def first_column_as_labels(self) -> NamedMatrix:
        header = self.column_names and self.column_names[1:]
        return NamedMatrix(self.values[:, 1:], [numerals.as_text(value) for value in self.values[:, 0]], header)

    def ends_with_total(self, axis: int) -> bool:
        """Whether the last row or column is named as a total, or not at all, and sums up the others."""
        names = self.names(axis)
        if not names or len(names) < 3 or not (words.says_summary(names[-1]) or (names[-1] == "" and all(names[:-1]))):
            return False
        rows = self.values if axis == ROWS else self.values.T
        return bool(patterns.sums_up(rows[-1], rows[:-1], or_averages=names[-1] != "").all())

    def doubts(self) -> list[str]:
        """What was read as data, and may be none. Raises ValueError if that is as likely as not."""
        if self.may_have_header and self.counting_line:
            raise may_be_header(self.counting_line)
        notes = []
        if self.may_have_header and self.row_names:
            notes.append(
                f"the first row, {shown(self.row_names[0])}, is read as data; header= says if it is the header"
            )
        header = self.column_names or [""]
        if self.may_have_row_numbers and patterns.numbers_rows(self.values[:, 0], header[0]):
            notes.append(
                f"column {shown(header[0])} is read as data, but seems only to number the rows; "
                "row_labels= says if it does"
            )
        for axis, noun in (ROWS, "row"), (COLUMNS, "column"):
            if self.ends_with_total(axis):
                name = (self.names(axis) or [""])[-1]
                notes.append(f"the last {noun}, {shown(name)}, is read as data, but sums up the others")
        return notes


def from_table(text: bytes, options: TextOptions) -> tuple[NamedMatrix, list[str]]:
    """The matrix, and notes on what was skipped."""
    table, notes = Table(text, options), []
    named = None if table.has_row_labels or options.row_labels is False else _column_of_names(table)
    if named:
        notes.append(f"{table.describe(named)} is taken as the rows' labels")
    columns = [j for j in range(table.width) if j != named]
    values, labels, lines = array("d"), [], []
    for line, label, cells in table.labelled_rows():
        numbers = numerals.parse_row(cells if named is None else [cells[j] for j in columns], table.decimal)
        if math.isnan(sum(numbers)):
            numbers = [
                _truth(table, line, j, cells[j]) if math.isnan(x) else x for j, x in zip(columns, numbers, strict=True)
            ]
        values.fromlist(numbers)
        labels.append(label if named is None else cells[named].strip())
        lines.append(line)
    is_labelled = table.has_row_labels or named is not None
    matrix = NamedMatrix(
        np.frombuffer(values).reshape(-1, len(columns)),
        labels if is_labelled else None,
        table.names and [table.names[j] for j in columns],
        may_have_header=bool(is_labelled or table.counting_line)
        and table.names is None
        and options.header is None
        and len(lines) > 1,
        counting_line=table.counting_line,
    )
    return _with_doubt_on_row_numbers(matrix) if options.row_labels is None else matrix, notes + table.skipped(lines)


def from_frame(frame: Any, name: str) -> NamedMatrix:
    """A Series is one column. A first column of text labels the rows, as where `index_col` was forgotten."""
    is_unlabelled = frame.index.tolist() == list(range(len(frame)))
    if frame.ndim == 2 and frame.shape[1] > 1 and is_unlabelled:
        first = frame.iloc[:, 0].tolist()
        if all(isinstance(cell, str) for cell in first) and are_names(first):
            frame, is_unlabelled = frame.iloc[:, 1:].set_axis(first), False
    try:
        values = frame_values(frame, name)
    except TypeError as error:
        raise ValueError(str(error)) from None
    rows = [str(label) for label in frame.index]
    if frame.ndim == 1:
        return NamedMatrix(values[:, None], rows)
    matrix = NamedMatrix(values, rows, [str(label) for label in frame.columns])
    return _with_doubt_on_row_numbers(matrix) if is_unlabelled else matrix


def _with_doubt_on_row_numbers(matrix: NamedMatrix) -> NamedMatrix:
    is_counted = matrix.row_names in (None, [str(k) for k in range(len(matrix.values))])
    if matrix.column_names and len(matrix.column_names) > 1 and is_counted:
        first = matrix.values[:, 0]
        is_doubtful = patterns.are_keys(first) or patterns.numbers_rows(first, matrix.column_names[0])
        return replace(matrix, may_have_row_numbers=is_doubtful)
    return matrix


def _column_of_names(table: Table) -> int | None:
    """The first column if it has a word of its own for each row; under a header, any one such column."""
    rows = table.first_rows()
    if table.width < 2:
        return None
    if _are_row_names(column(rows, 0)):
        return 0
    named = [j for j, cell in enumerate(rows[0][1]) if table.names and any(map(str.isalpha, cell))]
    named = [j for j in named if len(rows) > 1 and are_names(column(rows, j))]
    return named[0] if len(named) == 1 else None


def _are_row_names(cells: list[str]) -> bool:
    """Some may be numbers, as codes are; a column of numbers with a slip in it has mostly numbers."""
    others = [cell for cell in cells if not cell.isdigit()]
    return are_names(others) and 2 * len(others) > len(cells) and len(set(cells)) == len(cells)


def _truth(table: Table, line: int, j: int, cell: str) -> float:
    if words.is_truth(cell):
        return words.TRUTH[cell.strip().casefold()]
    if words.is_missing(cell):
        raise table.fault(line, j, cell, "; write the number, which is inf or -inf where there is no bound")
    may_label = j == 0 and table.width > 1 and not table.has_row_labels
    raise table.fault(line, j, cell, "; if this column names the rows, pass row_labels=True" * may_label)
