"""Delimited text as people and spreadsheets save it: finds the delimiter, the header and the decimal mark."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from torchfp import numerals
from torchfp.io import words
from torchfp.io.source import text_lines
from torchfp.io.table_head import Head, Row, are_names, column, count_rows, indent, is_comment, usual_width, width
from torchfp.quoting import listed, shown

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
    row_labels: bool | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for name, value in ("header", self.header), ("row_labels", self.row_labels):
            if value is not None and not isinstance(value, bool):
                raise ValueError(f"{name} must be True, False or None, not {value!r}")


class Table:
    """The layout of a table, found from its first rows. `read` then holds every row to it.

    A first row with one of `header_words` in it, or all of `known_names`, is a header even if it has numbers.
    A first column that only labels the rows is not among the `width` columns.
    """

    def __init__(
        self, text: bytes, options: TextOptions, header_words: Collection[str] = (), known_names: Collection[str] = ()
    ) -> None:
        declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
        self._text = text
        self._first_line = 2 if declared else 1
        self._empty_lines: list[int] = []
        self._delimiter = options.delimiter or (declared[1].decode() if declared else self._sniff(options))
        sample = list(islice(self._all_rows(), _SAMPLE_ROWS))
        self._head = Head(sample, options.header, header_words, known_names)
        header = self._short_header(options)
        start = self._head.find_start(has_short_header=header is not None)
        self.counting_line = self._head.counting_line
        above, body = sample[:start], [row for row in sample[start:] if not is_comment(row[1])]
        if not body:
            raise ValueError("there are no rows of numbers")
        self._first_line = body[0][0]
        self._end = max(1, usual_width(body))
        header = header or self._head.choose_header(start, self._end, is_spaced=self._delimiter == " ")
        if header is None and options == TextOptions(options.encoding):
            self._refuse_split_column(above, body)
        self._begin = min(indent(cells) for _, cells in body)
        if header is not None:
            self._end = max(self._end, width(header))
            header += [""] * self._end
            self._begin = min(self._begin, indent(header))
        self._margin = self._begin
        self.has_row_labels = self._end - self._begin > 1 and self._labels_rows(header, body, options.row_labels)
        self.corner = header[self._begin] if header and self.has_row_labels else ""
        self._begin += self.has_row_labels
        self.width = self._end - self._begin
        self.names = None if header is None else header[self._begin : self._end]
        self.decimal = options.decimal or self._detect_decimal()

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with `width` cells."""
        return ((line, cells) for line, _, cells in self.labelled_rows())

    def labelled_rows(self) -> Iterator[tuple[int, str, list[str]]]:
        """The same, each with its label if the table `has_row_labels`."""
        for line, cells in self._all_rows():
            if is_comment(cells):
                continue
            if len(cells) < self._end or "".join(cells[self._end :] + cells[: self._margin]).strip():
                hint = "; if commas are decimal marks, pass decimal=','" if self._delimiter == "," else ""
                found = len(cells) if len(cells) < self._end else width(cells) - indent(cells)
                raise ValueError(f"line {line} has {found} fields where the table has {self._end - self._margin}{hint}")
            yield line, cells[self._margin].strip() if self.has_row_labels else "", cells[self._begin : self._end]

    def first_rows(self) -> list[Row]:
        return list(islice(self.rows(), _SAMPLE_ROWS))

    def skipped(self, lines: Sequence[int]) -> list[str]:
        """Notes on what was left out and may have been data, once the rows on these `lines` were read."""
        empty = [line for line in self._empty_lines if line < lines[-1]]
        # pandas writes a row of missing values so. One after every row is only spacing.
        if not empty or len(empty) >= len(lines) - 1:
            return self._head.notes
        return [*self._head.notes, f"rows of empty cells are skipped: {listed('line', empty)}"]

    def describe(self, j: int) -> str:
        return f"column {shown(self.names[j])}" if self.names and self.names[j] else f"field {self._begin + j + 1}"

    def fault(self, line: int, j: int, cell: str, hint: str = "") -> ValueError:
        """Why a cell is no finite number, and where it is."""
        cell = cell.strip()
        if self.names is None and line == self._first_line:
            hint += "; if this line is the header, pass header=True"
        if words.is_missing(cell):
            cause = f"the value is missing ({shown(cell)}){hint}"
        elif math.isinf(numerals.parse(cell, self.decimal)):
            cause = f"{shown(cell)} is not finite"
        elif numerals.is_number(cell):
            cause = f"{shown(cell)} does not fit the file's decimal mark, {self.decimal!r}"
        else:
            cause = f"{shown(cell)} is not a number{hint}"
        return ValueError(f"line {line}, {self.describe(j)}: {cause}")

    def _all_rows(self) -> Iterator[Row]:
        skipped, latest = self._first_line - 1, ""
        self._empty_lines = empty_lines = []

        def lines() -> Iterator[str]:
            nonlocal latest
            for latest in islice(text_lines(self._text), skipped, None):
                yield latest.replace("\t", " ").strip(" \n") + "\n" if self._delimiter == " " else latest

        reader = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True)
        line = skipped + 1
        try:
            for cells in reader:
                # Alone on its line, "" is how pandas writes a missing value, so that it is no blank line.
                if any(cell.strip() for cell in cells) or latest.strip() == '""':
                    if reader.line_num + skipped > line and self._swallows_rows(cells):
                        raise csv.Error("a quote is not closed")
                    yield line, cells
                elif len(cells) > 1:
                    empty_lines.append(line)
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
        delimiters = "\t;|" if bare_commas else "\t;|,"
        for delimiter in delimiters:
            rows = [_split_start(line, delimiter) for line in lines]
            counts = [sum(map(numerals.is_number, cells)) for cells in rows if len(cells) > 1]
            if counts and (len(rows[-1]) > 1 or max(counts) > 1) and sum(counts) > best_score:
                best, best_score = delimiter, sum(counts)
        return best if best_score else self._sniff_words(delimiters)

    def _sniff_words(self, delimiters: str) -> str:
        """Without numbers to set apart, the delimiter that cuts most lines into equally many cells."""
        lines = list(islice((s for s in text_lines(self._text) if s.strip() and s[0] != "#"), _SAMPLE_ROWS))
        if not lines or all(map(numerals.is_number, lines[-1].split())):
            return " "
        for delimiter in delimiters:
            ((cells, count),) = Counter(len(_split_start(line, delimiter)) for line in lines).most_common(1)
            if cells > 1 and 2 * count > len(lines):
                return delimiter
        return " "

    def _short_header(self, options: TextOptions) -> list[str] | None:
        """R's write.table puts no name above the row labels, so its header is one cell short."""
        sample, start = self._head.sample, self._head.first_numbers()
        if not start or False in (options.header, options.row_labels):
            return None
        names, body = sample[start - 1][1], [row for row in sample[start:] if not is_comment(row[1])]
        if (
            not body
            or is_comment(names)
            or indent(names)
            or not width(names) + 1 == usual_width(body) <= len(body[0][1])
        ):
            return None
        if len(names) == len(body[0][1]) or any(width(cells) > width(names) for _, cells in sample[: start - 1]):
            return None  # a padded title, or a row below the real header
        labels = column(body, 0)
        above, first = (self._raw_line(line) for line in (sample[start - 1][0], body[0][0]))
        # R quotes names and labels, but not numbers.
        is_quoted = above.startswith('"') and first.startswith('"') and first.count('"') < 2 * len(body[0][1])
        # A lone word may be a title, or head decimal commas as in 1,5 and 2,5.
        is_plain_header = sample[start - 1][0] + 1 == body[0][0] and width(names) > 1
        is_quoted = is_quoted and all(labels) and len(set(labels)) == len(labels)
        if (
            options.row_labels
            or is_quoted
            or (is_plain_header and all(labels) and (count_rows(labels) or are_names(labels)))
        ):
            return ["", *(name.strip() for name in names)]
        return None

    def _raw_line(self, line: int) -> str:
        return next(islice(text_lines(self._text), line - 1, None)).strip()

    def _labels_rows(self, header: list[str] | None, body: list[Row], wanted: bool | None) -> bool:
        """Unless told, whether the first column is the unnamed index of pandas or R."""
        if wanted is not None or header is None or header[self._begin] not in _ROW_NAMES:
            return bool(wanted)
        numbers = [cell for cell in column(body, self._begin) if numerals.is_number(cell)]
        return len(set(numbers)) == len(numbers) and all(map(str.isdigit, numbers))

    def _refuse_split_column(self, above: list[Row], body: list[Row]) -> None:
        """A spreadsheet that saves one column with decimal commas has no delimiter to show for it."""
        named = above and above[-1][0] == self._first_line - 1 and not is_comment(above[-1][1])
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


def _split_start(line: str, delimiter: str) -> list[str]:
    start = io.StringIO(line[: 40 * _SAMPLE_CELLS])
    return next(csv.reader(start, delimiter=delimiter, skipinitialspace=True))[:_SAMPLE_CELLS]
