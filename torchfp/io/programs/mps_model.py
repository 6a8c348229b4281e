"""What the records of an MPS file mean. `mps.py` cuts the lines into those records."""

import math
from array import array
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchfp.io.programs.data import ProgramData, with_infinities
from torchfp.utils.quoting import shown

_DISCRETE_BOUNDS = {"BV": "binary", "LI": "integer", "UI": "integer", "SC": "semi-continuous", "SI": "semi-integer"}
BOUNDS_WITH_VALUE = ("LO", "UP", "FX")
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL")
_CONTINUOUS_ONLY = "torchfp solves convex problems, which have no integer or semi-continuous variables"


class Unsupported(ValueError):
    """The file is well formed, but its problem is not one that torchfp solves."""


def number(text: str) -> float:
    """The value of a field, which may have Fortran's exponent D."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            value = math.nan
    if value != value or "_" in text:
        raise ValueError(f"{shown(text)} is not a number")
    return value


class _Declared(dict[str, int]):
    """The numbers of the rows, or of the columns, by name."""

    def __init__(self, noun: str) -> None:
        self.noun = noun

    def __missing__(self, name: str) -> int:
        raise ValueError(f"{self.noun} {shown(name)} is not declared in {self.noun.upper()}S")


class _Entries:
    """Entries of a sparse matrix in the file's order, with their lines for messages."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("i"), array("i"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, text: str, line: int) -> None:
        value = number(text)
        if math.isinf(value):
            raise ValueError(f"the coefficient {shown(text)} is not finite")
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def matrix(self, row_names: list[str], column_names: list[str]) -> Any:
        rows, columns = np.asarray(self.rows), np.asarray(self.columns)
        shape = len(row_names), len(column_names)
        matrix = sp.csr_array((np.asarray(self.values), (rows, columns)), shape=shape)
        matrix.sum_duplicates()  # SciPy 1.13.0 does not on its own, and they would pass the count
        if matrix.nnz < len(rows):
            _, firsts = np.unique(rows.astype(np.int64) * shape[1] + columns, return_index=True)
            k = np.setdiff1d(np.arange(len(rows)), firsts)[0]
            raise ValueError(
                f"line {self.lines[k]}: the entry of {shown(column_names[columns[k]])} and "
                f"{shown(row_names[rows[k]])} is given twice; solvers differ on that, so keep one"
            )
        matrix.eliminate_zeros()
        return matrix


