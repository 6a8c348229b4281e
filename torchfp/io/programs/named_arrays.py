"""A quadratic program from arrays that carry the names which the usual solvers give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io.arrays.matrices import as_matrices, as_real
from torchfp.io.arrays.named_matrix import NamedMatrix
from torchfp.io.errors import note
from torchfp.io.programs.data import ProgramData, with_infinities
from torchfp.io.programs.ordering import match_parts

_ROLES = {
    "P": ("P", "H", "Q"),
    "q": ("q", "f", "c", "g"),
    "r": ("r", "constant"),
    "A": ("A",),
    "b": ("b",),
    "l": ("l", "lower"),
    "u": ("u", "upper"),
    "row_lower": ("row_lower", "lbA", "rl"),
    "row_upper": ("row_upper", "ubA", "ru"),
    "G": ("G", "A_ub", "Aineq"),
    "h": ("h", "b_ub", "bineq"),
    "Aeq": ("Aeq", "A_eq"),
    "beq": ("beq", "b_eq"),
    "lb": ("lb", "xl"),
    "ub": ("ub", "xu"),
    "maximize": ("maximize",),
    "names": ("names",),
}
ARRAY_NAMES = {name: role for role, names in _ROLES.items() for name in names}
_DESCRIPTIVE = ("n", "m", "name", "x", "x0", "format_version")

Block = tuple[Any, np.ndarray, np.ndarray]  # a matrix of rows and its bounds


def assemble(arrays: Mapping[str, Any]) -> ProgramData:
    """The program of arrays, tables and frames that go by any of `ARRAY_NAMES`."""
    spelling: dict[str, str] = {}
    for name in filter(ARRAY_NAMES.get, arrays):
        if (other := spelling.setdefault(ARRAY_NAMES[name], name)) != name:
            raise ValueError(f"{other} and {name} both stand for {ARRAY_NAMES[name]}; keep one")
    matrices = as_matrices({name: arrays[name] for name in spelling.values() if name != "names"})
    parts = {ARRAY_NAMES[name]: part for name, part in matrices.items() if 0 not in part.values.shape}  # MATLAB's []
    if not parts.keys() & {"P", "q", "A", "G", "Aeq"}:
        raise ValueError(f"expected arrays such as P, q, A, l and u, found {', '.join(arrays) or 'none'}")
    if unknown := [name for name in arrays if name not in ARRAY_NAMES and name not in _DESCRIPTIVE]:
        note(f"ignored, as no part of a problem has such a name: {', '.join(unknown)}")
    _resolve_bounds(parts)
    names, row_names = match_parts(parts, _as_names(arrays.get("names", ())))
    program = _CheckedParts(parts)
    if names and len(names) != program.size:
        raise ValueError(f"names has {len(names)} entries; it needs one for each {program.each_variable}")

    q = program.vector("q", 0.0)
    layout = {"G": ("", "h"), "A": _bounds_of_a(parts, spelling), "Aeq": ("beq", "beq")}
    blocks = {role: block for role, bounds in layout.items() if (block := program.block(role, *bounds))}
    rows, lowers, uppers = zip(
        *blocks.values() or [(sp.csr_array((0, len(q)), dtype=q.dtype), q[:0], q[:0])], strict=True
    )
    stack = sp.vstack if any(map(sp.issparse, rows)) else np.vstack
    if "lb" not in parts | spelling and {"A_ub", "A_eq"} & arrays.keys():
        note("there is no lb, so the variables are free, whereas linprog assumes x >= 0")
    return ProgramData(
        program.hessian(),
        q,
        as_real(rows[0] if len(rows) == 1 else stack(rows), "A"),
        np.concatenate(lowers),
        np.concatenate(uppers),
        program.vector("lb", -np.inf),
        program.vector("ub", np.inf),
        constant=program.scalar("r"),
        maximize=bool(program.scalar("maximize")),
        names=names,
        row_names=_all_row_names(parts, row_names) if any(row_names.values()) else None,
    )


def _resolve_bounds(parts: dict[str, NamedMatrix]) -> None:
    """Give l and u their roles: they bound the rows of A unless something else does, and otherwise the variables."""
    of_rows = "A" in parts and not parts.keys() & {"b", "row_lower", "row_upper"}
    for role, target in zip("lu", ("row_lower", "row_upper") if of_rows else ("lb", "ub"), strict=True):
        if role in parts:
            if target in parts:
                raise ValueError(f"{parts[role].title} and {parts[target].title} both bound x")
            parts[target] = parts.pop(role)
    if "b" in parts and parts.keys() & {"row_lower", "row_upper"}:
        raise ValueError("A has both b and bounds on its rows; keep one")


def _bounds_of_a(parts: Mapping[str, NamedMatrix], spelling: Mapping[str, str]) -> tuple[str, str]:
    """The roles that bound A from below and above. A and b are equalities in CVXOPT, and inequalities in MATLAB."""
    if "b" not in parts:
        return "row_lower", "row_upper"
    if "A" not in parts or "Aeq" in spelling or spelling.get("q") == "f":
        return "", "b"
    if "G" in spelling:
        return "b", "b"
    advice = "name them G and h for A x <= b, or Aeq and beq for A x = b"
    if spelling.get("q") == "c":
        raise ValueError(f"beside c, A and b may be equalities or inequalities; {advice}")
    note(f"A and b are read as A x <= b; to be explicit, {advice}")
    return "", "b"


class _CheckedParts:
    """The matched parts, by role. Each is handed out once its shape has been checked."""

    def __init__(self, parts: Mapping[str, NamedMatrix]) -> None:
        self._parts = parts
        # A lone number, such as lb = 0, does not promote a float32 matrix.
        sized = [part for part in parts.values() if max(part.values.shape) > 1] or parts.values()
        self._dtype = np.result_type(*(part.values.dtype for part in sized))
        role = next(filter(parts.get, ("q", "P", "A", "G", "Aeq")))
        self.size = parts[role].values.shape[role not in ("q", "P")]
        self.each_variable = f"variable, of which {parts[role].title} has {self.size}"

    def block(self, role: str, lower: str, upper: str) -> Block | None:
        matrix, bound = self._parts.get(role), self._parts.get(lower) or self._parts.get(upper)
        if not matrix:
            if bound:
                raise ValueError(f"{bound.title} is there, but its matrix {role} is not")
            return None
        if not bound:
            raise ValueError(f"{matrix.title} has no bounds; add {'l or u' if role == 'A' else upper}")
        if matrix.values.shape[1] != self.size:
            raise _misshapen(matrix, f"a column for each {self.each_variable}")
        return matrix.values, self.vector(lower, -np.inf, matrix), self.vector(upper, np.inf, matrix)

    def hessian(self) -> Any:
        P = self._parts.get("P")
        if not P or P.values.shape == (self.size, self.size):
            return P and P.values
        if P.values.shape[1] > 1:
            raise _misshapen(P, f"a row and a column for each {self.each_variable}")
        return self.vector("P", 0.0)

    def vector(self, role: str, default: float, matrix: NamedMatrix | None = None) -> np.ndarray:
        """An entry for each row of `matrix`, or else for each variable. With an infinite `default` it is a bound."""
        size = matrix.values.shape[0] if matrix else self.size
        if not (part := self._parts.get(role)):
            return np.full(size, default, self._dtype)
        values, is_bound = part.values, np.isinf(default)
        if values.shape != (size, 1) and not (is_bound and values.shape == (1, 1)):  # one number bounds every entry
            hint = "; if commas are decimal marks, pass decimal=','" * (values.shape[1] == 2)
            raise _misshapen(
                part, f"one entry for each {f'row of {matrix.title}' if matrix else self.each_variable}{hint}"
            )
        vector = np.full(size, np.ravel(values.toarray() if sp.issparse(values) else values), self._dtype)
        if np.isnan(vector).any():
            raise ValueError(f"{part.title}[{np.isnan(vector).argmax()}] is NaN")
        return with_infinities(vector) if is_bound else vector

    def scalar(self, role: str) -> float:
        part = self._parts.get(role)
        if part and (part.values.shape != (1, 1) or not np.isfinite(part.values.sum())):
            raise ValueError(f"{part.title} must be one finite number")
        return float(part.values.sum()) if part else 0.0


def _misshapen(part: NamedMatrix, need: str) -> ValueError:
    return ValueError(f"{part.title} has shape {part.values.shape}; it needs {need}")


def _all_row_names(parts: Mapping[str, NamedMatrix], row_names: Mapping[str, list[str] | None]) -> list[str]:
    """The names of the stacked rows. Those that have none are called by their matrix and position."""
    return [
        name
        for role, names in row_names.items()
        for name in names or (f"{parts[role].title}[{i}]" for i in range(parts[role].values.shape[0]))
    ]


def _as_names(array: Any) -> list[str]:
    """The names as text. MATLAB's cells wrap each in an array, and its character matrices pad with spaces."""
    return ["".join(np.ravel(name).astype(str)).rstrip() for name in np.ravel(array)]
