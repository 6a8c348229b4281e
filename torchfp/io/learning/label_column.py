"""The label column of a table: which it is, and its values."""

import numpy as np

from torchfp.io.errors import note
from torchfp.io.learning.features import note_differences_in_case
from torchfp.io.tables import patterns, words
from torchfp.io.tables.columns import Cells, Column
from torchfp.io.tables.layout import TableLayout
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown

LABEL_NAMES = ("label", "labels", "class", "target")
# These name the label only if they hold classes.
LIKELY_NAMES = ("y", "outcome", "response", "diagnosis")
# A row with one of these is a header. A y may as well be a yes.
HEADER_WORDS = tuple(name for name in LABEL_NAMES + LIKELY_NAMES if name != "y")
# Classes repeat: a column with more different values than this share of its rows has none.
_SHARE_OF_DISTINCT = 0.75


def named_label(table: TableLayout, columns: list[int]) -> int | None:
    """The one of these columns whose name says that it is the label, if any."""
    found = [j for j in table.named(LABEL_NAMES) if j in columns]
    if len(found) > 1:
        raise ValueError(
            f"the {listed('column', [(table.names or [])[j] for j in found])} may each be the label; pass label="
        )
    return found[0] if found else None


def candidates(table: TableLayout, columns: list[int]) -> list[int]:
    """The columns that may be the label, by their name or place, unless they begin with fractions."""
    places = dict.fromkeys([*(j for j in table.named(LIKELY_NAMES) if j in columns), columns[-1], columns[0]])
    return [j for j in places if not any(numerals.parse(cell, table.decimal) % 1 > 0 for cell in table.first_cells(j))]


def guess_label(table: TableLayout, cells: Cells, columns: list[int]) -> int:
    """The label: a column with a likely name, or else the last or the first, preferring words and fewer classes."""
    sizes, worded = {}, []
    for j in candidates(table, columns):
        column = cells.columns[j]
        numbers = np.unique(column.numbers[~np.isnan(column.numbers)])
        texts = [word for word in column.words if not words.is_missing(word) or words.may_be_meant(word)]
        size = len(numbers) + len(texts)
        if (numbers == np.floor(numbers)).all() and 1 < size <= max(2, _SHARE_OF_DISTINCT * len(cells.lines)):
            sizes[j] = size
            worded += [j] * (not numbers.size)
    if not sizes:
        raise ValueError(
            "no column is named label, and neither the first nor the last holds two or more classes; pass label="
        )
    likely, last = [j for j in table.named(LIKELY_NAMES) if j in sizes], columns[-1]
    if likely:
        # Beside x, a y may be a coordinate.
        best = last if last in worded and table.named(("x",)) else likely[0]
        is_clear = likely == [best] or best == last
    else:
        best = last if last in worded else min(worded or sizes, key=sizes.__getitem__)
        is_alone = all(cells.columns[j].is_numeric for j in columns if j != best)
        is_clear = best == last and is_alone and [best] in (list(sizes), worded)
    if not is_clear:
        note(f"{cells.columns[best].title} is taken as the label; pass label= to choose")
    return best


def read_labels(column: Column) -> np.ndarray:
    """The labels as integers, floats or strings, from a column in which none is missing."""
    texts, classes = column.texts, len(column.texts.unique())
    is_word = ~np.isfinite(column.numbers)
    if is_word.sum() == 1 and classes > 2:
        row = is_word.argmax()
        hint = "; if that line is the header, pass header=True" * int(row == 0)
        raise ValueError(
            f"line {column.lines[row]}: the label {shown(texts[row])} is the only one that is not a number{hint}"
        )
    note_differences_in_case(texts[is_word].unique(), "the labels")
    is_lone = np.bincount(texts.codes)[texts.codes] == 1
    if is_lone[0] and is_word[0] and column.name is None and 2 * classes < len(column):
        note(f"only line {column.lines[0]} has the label {shown(texts[0])}; if it is the header, pass header=True")
    elif is_lone.any() and len(column) >= patterns.LEAST_ROWS * classes:
        note(
            f"a class has a single row, so it may be a slip: {listed('', texts[is_lone])} "
            f"on {listed('line', column.lines[is_lone])}"
        )
    return (
        whole_if_possible(column.numbers)
        if (np.abs(column.numbers) < numerals.EXACT).all()
        else np.array(texts.tolist())
    )


def whole_if_possible(labels: np.ndarray) -> np.ndarray:
    whole = (labels == np.floor(labels)).all() and np.abs(labels).max(initial=0) < numerals.EXACT
    return labels.astype(np.int64) if whole else labels
