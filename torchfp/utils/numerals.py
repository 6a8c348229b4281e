"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

from torchfp.utils.quoting import shown

EXACT = 2**53  # floats hold every whole number below this

_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "－": "-", "＋": "+", "．": ".", "∞": "inf"})
_GROUP_MARKS = "'’\u00a0\u2009\u202f"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_GROUP_MARKS}]\d{{3}})+"
    fraction = rf"[{decimal}]\d*"
    digits = rf"{grouped}(?:{fraction})?|(?:\d+(?:{fraction})?|{fraction}\d)(?:[ed][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits}|inf|infinity)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", "," + _GROUP_MARKS), ",": str.maketrans("dD,", "ee.", "." + _GROUP_MARKS)}


def parse(cell: str, decimal: str) -> float:
    """The cell's value, or NaN if it is not a number with this decimal mark."""
    if cell.removeprefix("-").replace(".", "", decimal == ".").isdecimal():  # spares plain numbers the grammar
        return float(cell)
    text = cell.strip().translate(_PLAIN_SIGNS)
    return float(text.translate(_TO_PYTHON[decimal])) if _GRAMMARS[decimal].fullmatch(text) else math.nan


def is_number(cell: str) -> bool:
    return any(not math.isnan(parse(cell, decimal)) for decimal in ".,")


def as_text(number: float) -> str:
    """One spelling for a number that stands as a name, whether a file has 1 or 1.0."""
    return str(int(number)) if float(number).is_integer() else repr(float(number))


def detect_decimal(rows: Iterable[tuple[int, list[str]]], point_is_safe: bool) -> str:
    """The mark shown by the first number that can be read in only one way. 1,234 can be read in two."""
    doubt = None
    for line, cells in rows:
        for cell in cells:
            if "," not in cell and "." not in cell:
                continue
            marks = [mark for mark in ".," if not math.isnan(parse(cell, mark))]
            if len(marks) == 1:
                return marks[0]
            if marks and not doubt and ("," in cell or not point_is_safe):
                doubt = f"line {line}: {shown(cell.strip())} may hold a decimal mark or a thousands separator"
    if doubt:
        raise ValueError(f"{doubt}; pass decimal='.' or decimal=','")
    return "."
