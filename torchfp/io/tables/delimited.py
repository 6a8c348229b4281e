"""Delimited text as rows of cells: a few rows to look at, or all of them parsed by pandas."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from torchfp.io import limits
from torchfp.io.source import text_lines
from torchfp.io.tables import words
from torchfp.utils import numerals

# The layout of a table is found from this much of its start.
SAMPLE_ROWS, SAMPLE_COLUMNS = 100, 50
_BLOCK = 2**19  # bytes that are searched at once, and so stay in the cache


class Row(NamedTuple):
    """The cells of one row, with its first line and its text."""

    line: int
    cells: list[str]  # without the spaces around them
    text: str

    @property
    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)

    @property
    def indent(self) -> int:
        return next((j for j, cell in enumerate(self.cells) if cell), 0)

    @property
    def is_blank(self) -> bool:
        """Whether it has no cells. Alone on its line, "" is a cell: pandas writes a missing value so."""
        return not self.width and self.text.strip() != '""'

    @property
    def is_comment(self) -> bool:
        """Whether it is a comment after #. #N/A is a cell, and so is a label such as #1."""
        first = "".join(self.cells[:1])
        return first[:2] in ("#", "# ", "##") or (
            first[:1] == "#" and len(self.cells) == 1 and not words.is_missing(first)
        )


class DelimitedText:
    """UTF-8 text and its delimiter, which is found from the text unless it is given. Lines count from 1."""

    def __init__(self, text: bytes, delimiter: str | None, decimal: str | None) -> None:
        declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
        self.first_line = 2 if declared else 1
        self.delimiter = delimiter or (declared[1].decode() if declared else _find_delimiter(text, decimal))
        self._text = text.replace(b"\t", b" ") if self.delimiter == " " else text
        self._starts = np.r_[0, _places(text, "\n") + 1, len(text)]  # of each line, and of one past the end

    def rows(self, first: int) -> Iterator[Row]:
        """The rows from this line on, blank ones included."""
        read: list[str] = []

        def lines() -> Iterator[str]:
            for line in self._stream(first):
                read.append(line.decode().strip(" \n") + "\n")
                yield read[-1]

        try:
            for cells in csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True):
                if len(read) > 1 and self._swallows_rows(cells):
                    raise csv.Error("a quote is not closed")
                yield Row(first, list(map(str.strip, cells)), "".join(read))
                first += len(read)
                read.clear()
        except csv.Error as error:
            raise ValueError(f"line {first}: {error}") from error

    def row(self, line: int) -> Row:
        return next(self.rows(line))

    def contains(self, pattern: bytes, first: int) -> bool:
        return re.compile(pattern).search(self._text, self._starts[first - 1]) is not None

    def parse(self, first: int, width: int, decimal: str, marks: Mapping[int, Sequence[str]]) -> Any:
        """The rows from this line on, without comments, as a DataFrame that is indexed by line.

        The columns in `marks` are numbers if they can be, and NaN for those marks of a missing value. The others
        are text. Empty cells are NaN, and so are those that a short row lacks.
        """
        import pandas as pd

        lines = np.arange(first, len(self._starts))
        if (
            b'"' in self._text and (_places(self._text, '"').searchsorted(self._starts[:-1]) % 2).any()
        ):  # a cell may span several lines
            lines = np.array([row.line for row in self.rows(first)])
        limits.check_expansion(len(lines) * width, len(self._text), f"it has {len(lines):,} rows of {width:,} fields")
        hashes = re.finditer(rb'\n *"?#', self._text) if b"#" in self._text else ()
        comments = np.isin(lines, self._starts.searchsorted([found.end() for found in hashes]))
        comments[comments] = [self.row(line).is_comment for line in lines[comments]]
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    self._stream(first),
                    sep=self.delimiter,
                    decimal=decimal,
                    names=range(width),
                    dtype={j: object for j in range(width) if j not in marks},
                    na_values={j: marks.get(j, [""]) for j in range(width)},
                    keep_default_na=False,
                    skiprows=np.flatnonzero(comments).tolist(),
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
            return frame.set_axis(lines[~comments])
        except ValueError as error:  # pandas counts rows, and the user needs the line
            for row in self.rows(first):
                if len(row.cells) > width and not row.is_comment:
                    raise ValueError(
                        f"line {row.line} has {len(row.cells)} fields, more than the first rows"
                    ) from error
            raise ValueError(f"line {row.line}: a quote is not closed") from error

    def _stream(self, first: int) -> io.BytesIO:
        stream = io.BytesIO(self._text)
        stream.seek(self._starts[first - 1])
        return stream

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Whether a cell of several lines holds rows of data, as where a quote was left open."""
        return any(
            self.delimiter in rest and any(map(numerals.is_number, rest.split(self.delimiter)))
            for rest in (cell.partition("\n")[2] for cell in cells)
        )


def _places(text: bytes, character: str) -> np.ndarray:
    """Where the character stands, other than at the very end."""
    data = np.frombuffer(text, np.uint8)[:-1]
    blocks = (k + np.flatnonzero(data[k : k + _BLOCK] == ord(character)) for k in range(0, len(text), _BLOCK))
    return np.concatenate(list(blocks))


def _find_delimiter(text: bytes, decimal: str | None) -> str:
    """The delimiter that sets most numbers apart. Commas lose ties, since they may be decimal marks."""
    stripped = (line.strip() for line in text_lines(text))
    lines = list(islice((s for s in stripped if s[:1] != "#" and re.search(r"(?i)\d|inf|∞", s)), SAMPLE_ROWS))
    best, best_score = " ", 0
    bare_commas = decimal == "," and not any(re.search(r'"[^"]*\d,\d', line) for line in lines)
    delimiters = "\t;|" if bare_commas else "\t;|,"
    for delimiter in delimiters:
        rows = [_first_cells(line, delimiter) for line in lines]
        counts = [sum(map(numerals.is_number, cells)) for cells in rows if len(cells) > 1]
        if counts and (len(rows[-1]) > 1 or max(counts) > 1) and sum(counts) > best_score:
            best, best_score = delimiter, sum(counts)
    return best if best_score else _delimiter_of_words(text, delimiters)


def _delimiter_of_words(text: bytes, delimiters: str) -> str:
    """Without numbers to set apart, the delimiter that cuts most lines into equally many cells."""
    lines = list(islice((s for s in text_lines(text) if s.strip() and s[0] != "#"), SAMPLE_ROWS))
    if not lines or all(map(numerals.is_number, lines[-1].split())):
        return " "
    for delimiter in delimiters:
        ((cells, count),) = Counter(len(_first_cells(line, delimiter)) for line in lines).most_common(1)
        if cells > 1 and 2 * count > len(lines):
            return delimiter
    return " "


def _first_cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[: 40 * SAMPLE_COLUMNS]], delimiter=delimiter, skipinitialspace=True))[:SAMPLE_COLUMNS]
