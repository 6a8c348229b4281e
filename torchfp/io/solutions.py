"""Solutions as CSV that a spreadsheet opens safely."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfp.io.errors import FilePath
from torchfp.utils.files import replacing

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
# Formulas; numbers, dates and times; truth values; and the apostrophe, so that the escape can be undone.
_INTERPRETED = re.compile(
    rf"[\s=+\-@'#＝＋－＠].*|\W*\d[\W\d]*(e[+-]?\d+|[ap]m?)?|[\W\d]*{_MONTH}[\W\d]*\d|\d+\W*{_MONTH}|true|false",
    re.IGNORECASE | re.DOTALL,
)
_SHOWN_UNCHANGED = re.compile(r"0|[1-9][0-9]{0,10}")


def write_solution(path: FilePath, x: Any, names: Sequence[str] | None = None) -> None:
    """Write the columns `name` and `value`, a row for each entry of x, with every digit.

    A name that a spreadsheet would run or rewrite (=A1, 007, MAR1) gets a leading apostrophe.
    The file is replaced only once the new one is whole.
    """
    values = x.detach().to("cpu", torch.float64).numpy() if torch.is_tensor(x) else np.asarray(x, dtype=float)
    if names is None:
        names = [f"x{list(index or (0,))}" for index in np.ndindex(values.shape)]
    if len(names) != values.size:
        raise ValueError(f"names has {len(names)} entries, but x has {values.size}")
    cells = [spreadsheet_text(str(name)) for name in names]
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    # Without a byte-order mark Excel reads UTF-8 as a legacy code page.
    encoding = "utf-8" if all(map(str.isascii, cells)) else "utf-8-sig"
    with replacing(target, durable=True) as partial, partial.open("w", encoding=encoding, newline="") as file:
        file.write("name,value\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows(zip(cells, values.ravel().tolist(), strict=True))


def spreadsheet_text(name: str) -> str:
    """The name as a CSV cell that a spreadsheet neither runs nor rewrites."""
    return "'" + name if _INTERPRETED.fullmatch(name) and not _SHOWN_UNCHANGED.fullmatch(name) else name
