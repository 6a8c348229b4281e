"""How a table's columns become features: numbers as they are, booleans as 1 and 0, a feature for each category."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchfp import numerals
from torchfp.io import patterns, words
from torchfp.io.columns import Cells, Column
from torchfp.io.table import Table
from torchfp.quoting import listed, shown

Kind = Literal["number", "boolean", "category", "label", "ignored"]
Mark = str | int | float
# With more values than this, and under two rows for each, a column holds names or measurements and no classes.
FEW_CLASSES = 20
# Each category is a dense column, so beyond this the user must ask.
MOST_CATEGORIES = 1000
# Among labels, a word such as None that this share of the rows has is more likely a class than a gap.
_SHARE_OF_A_CLASS = 0.2


@dataclass(frozen=True)
class Encoding:
    """What became of one column. `values` are its categories, or a boolean's words for 1 and 0."""

    name: str | None
    kind: Kind
    values: tuple[str, ...] = ()

    def feature_names(self, position: int) -> list[str]:
        name = self.name or str(position)
        if self.kind == "category":
            return [f"{name}={value or '(missing)'}" for value in self.values]
        return [name] if self.kind in ("number", "boolean") else []


@dataclass(frozen=True)
class Gaps:
    """Which cells are missing values. Among words, `marks` replace the usual spellings."""

    marks: Sequence[Mark] | None = None

    def of_numbers(self, column: Column) -> np.ndarray:
        return self._marked(column) | column.holds([word for word in column.word_counts() if words.is_missing(word)])

    def of_words(self, column: Column, meant: Iterable[str] = ()) -> np.ndarray:
        if self.marks is not None:
            return self._marked(column) | column.holds([""])
        return column.holds({word for word in column.word_counts() if words.is_missing(word)} - {*meant} | {""})

    def meant(self, column: Column, is_label: bool) -> list[str]:
        """The marks of a missing value, such as None, that this column seems to use as ordinary words."""
        counts = column.word_counts()
        doubtful = [word for word in counts if words.may_be_meant(word)]
        others = {word for word in counts if not words.is_missing(word)}
        if self.marks is not None or not np.isnan(column.numbers).all():
            return []
        if not is_label or len(others) < 2:
            return doubtful
        common = max(patterns.LEAST_ROWS, _SHARE_OF_A_CLASS * len(column.numbers))
        return [word for word in doubtful if counts[word] >= common]

    def _marked(self, column: Column) -> np.ndarray:
        texts = [str(mark).strip() for mark in self.marks or ()]
        return column.holds(texts) | np.isin(column.numbers, [numerals.parse(text, ".") for text in texts])


