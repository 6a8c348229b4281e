"""What the problems that read a user's file share: the readers' keys, and their complaints."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchfp.experiments.base import Experiment
from torchfp.io import FileFormatError
from torchfp.io.tables.layout import TextOptions

# The marks themselves need two layers of quotes, for the shell and for Hydra.
MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": " ", "pipe": "|", "point": "."}


@dataclass(frozen=True)
class FileExperiment(Experiment):
    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None

    def __post_init__(self) -> None:
        TextOptions(**self.text_options)

    @property
    def text_options(self) -> dict[str, Any]:
        return text_options(self)

    def reading(self) -> contextlib.AbstractContextManager[dict[str, Any]]:
        return reading(self, self.path, "path")


def text_options(experiment: Any) -> dict[str, Any]:
    """The readers' arguments, from an experiment that has them as keys."""
    options = {field.name: getattr(experiment, field.name) for field in dataclasses.fields(TextOptions)}
    return options | {name: MARKS.get(options[name], options[name]) for name in ("delimiter", "decimal")}


@contextlib.contextmanager
def reading(experiment: Any, path: Path, key: str) -> Iterator[dict[str, Any]]:
    """Yields the job's `data`. Warnings end up in it, so that result.json keeps what was assumed."""
    require_file(path, key)
    data: dict[str, Any] = {"source": str(path.absolute())}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield data
        except FileFormatError as error:
            if keys := _keys_named(experiment, str(error)):
                error.add_note(keys)
            raise
    if caught:
        told = ". ".join(dict.fromkeys(str(each.message) for each in caught))
        data["warning"] = f"{told} ({keys})" if (keys := _keys_named(experiment, told)) else told


def _keys_named(experiment: Any, message: str) -> str:
    """The readers name their Python arguments, which the command spells otherwise."""
    spelt = {"decimal": "point or comma", "header": "true or false", "row_labels": "true or false"}
    spelt["missing"] = "drop, mean or median"
    names = [field.name for field in dataclasses.fields(experiment)]
    keys = [f"problem.{name}={spelt.get(name, '...')}" for name in names if re.search(rf"(?<![\w.]){name}=", message)]
    return f"in the command: {', '.join(keys)}" if keys else ""


def require_file(path: Path, key: str) -> None:
    if not path.exists():
        raise FileNotFoundError(f"problem.{key}: there is no file {path}")
