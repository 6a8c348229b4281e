"""Rows of totals among a table's examples."""

import numpy as np

from torchfp.io.errors import note
from torchfp.io.tables import patterns, words
from torchfp.io.tables.columns import Cells
from torchfp.utils.quoting import listed, shown

# A table may end in a few such rows: a total, a mean.
_MOST_SUMMARIES = 3


def without_totals(cells: Cells, label: int | None) -> Cells:
    """Leaves out a last or first row that provably sums up the others, and notes any that only may."""
    is_total, named = find_totals(cells, label)
    for row in np.flatnonzero(is_total):
        text = "" if label is None or row in named else cells.columns[label].texts[row]
        if not words.is_missing(text) and cells.columns[label or 0].holds([text]).sum() > 1:
            note(f"line {cells.lines[row]} sums up the other rows, but has a label, so it is read as data")
            is_total[row] = False
        else:
            note(f"line {cells.lines[row]} sums up the other rows, and is left out")
    if others := sorted(row for row, word in named.items() if not is_total[row] and words.says_total(word)):
        note(
            f"{shown(named[others[0]])} on {listed('line', cells.lines[others])} is read as data; "
            "delete such rows if they are totals"
        )
    return cells.take(~is_total) if is_total.any() else cells


def find_totals(cells: Cells, label: int | None) -> tuple[np.ndarray, dict[int, str]]:
    """Whether each row sums up the others; and the rows that call themselves a total or a mean, with that word."""
    count = len(cells.lines)
    is_total = np.zeros(count, bool)
    if count < 3:
        return is_total, {}
    numeric = [column.numbers for column in cells.columns if column.position != label and column.is_numeric]
    named, stop = _named_rows(cells), count
    while count - stop < _MOST_SUMMARIES and stop - 1 in named and stop > 3:
        stop -= 1
    stop = min(stop, count - 1)
    is_total[stop:] = [_sums_up(numeric, row, slice(stop), row in named) for row in range(stop, count)]
    is_total[0] = 0 in named and _sums_up(numeric, 0, slice(1, is_total.argmax() or count), True)
    return is_total, named


def _named_rows(cells: Cells) -> dict[int, str]:
    """The rows that call themselves a total or a mean, with that word. A word that many rows have is a category."""
    named: dict[int, str] = {}
    most_subtotals = len(cells.lines) // patterns.LEAST_ROWS
    for column in filter(None, [*cells.columns, cells.row_labels]):
        rare = [word for word, count in column.words.items() if count == 1 and words.says_summary(word)]
        rare += [word for word, count in column.words.items() if count <= most_subtotals and words.says_total(word)]
        named |= {row: column.texts[row] for row in np.flatnonzero(column.holds(rare)).tolist()}
    return named


def _sums_up(columns: list[np.ndarray], row: int, others: slice, is_named: bool) -> bool:
    is_proved = False
    for numbers in columns:
        if patterns.sums_up(numbers[row], numbers[others], or_averages=is_named):
            is_proved |= is_named or _is_large_sum(numbers[row], numbers[others])
        # A row number goes on counting in the row of totals.
        elif not np.isnan(numbers[row]) and not patterns.numbers_rows(numbers, ""):
            return False
    return is_proved


def _is_large_sum(total: float, terms: np.ndarray) -> bool:
    """Whether no single example could pass for the sum."""
    sizes = np.abs(terms[~np.isnan(terms)])
    return bool(np.count_nonzero(sizes) >= patterns.LEAST_ROWS - 1 and abs(total) > max(sizes.max(), sizes.sum() / 2))
