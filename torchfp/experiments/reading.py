"""What the problems that read a user's file share: the readers' keys, and their errors and warnings."""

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

# Names for the marks, which themselves need two layers of quotes: for the shell and for Hydra.
MARKS: dict[Any, Any] = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    r"\t": "\t",
    "space": " ",
    "pipe": "|",
    "point": ".",
}
_VALUES = {"decimal": "point or comma", "missing": "drop, mean or median"}


@dataclass(frozen=True, kw_only=True)
class TableExperiment(Experiment):
    """An experiment that has the options of a table among its keys."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None

    def __post_init__(self) -> None:
        self.text_options()

    def text_options(self) -> TextOptions:
        delimiter, decimal = (MARKS.get(mark, mark) for mark in (self.delimiter, self.decimal))
        return TextOptions(self.encoding, delimiter, decimal, self.header, self.row_labels)


@contextlib.contextmanager
def reading(experiment: Any, *keys: str) -> Iterator[dict[str, Any]]:
    """Surrounds the reading of the files that these keys of an experiment name, and yields the job's `data`.

    Its `source` is the first file. Warnings end up in it, so that result.json keeps what was assumed.
    """
    for key in keys:
        if (path := getattr(experiment, key)) and not Path(path).exists():
            raise FileNotFoundError(f"problem.{key}: there is no file {path}")
    data: dict[str, Any] = {"source": str(Path(getattr(experiment, keys[0])).absolute())}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            yield data
        except FileFormatError as error:
            if advice := _as_keys(experiment, str(error)):
                error.add_note(advice)
            raise
    if caught:
        told = ". ".join(dict.fromkeys(str(each.message) for each in caught))
        data["warning"] = f"{told} ({advice})" if (advice := _as_keys(experiment, told)) else told


def _as_keys(experiment: Any, message: str) -> str:
    """How the command spells the Python arguments that a reader's message names."""
    values = _VALUES | dict.fromkeys(("header", "row_labels"), "true or false")
    names = (field.name for field in dataclasses.fields(experiment))
    keys = [f"problem.{name}={values.get(name, '...')}" for name in names if re.search(rf"(?<![\w.]){name}=", message)]
    return f"in the command: {', '.join(keys)}" if keys else ""
