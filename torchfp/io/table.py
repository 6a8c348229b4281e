"""Delimited text as people and spreadsheets save it: finds the delimiter, the header and the decimal mark."""

import csv
import io
import math
import re
from array import array
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from torchfp.io import numerals
from torchfp.io.errors import shown
from torchfp.io.source import text_lines

Row = tuple[int, list[str]]  # the line's number and its cells

_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 50
_ROW_NAMES = ("", "Unnamed: 0")  # what pandas and R put above an index


@dataclass(frozen=True)
class TextOptions:
    """What the user knows of a text file. None means: find out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(f"header must be True, False or None, not {self.header!r}")


class Table:
    """The layout of a table, found from its first rows. `read` then holds every row to it.

    A first row with one of `header_words` in it is a header, even if its other names are numbers.
    """

    def __init__(self, text: bytes, options: TextOptions, header_words: Collection[str] = ()) -> None:
        declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
        self._text = text
        self._first_line = 2 if declared else 1
        self._delimiter = options.delimiter or (declared[1].decode() if declared else self._sniff(options))
        sample = list(islice(self._all_rows(), _SAMPLE_ROWS))
        start = self._find_start(sample, options.header, header_words)
        above, body = sample[:start], [row for row in sample[start:] if not _is_comment(row[1])]
        if not body:
            raise ValueError("there are no rows of numbers")
        self._first_line = body[0][0]
        self._end = _usual_width(body)
        header = self._choose_header(above, options.header)
        if header is None and options == TextOptions(options.encoding):
            self._refuse_split_column(above, body)
        self._begin = min(_indent(cells) for _, cells in body)
        if header is not None:
            self._end = max(self._end, _width(header))
            header += [""] * self._end
            self._begin = min(self._begin, _indent(header))
        self._margin = self._begin
        if header is not None and header[self._begin] in _ROW_NAMES and _names_rows(body, self._begin):
            self._begin += 1
        self.width = self._end - self._begin
        self.names = None if header is None else header[self._begin : self._end]
        self.decimal = options.decimal or self._detect_decimal()

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with `width` cells."""
        for line, cells in self._all_rows():
            if _is_comment(cells):
                continue
            if len(cells) < self._end or "".join(cells[self._end :] + cells[: self._margin]).strip():
                hint = "; if commas are decimal marks, pass decimal=','" if self._delimiter == "," else ""
                found = len(cells) if len(cells) < self._end else _width(cells) - _indent(cells)
                raise ValueError(f"line {line} has {found} fields where the table has {self.width}{hint}")
            yield line, cells[self._begin : self._end]

    def read(self, columns: Sequence[int], *, finite: bool = False, hint: str = "") -> np.ndarray:
        """These columns as a float64 matrix."""
        values = array("d")
        for line, cells in self.rows():
            chosen = cells if len(columns) == self.width else [cells[j] for j in columns]
            numbers = numerals.parse_row(chosen, self.decimal)
            if not math.isfinite(sum(numbers)):
                for j, value in zip(columns, numbers, strict=True):
                    if math.isnan(value) or (finite and math.isinf(value)):
                        if self.names is None and line == self._first_line:
                            hint += "; if this line is the header, pass header=True"
                        raise ValueError(f"line {line}, {self.describe(j)}: {self._fault(cells[j], hint)}")
            values.fromlist(numbers)
        return np.frombuffer(values).reshape(-1, len(columns))

    def describe(self, column: int) -> str:
        return f"column {shown(self.names[column])}" if self.names else f"field {self._begin + column + 1}"

    def _fault(self, cell: str, hint: str) -> str:
        if numerals.is_missing(cell):
            return f"the value is missing ({shown(cell.strip())})"
        if math.isinf(numerals.parse(cell, self.decimal)):
            return f"{shown(cell.strip())} is not finite"
        if numerals.is_number(cell):
            return f"{shown(cell.strip())} does not fit the file's decimal mark, {self.decimal!r}"
        return f"{shown(cell.strip())} is not a number{hint}"

    def _all_rows(self) -> Iterator[Row]:
        skipped = self._first_line - 1
        lines = islice(text_lines(self._text), skipped, None)
        reader = csv.reader(_prepared(lines, self._delimiter), delimiter=self._delimiter, skipinitialspace=True)
        line = skipped + 1
        try:
            for cells in reader:
                if any(cell.strip() for cell in cells):
                    if reader.line_num + skipped > line and self._swallows_rows(cells):
                        raise csv.Error("a quote is not closed")
                    yield line, cells
                line = reader.line_num + skipped + 1
        except csv.Error as error:
            raise ValueError(f"line {line}: {error}") from error

    def _swallows_rows(self, cells: list[str]) -> bool:
        return any(
            self._delimiter in rest and any(map(numerals.is_number, rest.split(self._delimiter)))
            for rest in (cell.partition("\n")[2] for cell in cells)
        )

    def _sniff(self, options: TextOptions) -> str:
        """The delimiter that sets most numbers apart. Commas lose ties, since they may be decimal marks."""
        stripped = (line.strip() for line in text_lines(self._text))
        lines = list(islice((s for s in stripped if s[:1] != "#" and re.search(r"(?i)\d|inf|∞", s)), _SAMPLE_ROWS))
        best, best_score = " ", 0
        bare_commas = options.decimal == "," and not any(re.search(r'"[^"]*\d,\d', line) for line in lines)
        for delimiter in "\t;|" if bare_commas else "\t;|,":
            rows = [_split_start(line, delimiter) for line in lines]
            counts = [sum(map(numerals.is_number, cells)) for cells in rows if len(cells) > 1]
            if counts and (len(rows[-1]) > 1 or max(counts) > 1) and sum(counts) > best_score:
                best, best_score = delimiter, sum(counts)
        return best

    def _find_start(self, sample: list[Row], header: bool | None, header_words: Collection[str]) -> int:
        """The index of the first row of data. A row with a number is skipped only above a header."""
        data = [i for i, (_, cells) in enumerate(sample) if _is_data(cells)]
        if not data:
            return len(sample)
        width = _usual_width([sample[i] for i in data])
        full = next(i for i in data if _width(sample[i][1]) >= width)
        titles = [i for i in range(full) if i not in data and _width(sample[i][1]) >= width]
        start = next(i for i in data if not titles or i > titles[-1])
        if titles or header is False:
            return start
        line, cells = sample[start]
        counts = _counts_from_zero(cells[1:] if cells[0] == "" else cells)
        if header or (counts and cells[0] == "") or any(c.strip().casefold() in header_words for c in cells):
            return start + 1
        fractions = any("." in cell for _, later in sample[start + 1 :] for cell in later)
        if len(sample) > start + 1 and counts >= (2 if fractions else 3):
            raise ValueError(
                f"line {line} counts 0, 1, ... like the header that pandas writes; "
                "pass header=True if it is one, or header=False if it is data"
            )
        return start

    def _choose_header(self, above: list[Row], wanted: bool | None) -> list[str] | None:
        """Of several rows of words (groups, names, units), the first that tells all columns apart."""
        if wanted is False or not above:
            return None
        rows = [_without_comment_mark(cells) for _, cells in above]
        fitting = [cells for cells in rows if _width(cells) == self._end]
        if fitting:
            distinct = (c for c in fitting if len(set(c[1 : self._end]) - {""}) == self._end - 1)
            return next(distinct, fitting[-1])
        line, cells = above[-1]
        if self._delimiter == " " or _is_comment(cells) or _width(cells) == 1 or line < self._first_line - 1:
            return None  # a title
        if _width(cells) < self._end:
            raise ValueError(
                f"line {line} has {_width(cells)} names for {self._end} columns; if it is a title, pass header=False"
            )
        return rows[-1]

    def _refuse_split_column(self, above: list[Row], body: list[Row]) -> None:
        """A spreadsheet that saves one column with decimal commas has no delimiter to show for it."""
        named = above and above[-1][0] == self._first_line - 1 and not _is_comment(above[-1][1])
        whole = all(re.fullmatch(r"-?\d+,\d+", ",".join(cells)) for _, cells in body)
        if self._delimiter == "," and named and whole:
            raise ValueError(
                f"line {self._first_line} may be two whole numbers or one with a decimal comma; "
                "pass decimal='.' or decimal=','"
            )

    def _detect_decimal(self) -> str:
        # Semicolons are the delimiter of the countries that write 1.234 for a thousand and more.
        point_is_safe = self._delimiter != ";"
        if point_is_safe and (b'"' if self._delimiter == "," else b",") not in self._text:
            return "."
        return numerals.detect_decimal(self.rows(), point_is_safe)


