"""The label column of a table: which it is, and its values."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchfp.io import patterns, words
from torchfp.io.columns import Cells
from torchfp.io.features import differing_in_case
from torchfp.io.table import Table
from torchfp.quoting import listed, shown

LABEL_NAMES = ("label", "labels", "class", "target")
# These name the label only if they hold classes.
LIKELY_NAMES = ("y", "outcome", "response", "diagnosis")
# A row with one of these is a header. A y may as well be a yes.
HEADER_WORDS = tuple(name for name in LABEL_NAMES + LIKELY_NAMES if name != "y")
# Classes repeat: a column with more different values than this share of its rows has none.
_SHARE_OF_DISTINCT = 0.75


def named(table: Table, names: Sequence[str]) -> list[int]:
    return [j for j, name in enumerate(table.names or []) if name.casefold() in names]


def named_label(table: Table, columns: list[int]) -> int | None:
    found = [j for j in named(table, LABEL_NAMES) if j in columns]
    if len(found) > 1:
        raise ValueError(f"{' and '.join(map(table.describe, found))} may each be the label; pass label=")
    return found[0] if found else None


def candidates(table: Table, columns: list[int]) -> list[int]:
    return list(dict.fromkeys([*(j for j in named(table, LIKELY_NAMES) if j in columns), columns[-1], columns[0]]))


def guess_label(table: Table, cells: Cells, columns: list[int], notes: list[str]) -> int:
    """A column with a likely name; else the last or the first, preferring words and then fewer classes."""
    sizes, worded = {}, []
    for j in candidates(table, columns):
        column = cells.columns[j]
        numbers = np.unique(column.numbers[~np.isnan(column.numbers)])
        texts = [word for word in column.word_counts() if not words.is_missing(word) or words.may_be_meant(word)]
        size = len(numbers) + len(texts)
        if (numbers == np.floor(numbers)).all() and 1 < size <= max(2, _SHARE_OF_DISTINCT * len(cells.lines)):
            sizes[j] = size
            worded += [j] * (not numbers.size)
    if not sizes:
        raise ValueError(
            "no column is named label, and neither the first nor the last holds two or more classes; pass label="
        )
    likely, last = [j for j in named(table, LIKELY_NAMES) if j in sizes], columns[-1]
    if likely:
        # Beside x, a y may be a coordinate.
        best = last if last in worded and named(table, ("x",)) else likely[0]
        is_clear = likely == [best] or best == last
    else:
        best = last if last in worded else min(worded or sizes, key=sizes.__getitem__)
        is_alone = all(cells.columns[j].is_numeric() for j in columns if j != best)
        is_clear = best == last and is_alone and [best] in (list(sizes), worded)
    if not is_clear:
        notes.append(f"{table.describe(best)} is taken as the label; pass label= to choose")
    return best


def read_labels(table: Table, cells: Cells, j: int, notes: list[str]) -> np.ndarray:
    """Integers, floats or strings, from a column in which none is missing."""
    column = cells.columns[j]
    texts = [column.text(row) for row in range(len(cells.lines))]
    counts = Counter(texts)
    others = list(
        dict.fromkeys(text for text, number in zip(texts, column.numbers, strict=True) if not np.isfinite(number))
    )
    if len(others) == 1 and len(counts) > 2 and counts[others[0]] == 1:
        row = texts.index(others[0])
        hint = "; if that line is the header, pass header=True" if row == 0 else ""
        raise ValueError(
            f"line {cells.lines[row]}: the label {shown(others[0])} is the only one that is not a number{hint}"
        )
    notes += differing_in_case(others, "the labels")
    lone = [row for row, text in enumerate(texts) if counts[text] == 1]
    if lone[:1] == [0] and table.names is None and texts[0] in others and len(counts) < len(texts) / 2:
        notes.append(
            f"only line {cells.lines[0]} has the label {shown(texts[0])}; if it is the header, pass header=True"
        )
    elif lone and len(texts) >= patterns.LEAST_ROWS * len(counts):
        notes.append(
            f"a class has a single row, so it may be a slip: {listed('', [texts[row] for row in lone])} "
            f"on {listed('line', cells.lines[lone].tolist())}"
        )
    if others or np.abs(column.numbers).max(initial=0) >= 2**53:
        return np.array(texts)
    return whole_if_possible(column.numbers)


def whole_if_possible(labels: np.ndarray) -> np.ndarray:
    whole = (labels == np.floor(labels)).all() and np.abs(labels).max(initial=0) < 2**53
    return labels.astype(np.int64) if whole else labels
