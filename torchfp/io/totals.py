"""Rows of totals among a table's examples."""

import numpy as np

from torchfp.io import patterns, words
from torchfp.io.columns import Cells
from torchfp.quoting import listed, shown

# A table may end in a few such rows: a total, a mean.
_MOST_SUMMARIES = 3


def without_totals(cells: Cells, label: int | None, notes: list[str]) -> Cells:
    """Leaves out a last or first row that provably sums up the others, and notes any that only may."""
    count = len(cells.lines)
    if count < 3:
        return cells
    numeric = [j for j, column in enumerate(cells.columns) if j != label and column.is_numeric()]
    named = _named_rows(cells)
    start, stop = 0, count
    while count - stop < _MOST_SUMMARIES and stop - 1 in named and stop > 3:
        stop -= 1
    ends = [(row, slice(0, stop)) for row in range(stop, count)] or [(count - 1, slice(0, count - 1))]
    dropped = [row for row, others in ends if _is_total(cells, numeric, label, row, others, row in named, notes)]
    if start in named and _is_total(cells, numeric, label, start, slice(1, min(dropped, default=count)), True, notes):
        dropped.append(start)
    notes += [f"line {cells.lines[row]} sums up the other rows, and is left out" for row in dropped]
    if others := sorted(row for row, word in named.items() if row not in dropped and words.says_total(word)):
        notes.append(
            f"{shown(named[others[0]])} on {listed('line', cells.lines[others].tolist())} is read as data; "
            "delete such rows if they are totals"
        )
    return cells.take(np.setdiff1d(np.arange(count), dropped)) if dropped else cells


def _named_rows(cells: Cells) -> dict[int, str]:
    """The rows that call themselves a total or a mean. A word that many rows have is a category."""
    named: dict[int, str] = {}
    most_subtotals = len(cells.lines) // patterns.LEAST_ROWS
    for column in (*cells.columns, *filter(None, [cells.row_labels])):
        counts = column.word_counts()
        rare = [word for word, count in counts.items() if count == 1 and words.says_summary(word)]
        rare += [word for word, count in counts.items() if count <= most_subtotals and words.says_total(word)]
        named |= {row: column.text(row) for row in np.flatnonzero(column.holds(rare)).tolist()}
    return named


def _is_total(
    cells: Cells, numeric: list[int], label: int | None, row: int, others: slice, is_named: bool, notes: list[str]
) -> bool:
    filled = [cells.columns[j].numbers for j in numeric if not np.isnan(cells.columns[j].numbers[row])]
    # A row number goes on counting in the row of totals.
    filled = [numbers for numbers in filled if not patterns.numbers_rows(numbers, "")] or filled
    if not filled:
        return False
    if not all(patterns.sums_up(numbers[row], numbers[others], or_averages=is_named) for numbers in filled):
        return False
    if is_named:
        return True
    # Without the word, the sum must be one that no single example could pass for.
    if not any(_is_large_sum(numbers[row], numbers[others]) for numbers in filled):
        return False
    if label is not None:
        column = cells.columns[label]
        if not words.is_missing(column.text(row)) and column.holds([column.text(row)]).sum() > 1:
            notes.append(f"line {cells.lines[row]} sums up the other rows, but has a label, so it is read as data")
            return False
    return True


def _is_large_sum(total: float, terms: np.ndarray) -> bool:
    sizes = np.abs(terms[~np.isnan(terms)])
    return bool(np.count_nonzero(sizes) >= patterns.LEAST_ROWS - 1 and abs(total) > max(sizes.max(), sizes.sum() / 2))