def _prepared(lines: Iterator[str], delimiter: str) -> Iterator[str]:
    return lines if delimiter != " " else (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)


def _split_start(line: str, delimiter: str) -> list[str]:
    start = io.StringIO(line[: 40 * _SAMPLE_CELLS])
    return next(csv.reader(start, delimiter=delimiter, skipinitialspace=True))[:_SAMPLE_CELLS]


def _is_comment(cells: list[str]) -> bool:
    """#N/A is a cell, and so is a label such as #1."""
    first = cells[0]
    if not first.startswith("#"):
        return False
    return first[1:2] in ("", " ", "#") or (len(cells) == 1 and not numerals.is_missing(first))


def _is_data(cells: list[str]) -> bool:
    """Damaged and missing numbers count, so that a bad first row is reported and not taken for a header."""
    if cells[0].startswith("#") and not numerals.is_missing(cells[0]):
        return False
    return all(map(numerals.is_missing, cells)) or any(
        numerals.is_number(cell) or re.fullmatch(r"\W*\d[\W\d_]*", cell) for cell in cells
    )


def _without_comment_mark(cells: list[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    return names[1:] if names[0] == "#" else [names[0].removeprefix("#").strip(), *names[1:]]


def _names_rows(rows: list[Row], column: int) -> bool:
    cells = ["".join(row[column : column + 1]).strip() for _, row in rows]
    numbers = [cell for cell in cells if numerals.is_number(cell)]
    return len(set(numbers)) == len(numbers) and all(map(str.isdigit, numbers))


def _counts_from_zero(cells: list[str]) -> int:
    """How many cells read 0, 1, 2, ..., if the others are not numbers."""
    numbers = [cell.strip() for cell in cells if numerals.is_number(cell)]
    return len(numbers) if all(cell == str(j) for j, cell in enumerate(numbers)) else 0


def _width(cells: list[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1].strip()), 0)


def _indent(cells: list[str]) -> int:
    return next((j for j, cell in enumerate(cells) if cell.strip()), 0)


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(_width(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))
