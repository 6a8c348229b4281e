"""What the command needs from a problem: how to load it, build it and show its answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

import torchfp as fp
from torchfp.experiments import plots
from torchfp.experiments.plots import Drawing
from torchfp.io.csv_output import entry_names
from torchfp.utils.devices import moved

Metrics = dict[str, float]

# Types of keys, which the command checks.
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
TwoOrMore = Annotated[int, Field(ge=2)]
ThreeOrMore = Annotated[int, Field(ge=3)]
MOST_UNNAMED_ROWS = 20  # of solution.csv


@dataclass(frozen=True)
class Setup:
    """The settings of a job that shape its data."""

    seed: int = 0
    dtype: torch.dtype = torch.float64
    device: str = "cpu"
    # Those that will run, for a problem that has a form for each kind.
    solvers: tuple[fp.Solver, ...] = ()

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def placed(self, tensor: Tensor) -> Tensor:
        """A dense or sparse tensor in the job's dtype and on its device."""
        return moved(tensor.to(self.dtype), torch.device(self.device))

    def default_device(self) -> AbstractContextManager[Any]:
        """Tensors that are made inside are on the device. That slows each call of torch, so the CPU is spared it."""
        return nullcontext() if torch.device(self.device).type == "cpu" else torch.device(self.device)

    def random(self, *stream: int) -> np.random.Generator:
        """A generator that depends on the seed and on `stream`, but not on the device or dtype."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


@dataclass(frozen=True)
class Table:
    """The contents of a CSV file. One that only a program reads is not `is_shown` on screen."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    is_shown: bool = True

    @classmethod
    def of(cls, columns: Mapping[str, Any], is_shown: bool = True) -> Table:
        """From each column's values, by its name."""
        return cls(list(columns), list(zip(*columns.values(), strict=True)), is_shown)

    @classmethod
    def of_rows(cls, rows: Sequence[Mapping[str, Any]]) -> Table:
        """From each row's values, by the name of their column. A cell that a row lacks is empty."""
        names = list({name: None for row in rows for name in row})
        return cls(names, [[row.get(name) for name in names] for row in rows])

    @classmethod
    def of_matrix(cls, header: Sequence[str], names: Sequence[str], matrix: np.ndarray) -> Table:
        """From a matrix, with a first column that takes as many of the `names` as it has rows."""
        return cls(header, [[name, *row] for name, row in zip(names, matrix.tolist(), strict=False)])


@dataclass(frozen=True)
class Report:
    """An answer as a user wants it. It becomes solution.npy, result.json's metrics, NAME.csv and NAME.png."""

    solution: np.ndarray
    metrics: Metrics = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, Drawing] = field(default_factory=dict)
    # Grey levels from 0 to 1, which are saved pixel for pixel.
    images: dict[str, np.ndarray] = field(default_factory=dict)


def to_numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()


def plain_report(problem: fp.Problem, result: fp.Result, names: Sequence[str] | None = None) -> Report:
    """x as a picture and, if it is short or its entries have names, as a table."""
    x, tables = to_numpy(result.x), {}
    if names is not None or x.size <= MOST_UNNAMED_ROWS:
        tables["solution"] = Table.of({"name": entry_names(x) if names is None else names, "value": x.ravel().tolist()})
    metrics = {} if result.residual is None else {"natural_residual": result.residual}
    if result.gains is not None:
        costs, gains = (
            own if isinstance(own, dict) else dict(enumerate(own.tolist())) for own in (result.costs, result.gains)
        )
        tables["players"] = Table(("player", "cost", "gain"), [(name, costs[name], gains[name]) for name in costs])
        metrics["largest_gain"] = max(gains.values())
    return Report(x, metrics, tables, {"solution": plots.solution(x, names)})


@dataclass(frozen=True)
class Case:
    """One problem whose data is loaded. The time of `build` counts as solving time."""

    build: Callable[[], fp.Problem]
    x0: Tensor | None = None
    report: Callable[[Any, fp.Result], Report] = plain_report
    # Further metrics, from the problem and any x. TensorBoard gets their curves.
    measure: Callable[[Any, Tensor], Metrics] = lambda problem, x: {}
    # Entered while the case is solved, for the sake of the user's functions.
    surroundings: Callable[[], AbstractContextManager[Any]] = nullcontext
    # The current x as grey levels from 0 to 1, which TensorBoard shows as the run goes on.
    preview: Callable[[Tensor], np.ndarray] | None = None


class Published(NamedTuple):
    """The paper whose protocol a study follows."""

    source: str  # its authors and year
    setting: str  # its method and data
    metrics: Metrics  # as printed
    iterations: int  # for the methods that cannot tell when they are done


@dataclass(frozen=True)
class Study:
    """The cases of a job: one, or such as the folds of a cross-validation, each loaded when it is due."""

    load_case: Callable[[int], Case]
    # What was loaded, and from where. A "warning" in it is shown on screen.
    data: dict[str, Any] = field(default_factory=dict)
    names: Sequence[str] = ("",)
    combine: Callable[[list[Report]], Report] = lambda reports: reports[0]
    published: Published | None = None

    @classmethod
    def single(cls, case: Case, **data: Any) -> Study:
        """A study of one case. `data` describes what was loaded."""
        return cls(lambda _: case, data)


class Experiment(ABC):
    """The settings of a `problem=` choice. Subclasses are frozen dataclasses, whose fields are its keys.

    The command checks each key against its annotation, with pydantic's constraints if it has any.
    """

    @abstractmethod
    def load(self, setup: Setup) -> Study:
        """Read or generate the data."""


def require(holds: bool, name: str, rule: str, value: object) -> None:
    """Unless it `holds`, raise that the key `name` must be as `rule` says, and not `value`."""
    if not holds:
        raise ValueError(f"{name} must be {rule}, got {value!r}")
