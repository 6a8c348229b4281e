"""The first rows of a table: which are titles, which is the header, and where the data begin."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from torchfp import numerals
from torchfp.io import words
from torchfp.quoting import shown

Row = tuple[int, list[str]]  # the line's number and its cells

# Titles and a header can outnumber the rows of numbers only in a sample shorter than this.
_MOST_TITLES = 20
# Fewer rows may count 1, 2 by chance.
_LEAST_COUNTED = 3


@dataclass
class Head:
    """What is known of the header, and `notes` on the rows that were skipped in doubt.

    A first row is the header, even if some names are numbers, when it has one of `any_of` or all of `all_of`.
    """

    sample: list[Row]
    wanted: bool | None
    any_of: Collection[str] = ()
    all_of: Collection[str] = ()
    notes: list[str] = field(default_factory=list)
    counting_line: int | None = None  # a first row of just 0, 1, 2, which may be data or the header of pandas

    def find_start(self, has_short_header: bool = False) -> int:
        """The index of the first row of data. A row with a number is skipped only above a header."""
        sample = self.sample
        data = [i for i, (_, cells) in enumerate(sample) if _is_data(cells)]
        uncommented = sum(not is_comment(cells) for _, cells in sample)
        if not data or uncommented > max(_MOST_TITLES, 2 * len(data)):
            return self._start_of_words()
        usual = usual_width([sample[i] for i in data])
        full = next(i for i in data if width(sample[i][1]) >= usual)
        titles = [i for i in range(full) if i not in data and width(sample[i][1]) >= usual]
        start = next(i for i in data if not titles or i > titles[-1])
        if titles or self.wanted is False or has_short_header:
            return self._with_rows_of_gaps(start, usual)
        line, cells = sample[start]
        counts = _counts_from_zero(cells[1:] if cells[0] == "" else cells)
        is_corner = cells[0] == "" and (counts or self._labels_stand_below(start))
        if self.wanted or is_corner or self._is_known_header(cells):
            return start + 1
        fractions = any("." in cell for _, later in sample[start + 1 :] for cell in later)
        if len(sample) > start + 1 and counts == width(cells) - indent(cells) > 0:
            self.counting_line = line
        elif len(sample) > start + 1 and counts >= (2 if fractions else 3):
            raise may_be_header(line)
        return self._with_rows_of_gaps(start, usual)

    def first_numbers(self) -> int | None:
        return next((i for i, (_, cells) in enumerate(self.sample) if _is_data(cells)), None)

    def choose_header(self, start: int, end: int, is_spaced: bool) -> list[str] | None:
        """Of several rows of words (groups, names, units), the first that tells all `end` columns apart."""
        above = self.sample[:start]
        if self.wanted is False or not above:
            return None
        rows = [(line, _without_comment_mark(cells, None if is_spaced else end)) for line, cells in above]
        if fitting := [row for row in rows if width(row[1]) == end]:
            known = [row for row in fitting if self._is_known_header(row[1])]
            distinct = [row for row in fitting if len(set(row[1][1:end]) - {""}) == end - 1]
            # A title may be as wide as the table, but it stands apart; over one column it need not.
            near = [row for row in distinct if row[0] >= _start_of_block(above) and not _are_units(row[1])]
            chosen, names = (known or (near[-1:] if end == 1 else near) or distinct or fitting[-1:])[0]
            self._note_skipped([row for row in above if row[0] > chosen])
            return names
        line, cells = above[-1]
        is_apart = line < self.sample[start][0] - 1
        if width(cells) > end and not is_spaced and not is_comment(cells) and not is_apart:
            return rows[-1][1]  # the last columns are mostly empty
        if is_spaced or is_comment(cells) or width(cells) == 1 or is_apart:
            return None  # a title
        raise ValueError(
            f"line {line} has {width(cells)} names for {end} columns; if it is a title, pass header=False; "
            "if the first column names the rows, pass row_labels=True"
        )

    def _note_skipped(self, rows: list[Row]) -> None:
        for line, cells in rows:
            if not is_comment(cells) and not _are_units(cells):
                self.notes.append(f"line {line}, {shown(', '.join(cells))}, is skipped as a part of the header")

    def _is_known_header(self, cells: list[str]) -> bool:
        names = {cell.strip().casefold() for cell in cells}
        return not names.isdisjoint(self.any_of) or bool(self.all_of and names.issuperset(self.all_of))

    def _labels_stand_below(self, index: int) -> bool:
        labels = column([row for row in self.sample[index + 1 :] if not is_comment(row[1])], 0)
        is_square = labels == [cell.strip() for cell in self.sample[index][1][1:]]
        return are_names(labels) or count_rows(labels) or (is_square and len(labels) > 1)

    def _with_rows_of_gaps(self, start: int, usual: int) -> int:
        """A first row whose numbers are all missing is data, though it looks like a row of names or units."""
        rows = [row for row in self.sample[start:] if not is_comment(row[1])]
        values = [{cell for cell in column(rows, j) if not words.is_missing(cell)} for j in range(usual)]
        numeric = [j for j, seen in enumerate(values) if 2 * sum(map(numerals.is_number, seen)) > len(seen)]
        for index in reversed(range(start)):
            cells = [cell.strip() for cell in self.sample[index][1]]
            if is_comment(cells):
                continue
            if len(cells) < usual or self._is_known_header(cells):
                break
            headers = sum(width(other) >= usual and not _is_data(other) for _, other in self.sample[:index])
            recurs = any(cells[j] in values[j] for j in range(usual) if j not in numeric)
            has_gaps = bool(numeric) and all(words.is_missing(cells[j]) for j in numeric)
            is_marked = has_gaps and any(cells[j] and not words.may_be_meant(cells[j]) for j in numeric)
            # The only number of a row is damaged, as in "wood,about 14".
            line_above, above = self.sample[index - 1]
            follows = line_above + 1 == self.sample[index][0] and width(above) == usual
            is_damaged = follows and len(numeric) == 1 < usual and _has_loose_number(cells[numeric[0]])
            # Below two rows of names, pandas gives the name of the index a row of its own.
            names_index = headers > 1 and width(cells) == 1
            is_below = headers > 0 and not names_index and (has_gaps or recurs or is_damaged or _is_data(cells))
            if not (is_below or is_marked or (has_gaps and recurs) or all(map(words.is_truth, cells))):
                break
            start = index
        return start

    def _start_of_words(self) -> int:
        """Without numbers to go by, a header is a first row whose words do not come again in their columns."""
        rows = [(i, cells) for i, (_, cells) in enumerate(self.sample) if not is_comment(cells)]
        usual = usual_width(rows) if rows else 0
        full = (i for i, cells in rows if len(cells) >= usual and width(cells) >= min(2, usual))
        first = next(full, len(self.sample))
        if self.wanted is False or first == len(self.sample):
            return first
        line, cells = self.sample[first]
        if self.wanted or self._is_known_header(cells):
            return first + 1
        recurring = sum(cell.strip() in column(self.sample[first + 1 :], j) for j, cell in enumerate(cells[:usual]))
        if 2 * recurring > usual or all(map(words.is_truth, cells)):
            return first
        if recurring:
            self.notes.append(f"line {line} is taken as the header; pass header=False if it is data")
        return first + 1


def may_be_header(line: int) -> ValueError:
    return ValueError(
        f"line {line} is like the header 0, 1, ... that pandas writes for unnamed columns; "
        "pass header=True if it is one, or header=False if it is data"
    )


def is_comment(cells: list[str]) -> bool:
    """#N/A is a cell, and so is a label such as #1."""
    first = cells[0]
    if not first.startswith("#"):
        return False
    return first[1:2] in ("", " ", "#") or (len(cells) == 1 and not words.is_missing(first))


