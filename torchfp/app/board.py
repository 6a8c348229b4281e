"""TensorBoard: curves, hyperparameters, tables and pictures, all in one run."""

from __future__ import annotations

import json
import math
import re
import textwrap
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from torch.utils.tensorboard import summary as summaries

from torchfp.app.console import format_table
from torchfp.app.event_file import EventFile
from torchfp.app.overview import SECTION, Overview
from torchfp.app.pictures import Picture
from torchfp.app.sweep import FIGURES
from torchfp.experiments.base import Metrics, Table

FLUSH_SECONDS = 2
LONGEST_TABLE = 200
_RUN_FOLDER = re.compile(r"(?P<date>\d{4}-\d\d-\d\d)_(?P<time>\d\d-\d\d-\d\d)_(?P<rest>[0-9a-f]{6}_.*)")


class Board:
    def __init__(
        self, folder: Path, config: Mapping[str, Any], cases: Sequence[str] = ("",), is_resumed: bool = False
    ) -> None:
        self._file = EventFile(folder)
        self._overview = Overview(cases)
        if is_resumed and len(cases) > 1:
            self._overview.recall(folder)
        self._has_cases = len(cases) > 1
        self._has_ended = False
        self._add_session_start(dict(flatten(config)), trial_name(folder))
        self._add_text("config", OmegaConf.to_yaml(dict(config)))
        self._flush()

    def __enter__(self) -> Board:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None and issubclass(kind, Exception) and not self._has_ended:
            self._add_session_end(has_failed=True, iteration=0)
        self._flush()

    def add_scalars(self, values: Metrics, iteration: int, case: str = "", leading: Sequence[str] = ()) -> None:
        """`leading` names the values that belong in the overview too."""
        now = time.time()
        tagged = {f"{name}/{case}" if case else name: value for name, value in values.items()}
        for name in leading:
            if self._has_cases:
                self._overview.add(name, case, iteration, (float(values[name]), now))
            else:
                tagged[f"{SECTION}/{name}"] = values[name]
        self._add_scalars(tagged, iteration, now)
        if now - self._flushed_at > FLUSH_SECONDS:
            self._flush()

    def add_outcome(self, record: Mapping[str, Any], tables: Mapping[str, Table], has_failed: bool) -> None:
        final = {**record["metrics"], **{name: record[name] for name in FIGURES}}
        tagged = {f"_result/{name}": value for name, value in final.items() if value is not None}
        self._add_scalars(tagged, record["iterations"])
        self._add_text("status", f"{record['status']}: {record['message']}")
        self._add_text("data", json.dumps(record["data"], indent=2, default=str, ensure_ascii=False))
        for name, table in tables.items():
            self._add_text(name, format_table(table, LONGEST_TABLE))
        # TensorBoard keeps the first end and the first points that it reads, and this run may yet be resumed.
        if record["status"] != "interrupted":
            for tag, iteration, (value, moment) in self._overview.means():
                self._add_scalars({tag: value}, iteration, moment)
            self._add_session_end(has_failed, record["iterations"])

    def add_picture(self, name: str, picture: Picture, iteration: int = 0) -> None:
        image = Summary.Image(
            height=picture.height, width=picture.width, colorspace=picture.channels, encoded_image_string=picture.png
        )
        self._file.add(Summary(value=[Summary.Value(tag=name, image=image)]), iteration)

    def _add_scalars(self, tagged: Metrics, iteration: int, moment: float | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in tagged.items()]
        self._file.add(Summary(value=values), iteration, moment)

    def _add_text(self, name: str, text: str) -> None:
        # As a code block, so that no name from a user's file is read as Markdown or HTML.
        self._file.add(summaries.text(name, textwrap.indent(_valid_text(text), "    ")))

    def _add_session_start(self, settings: Mapping[str, bool | float | str], name: str) -> None:
        # Without a list of columns, TensorBoard gathers them from all runs, so all solvers fit in one table.
        start = plugin_data_pb2.SessionStartInfo(group_name=_valid_text(name), start_time_secs=time.time())
        for key, value in settings.items():
            if isinstance(value, bool):
                start.hparams[key].bool_value = value
            elif isinstance(value, str):
                start.hparams[key].string_value = _valid_text(value)
            else:
                start.hparams[key].number_value = value
        self._add_hparams(metadata.SESSION_START_INFO_TAG, session_start_info=start)

    def _add_session_end(self, has_failed: bool, iteration: int) -> None:
        status = api_pb2.STATUS_FAILURE if has_failed else api_pb2.STATUS_SUCCESS
        end = plugin_data_pb2.SessionEndInfo(status=status, end_time_secs=time.time())
        self._add_hparams(metadata.SESSION_END_INFO_TAG, session_end_info=end)
        self._add_scalars({"_result/failed": has_failed}, iteration)  # the table has no column for the status
        self._has_ended = True

    def _add_hparams(self, tag: str, **contents: Any) -> None:
        about = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**contents))
        self._file.add(Summary(value=[Summary.Value(tag=tag, metadata=about)]))

    def _flush(self) -> None:
        self._file.flush()
        self._flushed_at = time.time()


def trial_name(folder: Path) -> str:
    """HParams shows some fourteen letters of a name, so the time of day and a sweep's job come before the date.

    A folder that the user named gets none, and TensorBoard shows its path.
    """
    is_in_sweep = folder.name.isdigit()
    parts = _RUN_FOLDER.fullmatch((folder.parent if is_in_sweep else folder).name)
    if parts is None:
        return ""
    job = f" #{folder.name}" if is_in_sweep else ""
    return f"{parts['time'].replace('-', ':')}{job} {parts['rest']} {parts['date']}"


def flatten(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, bool | float | str]]:
    """Dotted keys with the only kinds of value that TensorBoard takes. Lists become JSON.

    null and infinity are left out: one such cell would make a column of numbers text, which has no order or range.
    """
    for name, value in config.items():
        if name == "_target_":
            # The table cuts long text short, and the last part is the one that differs.
            yield prefix.rstrip("."), str(value).rpartition(".")[2]
        elif isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{name}.")
        elif value is not None and (not isinstance(value, float) or math.isfinite(value)):
            plain = isinstance(value, bool | int | float | str)
            yield f"{prefix}{name}", value if plain else json.dumps(value, default=str)


def _valid_text(text: str) -> str:
    """A file's name that the locale cannot decode holds letters that UTF-8 refuses."""
    return text.encode(errors="backslashreplace").decode()
