"""A matrix with the names of its rows and columns, from an array, a table or a pandas frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfp.io.errors import note
from torchfp.io.tables import patterns, words
from torchfp.io.tables.columns import IS_MISSING, Column
from torchfp.io.tables.head import MAY_BE_HEADER, are_names
from torchfp.io.tables.layout import TableLayout
from torchfp.io.tables.options import TextOptions
from torchfp.labels.frames import frame_values
from torchfp.labels.matching import COLUMNS, ROWS, NamedArray, Side, match, named_sides
from torchfp.labels.names import are_default_names, share_names
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown


@dataclass(eq=False)
class NamedMatrix(NamedArray):
    """A NumPy or SciPy CSR array, `values`, with `row_names` and `column_names`. Each is None if the file has none."""

    # Doubts that only another matrix can settle.
    may_have_header: bool = False  # a first row such as "0,1,2", "product,0" or "year,2024,2025"
    may_have_row_numbers: bool = False  # a named first column of whole numbers that never repeat

    @property
    def row_names(self) -> list[str] | None:
        return self.names[ROWS]

    @property
    def column_names(self) -> list[str] | None:
        return self.names[COLUMNS]

    def transpose(self) -> None:
        self.values, self.names = self.values.T, self.names[::-1]
        self.may_have_header = self.may_have_row_numbers = False

    def take_as_names(self, axis: int) -> None:
        """Make the first row the header, or the first column the labels of the rows."""
        self.names[~axis] = [numerals.as_text(value) for value in self.values.take(0, axis)]
        self.values = np.delete(self.values, 0, axis)
        self.names[axis] = self.names[axis] and self.names[axis][1:]
        self.may_have_header = self.may_have_row_numbers = False

    def label_both_axes(self) -> None:
        """Take a first row or column as names if that makes the matrix square; then give both axes its names."""
        rows, columns = self.values.shape
        if self.may_have_header and rows == columns + 1:
            self.take_as_names(ROWS)
        elif self.may_have_row_numbers and columns == rows + 1:
            self.take_as_names(COLUMNS)
        elif rows == columns:
            self.may_have_header = self.may_have_row_numbers = False
        super().label_both_axes()

    def ends_with_total(self, axis: int) -> bool:
        """Whether the last row or column is named as a total, or not at all, and sums up the others."""
        names = self.names[axis] or []
        if len(names) < 3 or not (words.says_summary(names[-1]) or (names[-1] == "" and all(names[:-1]))):
            return False
        rows = self.values.swapaxes(ROWS, axis)
        return bool(patterns.sums_up(rows[-1], rows[:-1], or_averages=names[-1] != "").all())

    def note_ambiguities(self, place: str = "") -> None:
        """Warn of what was read as data but may be names or totals. Raises ValueError if that is as likely as not."""
        if self.may_have_header:
            if not self.row_names:
                raise ValueError(place + MAY_BE_HEADER)
            note(f"{place}the first row, {shown(self.row_names[0])}, is read as data; header= says if it is the header")
        if self.may_have_row_numbers and patterns.numbers_rows(self.values[:, 0], name := self.names[COLUMNS][0]):
            note(
                f"{place}column {shown(name)} is read as data, but seems only to number the rows; "
                "row_labels= says if it does"
            )
        for axis, noun in (ROWS, "row"), (COLUMNS, "column"):
            if self.ends_with_total(axis):
                note(f"{place}the last {noun}, {shown(self.names[axis][-1])}, is read as data, but sums up the others")


def match_matrices(sides: Sequence[Side], given: Sequence[str] = ()) -> list[str] | None:
    """Put the sides in one order by `match`, after their sizes have shown which rows are headers and totals."""
    _resolve_headers(sides)
    _drop_totals(sides)
    order = match(sides, note, given)
    if all(map(str.isdecimal, order)) and not are_default_names(order) and are_default_names(sorted(order, key=int)):
        for side in sides:
            if side not in named_sides(sides) and side.array.order_matters():
                note(
                    f"the other labels are shuffled numbers ({listed('', order)}), but those of {side.title} "
                    "are not, so they are matched by position"
                )
    return list(given or order) or None


def _resolve_headers(sides: Sequence[Side]) -> None:
    """Take an ambiguous first row as a header if the other sides are one entry shorter."""
    doubtful = [side for side in sides if side.axis == ROWS and side.array.may_have_header]
    sure = [side for side in sides if side not in doubtful]
    for side in doubtful:
        matrix, corner = side.array, side.names[:1]
        if any(other.size == side.size - 1 and not share_names(corner, other.names) for other in sure or sides):
            matrix.take_as_names(ROWS)
            if corner and not are_default_names(matrix.column_names):  # pandas heads a Series that has no name with 0
                note(f"the first row of {matrix.title}, {shown(corner[0])}, is taken as its header")
        elif {other.size for other in sure} == {side.size}:
            matrix.may_have_header = False


def _drop_totals(sides: Sequence[Side]) -> None:
    """Leave out a last row or column of totals, unless another side gives it a value: a row may be called total."""
    totals = [side for side in sides if side.array.ends_with_total(side.axis)]
    if totals and len(sides) > 1 and len({side.size - (side in totals) for side in sides}) == 1:
        note(f"{shown(totals[0].names[-1])} sums up the others in {totals[0].title}, and is left out")
        for side in totals:
            side.array.take(range(side.size - 1), side.axis)


def from_table(text: bytes, options: TextOptions) -> NamedMatrix:
    """The numbers of a table, with its header and its column of row labels as names."""
    table = TableLayout(text, options)
    may_be_labelled = table.width > 1 and not table.has_row_labels
    named = _column_of_names(table) if may_be_labelled and options.row_labels is None else None
    cells = table.read(verbatim=[] if named is None else [named])
    columns = cells.columns
    labels = cells.row_labels if named is None else columns.pop(named)
    if named and labels:
        note(f"{labels.title} is taken as the rows' labels")
    values = np.array([_numbers(each, may_be_labelled and each.position == 0) for each in columns]).T
    matrix = NamedMatrix(
        "", values, [labels and labels.texts.tolist(), table.names and [each.name for each in columns]]
    )
    is_headless = table.names is None and options.header is None and len(values) > 1
    matrix.may_have_header = is_headless and bool(labels or table.may_be_header)
    matrix.may_have_row_numbers = options.row_labels is None and _may_have_row_numbers(matrix)
    return matrix


def from_frame(frame: Any, title: str) -> NamedMatrix:
    """A DataFrame, or a Series as one column. A first column of text labels the rows, as if it were the index."""
    is_unlabelled = frame.index.tolist() == list(range(len(frame)))
    if frame.ndim == 2 and frame.shape[1] > 1 and is_unlabelled:
        first = frame.iloc[:, 0].tolist()
        if all(isinstance(cell, str) for cell in first) and are_names(first):
            frame, is_unlabelled = frame.iloc[:, 1:].set_axis(first), False
    try:
        values = frame_values(frame, title)
    except TypeError as error:
        raise ValueError(str(error)) from None
    names = [list(map(str, axis)) for axis in frame.axes]
    if frame.ndim == 1:
        return NamedMatrix(title, values[:, None], [*names, None])
    matrix = NamedMatrix(title, values, names)
    matrix.may_have_row_numbers = is_unlabelled and _may_have_row_numbers(matrix)
    return matrix


def _may_have_row_numbers(matrix: NamedMatrix) -> bool:
    header = matrix.column_names or []
    if len(header) < 2 or matrix.row_names not in (None, list(map(str, range(len(matrix.values))))):
        return False
    return patterns.are_keys(matrix.values[:, 0]) or patterns.numbers_rows(matrix.values[:, 0], header[0])


def _column_of_names(table: TableLayout) -> int | None:
    """The first column if it has a word of its own for each row; under a header, any one such column."""
    first = table.first_cells(0)
    # Some may be numbers, as codes are; a column of numbers with a slip in it has mostly numbers.
    others = [cell for cell in first if not cell.isdigit()]
    if are_names(others) and 2 * len(others) > len(first) == len(set(first)):
        return 0
    columns = enumerate(map(table.first_cells, range(table.width if table.names and len(first) > 1 else 0)))
    named = [j for j, cells in columns if any(map(str.isalpha, cells[0])) and are_names(cells)]
    return named[0] if len(named) == 1 else None


def _numbers(column: Column, may_label: bool) -> np.ndarray:
    numbers = column.numbers_with(words.TRUTH)
    faulty = np.isnan(numbers)
    if faulty.any() and words.is_missing(column.texts[faulty.argmax()]):
        raise column.fault(faulty, IS_MISSING, "; write the number, which is inf or -inf where there is no bound")
    if faulty.any():
        raise column.fault(faulty, hint="; if this column names the rows, pass row_labels=True" * may_label)
    return numbers
