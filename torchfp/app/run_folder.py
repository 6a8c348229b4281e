"""The files of a run. Each appears whole or not at all."""

import io
import json
import math
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from torchfp.app.pictures import render
from torchfp.experiments.base import Report, Table
from torchfp.experiments.plots import Drawing
from torchfp.io.csv_output import csv_bytes
from torchfp.utils.files import write_atomically


def write_config(folder: Path, config: dict[str, Any], is_resumed: bool = False) -> None:
    """Make the folder and its config.yaml. A `${` in a user's text is escaped, so that it is not resolved again."""
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / "result.json").exists() and not is_resumed:
        warnings.warn(f"{folder} holds an earlier run, whose result will be replaced", stacklevel=2)
    escaped = _mapped(config, lambda each: re.sub(r"(\\*)\$\{", r"\1\1\\${", each) if isinstance(each, str) else each)
    write_atomically(folder / "config.yaml", OmegaConf.to_yaml(escaped).encode())


def write_outcome(folder: Path, record: Mapping[str, Any], report: Report) -> None:
    """Write solution.npy, the tables and last result.json, so that whoever finds that finds the others."""
    solution = io.BytesIO()  # not straight to the file, where NumPy would hide the reason for a failure
    np.save(solution, report.solution, allow_pickle=False)
    write_atomically(folder / "solution.npy", solution.getvalue())
    for name, table in report.tables.items():
        write_table(folder / f"{name}.csv", table)
    write_atomically(folder / "result.json", f"{json.dumps(_mapped(record, _json_value), indent=2)}\n".encode())


def write_table(path: Path, table: Table) -> None:
    write_atomically(path, csv_bytes([table.columns, *table.rows]))


def write_figure(path: Path, drawing: Drawing) -> bytes:
    """Write a PNG file, and return its content."""
    write_atomically(path, png := render(drawing))
    return png


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Nested dicts, lists and arrays as dicts and lists, with `change` applied to what they hold."""
    if isinstance(value, Mapping):
        return {name if isinstance(name, int) else str(name): _mapped(each, change) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(each, change) for each in value]
    return _mapped(value.tolist(), change) if hasattr(value, "tolist") else change(value)


def _json_value(value: Any) -> Any:
    """JSON has neither NaN nor infinity, so they become null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
