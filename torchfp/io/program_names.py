"""Which sides of a program's arrays stand for the same variables or rows, and their one order."""

from typing import Any

from torchfp.io import words
from torchfp.io.matching import Matcher, Side
from torchfp.io.named_matrix import COLUMNS, ROWS, NamedMatrix
from torchfp.names import share_names
from torchfp.quoting import listed, shown

_BOUNDS_OF = {"G": ("h",), "A": ("b", "row_lower", "row_upper"), "Aeq": ("beq",)}
_FOR_EACH_VARIABLE = ("q", "lb", "ub")


class ProgramNames:
    """Takes the arrays by role, with the names that some have. Afterwards `values` can be read by position."""

    def __init__(
        self, arrays: dict[str, NamedMatrix], spelling: dict[str, str], given: list[str] | None, notes: list[str]
    ) -> None:
        self._spelling, self._notes = spelling, notes
        self._matrices = {spelling[role]: array for role, array in arrays.items()}
        self._matcher = Matcher(self._matrices, notes)
        self._roles = [role for role, array in arrays.items() if array.values.ndim in (1, 2)]
        self._shape_vectors()
        blocks = [role for role in _BOUNDS_OF if role in self._roles]
        for role in blocks:
            self._shape_block(role)
        # Rows first: a row that turns out to be a header names the columns.
        self.rows = {role: self._match([Side(spelling[role], ROWS)], _BOUNDS_OF[role]) for role in blocks}
        sides = [Side(spelling[role], COLUMNS) for role in sorted(blocks)]
        if self._has_square():
            sides += [Side(spelling["P"], COLUMNS), Side(spelling["P"], ROWS)]
        self.variables = self._match(sides, (*["P"] * (not self._has_square()), *_FOR_EACH_VARIABLE), given)
        for name, matrix in self._matrices.items():
            try:
                notes += [f"in {name}, {doubt}" for doubt in matrix.doubts()]
            except ValueError as error:
                raise ValueError(f"in {name}, {error}") from None

    def values(self, role: str) -> Any:
        return self._get(role).values

    def _get(self, role: str) -> NamedMatrix:
        return self._matrices[self._spelling[role]]

    def _put(self, role: str, matrix: NamedMatrix) -> None:
        self._matrices[self._spelling[role]] = matrix

    def _has_square(self) -> bool:
        return "P" in self._roles and self.values("P").ndim == 2 and min(self.values("P").shape) > 1

    def _shape_vectors(self) -> None:
        """Two columns are a vector only if the first labels the second."""
        if self._has_square():
            self._matcher.square_up(self._spelling["P"])
        for role in self._roles:
            matrix = self._get(role)
            if role not in _BOUNDS_OF and matrix.may_have_row_numbers:
                rows, columns = matrix.values.shape
                is_labelled = rows > 1 and columns == 2
                self._put(role, matrix.first_column_as_labels() if is_labelled else matrix)

    def _shape_block(self, role: str) -> None:
        """Settles, by the variables that q or P has, what the columns of a matrix of rows are."""
        matrix, name = self._get(role), self._spelling[role]
        source = next((each for each in ("q", "P") if each in self._roles), None)
        if source is None or matrix.values.ndim != 2:
            return
        other = self._get(source)
        axis = _along(other)
        count, variables = other.values.shape[axis], other.names(axis) or []
        header, labels = matrix.column_names or [], matrix.row_names or []
        if matrix.may_have_row_numbers and len(header) == count + 1 and not share_names(header[:1], variables):
            if share_names(header[1:], variables) or words.is_identifier(header[0]):
                self._put(role, matrix.first_column_as_labels())
        elif matrix.may_have_row_numbers and len(header) == count and share_names(header[:1], variables):
            self._put(role, NamedMatrix(matrix.values, matrix.row_names, header))
        elif matrix.values.shape == (count, 1) and count > 1 and (labels or header):
            self._put(role, matrix.transposed())
        elif (
            not all(map(str.isdecimal, labels))
            and set(labels) == set(variables)
            and header
            and not share_names(header, variables)
        ):
            raise ValueError(
                f"the rows of {name} are named as the variables of {self._spelling[source]} "
                f"({listed('', labels)}); transpose it, so that it has a column for each variable"
            )

    def _match(self, sides: list[Side], vectors: tuple[str, ...], given: list[str] | None = None) -> list[str] | None:
        present = [role for role in vectors if role in self._roles]
        # An array of one axis is a single row, and has no side for rows.
        sides = [
            side if self._matrices[side.owner].values.ndim == 2 else Side(side.owner, ROWS)
            for side in sides
            if self._matrices[side.owner].values.ndim == 2 or side.axis == COLUMNS
        ]
        is_long = any(self._matrices[side.owner].values.shape[side.axis] > 1 for side in sides)
        is_long = is_long or any(max(self.values(role).shape) > 1 for role in present)
        single = [role for role in present if is_long and max(self.values(role).shape) == 1]
        sides += [Side(self._spelling[role], _along(self._get(role))) for role in present if role not in single]
        names = self._matcher.match(sides, given)
        for role in single:
            self._check_single(role, names or [])
        return names

    def _check_single(self, role: str, names: list[str]) -> None:
        """One number bounds every entry, which is not what its author meant if it bears the name of one."""
        matrix, name = self._get(role), self._spelling[role]
        labels = [label for label in matrix.row_names or [] if label not in ("0", "1")]
        for label in *labels, *(title for title in matrix.column_names or [] if title not in ("0", "V1")):
            if share_names([label], names):
                others = [other for other in names if not share_names([label], [other])]
                raise ValueError(f"{name} has an entry for {shown(label)}, but none for {listed('', others)}")
        if labels:
            self._notes.append(f"the one number of {name}, labelled {shown(labels[0])}, holds for every entry")


def _along(vector: NamedMatrix) -> int:
    shape = vector.values.shape
    return COLUMNS if len(shape) == 2 and shape[1] > shape[0] else ROWS
