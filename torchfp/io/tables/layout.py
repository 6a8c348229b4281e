"""A table as people and spreadsheets save it: finds its header, row labels and decimal mark, and reads its cells."""

import math
import re
from collections.abc import Callable, Collection, Iterator
from itertools import islice

from torchfp.io.errors import note
from torchfp.io.tables import words
from torchfp.io.tables.columns import Cells, Column
from torchfp.io.tables.delimited import SAMPLE_ROWS, DelimitedText, Row
from torchfp.io.tables.head import Head, column, usual_width
from torchfp.io.tables.options import TextOptions
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown

# pandas passes over these among numbers. Rarer marks of a missing value leave their column to be parsed cell by cell.
_COMMON_MARKS = ("", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "?", "-", ".")
_ROW_NAMES = ("", "Unnamed: 0")  # what pandas and R put above an index


class TableLayout:
    """The layout of a table, found from its first rows. `read` then holds every row to it.

    A first row with numbers in it is the header if `is_header` says so of its names, in lower case.
    A first column that only labels the rows is not among the `width` columns.
    """

    def __init__(self, text: bytes, options: TextOptions, is_header: Callable[[set[str]], bool] | None = None) -> None:
        self._text = DelimitedText(text, options.delimiter, options.decimal)
        sample = list(islice(self._filled_rows(self._text.first_line), SAMPLE_ROWS))
        head = Head(sample, options.header, lambda names: bool(is_header and is_header(set(map(str.casefold, names)))))
        header = head.short_header(options.row_labels)
        start = head.find_start(has_short_header=header is not None)
        self.may_be_header = head.may_be_header
        self._body = body = head.rows_from(start)
        if not body:
            raise ValueError("there are no rows of numbers")
        end = max(1, usual_width(body))
        header = header or head.choose_header(start, end, is_spaced=self._text.delimiter == " ")
        if header is None and {options.delimiter, options.decimal, options.header, options.row_labels} == {None}:
            self._refuse_split_column(sample[:start])
        names = Row(0, header or [], "")
        self._end = max(end, names.width)
        self._margin = min(row.indent for row in ([names, *body] if header else body))
        self.has_row_labels = self._end - self._margin > 1 and self._labels_rows(header, options.row_labels)
        self._begin = self._margin + self.has_row_labels
        self.width = self._end - self._begin
        self._header = header and header + [""] * self._end
        self.names = self._header and self._header[self._begin : self._end]
        self.decimal = options.decimal or self._detect_decimal()

    def first_cells(self, j: int) -> list[str]:
        """The cells of column j in the first rows."""
        return column(self._body, self._begin + j)

    def named(self, names: Collection[str]) -> list[int]:
        """The columns that have one of these names, in any case."""
        return [j for j, name in enumerate(self.names or []) if name.casefold() in names]

    def read(self, verbatim: Collection[int] = ()) -> Cells:
        """The rows of data. The `verbatim` columns, and those that begin with words, keep the text of every cell."""
        numeric = [j for j in range(self.width) if j not in verbatim and self._begins_with_numbers(j)]
        size = 1 + max(self._end, *(len(row.cells) for row in self._body))  # one to spare, for a trailing delimiter
        marks = {self._begin + j: _COMMON_MARKS for j in numeric}
        frame = self._text.parse(self._body[0].line, size, self.decimal, marks)
        # Whether a row is blank, short or long shows only in its text.
        places = range(self._margin, self._end)
        is_odd = frame.drop(columns=places).notna().any(axis=1) | frame[places[-1]].isna()
        blank = [row for row in map(self._text.row, frame.index[is_odd]) if not self._holds_data(row)]
        if blank:
            frame = frame.drop([row.line for row in blank])
        empty = [row.line for row in blank if len(row.cells) > 1 and row.line < frame.index[-1]]
        # pandas writes a row of missing values so. One after every row is only spacing.
        if 0 < len(empty) < len(frame) - 1:
            note(f"rows of empty cells are skipped: {listed('line', empty)}")
        columns = []
        for k in places:
            name = self._header[k] if self._header else None
            title = f"column {shown(name)}" if name else f"field {k + 1}"
            columns.append(Column.of(frame[k], self.decimal, name, k - self._begin, title))
        labels = columns.pop(0) if self.has_row_labels else None
        return Cells(columns, labels)

    def _filled_rows(self, first: int) -> Iterator[Row]:
        return (row for row in self._text.rows(first) if not row.is_blank)

    def _begins_with_numbers(self, j: int) -> bool:
        first = next((cell for cell in self.first_cells(j) if not words.is_missing(cell)), "")
        return not math.isnan(numerals.parse(first, self.decimal))

    def _holds_data(self, row: Row) -> bool:
        """Whether a row is not blank. Raises ValueError if it has too few or too many cells."""
        is_short = len(row.cells) < self._end
        if not row.is_blank and (is_short or row.width > self._end or any(row.cells[: self._margin])):
            hint = "; if commas are decimal marks, pass decimal=','" * (self._text.delimiter == ",")
            found = len(row.cells) if is_short else row.width - row.indent
            raise ValueError(f"line {row.line} has {found} fields where the table has {self._end - self._margin}{hint}")
        return not row.is_blank

    def _labels_rows(self, header: list[str] | None, wanted: bool | None) -> bool:
        """Unless told, whether the first column is the unnamed index of pandas or R."""
        if wanted is not None or not header or header[self._margin] not in _ROW_NAMES:
            return bool(wanted)
        numbers = list(filter(numerals.is_number, column(self._body, self._margin)))
        return len(set(numbers)) == len(numbers) and all(map(str.isdigit, numbers))

    def _refuse_split_column(self, above: list[Row]) -> None:
        """Refuse rows such as 1,5 that seem one column with decimal commas: below one name, or beside such as 1,05."""
        line, texts = self._body[0].line, [",".join(row.cells) for row in self._body]
        is_named = any(row.line == line - 1 and not row.is_comment for row in above)
        are_whole = self._text.delimiter == "," and all(re.fullmatch(r"-?\d+,\d+", text) for text in texts)
        if are_whole and (is_named or any(re.search(r"^-0,|,0\d", text) for text in texts)):
            raise ValueError(
                f"line {line} may be two whole numbers or one with a decimal comma; pass decimal='.' or decimal=','"
            )

    def _detect_decimal(self) -> str:
        rows = ((row.line, row.cells[self._begin : self._end]) for row in self._rows_with_marks() if not row.is_comment)
        # Semicolons are the delimiter of the countries that write 1.234 for a thousand and more.
        return numerals.detect_decimal(rows, point_is_safe=self._text.delimiter != ";")

    def _rows_with_marks(self) -> Iterator[Row]:
        """The first rows, and then the others if any can hold a doubtful mark."""
        yield from self._body
        line = self._body[-1].line
        # Between commas, only a cell in quotes can hold one.
        if self._text.contains({",": rb'"[^",\n]+,\d', ";": rb"[.,]"}.get(self._text.delimiter, b","), line):
            yield from self._text.rows(line)
