"""Checking a job's config, and building its solver and its problem without running anything."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import random
import sys
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

import torchfp as fp
from torchfp.app.binding import bind, instantiate, with_defaults
from torchfp.app.hints import GROUPS, nearest_key
from torchfp.app.ranks import choose_gpu
from torchfp.experiments.base import Setup, Study, require
from torchfp.experiments.custom import as_study
from torchfp.solvers.checkpoints.keeper import DEFAULT_INTERVAL_SECONDS


@dataclass(frozen=True)
class Settings:
    """The top-level keys. Their defaults are in conf/config.yaml."""

    tol: float
    max_iter: int | None
    time_limit: float | None
    device: str
    dtype: Literal["float32", "float64"]
    seed: int
    log_every: int | None
    plots: bool
    reference: bool = False
    checkpoint_every: float | None = DEFAULT_INTERVAL_SECONDS
    resume: Path | None = None
    sweep_metric: str = "objective"
    python_path: tuple[Path, ...] = ()
    verify: bool = False
    explain: bool = False

    def __post_init__(self) -> None:
        require(0 < self.tol < math.inf, "tol", "positive and finite", self.tol)
        require(self.max_iter is None or self.max_iter >= 0, "max_iter", "0 or more", self.max_iter)
        require(self.time_limit is None or self.time_limit > 0, "time_limit", "positive", self.time_limit)
        require(0 <= self.seed < 2**32, "seed", "from 0 to 2^32 - 1", self.seed)
        require(self.log_every is None or self.log_every >= 1, "log_every", "at least 1", self.log_every)
        require((self.checkpoint_every or 0) >= 0, "checkpoint_every", "0 or more", self.checkpoint_every)
        choose_gpu(self.device)
        try:
            torch.zeros(1, dtype=self.setup.dtype, device=self.device).item()
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            reason = str(error).splitlines()[0].split(". ")[0]
            raise ValueError(f"device={self.device} cannot be used here: {reason}") from None

    @property
    def setup(self) -> Setup:
        return Setup(self.seed, getattr(torch, self.dtype), self.device)

    def iteration_limit(self, solver: fp.Solver, study: Study) -> int | None:
        if self.max_iter is None and not solver.certifies:
            return study.protocol_iterations
        return self.max_iter


def read_settings(config: Mapping[str, Any]) -> Settings:
    names = [field.name for field in dataclasses.fields(Settings)]
    if extra := [name for name in config if name not in (*names, *GROUPS)]:
        hinted = (f"{name} (did you mean {key}?)" if (key := nearest_key(str(name))) else name for name in extra)
        warnings.warn(f"not a setting, so only recorded: {', '.join(hinted)}", stacklevel=2)
    settings = bind(Settings, {name: config[name] for name in names if name in config})
    sys.path.extend(folder for folder in map(str, settings.python_path) if folder not in sys.path)
    return settings


def build_solver(node: Mapping[str, Any]) -> tuple[fp.Solver, dict[str, Any]]:
    """The solver, and its config with the defaults written out."""
    solver = instantiate(node, "solver")
    if not isinstance(solver, fp.Solver):
        raise TypeError(f"solver._target_ must give an fp.Solver, but it gave a {type(solver).__name__}")
    return solver, with_defaults(node, solver)


def load_study(node: Mapping[str, Any], setup: Setup) -> tuple[Study, dict[str, Any]]:
    """The problem's data, and its config with the defaults written out. Call it under `job_defaults`."""
    experiment = instantiate(node, "problem")
    return as_study(experiment, setup, "problem._target_"), with_defaults(node, experiment)


@contextlib.contextmanager
def job_defaults(setup: Setup) -> Iterator[None]:
    """Makes `seed` and `dtype` hold for the user's own code too."""
    random.seed(setup.seed)
    np.random.seed(setup.seed)
    torch.manual_seed(setup.seed)
    before = torch.get_default_dtype()
    torch.set_default_dtype(setup.dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
