"""The files of a run. Each appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from torchfp.app.pictures import Picture, grey_picture, render
from torchfp.app.portable import without_interpolation
from torchfp.experiments.base import Drawing, Report, Table
from torchfp.io.solutions import spreadsheet_text
from torchfp.utils.files import replacing


class RunFolder:
    def __init__(self, path: Path, is_resumed: bool = False) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        if (path / "result.json").exists() and not is_resumed:
            warnings.warn(f"{path} holds an earlier run, whose result will be replaced", stacklevel=2)

    def write_config(self, config: Mapping[str, Any]) -> None:
        with _writing(self.path / "config.yaml") as partial:
            OmegaConf.save(OmegaConf.create(without_interpolation(dict(config))), partial)

    def write_outcome(self, record: Mapping[str, Any], report: Report) -> None:
        solution = io.BytesIO()  # not straight to the file, where NumPy would hide the reason for a failure
        np.save(solution, report.solution, allow_pickle=False)
        with _writing(self.path / "solution.npy") as partial:
            partial.write_bytes(solution.getbuffer())
        for name, table in report.tables.items():
            write_table(self.path / f"{name}.csv", table)
        # Last, so that whoever finds it finds the solution too.
        with _writing(self.path / "result.json") as partial:
            partial.write_text(json.dumps(_strict_json(record), indent=2) + "\n")

    def write_figure(self, name: str, drawing: Drawing) -> Picture:
        return write_figure(self.path / f"{name}.png", drawing)

    def write_image(self, name: str, levels: np.ndarray) -> Picture:
        return _write_picture(self.path / f"{name}.png", grey_picture(levels))


def write_table(path: Path, table: Table) -> None:
    rows = [[_csv_cell(cell) for cell in row] for row in (table.columns, *table.rows)]
    # Without a byte-order mark Excel reads UTF-8 as a legacy code page.
    plain = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
    with _writing(path) as partial, partial.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def write_figure(path: Path, drawing: Drawing) -> Picture:
    return _write_picture(path, render(drawing, path.name))


def _write_picture(path: Path, picture: Picture) -> Picture:
    with _writing(path) as partial:
        partial.write_bytes(picture.png)
    return picture


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[Path]:
    """As `replacing`, but a failure names `path`: the system names the partial file, or none."""
    try:
        with replacing(path) as partial:
            yield partial
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return spreadsheet_text(cell)
    return cell.item() if isinstance(cell, np.generic) else cell


def _strict_json(value: Any) -> Any:
    """JSON has neither NaN nor infinity, so they become null."""
    if isinstance(value, Mapping):
        return {str(name): _strict_json(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(each) for each in value]
    if hasattr(value, "tolist"):
        return _strict_json(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
