"""The first rows of a table: which are titles, which is the header, and where the data begin."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from torchfp.io.errors import note
from torchfp.io.tables import words
from torchfp.io.tables.delimited import SAMPLE_COLUMNS, Row
from torchfp.labels.names import are_default_names
from torchfp.utils import numerals
from torchfp.utils.quoting import shown

MAY_BE_HEADER = (
    "the first row is like the header 0, 1, ... that pandas writes for unnamed columns; "
    "pass header=True if it is one, or header=False if it is data"
)
# Titles and a header can outnumber the rows of numbers only in a sample shorter than this.
_MOST_TITLES = 20
# Fewer rows may count 1, 2 by chance.
_LEAST_COUNTED = 3


@dataclass
class Head:
    """Finds the header among the `sample` of first rows. `wanted` is the user's word on whether there is one."""

    sample: list[Row]
    wanted: bool | None
    is_known: Callable[[list[str]], bool]  # whether these names are a header, even if some of them are numbers
    may_be_header: bool = False  # the data begin with just 0, 1, 2, which pandas writes as a header

    def rows_from(self, index: int) -> list[Row]:
        return [row for row in self.sample[index:] if not row.is_comment]

    def find_start(self, has_short_header: bool) -> int:
        """The index of the first row of data. A row with a number is skipped only above a header."""
        sample = self.sample
        data = [i for i, row in enumerate(sample) if _is_data(row)]
        if not data or len(self.rows_from(0)) > max(_MOST_TITLES, 2 * len(data)):
            return self._start_of_words()
        usual = usual_width([sample[i] for i in data])
        full = next(i for i in data if sample[i].width >= usual)
        titles = [i for i in range(full) if i not in data and sample[i].width >= usual]
        start = next(i for i in data if i > max(titles, default=-1))
        if not (titles or self.wanted is False or has_short_header):
            first, below = sample[start], self.rows_from(start + 1)
            counts, labels = _counts_from_zero(first.cells), column(below, 0)
            is_square = labels == first.cells[1:] and len(labels) > 1
            is_corner = first.indent and (counts or are_names(labels) or count_rows(labels) or is_square)
            if self.wanted or is_corner or self.is_known(first.cells):
                return start + 1
            self.may_be_header = bool(below) and counts == first.width > 0
            has_fractions = any("." in cell for row in below for cell in row.cells)
            if below and first.width > counts >= (2 if has_fractions else 3):
                raise ValueError(MAY_BE_HEADER)
        return self._with_rows_of_gaps(start, usual)

    def short_header(self, has_row_labels: bool | None) -> list[str] | None:
        """The header if it is one cell short, as R's write.table puts no name above the row labels; or else None."""
        start = next((i for i, row in enumerate(self.sample) if _is_data(row)), 0)
        if not start or False in (self.wanted, has_row_labels):
            return None
        *titles, names, first = self.sample[: start + 1]
        body = self.rows_from(start)
        if names.is_comment or names.indent or not names.width + 1 == usual_width(body) <= len(first.cells):
            return None
        if len(names.cells) == len(first.cells) or any(row.width > names.width for row in titles):
            return None  # a padded title, or a row below the real header
        labels = column(body, 0)
        # R quotes names and labels, but not numbers.
        is_quoted = names.text[0] == first.text[0] == '"' and first.text.count('"') < 2 * len(first.cells)
        # A lone word may be a title, or head decimal commas as in 1,5 and 2,5.
        is_plain = names.line + 1 == first.line and names.width > 1 and (count_rows(labels) or are_names(labels))
        are_distinct = len(set(labels) - {""}) == len(labels)
        return ["", *names.cells] if has_row_labels or (are_distinct and (is_quoted or is_plain)) else None

    def choose_header(self, start: int, end: int, is_spaced: bool) -> list[str] | None:
        """The header above `start`: of rows of groups, names and units, the first whose `end` cells all differ."""
        above = self.sample[:start]
        if self.wanted is False or not above:
            return None
        rows = [_without_comment_mark(row, None if is_spaced else end) for row in above]
        if fitting := [row for row in rows if row.width == end]:
            known = [row for row in fitting if self.is_known(row.cells)]
            distinct = [row for row in fitting if len(set(row.cells[1:end]) - {""}) == end - 1]
            # A title may be as wide as the table, but it stands apart; over one column it need not.
            near = [row for row in distinct if row.line >= _start_of_block(above) and not _are_units(row)]
            chosen = (known or (near[-1:] if end == 1 else near) or distinct or fitting[-1:])[0]
            for row in above:
                if row.line > chosen.line and not row.is_comment and not _are_units(row):
                    note(f"line {row.line}, {shown(', '.join(row.cells))}, is skipped as a part of the header")
            return chosen.cells
        last = above[-1]
        if is_spaced or last.is_comment or last.width == 1 or last.line < self.sample[start].line - 1:
            return None  # a title
        if last.width > end:
            return rows[-1].cells  # the last columns are mostly empty
        raise ValueError(
            f"line {last.line} has {last.width} names for {end} columns; if it is a title, pass header=False; "
            "if the first column names the rows, pass row_labels=True"
        )

    def _with_rows_of_gaps(self, start: int, usual: int) -> int:
        """`start`, moved up past rows whose numbers are all missing: they are data, though they look like names."""
        body, places = self.rows_from(start), range(min(usual, SAMPLE_COLUMNS))
        values = [{cell for cell in column(body, j) if not words.is_missing(cell)} for j in places]
        numeric = {j for j, seen in enumerate(values) if 2 * sum(map(numerals.is_number, seen)) > len(seen)}
        for index, row in reversed(list(enumerate(self.sample[:start]))):
            if row.is_comment:
                continue
            if len(row.cells) < usual or self.is_known(row.cells):
                break
            amounts = [row.cells[j] for j in numeric]
            recurs = any(row.cells[j] in values[j] for j in places if j not in numeric)
            has_gaps = bool(amounts) and all(map(words.is_missing, amounts))
            is_marked = any(cell and not words.may_be_meant(cell) for cell in amounts)
            # The only number of a row is damaged, as in "wood,about 14".
            above = self.sample[index - 1]
            follows = above.line + 1 == row.line and above.width == usual
            is_damaged = follows and len(amounts) == 1 < usual and words.has_loose_number(amounts[0])
            headers = sum(other.width >= usual and not _is_data(other) for other in self.sample[:index])
            # Below two rows of names, pandas gives the name of the index a row of its own.
            names_index = headers > 1 and row.width == 1
            is_below = headers and not names_index and (has_gaps or recurs or is_damaged or _is_data(row))
            if not (is_below or (has_gaps and (is_marked or recurs)) or all(map(words.is_truth, row.cells))):
                break
            start = index
        return start

    def _start_of_words(self) -> int:
        """Where the data begin in a table without numbers. A header is a first row whose words do not recur below."""
        rows = self.rows_from(0)
        usual = usual_width(rows)
        first = next((row for row in rows if len(row.cells) >= usual and row.width >= min(2, usual)), None)
        if first is None:
            return len(self.sample)
        index = self.sample.index(first)
        if self.wanted is not None or self.is_known(first.cells):
            return index + (self.wanted is not False)
        recurring = sum(cell in column(self.sample[index + 1 :], j) for j, cell in enumerate(first.cells[:usual]))
        if 2 * recurring > usual or all(map(words.is_truth, first.cells)):
            return index
        if recurring:
            note(f"line {first.line} is taken as the header; pass header=False if it is data")
        return index + 1


