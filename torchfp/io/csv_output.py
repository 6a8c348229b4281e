"""CSV that a spreadsheet opens safely: text stays text, and numbers keep every digit."""

import csv
import functools
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfp.utils import numerals
from torchfp.utils.files import FilePath, write_atomically

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# Formulas; numbers, dates and times; truth values; and the apostrophe, so that the escape can be undone.
_INTERPRETED = re.compile(
    rf"[\s=+\-@'#＝＋－＠].*|\W*\d[\W\d]*(e[+-]?\d+|[ap]m?)?|[\W\d]*{_MONTH}[\W\d]*\d|\d+\W*{_MONTH}|true|false",
    re.IGNORECASE | re.DOTALL,
)
_SHOWN_UNCHANGED = re.compile(r"0|[1-9][0-9]{0,10}")


def write_solution(path: FilePath, x: Any, names: Sequence[str] | None = None) -> None:
    """Write the columns `name` and `value`, with a row for each entry of x.

    Args:
        path: The file. An older one is replaced only once the new one is whole.
        x: A tensor or an array of any shape.
        names: One for each entry; by default x[0], x[1] and so on. A name that a spreadsheet would run or rewrite
            (=A1, -x, 007, 1E5, MAR1, TRUE), or that starts with an apostrophe, gets a leading apostrophe.
    """
    values = x.detach().to("cpu", torch.float64).numpy() if torch.is_tensor(x) else np.asarray(x, dtype=float)
    if names is None:
        names = entry_names(values)
    if len(names) != values.size:
        raise ValueError(f"names has {len(names)} entries, but x has {values.size}")
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    rows = zip(map(str, names), values.ravel().tolist(), strict=True)
    write_atomically(target, csv_bytes(rows, "name,value\n", "\n"), durable=True)


def entry_names(x: np.ndarray) -> list[str]:
    """x[0], x[1], ..., or x[0, 0], x[0, 1], ..., in the order of `x.ravel()`."""
    return [f"x{list(index or (0,))}" for index in np.ndindex(x.shape)]


def csv_bytes(rows: Iterable[Iterable[Any]], first_line: str = "", line_end: str = "\r\n") -> bytes:
    """The rows as a file, with text quoted and escaped against a spreadsheet's reading of it."""
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator=line_end)
    writer.writerows(map(_cell, row) for row in rows)
    text = first_line + stream.getvalue()
    # Without a byte-order mark Excel reads UTF-8 as a legacy code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


@functools.lru_cache
def number_or_text(text: str) -> str | float:
    """The number if it reads back as this text, so that -1 needs no escape. Any other, such as 007, stays text."""
    number = numerals.parse(text, ".")
    return next(
        (kind(number) for kind in (int, float) if abs(number) < numerals.EXACT and str(kind(number)) == text), text
    )


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _INTERPRETED.fullmatch(value) and not _SHOWN_UNCHANGED.fullmatch(value):
        return "'" + value
    return value.item() if isinstance(value, np.generic) else value
