"""The cells of a table, column by column, before it is decided what each column is."""

from __future__ import annotations

import math
import sys
import unicodedata
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from torchfp import numerals
from torchfp.io import words
from torchfp.io.table import Table


@dataclass(frozen=True)
class Column:
    numbers: np.ndarray  # NaN where a cell is no number
    # The cells' text. To spare memory, a column that began with numbers has None for each number.
    texts: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Column:
        return Column(self.numbers[rows], None if self.texts is None else self.texts[rows])

    def text(self, row: int) -> str:
        text = None if self.texts is None else self.texts[row]
        return numerals.as_text(self.numbers[row]) if text is None else text

    def word_counts(self) -> Counter[str]:
        """The cells that are no numbers, in the order of their first rows."""
        return Counter() if self.texts is None else Counter(self.texts[np.isnan(self.numbers)].tolist())

    def holds(self, texts: Collection[str]) -> np.ndarray:
        if self.texts is None or not texts:
            return np.zeros(len(self.numbers), bool)
        wanted = set(texts)
        return np.array([text in wanted for text in self.texts.tolist()], bool)

    def is_numeric(self) -> bool:
        """Whether most of its values are numbers."""
        others = sum(count for word, count in self.word_counts().items() if not words.is_missing(word))
        return int(np.count_nonzero(~np.isnan(self.numbers))) > others


@dataclass(frozen=True)
class Cells:
    lines: np.ndarray
    columns: list[Column]
    row_labels: Column | None

    def take(self, rows: np.ndarray) -> Cells:
        labels = self.row_labels and self.row_labels.take(rows)
        return replace(
            self, lines=self.lines[rows], columns=[each.take(rows) for each in self.columns], row_labels=labels
        )


def read_cells(table: Table, verbatim: Collection[int]) -> Cells:
    """One pass. Columns that begin with text, and the `verbatim` ones, keep the text of every cell."""
    kept = set(verbatim)
    for _, cells in table.first_rows():
        numbers = numerals.parse_row(cells, table.decimal)
        kept.update(j for j, number in enumerate(numbers) if math.isnan(number) and not words.is_missing(cells[j]))
    parsed = [j for j in range(table.width) if j not in kept]
    texts: dict[int, list[str]] = {j: [] for j in kept}
    odd: dict[int, dict[int, str]] = defaultdict(dict)
    values, lines, labels = array("d"), [], []
    for row, (line, label, cells) in enumerate(table.labelled_rows()):
        numbers = numerals.parse_row([cells[j] for j in parsed], table.decimal) if parsed else []
        if math.isnan(sum(numbers)):
            for j in (j for j, number in zip(parsed, numbers, strict=True) if math.isnan(number)):
                odd[j][row] = _cleaned(cells[j])
        for j, seen in texts.items():
            seen.append(_cleaned(cells[j]))
        values.fromlist(numbers)
        lines.append(line)
        labels.append(label)
    matrix = np.frombuffer(values).reshape(len(lines), len(parsed))
    columns = {j: _from_texts(seen, table.decimal) for j, seen in texts.items()}
    columns |= {j: Column(matrix[:, k], _scattered(odd[j], len(lines))) for k, j in enumerate(parsed)}
    row_labels = _from_texts(labels, table.decimal) if table.has_row_labels else None
    return Cells(np.array(lines), [columns[j] for j in range(table.width)], row_labels)


def _cleaned(cell: str) -> str:
    """An é is one letter or two, depending on the system that wrote it. Equal cells share their memory."""
    return sys.intern(unicodedata.normalize("NFC", cell.strip()))


def _from_texts(texts: list[str], decimal: str) -> Column:
    numbers = {text: numerals.parse(text, decimal) for text in set(texts)}
    return Column(np.array([numbers[text] for text in texts]), np.array(texts, object))


def _scattered(texts: dict[int, str], count: int) -> np.ndarray | None:
    if not texts:
        return None
    column = np.full(count, None, object)
    column[list(texts)] = list(texts.values())
    return column