def are_names(cells: Sequence[str]) -> bool:
    """Whether a column holds a word of its own for each row. Amounts and booleans are data."""
    if len(set(cells)) < len(cells) or all(map(words.is_missing, cells)):
        return False
    if any(numerals.is_number(cell) or words.is_truth(cell) for cell in cells):
        return False
    return 2 * sum(map(words.is_name, cells)) >= len(cells)


def count_rows(cells: Sequence[str]) -> bool:
    """Whether the cells only count the rows."""
    return len(cells) >= _LEAST_COUNTED and are_default_names(cells)


def column(rows: Sequence[Row], j: int) -> list[str]:
    return [row.cells[j] if j < len(row.cells) else "" for row in rows]


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in these rows."""
    counts = Counter(row.width for row in rows)
    return max(counts, key=lambda each: (counts[each], each), default=0)


def _is_data(row: Row) -> bool:
    """Whether a row has numbers. Damaged and missing ones count, so that a bad first row is not taken for a header."""
    if row.cells[0].startswith("#") and not words.is_missing(row.cells[0]):
        return False
    return all(map(words.is_missing, row.cells)) or any(map(words.is_numeral, row.cells))


def _are_units(row: Row) -> bool:
    return all(map(words.is_unit, row.cells))


def _start_of_block(rows: list[Row]) -> int:
    """The line after the last blank one among these rows."""
    after_gaps = [later.line for row, later in pairwise(rows) if later.line > row.line + row.text.count("\n")]
    return max(after_gaps, default=0)


def _without_comment_mark(row: Row, end: int | None) -> Row:
    first, *others = row.cells
    if first == "#":  # alone, it may also name a column of row numbers
        return row if row.width == end and others else row._replace(cells=others)
    return row._replace(cells=[first.removeprefix("#").strip(), *others])


def _counts_from_zero(cells: list[str]) -> int:
    """How many cells read 0, 1, 2, ..., if the others are not numbers."""
    numbers = list(filter(numerals.is_number, cells))
    return len(numbers) if all(cell == str(j) for j, cell in enumerate(numbers)) else 0
