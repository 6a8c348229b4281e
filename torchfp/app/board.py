"""TensorBoard: the curves, hyperparameters, tables and pictures of a job, all in one run."""

import contextlib
import io
import json
import math
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2, summary_v2
from torch.utils.tensorboard import summary

from torchfp.app.console import format_table
from torchfp.app.event_file import EventFile
from torchfp.app.overview import SECTION, Overview
from torchfp.app.sweep import FIGURES
from torchfp.experiments.base import Metrics, Table

LONGEST_TABLE = 200


class Board(contextlib.AbstractContextManager):
    """The run of one job, whose `cases` are such as folds. Leaving it by an exception marks the run as failed."""

    def __init__(
        self, folder: Path, config: dict[str, Any], cases: Sequence[str] = ("",), is_resumed: bool = False
    ) -> None:
        self._overview = Overview(cases) if len(cases) > 1 else None
        if is_resumed and self._overview:
            self._overview.recall(folder)
        self._file, self._has_ended = EventFile(folder), False
        # Without a list of columns, TensorBoard gathers them from all runs, so all solvers fit in one table.
        # Without an id, it calls the run by its folder.
        self._file.add(summary_v2.hparams_pb(dict(_flattened(config)), trial_id=""))
        self._add_text("config", OmegaConf.to_yaml(config))
        self._file.flush()

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if isinstance(error, Exception) and not self._has_ended:
            self._end(has_failed=True, iteration=0)
        self._file.flush()

    def add_scalars(self, values: Metrics, iteration: int, case: str = "", leading: Iterable[str] = ()) -> None:
        """Add a point to each of a case's curves. `leading` names the values that belong in the overview too."""
        tagged = {f"{name}/{case}" if case else name: value for name, value in values.items()}
        for name in leading:
            if self._overview:
                self._overview.add(name, case, iteration, float(values[name]))
            else:
                tagged[f"{SECTION}/{name}"] = values[name]
        points = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in tagged.items()]
        self._file.add(Summary(value=points), iteration)

    def add_outcome(self, record: Mapping[str, Any], tables: Mapping[str, Table], has_failed: bool) -> None:
        """Add the contents of result.json and the tables, and end the run unless it may yet be resumed."""
        final = record["metrics"] | {name: record[name] for name in FIGURES}
        tagged = {f"_result/{name}": value for name, value in final.items() if value is not None}
        self.add_scalars(tagged, record["iterations"])
        self._add_text("status", f"{record['status']}: {record['message']}")
        self._add_text("data", json.dumps(record["data"], indent=2, default=str, ensure_ascii=False))
        for name, table in tables.items():
            self._add_text(name, format_table(table, LONGEST_TABLE))
        if record["status"] != "interrupted":  # TensorBoard keeps the first end and the first points that it reads
            for tag, iteration, value in self._overview.means() if self._overview else ():
                self.add_scalars({tag: value}, iteration)
            self._end(has_failed, record["iterations"])

    def add_picture(self, name: str, png: bytes, iteration: int = 0) -> None:
        from PIL import Image

        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(height=height, width=width, encoded_image_string=png)
        self._file.add(Summary(value=[Summary.Value(tag=name, image=image)]), iteration)

    def _add_text(self, name: str, text: str) -> None:
        # As a code block, so that no name from a user's file is read as Markdown or HTML.
        self._file.add(summary.text(name, textwrap.indent(_valid_text(text), "    ")))

    def _end(self, has_failed: bool, iteration: int) -> None:
        status = api_pb2.STATUS_FAILURE if has_failed else api_pb2.STATUS_SUCCESS
        end = plugin_data_pb2.HParamsPluginData(session_end_info={"status": status, "end_time_secs": time.time()})
        about = metadata.create_summary_metadata(end)
        self._file.add(Summary(value=[Summary.Value(tag=metadata.SESSION_END_INFO_TAG, metadata=about)]))
        self.add_scalars({"_result/failed": has_failed}, iteration)  # the table has no column for the status
        self._has_ended = True


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, bool | float | str]]:
    """Dotted keys with the only kinds of value that TensorBoard takes. Lists become JSON.

    null and infinity are left out: one such cell would make a column of numbers text, which has no order or range.
    """
    for name, value in config.items():
        if name == "_target_":  # the table cuts long text short, and the last part is the one that differs
            yield prefix.rstrip("."), str(value).rpartition(".")[2]
        elif isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, int | float):
            yield from [(f"{prefix}{name}", value)] * math.isfinite(value)
        elif value is not None:
            yield f"{prefix}{name}", _valid_text(value) if isinstance(value, str) else json.dumps(value, default=str)


def _valid_text(text: str) -> str:
    """Escape what UTF-8 refuses, as in the name of a file that the locale cannot decode."""
    return text.encode(errors="backslashreplace").decode()
