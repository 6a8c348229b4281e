"""The cells of a table, column by column, before it is decided what each column is."""

from __future__ import annotations

import functools
import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfp.io.tables import words
from torchfp.utils import numerals
from torchfp.utils.quoting import shown

IS_MISSING = "the value is missing ({})"


@dataclass(frozen=True, eq=False)
class Column:
    """One column's cells, both as numbers and as text, with the line of each."""

    name: str | None  # None if the table has no header
    position: int
    title: str  # as a message calls it
    lines: np.ndarray
    numbers: np.ndarray  # NaN where a cell is no number
    texts: Any  # a pandas Categorical; of a column that was parsed as numbers, it has only "" for each gap

    @classmethod
    def of(cls, cells: Any, decimal: str, name: str | None, position: int, title: str) -> Column:
        """A column from a Series of numbers, of text or of both, which is indexed by line."""
        import pandas as pd

        if cells.dtype.kind in "iuf":
            numbers = cells.to_numpy(float)
            texts = pd.Categorical.from_codes(np.isnan(numbers) - np.int8(1), dtype=_gaps_only(), validate=False)
        else:
            codes, values = pd.factorize(cells.to_numpy(object, na_value=""))
            cleaned = [_as_text(value, decimal) for value in values]
            numbers = np.array([numerals.parse(text, decimal) for text in cleaned])[codes]
            texts = pd.Categorical.from_codes(*pd.factorize(np.array(cleaned, object)))[codes]
        return cls(name, position, title, cells.index.to_numpy(), numbers, texts)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def key(self) -> str | int:
        """Its name or position, as an argument such as `label` would give it."""
        return self.name or self.position

    @functools.cached_property
    def words(self) -> Counter[str]:
        """The cells that are no numbers, in the order of their first rows."""
        return Counter(np.asarray(self.texts[np.isnan(self.numbers)]))

    @functools.cached_property
    def present_words(self) -> list[str]:
        """The different words, without the marks of missing values."""
        return [word for word in self.words if not words.is_missing(word)]

    @property
    def is_numeric(self) -> bool:
        """Whether most of its values are numbers."""
        return len(self) - self.words.total() > sum(self.words[word] for word in self.present_words)

    def take(self, rows: np.ndarray) -> Column:
        return replace(self, lines=self.lines[rows], numbers=self.numbers[rows], texts=self.texts[rows])

    def holds(self, texts: Collection[str]) -> np.ndarray:
        """For each cell, whether it is one of these texts."""
        return self.texts.isin(texts) if texts else np.zeros(len(self), bool)

    def numbers_with(self, values: Mapping[str, float]) -> np.ndarray:
        """The numbers, with these values for these words in any case."""
        numbers = self.numbers
        for word in self.words:
            if word.casefold() in values:
                numbers = np.where(self.holds([word]), values[word.casefold()], numbers)
        return numbers

    def fault(self, rows: np.ndarray, cause: str | None = None, hint: str = "") -> ValueError:
        """An error on the first of these cells. `cause` has {} for its text; by default, why it is no finite number."""
        row = rows.argmax()
        text = self.texts[row] if isinstance(self.texts[row], str) else numerals.as_text(self.numbers[row])
        if cause is None and math.isinf(self.numbers[row]):
            cause = "{} is not finite"
        elif cause is None:
            cause = "{} does not fit the file's decimal mark" if numerals.is_number(text) else "{} is not a number"
        if self.name is None and row == 0:
            hint += "; if this line is the header, pass header=True"
        cause = cause.replace("{}", shown(text), 1) if text else "the value is missing"
        return ValueError(f"line {self.lines[row]}, {self.title}: {cause}{hint}")


@dataclass(frozen=True)
class Cells:
    """A table's columns, and the labels of its rows if it has any."""

    columns: list[Column]
    row_labels: Column | None

    @property
    def lines(self) -> np.ndarray:
        return self.columns[0].lines

    def take(self, rows: np.ndarray) -> Cells:
        return Cells([each.take(rows) for each in self.columns], self.row_labels and self.row_labels.take(rows))


def _as_text(cell: object, decimal: str) -> str:
    """A cell as text, with each accent in one form. It is a number where pandas parsed a part of its column."""
    return unicodedata.normalize("NFC", cell.strip()) if isinstance(cell, str) else str(cell).replace(".", decimal)


@functools.cache
def _gaps_only() -> Any:
    import pandas as pd

    return pd.CategoricalDtype([""])
