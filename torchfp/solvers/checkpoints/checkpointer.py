"""When a run is saved, and whether a checkpoint belongs to it. Only rank 0 touches the file."""

from __future__ import annotations

import math
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp.distributed.split import plain, split_of
from torchfp.distributed.team import Team
from torchfp.inputs.tensors import require_number
from torchfp.problems.base import Problem
from torchfp.solvers.base import Solver
from torchfp.solvers.checkpoints.file import CheckpointError, map_tensors, read_checkpoint, write_checkpoint
from torchfp.solvers.checkpoints.identity import Identity, field_sketch, first_difference, identity, is_same_field
from torchfp.utils.files import FilePath, remove_partials

DEFAULT_INTERVAL_SECONDS = 60.0


class Saved(NamedTuple):
    """One rank's state of a run."""

    x: Tensor
    snapshot: dict[str, Any]
    iterations: int
    seconds: float
    history: dict[str, list[float]]


class Checkpointer:
    """Saves a run to `path` every `interval` seconds, and reads the checkpoint that `resume` asks for."""

    def __init__(self, path: Path | None, interval: float, resume: Path | bool) -> None:
        self.path, self.interval, self.resume = path, interval, resume
        self.news = ""  # of the last attempt to save
        self._identity: Identity = {}
        self._due = math.inf
        self._is_failing = False

    @classmethod
    def of(cls, checkpoint: FilePath | None, every: Any, resume: FilePath | bool | None) -> Checkpointer | None:
        """A keeper for these arguments of `solve`, or None if they ask for neither saving nor resuming."""
        if checkpoint is None and resume is True:
            raise ValueError("resume=True needs checkpoint=, the file to go on from")
        if checkpoint is None and resume in (False, None):
            return None
        return cls(
            None if checkpoint is None else _path(checkpoint, "checkpoint"),
            every if every in (0, math.inf) else require_number(every, "checkpoint_every"),
            bool(resume) if resume is None or isinstance(resume, bool) else _path(resume, "resume"),
        )

    def open(self, problem: Problem, solver: Solver, x: Tensor, team: Team) -> Saved | None:
        """This rank's part of the run to go on from, if there is one."""
        split = split_of(problem.operator)
        self._identity = identity(problem, solver, x)
        if split:
            self._identity["the number of slacks on each rank"] = tuple(team.everyone(len(x) - split.shared))
        contents = team.first(lambda: self._read(problem, x.device))
        self._postpone()
        if contents is None:
            return None
        part = contents["parts"][team.rank if split else 0]

        def placed(tensor: Tensor) -> Tensor:
            tensor = tensor.to(x.device)
            return split.split(tensor) if split and tensor.shape == x.shape else tensor

        snapshot = part["snapshot"] if solver.certifies else map_tensors(part["snapshot"], placed)
        history = {name: column.tolist() for name, column in contents["history"].items()}
        history["iteration"] = list(map(int, history["iteration"]))
        return Saved(placed(part["x"]), snapshot, contents["iterations"], contents["seconds"], history)

    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self, problem: Problem, own: Saved | None, team: Team) -> None:
        """Write a checkpoint, with all ranks. A failure only warns: the run goes on, and the last one is kept."""
        parts = team.gather(own and map_tensors({"x": own.x, "snapshot": own.snapshot}, plain))
        self.news = team.first(lambda: self._write(problem, own, list(filter(None, parts))))
        self._postpone()

    def _postpone(self) -> None:
        self._due = time.perf_counter() + self.interval if self.path else math.inf

    def _read(self, problem: Problem, device: torch.device) -> dict[str, Any] | None:
        source = self.resume if isinstance(self.resume, Path) else None
        if self.path and self.path.exists():
            if self.path.is_dir():
                raise IsADirectoryError(f"checkpoint must name a file, but {self.path} is a folder")
            if self.resume is not True and not (source and source.exists() and source.samefile(self.path)):
                raise FileExistsError(
                    f"checkpoint: {self.path} exists. Pass resume=True to go on from it, or remove it to start anew"
                )
            source = self.path
        contents = None if source is None else read_checkpoint(source)
        if contents is not None:
            difference = first_difference(contents["identity"], self._identity, ("there", "here"))
            x = contents["parts"][0]["x"].to(device)
            if difference is None and not is_same_field(problem, x, contents["field"]):
                difference = "the function gives another value at the saved x"
            if difference is not None:
                raise CheckpointError(f"{source} is the checkpoint of another problem: {difference}")
        if self.path:
            _prepare_folder(self.path)
        return contents

    def _write(self, problem: Problem, own: Saved | None, parts: list[dict[str, Any]]) -> str:
        assert own is not None and self.path is not None
        try:
            history = {
                name: torch.tensor(column, dtype=torch.float64, device="cpu") for name, column in own.history.items()
            }
            write_checkpoint(
                self.path,
                {
                    "identity": self._identity,
                    "field": field_sketch(problem, own.x),
                    "iterations": own.iterations,
                    "seconds": own.seconds,
                    "history": history,
                    "parts": parts,
                },
            )
        except (OSError, TypeError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            news = f"The checkpoint {self.path} could not be written ({reason}); any earlier one is kept."
            if not self._is_failing:
                warnings.warn(news, RuntimeWarning, stacklevel=2)
            self._is_failing = True
            return news
        self._is_failing = False
        return f"It can be resumed from {self.path}."


def _path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise TypeError(f"{name} must be the path of a file, but is {value!r:.80}")
    return Path(value).expanduser().absolute()


def _prepare_folder(path: Path) -> None:
    """Make the checkpoint's folder and try writing in it, so that a wrong path is found before the work."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_partials(path)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"checkpoint: cannot write in {path.parent} ({error.strerror})") from error
