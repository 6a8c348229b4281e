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
from torchfp.io.table import TextOptions

# The marks themselves need two layers of quotes, for the shell and for Hydra.
MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": " ", "pipe": "|", "point": "."}


@dataclass(frozen=True)
class FileExperiment(Experiment):
    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        TextOptions(**self.text_options)

    @property
    def text_options(self) -> dict[str, Any]:
        delimiter, decimal = (MARKS.get(mark or "", mark) for mark in (self.delimiter, self.decimal))
        return {"encoding": self.encoding, "delimiter": delimiter, "decimal": decimal, "header": self.header}

    @contextlib.contextmanager
    def reading(self) -> Iterator[dict[str, Any]]:
        """Yields the job's `data`. Warnings end up in it, so that result.json keeps what was assumed."""
        require_file(self.path, "path")
        data: dict[str, Any] = {"source": str(self.path.absolute())}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                yield data
            except FileFormatError as error:
                self._point_to_keys(error)
                raise
        if caught:
            data["warning"] = ". ".join(dict.fromkeys(str(each.message) for each in caught))

    def _point_to_keys(self, error: FileFormatError) -> None:
        """The readers name their Python arguments."""
        names = [field.name for field in dataclasses.fields(self)]
        spelt = {"decimal": "point or comma", "header": "true or false"}
        keys = [
            f"problem.{name}={spelt.get(name, '...')}" for name in names if re.search(rf"(?<![\w.]){name}=", str(error))
        ]
        if keys:
            error.add_note(f"in the command: {', '.join(keys)}")


def require_file(path: Path, key: str) -> None:
    if not path.exists():
        raise FileNotFoundError(f"problem.{key}: there is no file {path}")
