"""A job's checked settings, its solver and its data, and the config.yaml that repeats it."""

import contextlib
import dataclasses
import os
import random
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

import torchfp as fp
from torchfp.app.ranks import choose_gpu
from torchfp.app.targets import bind, instantiate
from torchfp.experiments.base import Count, Positive, Setup, Study
from torchfp.experiments.custom import as_study
from torchfp.solvers.checkpoints.checkpointer import DEFAULT_INTERVAL_SECONDS


@dataclass(frozen=True)
class Settings:
    """The top-level keys. Their defaults are in conf/config.yaml; those here are for stored configs that lack a key."""

    tol: Positive
    max_iter: NonNegativeInt | None
    time_limit: PositiveFloat | None
    device: str
    dtype: Literal["float32", "float64"]
    seed: Annotated[int, Field(ge=0, le=np.iinfo(np.uint32).max)]
    log_every: Count | None
    plots: bool
    reference: bool = False
    checkpoint_every: NonNegativeFloat | None = DEFAULT_INTERVAL_SECONDS
    resume: Path | None = None
    sweep_metric: str = "objective"
    python_path: tuple[Path, ...] = ()
    verify: bool = False
    explain: bool = False

    def __post_init__(self) -> None:
        choose_gpu(self.device)
        try:
            self.setup().tensor(0).item()
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            reason = str(error).splitlines()[0].split(". ")[0]
            raise ValueError(f"device={self.device} cannot be used here: {reason}") from None

    def setup(self, *solvers: fp.Solver) -> Setup:
        return Setup(self.seed, getattr(torch, self.dtype), self.device, solvers)

    def iteration_limit(self, solver: fp.Solver, study: Study) -> int | None:
        """`max_iter`, or else a paper's number of iterations for a method that cannot tell when it is done."""
        if self.max_iter is None and study.published and not solver.certifies:
            return study.published.iterations
        return self.max_iter

    @contextlib.contextmanager
    def as_defaults(self) -> Iterator[None]:
        """Make `seed` and `dtype` hold for the user's own code too."""
        for seed in random.seed, np.random.seed, torch.manual_seed:
            seed(self.seed)
        before = torch.get_default_dtype()
        torch.set_default_dtype(self.setup().dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(before)

    def stored_config(self, config: dict[str, Any]) -> dict[str, Any]:
        """`config` as it runs again from any working folder."""
        return config | {"resume": None, "python_path": list(dict.fromkeys(map(os.path.abspath, self.python_path)))}


def read_settings(config: dict[str, Any]) -> Settings:
    """Check the top-level keys. `python_path` gains the working folder and --config-dir, and joins `sys.path`."""
    names = [field.name for field in dataclasses.fields(Settings)]
    if extra := [name for name in config if name not in (*names, "solver", "problem")]:
        warnings.warn(f"not a setting, so only recorded: {', '.join(map(str, extra))}", stacklevel=2)
    settings, _ = bind(Settings, {name: config[name] for name in names if name in config})
    given = (Path(each.path) for each in HydraConfig.get().runtime.config_sources if each.provider == "command-line")
    settings = dataclasses.replace(settings, python_path=(*settings.python_path, Path.cwd(), *given))
    sys.path.extend(folder for folder in map(str, settings.python_path) if folder not in sys.path)
    return settings


def build_solver(node: dict[str, Any]) -> tuple[fp.Solver, dict[str, Any]]:
    """The solver of the config group `solver`, and that group as it is stored."""
    solver, stored = instantiate(node, "solver")
    if not isinstance(solver, fp.Solver):
        raise TypeError(f"solver._target_ must give an fp.Solver, but it gave a {type(solver).__name__}")
    return solver, stored


def load_study(node: dict[str, Any], setup: Setup) -> tuple[Study, dict[str, Any]]:
    """The data of the config group `problem`, and that group as it is stored."""
    experiment, stored = instantiate(node, "problem")
    return as_study(experiment, setup, "problem._target_", {}), stored
