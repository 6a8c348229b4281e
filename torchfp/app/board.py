"""TensorBoard: curves, hyperparameters, tables and pictures, all in one run."""

from __future__ import annotations

import json
import textwrap
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchfp.app.console import format_table
from torchfp.experiments.base import Metrics, Table

FLUSH_SECONDS = 2
LONGEST_TABLE = 200
FINAL_SCALARS = ("iterations", "seconds", "objective", "violation", "optimality")


class Board:
    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        self._writer = SummaryWriter(str(folder), flush_secs=FLUSH_SECONDS)
        self._pending: list[tuple[str, float, int, float]] = []
        self._written_at = time.time()
        # add_hparams would open a second run. Without its list of columns, TensorBoard
        # gathers them from all runs, so different solvers and problems fit in one table.
        _, session_start, self._session_end = hparams(dict(flatten(config)), {})
        self._add_summary(session_start)
        self._add_text("config", OmegaConf.to_yaml(dict(config)))

    def __enter__(self) -> Board:
        return self

    def __exit__(self, *exception: object) -> None:
        self._write_pending()
        self._writer.close()

    def add_scalars(self, values: Metrics, iteration: int, case: str = "") -> None:
        """Points are written in batches, so that the writer's thread does not compete with a fast solve."""
        now = time.time()
        suffix = f"/{case}" if case else ""
        self._pending += [(name + suffix, float(value), iteration, now) for name, value in values.items()]
        if now - self._written_at > FLUSH_SECONDS:
            self._write_pending()

    def add_outcome(self, record: Mapping[str, Any], tables: Mapping[str, Table]) -> None:
        final = {**record["metrics"], **{name: record[name] for name in FINAL_SCALARS}}
        self.add_scalars(
            {f"_result/{name}": value for name, value in final.items() if value is not None}, record["iterations"]
        )
        self._add_text("status", f"{record['status']}: {record['message']}")
        self._add_text("data", json.dumps(record["data"], indent=2, default=str, ensure_ascii=False))
        for name, table in tables.items():
            self._add_text(name, format_table(table, LONGEST_TABLE))
        self._add_summary(self._session_end)

    def add_picture(self, name: str, pixels: np.ndarray) -> None:
        self._writer.add_image(name, pixels, 0, dataformats="HWC")

    def _add_text(self, name: str, text: str) -> None:
        # As a code block, so that no name from a user's file is read as Markdown or HTML.
        self._writer.add_text(name, textwrap.indent(text, "    "), 0)

    def _add_summary(self, summary: Any) -> None:
        assert self._writer.file_writer is not None
        self._writer.file_writer.add_summary(summary)

    def _write_pending(self) -> None:
        for tag, value, iteration, moment in self._pending:
            self._writer.add_scalar(tag, value, iteration, moment)
        self._pending.clear()
        self._writer.flush()
        self._written_at = time.time()


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, bool | float | str]]:
    """Dotted keys with the only kinds of value that TensorBoard takes; the others become JSON."""
    for name, value in config.items():
        if name == "_target_":
            # The table cuts long text short, and the last part is the one that differs.
            yield prefix.rstrip("."), str(value).rpartition(".")[2]
        elif isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{name}.")
        else:
            plain = isinstance(value, bool | int | float | str)
            yield f"{prefix}{name}", value if plain else json.dumps(value, default=str)
