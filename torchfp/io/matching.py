"""Putting the rows or columns of several matrices in one order, by their names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import scipy.sparse as sp

from torchfp.io.named_matrix import COLUMNS, ROWS, NamedMatrix
from torchfp.names import only_count, places_of, share_names, true_names
from torchfp.quoting import listed, shown


@dataclass(frozen=True)
class Side:
    """The rows or the columns of the matrix that is called `owner`."""

    owner: str
    axis: int


class Matcher:
    """Reorders `matrices` in place, and adds to `notes` what it assumed."""

    def __init__(self, matrices: dict[str, NamedMatrix], notes: list[str]) -> None:
        self.matrices, self.notes = matrices, notes

    def match(self, sides: Sequence[Side], given: list[str] | None = None) -> list[str] | None:
        """Give sides that stand for the same things one order, that of `given` or of the first with names."""
        self._settle_headers(sides)
        self._drop_totals(sides)
        labels = {side: names for side in sides if (names := self._names(side))}
        named = {side: labels[side] for side in true_names(labels, given)}
        if not named:
            return given or next(iter(labels.values()), None)
        first = next(iter(named))
        is_given = given is not None and any(share_names(given, names) for names in named.values())
        order, title = (given, "names") if given and is_given else (named[first], self._title(first))
        by_position, moved = [side for side in sides if side not in named], []
        for side, names in named.items():
            if not share_names(names, order):
                self._match_by_position(side, order, title)
                by_position.append(side)
            elif (places := places_of(order, names, title, self._title(side))) != list(range(len(order))):
                self.matrices[side.owner] = self.matrices[side.owner].take(places, side.axis)
                moved.append(side)
        for side in by_position:
            if self._order_matters(side):
                self._check_position(side, order, title, None if is_given or not moved else moved[0])
        return given or order

    def square_up(self, name: str) -> None:
        """A square matrix with names on one side has the same on the other."""
        matrix = self.matrices[name]
        rows, columns = matrix.values.shape
        if matrix.may_have_header and rows == columns + 1:
            matrix = matrix.first_row_as_header()
        elif matrix.may_have_row_numbers and columns == rows + 1:
            matrix = matrix.first_column_as_labels()
        if matrix.values.shape[0] == matrix.values.shape[1]:
            matrix = NamedMatrix(matrix.values, matrix.row_names, matrix.column_names)
            down, across = matrix.row_names, matrix.column_names
            if across and (not down or (only_count(down) and set(down) != set(across))):
                matrix = replace(matrix, row_names=across)
            elif down and (not across or (only_count(across) and set(down) != set(across))):
                matrix = replace(matrix, column_names=down)
        self.matrices[name] = matrix

    def _names(self, side: Side) -> list[str] | None:
        return self.matrices[side.owner].names(side.axis)

    def _size(self, side: Side) -> int:
        return self.matrices[side.owner].values.shape[side.axis]

    def _title(self, side: Side) -> str:
        if 1 in self.matrices[side.owner].values.shape:
            return side.owner
        return f"the {'columns' if side.axis == COLUMNS else 'rows'} of {side.owner}"

    def _settle_headers(self, sides: Sequence[Side]) -> None:
        """A first row that may be a header is one if the other sides have no place for it."""
        doubtful = [side for side in sides if side.axis == ROWS and self.matrices[side.owner].may_have_header]
        sure = [side for side in sides if side not in doubtful]
        for side in doubtful:
            matrix, names = self.matrices[side.owner], self._names(side) or []
            others = [(self._size(other), self._names(other) or []) for other in sure or sides if other != side]
            if any(size == self._size(side) - 1 and not share_names(names[:1], own) for size, own in others):
                self.matrices[side.owner] = matrix.first_row_as_header()
                # pandas heads a Series that has no name with 0.
                if names and matrix.values[0].tolist() != list(range(matrix.values.shape[1])):
                    self.notes.append(f"the first row of {side.owner}, {shown(names[0])}, is taken as its header")
            elif sure and all(size == self._size(side) for size, _ in others):
                self.matrices[side.owner] = replace(matrix, may_have_header=False)

    def _drop_totals(self, sides: Sequence[Side]) -> None:
        """Only if no other side gives the total a value of its own, for a constraint may well be called total."""
        totals = [side for side in sides if self.matrices[side.owner].ends_with_total(side.axis)]
        if not totals or len(sides) < 2:
            return
        size, name = self._size(totals[0]), (self._names(totals[0]) or [""])[-1]
        if all(self._size(side) == size - (side not in totals) for side in sides):
            self.notes.append(f"{shown(name)} sums up the others in {self._title(totals[0])}, and is left out")
            for side in totals:
                self.matrices[side.owner] = self.matrices[side.owner].take(list(range(size - 1)), side.axis)

    def _match_by_position(self, side: Side, order: list[str], title: str) -> None:
        if self._size(side) == len(order):  # or else the shapes are refused later
            self.notes.append(
                f"{title} ({listed('', order)}) and {self._title(side)} ({listed('', self._names(side) or [])}) "
                "share no name, so they are matched by position"
            )

    def _order_matters(self, side: Side) -> bool:
        values = self.matrices[side.owner].values
        return sp.issparse(values) or max(values.shape) < values.size or bool((values != values.flat[0]).any())

    def _check_position(self, side: Side, order: list[str], title: str, moved: Side | None) -> None:
        if moved is not None:
            raise ValueError(
                f"{title} and {self._title(moved)} have the same names in different orders, so the order of "
                f"{self._title(side)} cannot be told; give {side.owner} those names too"
            )
        if all(map(str.isdecimal, order)) and not only_count(order) and only_count(sorted(order, key=int)):
            self.notes.append(
                f"the labels of {title} are shuffled numbers ({listed('', order)}), but those of {self._title(side)} "
                "are not, so they are matched by position"
            )