class MpsModel:
    """Collects the records of an MPS file, and then builds its arrays."""

    def __init__(self) -> None:
        self.rows, self.columns = _Declared("row"), _Declared("column")
        self.maximize = False
        self.objective_name: str | None = None
        self.quadratic_section = ""
        self.notes: list[str] = []
        self._kinds: list[str] = []
        self._linear, self._quadratic = _Entries(), _Entries()
        self._vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._set_names: dict[str, list[str]] = {"RHS": [], "RANGES": [], "BOUNDS": []}
        self._integer = False

    def set_sense(self, word: str) -> None:
        if word.upper() not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
            raise ValueError(f"OBJSENSE must be MIN or MAX, not {shown(word)}")
        self.maximize = word.upper().startswith("MAX")

    def add_row(self, kind: str, name: str) -> None:
        if kind.upper() not in ("N", "E", "L", "G"):
            raise ValueError(f"the type of a row must be N, E, L or G, not {shown(kind)}")
        if name in self.rows:
            raise ValueError(f"row {shown(name)} is declared twice")
        self.rows[name] = len(self.rows)
        self._kinds.append(kind.upper())
        if kind.upper() == "N" and self.objective_name is None:
            self.objective_name = name

    def set_marker(self, marker: str) -> None:
        if marker not in ("INTORG", "INTEND"):
            raise Unsupported(f"the marker {shown(marker)} is not supported; {_CONTINUOUS_ONLY}")
        self._integer = marker == "INTORG"

    def add_coefficient(self, column: str, row: str, text: str, line: int) -> None:
        if self._integer:
            raise Unsupported(f"{shown(column)} is an integer variable; {_CONTINUOUS_ONLY}")
        self._linear.add(self.rows[row], self.columns.setdefault(column, len(self.columns)), text, line)

    def add_quadratic(self, first: str, second: str, text: str, line: int) -> None:
        self._quadratic.add(self.columns[first], self.columns[second], text, line)

    def add_row_value(self, section: str, set_name: str, row: str, text: str) -> None:
        index, value = self.rows[row], number(text)
        if self._in_first_set(section, set_name) and self._vectors[section].setdefault(index, value) != value:
            raise ValueError(f"row {shown(row)} has two different values in {section}")

    def add_bound(self, kind: str, set_name: str, column: str, text: str) -> None:
        if kind in _DISCRETE_BOUNDS:
            raise Unsupported(f"{shown(column)} is {_DISCRETE_BOUNDS[kind]} (bound {kind}); {_CONTINUOUS_ONLY}")
        if kind not in BOUNDS_WITH_VALUE + _BOUNDS_WITHOUT_VALUE:
            raise ValueError(f"the type of a bound must be LO, UP, FX, FR, MI or PL, not {shown(kind)}")
        index = self.columns[column]
        value = number(text) if kind in BOUNDS_WITH_VALUE else None
        if not self._in_first_set("BOUNDS", set_name):
            return
        if kind not in ("UP", "PL"):
            self._lower[index] = -math.inf if value is None else value
        if kind not in ("LO", "MI"):
            self._upper[index] = math.inf if value is None else value

    def _in_first_set(self, section: str, name: str) -> bool:
        """Whether a record belongs to its section's first set. A file may hold alternatives, which do not count."""
        seen = self._set_names[section]
        if name and name not in seen and len(seen) < 2:
            seen.append(name)
            if len(seen) == 2:
                self.notes.append(f"{section} holds several sets; only the first, {shown(seen[0])}, is used")
        return not name or name == seen[0]

    def build(self) -> ProgramData:
        if not self.columns:
            raise ValueError("there are no variables: COLUMNS is missing or empty")
        names, row_names = list(self.columns), list(self.rows)
        matrix = self._linear.matrix(row_names, names)
        kinds = np.array(self._kinds)
        q, constant = np.zeros(len(names)), 0.0
        if self.objective_name is not None:
            objective = self.rows.get(self.objective_name)
            if objective is None or kinds[objective] != "N":
                raise ValueError(f"OBJNAME is {shown(self.objective_name)}, which is not an N row")
            q = matrix[[objective]].toarray().ravel()
            constant -= self._vectors["RHS"].get(objective, 0.0)
        if not math.isfinite(constant):
            raise ValueError("the right-hand side of the objective row is not finite")
        kept = np.flatnonzero(kinds != "N")
        row_lower, row_upper = self._row_bounds(kinds)
        return ProgramData(
            self._hessian(names),
            q,
            matrix[kept],
            row_lower[kept],
            row_upper[kept],
            *self._variable_bounds(names),
            constant,
            self.maximize,
            names,
            [row_names[i] for i in kept],
        )

    def _row_bounds(self, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rhs = _filled(self._vectors["RHS"], len(kinds), 0.0)
        ranges = _filled(self._vectors["RANGES"], len(kinds), np.nan)
        width = np.where(np.isnan(ranges), np.where(kinds == "E", 0.0, np.inf), np.abs(ranges))
        downward = (kinds == "L") | ((kinds == "E") & (ranges < 0))
        base = np.where(np.isinf(width), 0.0, rhs)  # avoids inf - inf
        return np.where(downward, base - width, rhs), np.where(downward, rhs, base + width)

    def _variable_bounds(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = _filled(self._lower, len(names), 0.0), _filled(self._upper, len(names), np.inf)
        freed = [i for i, value in self._upper.items() if value < 0 and i not in self._lower]
        if freed:
            lower[freed] = -np.inf
            self.notes.append(
                f"{shown(names[freed[0]])} has a negative upper bound and no lower bound, "
                f"so its lower bound is -inf, not 0 ({len(freed)} such in all)"
            )
        return lower, upper

    def _hessian(self, names: list[str]) -> Any:
        listed = self._quadratic.matrix(names, names)
        if listed.nnz == 0:
            return None
        section = self.quadratic_section
        rows, columns = (listed != listed.T).nonzero()
        # QSECTION is a triangle for some writers and the whole matrix for others.
        if section != "QUADOBJ" and rows.size == 0:
            return listed
        off_diagonal = sp.csr_array(sp.triu(listed, 1) + sp.tril(listed, -1))
        rule = "QMATRIX lists the whole symmetric matrix, but {} and {} differ from their mirror entry"
        if section != "QMATRIX":
            pattern = off_diagonal.astype(bool)
            rows, columns = pattern.multiply(pattern.T).nonzero()
            rule = section + " lists one triangle, but {} and {} appear in both orders"
        if rows.size:
            raise ValueError(
                rule.format(shown(names[rows[0]]), shown(names[columns[0]]))
                + "; use QUADOBJ for a triangle and QMATRIX for the whole matrix"
            )
        return sp.csr_array(listed + off_diagonal.T)


def _filled(values: dict[int, float], size: int, default: float) -> np.ndarray:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return with_infinities(vector)