class Encoder:
    """Decides what the columns of a table are, and turns them into features. Adds to `notes` what it assumed."""

    def __init__(self, table: Table, gaps: Gaps, notes: list[str]) -> None:
        self._table, self._gaps, self._notes = table, gaps, notes

    def choose_all(self, cells: Cells, columns: Sequence[int], categorical: Collection[int]) -> dict[int, Encoding]:
        """An error names every column that is no feature, so that one `ignore` can answer them all."""
        chosen, refused = {}, {}
        for j in columns:
            try:
                chosen[j] = self._choose(cells, j, j in categorical)
            except ValueError as error:
                refused[j] = error
        if refused:
            first, *others = refused
            names = [self._table.names[j] if self._table.names else j for j in others]
            raise ValueError(f"{refused[first]}; likewise {listed('column', names)}" if others else refused[first])
        return chosen

    def _choose(self, cells: Cells, j: int, is_categorical: bool) -> Encoding:
        column, name = cells.columns[j], self._table.names and self._table.names[j]
        name = name or None
        present = ~self._gaps.of_numbers(column)
        found = list(column.take(present).word_counts())
        numbers = column.numbers[present & ~np.isnan(column.numbers)]
        if not is_categorical:
            if not found:
                return Encoding(name, "number")
            if (pair := _truth_pair(found)) and np.isin(numbers, (0, 1)).all():
                return Encoding(name, "boolean", pair)
            self._require_categories(cells, j, found, has_numbers=numbers.size > 0)
        meant = self._gaps.meant(column, is_label=False)
        if meant:
            self._notes.append(
                f"in {self._table.describe(j)}, {listed('', meant)} is read as a category; "
                "missing_marks= lists the marks of missing values"
            )
        values = sorted(set(_category_texts(column)[~self._gaps.of_words(column, meant)]))
        self._notes += differing_in_case(values, f"the categories of {self._table.describe(j)}")
        return Encoding(name, "category", tuple(values))

    def gaps(self, column: Column, encoding: Encoding) -> np.ndarray:
        if encoding.kind == "category":
            return self._gaps.of_words(column, encoding.values)
        return self._gaps.of_numbers(column)

    def encode(self, cells: Cells, j: int, encoding: Encoding, out: np.ndarray) -> None:
        """Writes the column's features. A missing number is NaN; a missing category is the category ""."""
        column = cells.columns[j]
        gaps = self.gaps(column, encoding)
        if encoding.kind == "category":
            self._encode_categories(cells, j, encoding, gaps, out)
            return
        numbers = column.numbers.copy()
        if encoding.kind == "boolean":
            truth = words.TRUTH | {word: float(1 - k) for pair in words.ANSWERS for k, word in enumerate(pair)}
            for word in (word for word in column.word_counts() if word.casefold() in truth):
                numbers[column.holds([word])] = truth[word.casefold()]
            if (faulty := np.flatnonzero(~gaps & ~np.isin(numbers, (0, 1)))).size:
                where, text = f"line {cells.lines[faulty[0]]}, {self._table.describe(j)}", column.text(faulty[0])
                raise ValueError(f"{where}: {shown(text)} is neither {' nor '.join(encoding.values)}")
        if (faulty := np.flatnonzero(~gaps & ~np.isfinite(numbers))).size:
            raise self._table.fault(cells.lines[faulty[0]], j, column.text(faulty[0]))
        out[:, 0] = np.where(gaps, np.nan, numbers)

    def _encode_categories(self, cells: Cells, j: int, encoding: Encoding, gaps: np.ndarray, out: np.ndarray) -> None:
        texts = np.where(gaps, "", _category_texts(cells.columns[j]))
        places = {value: k for k, value in enumerate(encoding.values)}
        codes = np.array([places.get(text, -1) for text in texts])
        out[codes >= 0, codes[codes >= 0]] = 1
        if unseen := list(dict.fromkeys(texts[codes < 0])):
            lines = listed("line", cells.lines[codes < 0].tolist())
            self._notes.append(
                f"{self._table.describe(j)} has {listed('', unseen)} on {lines}, "
                "which training never saw, so no category counts there"
            )

    def _require_categories(self, cells: Cells, j: int, found: list[str], has_numbers: bool) -> None:
        """A slip among numbers, amounts, dates and names would all pass for categories without this."""
        column = cells.columns[j]
        hint = "; label= makes the column the label, ignore= leaves it out, and categorical= takes it as categories"
        measures = [word for word in found if words.is_amount(word) or words.is_date(word) or numerals.is_number(word)]
        if has_numbers or 2 * len(measures) > len(found):
            word = found[0] if has_numbers else measures[0]
            row = int(column.holds([word]).argmax())
            if has_numbers and not column.is_numeric():
                row = int(np.isnan(column.numbers).argmin())
                where = f"line {cells.lines[row]}, {self._table.describe(j)}"
                raise ValueError(f"{where}: {shown(column.text(row))} is a number among words{hint}")
            raise self._table.fault(
                cells.lines[row], j, word, hint + "; missing_marks= lists marks of missing values" * has_numbers
            )
        rows = int(column.holds(found).sum())
        is_unique = len(found) == len(cells.lines)
        if is_unique or len(found) > min(MOST_CATEGORIES, max(FEW_CLASSES, rows / 2)):
            raise ValueError(
                f"{self._table.describe(j)} has {len(found):,} different words in {rows:,} rows "
                f"({listed('', found[:3])}), too many for categories{hint}"
            )


def describe(encodings: Sequence[Encoding]) -> list[str]:
    """How each column that is not plain numbers was encoded."""
    told = []
    for position, each in enumerate(encodings):
        name = each.name or f"column {position}"
        if each.kind == "boolean":
            told.append(f"{name} as 1 for {each.values[0]} and 0 for {each.values[1]}")
        elif each.kind == "category":
            told.append(f"{name} as a 0/1 feature for each of {listed('', [v or '(missing)' for v in each.values])}")
    return told


def differing_in_case(values: Iterable[str], what: str) -> list[str]:
    spellings: dict[str, str] = {}
    for word in values:
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), word)) != word:
            return [f"{what} {shown(other)} and {shown(word)} differ only in case or form, but count as two"]
    return []


def _truth_pair(found: list[str]) -> tuple[str, str] | None:
    folded = {word.casefold() for word in found}
    if folded <= words.TRUTH.keys():
        return "true", "false"
    # F alone may as well be female, and N north.
    return next(
        (pair for pair in words.ANSWERS if folded == set(pair) or (folded < set(pair) and len(pair[0]) > 1)), None
    )


def _category_texts(column: Column) -> np.ndarray:
    """pandas writes the code 3 as 3.0 once its column has a gap, and both are one category."""
    texts = np.array([column.text(row) for row in range(len(column.numbers))], object)
    is_exact = np.abs(column.numbers) < 2**53
    texts[is_exact] = [numerals.as_text(number) for number in column.numbers[is_exact]]
    return texts
