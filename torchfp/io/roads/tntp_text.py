"""The text of TNTP files: metadata in angle brackets, comments after a tilde, and then links or trips."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchfp.io.errors import note
from torchfp.io.source import read_utf8, text_lines
from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown

COLUMNS = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
NEEDED = COLUMNS[:7]
TRIP = np.dtype([("origin", np.int64), ("destination", np.int64), ("amount", float), ("line", np.int64)])
TOTAL_TOLERANCE = 1e-4  # files round the trips, and their total apart from them

_TAG = re.compile(r"<([^<>]*)>([^~]*)")
_ORIGIN = re.compile(r"origin\s*([^\s;:]*)[\s;:]*", re.IGNORECASE)
# The last group takes whatever is no trip, so that nothing is passed over.
_TRIP = re.compile(r"([^\s;:,]+)\s*[:,]\s*([^\s;:]+)[\s;]*|([^\s;].*)")
_EMPTY_CELL = re.compile(r"\t *\t")


class Text:
    """One TNTP file, cut into its metadata and its lines of data."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.tags: dict[str, tuple[str, int]] = {}  # each with its line
        self.lines: list[tuple[int, str]] = []  # the data, without comments
        self.header: tuple[str, ...] = ()  # the columns, if a comment names them
        for line, whole in enumerate(text_lines(read_utf8(path, encoding)), 1):
            data, comment, *_ = map(str.strip, f"{whole}~".split("~"))
            if tag := _TAG.match(data):
                self.tags[" ".join(tag[1].upper().split())] = tag[2].strip("; \t"), line
            elif data.strip("; \t"):
                self.lines.append((line, data))
            elif not self.lines and set(NEEDED) <= set(names := comment.lower().partition(";")[0].split()):
                self.header = tuple(names[min(map(names.index, NEEDED)) :])

    @property
    def has_trips(self) -> bool:
        return bool(self.lines and _ORIGIN.match(self.lines[0][1]))

    def number(self, tag: str) -> float | None:
        return _amount(*self.tags[tag], f"<{tag}>") if tag in self.tags else None


def parse_links(text: Text, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The columns of the links that have these `names`, and each link's `line`."""
    if not text.lines:
        raise ValueError("there are no links")
    order = text.header or COLUMNS
    if absent := [name for name in names if name not in order]:
        raise ValueError(f"the header has no column {absent[0]}")
    places = {name: order.index(name) for name in names}
    rows = [_cells(data, line, max(places.values()) + 1, order) for line, data in text.lines]
    usual = len(text.header) or Counter(map(len, rows)).most_common(1)[0][0]
    odd = [(line, data) for (line, data), row in zip(text.lines, rows, strict=True) if len(row) != usual]
    for line, data in odd:
        if _EMPTY_CELL.search(data.rstrip("; \t")):
            raise ValueError(f"line {line} has an empty field")
    if odd:
        where = listed("line", [line for line, _ in odd])
        note(f"links without the expected {usual} fields were read from the left: {where}")
    if (declared := text.number("NUMBER OF LINKS")) not in (None, len(rows)):
        note(f"<NUMBER OF LINKS> is {declared:g}, but the file has {len(rows)}; it may be cut short")
    columns = {"line": np.array([line for line, _ in text.lines])}
    for name, place in places.items():
        read = _node if name.endswith("_node") else _limit if name in ("capacity", "free_flow_time") else _amount
        columns[name] = np.array(
            [read(row[place], line, name) for row, (line, _) in zip(rows, text.lines, strict=True)]
        )
    return columns


def parse_trips(text: Text) -> np.ndarray:
    """A `TRIP` for each positive number of trips between two different nodes: those within a zone use no road."""
    trips = np.fromiter(_trips(text), TRIP)
    declared, total = text.number("TOTAL OD FLOW"), trips["amount"].sum()
    if declared is not None and not math.isclose(declared, total, rel_tol=TOTAL_TOLERANCE):
        note(f"<TOTAL OD FLOW> is {declared:.10g}, but the trips add up to {total:.10g}; it may be cut short")
    return trips[(trips["amount"] > 0) & (trips["origin"] != trips["destination"])]


def _trips(text: Text) -> Iterator[tuple[int, int, float, int]]:
    origin = None
    for line, data in text.lines:
        if start := _ORIGIN.match(data):
            origin, data = _node(start[1], line, "the origin"), data[start.end() :]
        if origin is None:
            raise ValueError(f"line {line}: trips begin with a line such as 'Origin 1', but this is {shown(data)}")
        for place, value, other in _TRIP.findall(data):
            if other:
                raise ValueError(f"line {line}: {shown(other)} is not of the form 'destination : trips;'")
            yield origin, _node(place, line, "a destination"), _amount(value, line, "the number of trips"), line


def _cells(data: str, line: int, fewest: int, columns: tuple[str, ...]) -> list[str]:
    link, _, rest = data.partition(";")
    cells = link.split()
    if len(cells) < fewest:
        wanted = ", ".join(columns[:fewest])
        raise ValueError(f"line {line}: a link needs {wanted}, with tabs or spaces between, but this is {shown(data)}")
    if rest.strip("; \t"):
        raise ValueError(f"line {line}: {shown(rest.strip())} follows the semicolon; a line holds one link")
    return cells


def _float(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _limit(cell: str, line: int, name: str) -> float:
    """A number that is not negative, and may be infinite."""
    if not (value := _float(cell)) >= 0:
        hint = "; write it with a decimal point and no commas" if "," in cell else ""
        raise ValueError(f"line {line}: {name} must be a number that is not negative, but is {shown(cell)}{hint}")
    return value


def _amount(cell: str, line: int, name: str) -> float:
    if (value := _limit(cell, line, name)) == math.inf:
        raise ValueError(f"line {line}: {name} must be finite, but is {shown(cell)}")
    return value


def _node(cell: str, line: int, name: str) -> int:
    if not (0 <= (value := _float(cell)) < numerals.EXACT and value.is_integer()):
        raise ValueError(f"line {line}: {name} must be the whole number of a node, but is {shown(cell)}")
    return int(value)
