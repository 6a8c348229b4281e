"""Auto, the default solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchfp.problems import Problem
from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.auto.choice import choose
from torchfp.solvers.base import Choice, Solver
from torchfp.solvers.primal_dual.memory import is_of_primal_dual


@dataclass(frozen=True)
class Auto(Solver[Any]):
    """The default solver. It chooses an engine; `Result.method` and `Result.reason` tell which, and why.

    Args:
        inner: "auto", or an inner method of `ActiveCuts`, which then is the engine.
    """

    inner: str = "auto"

    certifies: ClassVar[bool] = True

    def __post_init__(self) -> None:
        ActiveCuts(self.inner)

    @property
    def stored_name(self) -> str:
        """The name of ActiveCuts, under which checkpoints know the default solver whatever its engine."""
        return ActiveCuts.__name__

    def for_problem(self, problem: Problem) -> Solver:
        engine = ActiveCuts(self.inner).for_problem(problem)
        return self if isinstance(engine, ActiveCuts) and self.inner == "auto" else engine

    def choose(self, problem: Problem, x0: Tensor, memory: Any) -> Choice:
        return choose(problem, x0, is_of_primal_dual(memory))
