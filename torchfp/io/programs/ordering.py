"""Which sides of a program's arrays stand for the same variables or rows, and their one order."""

from collections.abc import Mapping, Sequence

from torchfp.io.arrays.matrices import as_real
from torchfp.io.arrays.named_matrix import NamedMatrix, match_matrices
from torchfp.io.errors import note
from torchfp.io.tables import words
from torchfp.labels.matching import COLUMNS, ROWS, Side
from torchfp.labels.names import places_among, share_names
from torchfp.utils.quoting import listed, shown

_BOUNDS_OF = {"G": ("h",), "A": ("b", "row_lower", "row_upper"), "Aeq": ("beq",)}


def match_parts(
    parts: Mapping[str, NamedMatrix], given: Sequence[str]
) -> tuple[list[str] | None, dict[str, list[str] | None]]:
    """Give the parts, by role, one order and two axes each, with a vector as one column.

    Returns the names of the variables, which are those `given` if any are, and those of each matrix's rows.
    """
    for role, part in parts.items():
        if part.values.ndim > 2:
            raise ValueError(f"{part.title} has shape {part.values.shape}; it must be a vector or a matrix")
        if part.values.ndim < 2:
            part.values = as_real(part.values.reshape(1, -1), part.title)
        if role == "P" and min(part.values.shape) > 1:
            part.label_both_axes()
        if role not in _BOUNDS_OF:
            _make_column(part)
    blocks = {role: parts[role] for role in _BOUNDS_OF if role in parts}
    for block in blocks.values():
        if source := parts.get("q") or parts.get("P"):
            _resolve_columns(block, source)
    # Rows first: a row that turns out to be a header names the columns.
    rows = {role: _match([Side(block, ROWS)], parts, _BOUNDS_OF[role]) for role, block in blocks.items()}
    sides = [Side(blocks[role], COLUMNS) for role in sorted(blocks)]
    if "P" in parts and parts["P"].values.shape[1] > 1:
        sides.append(Side(parts["P"], COLUMNS))
    variables = _match(sides, parts, ("P", "q", "lb", "ub"), given)
    for part in parts.values():
        part.note_ambiguities(f"in {part.title}, ")
    return variables, rows


def _make_column(vector: NamedMatrix) -> None:
    """Make a vector one column. Two columns are a vector only if the first labels the second."""
    rows, columns = vector.values.shape
    if rows == 1 < columns:
        vector.transpose()
    elif vector.may_have_row_numbers and columns == 2:
        vector.take_as_names(COLUMNS)


def _resolve_columns(matrix: NamedMatrix, source: NamedMatrix) -> None:
    """Tell from the variables of `source`, q or P, whether a matrix has a column of labels or is transposed."""
    count, variables = source.values.shape[0], source.row_names or []
    header, labels = matrix.column_names or [], matrix.row_names or []
    if matrix.may_have_row_numbers and len(header) == count + 1 and not share_names(header[:1], variables):
        if share_names(header[1:], variables) or words.is_identifier(header[0]):
            matrix.take_as_names(COLUMNS)
    elif matrix.may_have_row_numbers and len(header) == count and share_names(header[:1], variables):
        matrix.may_have_row_numbers = False
    elif matrix.values.shape == (count, 1) and count > 1 and (labels or header or not source.may_have_header):
        matrix.transpose()  # a single row, saved as a column
    elif (
        not all(map(str.isdecimal, labels))
        and set(labels) == set(variables)
        and header
        and not share_names(header, variables)
    ):
        raise ValueError(
            f"the rows of {matrix.title} are named as the variables of {source.title} "
            f"({listed('', labels)}); transpose it, so that it has a column for each variable"
        )


def _match(
    sides: list[Side], parts: Mapping[str, NamedMatrix], roles: Sequence[str], given: Sequence[str] = ()
) -> list[str] | None:
    """Match these sides and the rows of the parts that have these roles."""
    vectors = [Side(parts[role], ROWS) for role in roles if role in parts]
    is_long = any(side.size > 1 for side in sides + vectors)
    single = [side for side in vectors if is_long and side.size == 1]
    names = match_matrices(sides + [side for side in vectors if side not in single], given)
    for side in single:
        _check_single(side.array, names or [])
    return names


def _check_single(bound: NamedMatrix, names: list[str]) -> None:
    """Refuse a single number that bears the name of one entry, since it would bound them all."""
    labels = [label for label in bound.row_names or [] if label not in ("0", "1")]
    for label in *labels, *(title for title in bound.column_names or [] if title not in ("0", "V1")):
        if share_names([label], names):
            others = [name for name, k in zip(names, places_among(names, [label]), strict=True) if k < 0]
            raise ValueError(f"{bound.title} has an entry for {shown(label)}, but none for {listed('', others)}")
    if labels:
        note(f"the one number of {bound.title}, labelled {shown(labels[0])}, holds for every entry")
