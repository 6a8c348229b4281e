"""MPS and QPS files, in free or fixed columns.

This reader stands in for that of HiGHS, which misreads or rejects ordinary files: those with comments after a record,
with columns that are named like sections or by numbers, and with several objective rows.
"""

import re
from collections.abc import Callable, Container
from pathlib import Path

from torchfp.io.errors import note
from torchfp.io.programs.data import ProgramData
from torchfp.io.programs.mps_model import BOUNDS_WITH_VALUE, MpsModel, Unsupported
from torchfp.io.source import read_utf8, text_lines
from torchfp.utils.quoting import shown

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SYNONYMS = {"HESSIAN": "QUADOBJ", "QUADS": "QUADOBJ", "LAZYCONS": "ROWS", "OBJSENS": "OBJSENSE"}
_REFUSED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
    "USERCUTS": "cuts for integer variables",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    **dict.fromkeys(("VARIABLES", "GROUPS", "ELEMENTS"), "SIF beyond its MPS subset"),
}
_WITH_ARGUMENT = {"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
_SECTIONS = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}.union(
    _QUADRATIC, _SYNONYMS, _REFUSED, _WITH_ARGUMENT
)
_COMMENT_MARKS = "$*"
# The six fields start in columns 2, 5, 15, 25, 40 and 50. Punched cards were numbered from column 73.
_FIXED_FIELDS = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FIXED_COMMENT = re.compile(r"(.{13}|.{38}) \$")


def read_mps(path: Path, encoding: str | None = None) -> ProgramData:
    """Read the file in the free layout, and failing that in the fixed one. Files do not state theirs."""
    text = read_utf8(path, encoding)
    failures = []
    for fixed in (False, True):
        parser = _MpsParser(fixed)
        try:
            parser.parse(text)
        except Unsupported as error:
            raise ValueError(f"line {parser.line}: {error}") from None
        except ValueError as error:
            failures.append((parser.line, str(error)))
            continue
        program = parser.model.build()
        for message in parser.model.notes:
            note(message)
        return program
    line, message = max(failures, key=lambda failure: failure[0])  # the layout that got further
    raise ValueError(f"line {line}: {message}")


