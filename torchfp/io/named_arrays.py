"""A quadratic program from arrays that carry the names which the usual solvers give them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io.matrices import as_matrices, as_real
from torchfp.io.program import ProgramData, with_infinities
from torchfp.io.program_names import ProgramNames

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


def assemble(arrays: Mapping[str, Any]) -> tuple[ProgramData, list[str]]:
    """The program, and notes on what was assumed or left out."""
    named = _NamedArrays(arrays)
    return named.program(), named.notes


class _NamedArrays:
    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self.notes: list[str] = []
        self._spelling: dict[str, str] = {}
        for name in arrays:
            role = ARRAY_NAMES.get(name)
            if role in self._spelling:
                raise ValueError(f"{self._spelling[role]} and {name} both stand for {role}; keep one")
            if role is not None:
                self._spelling[role] = name
        given = _as_names(np.asarray(arrays.get("names", ()))) or None
        matrices = as_matrices({name: arrays[name] for role, name in self._spelling.items() if role != "names"})
        # MATLAB's [] means "none".
        self._arrays: dict[str, Any] = {
            ARRAY_NAMES[name]: each for name, each in matrices.items() if 0 not in each.values.shape
        }
        if not self._arrays.keys() & {"P", "q", "A", "G", "Aeq"}:
            raise ValueError(f"expected arrays such as P, q, A, l and u, found {', '.join(arrays) or 'none'}")
        if unknown := [name for name in arrays if name not in ARRAY_NAMES and name not in _DESCRIPTIVE]:
            self.notes.append(f"ignored, as no part of a problem has such a name: {', '.join(unknown)}")
        self._settle_bounds()
        self._matched = ProgramNames(self._arrays, self._spelling, given, self.notes)
        self._arrays = {role: self._matched.values(role) for role in self._arrays}
        # A lone number, such as lb = 0, does not promote a float32 matrix.
        numbers = list(self._arrays.values())
        sized = [array for array in numbers if max(array.shape, default=1) > 1] or numbers
        self._dtype = np.result_type(*(array.dtype for array in sized))
        source = next(role for role in ("q", "P", "A", "G", "Aeq") if role in self._arrays)
        shape = self._arrays[source].shape or (1,)
        self._n = max(shape) if source in ("q", "P") else shape[-1]
        self._variables = f"variable, as {self._spelling[source]} has shape {shape}"

    def program(self) -> ProgramData:
        q = self._vector("q", self._n, self._variables, 0.0)
        by_role = self._blocks()
        blocks = list(by_role.values()) or [(sp.csr_array((0, self._n), dtype=self._dtype), q[:0], q[:0])]
        matrices, lowers, uppers = zip(*blocks, strict=True)
        stack = sp.vstack if any(map(sp.issparse, matrices)) else np.vstack
        if "lb" not in self._spelling and {"A_ub", "A_eq"} & set(self._spelling.values()):
            self.notes.append("there is no lb, so the variables are free, whereas linprog assumes x >= 0")
        return ProgramData(
            self._hessian(),
            q,
            matrices[0] if len(blocks) == 1 else as_real(stack(matrices), "A"),
            np.concatenate(lowers),
            np.concatenate(uppers),
            self._bound("lb", self._n, self._variables, -np.inf),
            self._bound("ub", self._n, self._variables, np.inf),
            constant=self._scalar("r"),
            maximize=bool(self._scalar("maximize")),
            names=self._names(),
            row_names=self._row_names(by_role),
        )

    def _settle_bounds(self) -> None:
        """l and u bound the rows of A unless something else does; then they bound the variables."""
        given = self._arrays.keys()
        of_rows = "A" in given and not given & {"b", "row_lower", "row_upper"}
        for role, target in zip("lu", ("row_lower", "row_upper") if of_rows else ("lb", "ub"), strict=True):
            if role in given:
                if target in given:
                    raise ValueError(f"{self._spelling[role]} and {self._spelling[target]} both bound x")
                self._arrays[target], self._spelling[target] = self._arrays.pop(role), self._spelling[role]
        if "b" in given and given & {"row_lower", "row_upper"}:
            raise ValueError("A has both b and bounds on its rows; keep one")

    def _blocks(self) -> dict[str, Block]:
        a_sides = ("row_lower", "row_upper")
        if "b" in self._arrays and "A" in self._arrays:
            a_sides = ("b" if self._b_is_equality() else "", "b")
        elif "b" in self._arrays:
            a_sides = ("", "b")
        blocks = {}
        for role, sides in (("G", ("", "h")), ("A", a_sides), ("Aeq", ("beq", "beq"))):
            name = self._spelling.get(role, role)
            bounds = [side for side in sides if side in self._arrays]
            if role not in self._arrays:
                if bounds:
                    raise ValueError(f"{self._spelling[bounds[0]]} is there, but its matrix {name} is not")
                continue
            if not bounds:
                raise ValueError(f"{name} has no bounds; add {'l or u' if role == 'A' else sides[1]}")
            matrix = self._arrays[role]
            if matrix.shape in ((), (self._n,), (self._n, 1)):  # a single row, however it was saved
                matrix = as_real(matrix.reshape(1, -1), name)
            if matrix.shape[1:] != (self._n,):
                raise ValueError(f"{name} has shape {matrix.shape}; it needs a column for each {self._variables}")
            m, each = matrix.shape[0], f"row of {name}"
            blocks[role] = matrix, self._bound(sides[0], m, each, -np.inf), self._bound(sides[1], m, each, np.inf)
        return blocks

    def _b_is_equality(self) -> bool:
        """A and b are equalities in CVXOPT's layout and inequalities in MATLAB's."""
        if "Aeq" in self._spelling or self._spelling.get("q") == "f":
            return False
        if "G" in self._spelling:
            return True
        advice = "name them G and h for A x <= b, or Aeq and beq for A x = b"
        if self._spelling.get("q") == "c":
            raise ValueError(f"beside c, A and b may be equalities or inequalities; {advice}")
        self.notes.append(f"A and b are read as A x <= b; to be explicit, {advice}")
        return False

    def _hessian(self) -> Any:
        P = self._arrays.get("P")
        if P is None or P.shape == (self._n, self._n):
            return P
        if not _is_vector(P):
            raise ValueError(
                f"{self._spelling['P']} has shape {P.shape}; it needs a row and a column for each {self._variables}"
            )
        return self._vector("P", self._n, self._variables, 0.0)

    def _vector(self, role: str, size: int, each: str, default: float) -> np.ndarray:
        if role not in self._arrays:
            return np.full(size, default, self._dtype)
        array, name = self._arrays[role], self._spelling[role]
        if not _is_vector(array) or max(array.shape, default=1) != size:
            hint = "; if commas are decimal marks, pass decimal=','" if array.shape[1:] == (2,) else ""
            raise ValueError(f"{name} has shape {array.shape}; it needs one entry for each {each}{hint}")
        vector = np.ravel(array.toarray() if sp.issparse(array) else array).astype(self._dtype)
        if np.isnan(vector).any():
            raise ValueError(f"{name}[{np.isnan(vector).argmax()}] is NaN")
        return vector

    def _bound(self, role: str, size: int, each: str, default: float) -> np.ndarray:
        """One number bounds every entry."""
        if role in self._arrays and max(self._arrays[role].shape, default=1) == 1:
            return with_infinities(np.repeat(self._vector(role, 1, each, default), size))
        return with_infinities(self._vector(role, size, each, default))

    def _scalar(self, role: str) -> float:
        array = self._arrays.get(role, np.zeros(()))
        if max(array.shape, default=1) != 1 or not np.isfinite(array.sum()):
            raise ValueError(f"{self._spelling[role]} must be one finite number")
        return float(array.sum())

    def _names(self) -> list[str] | None:
        names = self._matched.variables
        if names is not None and len(names) != self._n:
            raise ValueError(f"names has {len(names)} entries; it needs one for each {self._variables}")
        return names

    def _row_names(self, blocks: dict[str, Block]) -> list[str] | None:
        """Once some rows have names, the others are called by their matrix and position."""
        if not any(self._matched.rows.values()):
            return None
        return [
            name
            for role, (_, lower, _) in blocks.items()
            for name in self._matched.rows.get(role) or (f"{self._spelling[role]}[{i}]" for i in range(len(lower)))
        ]


def _as_names(array: np.ndarray) -> list[str]:
    """MATLAB's cells wrap each name in an array, and its character matrices pad with spaces."""
    return ["".join(np.ravel(name).astype(str)).rstrip() for name in array.ravel()]


def _is_vector(array: Any) -> bool:
    return sum(size != 1 for size in array.shape) <= 1
