"""What the problems that read a user's file share: the readers' errors and warnings."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchfp.io import FileFormatError

_VALUES = {"decimal": "point or comma", "missing": "drop, mean or median"}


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
    names = (name for name in vars(experiment) if re.search(rf"(?<![\w.]){name}=", message))
    keys = [f"problem.{name}={_VALUES.get(name, '...')}" for name in names]
    return f"in the command: {', '.join(keys)}" if keys else ""
