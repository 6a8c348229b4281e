"""How a table's columns become features: numbers as they are, booleans as 1 and 0, a feature for each category."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchfp.io.errors import note
from torchfp.io.learning.missing import MissingValues
from torchfp.io.tables import patterns, words
from torchfp.io.tables.columns import Column
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown

Kind = Literal["number", "boolean", "category", "label", "ignored"]
# With more values than this, and under two rows for each, a column holds names or measurements and no classes.
FEW_CLASSES = 20
# Each category is a dense column, so beyond this the user must ask.
_MOST_CATEGORIES = 1000


@dataclass(frozen=True)
class Encoding:
    """What became of one column. `values` are its categories, or a boolean's words for 1 and 0."""

    name: str | None
    kind: Kind
    values: tuple[str, ...] = ()

    @property
    def is_feature(self) -> bool:
        return self.kind not in ("label", "ignored")

    @property
    def categories(self) -> tuple[str, ...] | None:
        return self.values if self.kind == "category" else None


def feature_names(encodings: Sequence[Encoding]) -> list[str]:
    """The name of each feature, such as sex=F. A column without a name is called by its position among the features."""
    names = []
    for position, each in enumerate(each for each in encodings if each.is_feature):
        name = each.name or str(position)
        names += [f"{name}={value or '(missing)'}" for value in each.categories or ()] or [name]
    return names


def choose_encodings(columns: Sequence[Column], forced: Collection[int], missing: MissingValues) -> dict[int, Encoding]:
    """Each column's encoding, by position. One error names all that are no features, so one `ignore` can answer it."""
    chosen, refused = {}, {}
    for column in columns:
        try:
            chosen[column.position] = _choose(column, column.position in forced, missing)
        except ValueError as error:
            refused[column.key] = error
    if refused:
        first, *others = refused
        raise ValueError(f"{refused[first]}; likewise {listed('column', others)}" if others else refused[first])
    return chosen


def _choose(column: Column, is_categorical: bool, missing: MissingValues) -> Encoding:
    name = column.name or None
    advice = f"pass ignore=[{column.key!r}] if it is not one"
    present = column.take(~missing.gaps(column)) if column.present_words else column
    is_number = not is_categorical and not present.present_words
    if is_number and patterns.numbers_rows(column.numbers, name or ""):
        note(f"{column.title} is used as a feature, but seems only to number the rows; {advice}")
    elif column.name is not None and column.name.casefold() in ("id", "index", ""):
        note(f"{column.title} is used as a feature; {advice}")
    if is_number:
        return Encoding(name, "number")
    if not is_categorical:
        numbers = present.numbers[~np.isnan(present.numbers)]
        if (pair := _truth_pair(present.present_words)) and np.isin(numbers, (0, 1)).all():
            return Encoding(name, "boolean", pair)
        _require_categories(column, present.present_words, has_numbers=numbers.size > 0)
    if meant := missing.meant(column):
        note(
            f"in {column.title}, {listed('', meant)} is read as a category; "
            "missing_marks= lists the marks of missing values"
        )
    values = sorted(set(_category_texts(column)[~missing.gaps(column, meant)]))
    note_differences_in_case(values, f"the categories of {column.title}")
    return Encoding(name, "category", tuple(values))


def _require_categories(column: Column, found: list[str], has_numbers: bool) -> None:
    """Refuse a column of words that holds a mistyped number, amounts, dates or names, and no categories."""
    hint = "; label= makes the column the label, ignore= leaves it out, and categorical= takes it as categories"
    if has_numbers and not column.is_numeric:
        raise column.fault(~np.isnan(column.numbers), "{} is a number among words", hint)
    if has_numbers:
        raise column.fault(column.holds(found), hint=f"{hint}; missing_marks= lists marks of missing values")
    measures = [word for word in found if words.is_amount(word) or words.is_date(word) or numerals.is_number(word)]
    if 2 * len(measures) > len(found):
        raise column.fault(column.holds(measures), hint=hint)
    rows = column.holds(found).sum()
    if len(found) == len(column) or len(found) > min(_MOST_CATEGORIES, max(FEW_CLASSES, rows / 2)):
        raise ValueError(
            f"{column.title} has {len(found):,} different words in {rows:,} rows "
            f"({listed('', found[:3])}), too many for categories{hint}"
        )


def encode(column: Column, encoding: Encoding, missing: MissingValues) -> np.ndarray:
    """The column's feature or features. A missing number is NaN; a missing category is the category ""."""
    gaps = missing.gaps(column, encoding.categories)
    if encoding.kind == "category":
        return _one_hot(column, np.where(gaps, "", _category_texts(column)), encoding.values)
    numbers = column.numbers
    if encoding.kind == "boolean":
        numbers = column.numbers_with(words.BOOLEANS)
        if (faulty := ~gaps & ~np.isin(numbers, (0, 1))).any():
            raise column.fault(faulty, "{} is neither " + " nor ".join(encoding.values))
    if (faulty := ~gaps & ~np.isfinite(numbers)).any():
        raise column.fault(faulty)
    return np.where(gaps, np.nan, numbers) if gaps.any() else numbers


def _one_hot(column: Column, texts: np.ndarray, categories: Sequence[str]) -> np.ndarray:
    import pandas as pd

    features = pd.Index(categories).get_indexer(texts)[:, None] == np.arange(len(categories))
    if (unseen := ~features.any(axis=1)).any():
        note(
            f"{column.title} has {listed('', dict.fromkeys(texts[unseen]))} on {listed('line', column.lines[unseen])}, "
            "which training never saw, so no category counts there"
        )
    return features.astype(float)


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


def note_differences_in_case(values: Iterable[str], what: str) -> None:
    spellings: dict[str, str] = {}
    for word in values:
        if (other := spellings.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), word)) != word:
            note(f"{what} {shown(other)} and {shown(word)} differ only in case or form, but count as two")
            return


def _truth_pair(found: list[str]) -> tuple[str, str] | None:
    folded = {word.casefold() for word in found}
    if folded <= words.TRUTH.keys():
        return "true", "false"
    # F alone may as well be female, and N north.
    return next(
        (pair for pair in words.ANSWERS if folded == set(pair) or (folded < set(pair) and len(pair[0]) > 1)), None
    )


def _category_texts(column: Column) -> np.ndarray:
    """The cells as categories. pandas writes the code 3 as 3.0 once its column has a gap, and both are one."""
    texts = np.array(column.texts, object)
    is_exact = np.abs(column.numbers) < numerals.EXACT
    texts[is_exact] = [numerals.as_text(number) for number in column.numbers[is_exact]]
    return texts