def are_names(cells: Sequence[str]) -> bool:
    """Whether a column holds a word of its own for each row. Amounts and booleans are data."""
    if not cells or len(set(cells)) < len(cells) or all(map(words.is_missing, cells)):
        return False
    if any(numerals.is_number(cell) or words.is_truth(cell) for cell in cells):
        return False
    return 2 * sum(map(words.is_name, cells)) >= len(cells)


def count_rows(cells: Sequence[str]) -> bool:
    counted = [str(k) for k in range(len(cells) + 1)]
    return len(cells) >= _LEAST_COUNTED and list(cells) in (counted[:-1], counted[1:])


def column(rows: Sequence[Row], j: int) -> list[str]:
    return [cells[j].strip() if j < len(cells) else "" for _, cells in rows]


def width(cells: list[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1].strip()), 0)


def indent(cells: list[str]) -> int:
    return next((j for j, cell in enumerate(cells) if cell.strip()), 0)


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(width(cells) for _, cells in rows)
    return max(counts, key=lambda each: (counts[each], each))


def _is_data(cells: list[str]) -> bool:
    """Damaged and missing numbers count, so that a bad first row is reported and not taken for a header."""
    if cells[0].startswith("#") and not words.is_missing(cells[0]):
        return False
    return all(map(words.is_missing, cells)) or any(
        numerals.is_number(cell) or re.fullmatch(r"\W*\d[\W\d_]*", cell) for cell in cells
    )


def _has_loose_number(cell: str) -> bool:
    return re.search(r"(^|\s)[-+~<>$€£]*\d", cell) is not None and not words.is_unit(cell)


def _are_units(cells: list[str]) -> bool:
    return all(map(words.is_unit, cells))


def _start_of_block(rows: list[Row]) -> int:
    """The line after the last blank one among these rows."""
    after_gaps = [
        later for (line, cells), (later, _) in pairwise(rows) if later > line + 1 + "".join(cells).count("\n")
    ]
    return max(after_gaps, default=0)


def _without_comment_mark(cells: list[str], end: int | None) -> list[str]:
    names = [cell.strip() for cell in cells]
    if names[0] == "#":  # alone, it may also name a column of row numbers
        return names if width(names) == end and names[1:] else names[1:]
    return [names[0].removeprefix("#").strip(), *names[1:]]


def _counts_from_zero(cells: list[str]) -> int:
    """How many cells read 0, 1, 2, ..., if the others are not numbers."""
    numbers = [cell.strip() for cell in cells if numerals.is_number(cell)]
    return len(numbers) if all(cell == str(j) for j, cell in enumerate(numbers)) else 0