class _MpsParser:
    """Cuts the lines of a file into records for `model`. `line` is the one being read."""

    def __init__(self, fixed: bool) -> None:
        self.model = MpsModel()
        self.line = 0
        self._fixed = fixed
        self._section = ""
        self._ended = False
        self._column = ""

    def parse(self, text: bytes) -> None:
        handlers: dict[str, Callable[[list[str]], None]] = {
            "": self._preamble,
            "NAME": self._preamble,
            "OBJSENSE": lambda fields: self.model.set_sense(fields[0]),
            "OBJNAME": lambda fields: setattr(self.model, "objective_name", fields[0]),
            "ROWS": lambda fields: self.model.add_row(*_record(fields, 2, "a type and a name")),
            "COLUMNS": self._coefficients,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bound,
            **dict.fromkeys(_QUADRATIC, self._quadratic),
        }
        for self.line, line in enumerate(text_lines(text), 1):
            fields = line.split()
            if not fields:
                continue
            if line[0] == "*":
                if line.startswith("*SENSE:Max") and not self._section:  # PuLP's only record of the sense
                    self.model.maximize = True
            elif fields[0].upper() in _SECTIONS and self._is_header(line, fields):
                self._begin(fields[0].upper(), line.strip()[len(fields[0]) :].strip())
            elif not self._ended:
                if len(fields) == 1 and line[0].isalpha() and self._section not in ("OBJSENSE", "OBJNAME"):
                    raise ValueError(f"{shown(fields[0])} is not a section of an MPS file")
                if self._fixed and self._section not in ("", "NAME", "OBJSENSE") and "'MARKER'" not in fields:
                    fields = self._fixed_fields(line)
                if fields:
                    handlers[self._section](fields)
        if not self._ended:
            raise ValueError("the file ends without ENDATA, so it may be cut short")

    def _is_header(self, line: str, fields: list[str]) -> bool:
        """Whether the line starts a section. Columns may be named like sections, and records need no indent."""
        if len(fields) == 1:
            return self._section != "OBJNAME" or not line[0].isspace()
        word = fields[0].upper()
        if word in ("NAME", "OBJSENSE", "OBJNAME") and not self.model.rows:
            return True
        if line[0].isspace():
            return False
        if fields[1][0] in _COMMENT_MARKS and not self._is_name(fields[1]):
            return True
        is_record = len(fields) > 2 and self._is_name(fields[1])
        return word in _WITH_ARGUMENT and not is_record

    def _is_name(self, word: str) -> bool:
        return word in self.model.rows or word in self.model.columns

    def _begin(self, word: str, argument: str) -> None:
        section = _SYNONYMS.get(word, word)
        if argument[:1] in _COMMENT_MARKS and argument not in self.model.rows and section != "OBJNAME":
            argument = ""
        if self._ended and section == "ROWS":
            raise Unsupported("a second problem follows ENDATA; keep one in a file")
        if section in _REFUSED:
            raise Unsupported(f"section {section} holds {_REFUSED[section]}, which this reader does not take")
        if section == "QSECTION" and argument not in ("", self.model.objective_name):
            raise Unsupported(f"QSECTION {shown(argument)} is a quadratic constraint; write it with Sublevel")
        if section in _QUADRATIC:
            if self.model.quadratic_section not in ("", section):
                raise ValueError(f"{section} follows {self.model.quadratic_section}; keep one of them")
            self.model.quadratic_section = section
        if section == "OBJSENSE" and argument:
            self.model.set_sense(argument.split()[0])
        if section == "OBJNAME" and argument:
            self.model.objective_name = argument
        # Some writers put the quadratic part after a first ENDATA, under a NAME of its own.
        self._ended = section == "ENDATA" or (self._ended and section == "NAME")
        self._section = section

    def _fixed_fields(self, line: str) -> list[str]:
        if comment := _FIXED_COMMENT.match(line):
            line = line if self._is_name(line[comment.end() - 1 :][:8].strip()) else comment[1]
        match = _FIXED_FIELDS.fullmatch(line.rstrip()[:72].ljust(72))
        if not match:
            raise ValueError("names hold spaces or fields are blank, but this line is not in the fixed columns")
        kind, *fields = (field.strip() for field in match.groups())
        while fields and not fields[-1]:
            fields.pop()
        if self._section in ("ROWS", "BOUNDS"):
            return [kind, *fields]
        if kind:
            raise ValueError(f"columns 2 and 3 must be blank in {self._section}")
        return fields

    def _preamble(self, fields: list[str]) -> None:
        if not fields[0].startswith("#"):
            raise ValueError(f"expected NAME or ROWS of an MPS file, found {shown(' '.join(fields))}")

    def _coefficients(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[-2].strip("'\"") == "MARKER" and fields[-2] not in self.model.rows:
            self.model.set_marker(fields[-1].strip("'\""))
            return
        self._column = fields[0] or self._column  # a blank field repeats the name above
        for row, value in _pairs(fields, 1, self.model.rows):
            self.model.add_coefficient(self._column, row, value, self.line)

    def _quadratic(self, fields: list[str]) -> None:
        self._column = fields[0] or self._column
        for other, value in _pairs(fields, 1, self.model.columns):
            self.model.add_quadratic(self._column, other, value, self.line)

    def _row_values(self, fields: list[str]) -> None:
        # The name of the set may be left out, which makes the number of fields even.
        named = self._fixed or _length(fields, self.model.rows) % 2 == 1
        for row, value in _pairs(fields, int(named), self.model.rows):
            self.model.add_row_value(self._section, fields[0] if named else "", row, value)

    def _bound(self, fields: list[str]) -> None:
        kind, columns = fields[0].upper(), self.model.columns
        fields = fields[: _length(fields, columns)]
        if kind in BOUNDS_WITH_VALUE:
            named = len(fields) != 3 or (fields[1] not in columns and fields[2] in columns)
        else:
            named = len(fields) > 3 or (len(fields) == 3 and (fields[2] in columns or fields[1] not in columns))
        if not (named or self._fixed):
            fields = [kind, "", *fields[1:]]
        if kind not in BOUNDS_WITH_VALUE and len(fields) == 3:
            fields = [*fields, ""]
        _, set_name, column, value = _record(fields, 4, "a type, a set, a column and a value")
        self.model.add_bound(kind, set_name, column, value)


def _length(fields: list[str], names: Container[str], start: int = 2) -> int:
    """The number of fields before a trailing comment. Names such as *OBJ* begin like one."""
    for i in range(start, len(fields)):
        if fields[i] and fields[i][0] in _COMMENT_MARKS and fields[i] not in names:
            return i
    return len(fields)


def _record(fields: list[str], size: int, expected: str) -> list[str]:
    if _length(fields, (), size) != size:
        raise ValueError(f"expected {expected}, found {shown(' '.join(fields))}")
    return fields[:size]


def _pairs(fields: list[str], start: int, names: Container[str]) -> list[tuple[str, str]]:
    if len(fields) == start + 2:
        return [(fields[start], fields[start + 1])]
    end = _length(fields, names, start + 2)
    if end < start + 2 or (end - start) % 2:
        raise ValueError(f"expected names, each with a value, found {shown(' '.join(fields))}")
    return [(fields[i], fields[i + 1]) for i in range(start, end, 2)]
