"""Missing values in a table of examples: which cells they are, and what becomes of their rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from torchfp.io.errors import note
from torchfp.io.tables import patterns, words
from torchfp.io.tables.columns import IS_MISSING, Cells, Column
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown

Mark = str | int | float
Missing = Literal["error", "drop", "mean", "median", "keep"]
# Among labels, a word such as None that this share of the rows has is more likely a class than a gap.
_SHARE_OF_A_CLASS = 0.2


@dataclass(frozen=True)
class MissingValues:
    """The user's `policy`, and the `marks` by which the file spells a missing value.

    Here `mean` and `median` leave NaN, as `keep` does: what fills it depends on the rows that train.
    """

    policy: Missing = "error"
    marks: Sequence[Mark] | None = None

    def __post_init__(self) -> None:
        if self.policy not in get_args(Missing):
            raise ValueError(f"missing must be one of {', '.join(get_args(Missing))}, not {self.policy!r}")

    def gaps(self, column: Column, meant: Iterable[str] | None = None) -> np.ndarray:
        """Which cells are missing. The user's marks add to the usual ones among numbers, and replace them among words.

        `meant` is None for a column of numbers. For one of words, it has those that count as words in any case.
        """
        marks = [str(mark).strip() for mark in self.marks or ()]
        usual = column.words.keys() - column.present_words
        if meant is not None:
            usual = {""} | (usual - set(meant) if self.marks is None else set())
        return column.holds(usual.union(marks)) | np.isin(column.numbers, [numerals.parse(m, ".") for m in marks])

    def meant(self, column: Column, is_label: bool = False) -> list[str]:
        """The marks of a missing value, such as None, that this column seems to use as ordinary words."""
        if self.marks is not None or column.words.total() < len(column):
            return []
        is_strict = is_label and len(column.present_words) > 1
        least = max(patterns.LEAST_ROWS, _SHARE_OF_A_CLASS * len(column)) if is_strict else 1
        return [word for word, count in column.words.items() if words.may_be_meant(word) and count >= least]

    def handle_labels(self, cells: Cells, target: int) -> Cells:
        """The cells without the rows whose label is missing; or an error, if that is the policy."""
        column = cells.columns[target]
        meant = self.meant(column, is_label=True)
        gaps = self.gaps(column, None if column.is_numeric else meant)
        if meant and len(column.take(~gaps).words) > 2:
            note(f"the label {listed('', meant)} is read as a class; missing_marks= lists the marks of missing values")
        if not gaps.any():
            return cells
        lines, mark = cells.lines[gaps], column.texts[gaps.argmax()]
        if self.policy == "error":
            hint = "; if it is a class, pass missing_marks=[]" if mark and not column.is_numeric else ""
            raise ValueError(
                f"line {lines[0]}: the label is missing ({shown(mark)}){_and_others(lines)}; "
                f"pass missing='drop' to leave out such rows{hint}"
            )
        note(f"left out, as the label is missing: {listed('line', lines)}")
        return _remaining(cells, gaps)

    def handle_features(self, cells: Cells, used: Mapping[int, Any]) -> Cells:
        """The cells after the policy is applied to the columns in `used`, which has the `Encoding` of each."""
        found = {j: gaps for j in used if (gaps := self.gaps(cells.columns[j], used[j].categories)).any()}
        if not found:
            return cells
        rows = np.any(list(found.values()), axis=0)
        lines, where = cells.lines[rows], listed("column", [cells.columns[j].key for j in found])
        if self.policy == "error":
            j = next(j for j, gaps in found.items() if gaps[rows.argmax()])
            hint = "; if it is a category, pass missing_marks=[]" * (used[j].categories is not None)
            remedy = "pass missing='drop' to leave out such rows, or missing='mean' or 'median' to fill them in"
            raise cells.columns[j].fault(rows, IS_MISSING, f"{_and_others(lines)}; {remedy}{hint}")
        if self.policy == "drop":
            note(f"left out for missing values in {where}: {listed('line', lines)}")
            return _remaining(cells, rows)
        number = "numbers stay NaN" if self.policy == "keep" else f"numbers get the training rows' {self.policy}"
        fates = {number if used[j].categories is None else "a missing category is one of its own" for j in found}
        note(f"values are missing in {where} on {listed('line', lines)}; {', and '.join(sorted(fates, reverse=True))}")
        return cells


def _remaining(cells: Cells, dropped: np.ndarray) -> Cells:
    if dropped.all():
        raise ValueError("every row has a missing value; ignore= leaves out a column that has too many")
    return cells.take(~dropped)


def _and_others(lines: np.ndarray) -> str:
    return f", as on {listed('line', lines[1:])}" if len(lines) > 1 else ""
