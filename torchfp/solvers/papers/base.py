"""What the papers' methods share: checks before a run, schedules, and stopping rules."""

from __future__ import annotations

import inspect
import math
import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from torchfp.inputs.tensors import require_number
from torchfp.problems.base import Problem
from torchfp.problems.equilibria import CommonSolution
from torchfp.solvers.base import Solver, State, Verdict
from torchfp.solvers.papers.hypotheses import Hypothesis, HypothesisWarning, known_moduli
from torchfp.solvers.papers.stopping import StopWhen
from torchfp.solvers.result import Status
from torchfp.solvers.schedules import PowerDecay, Schedule, as_power_decay, require_schedule

_MAY_BE_ZERO = ("phi", "phi2", "gamma")  # they weigh terms that a method can do without


@dataclass(frozen=True)
class Iterate(State):
    previous: Tensor
    _: KW_ONLY
    # ‖x - previous‖ and ‖previous‖, where the step has them at hand.
    lengths: tuple[float, float] | None = field(default=None, repr=False, metadata={"checkpoint": False})


IterateT = TypeVar("IterateT", bound=Iterate)
ClassT = TypeVar("ClassT", bound=type)


@dataclass(frozen=True)
class PaperMethod(Solver[IterateT]):
    """A method as a paper states it. It claims `solved` only for a `Feasibility` problem.

    Args:
        stop: A `StopWhen` with the paper's stopping rules. Without one, the run goes on to a limit.
    """

    _: KW_ONLY
    stop: StopWhen | None = None

    scope: ClassVar[str] = "needs a direction field over the constraints and no further condition"
    # The settings that are schedules, each with what the convergence theorem asks of it.
    schedules: ClassVar[dict[str, list[Hypothesis]]] = {}

    def __post_init__(self, *step: Any) -> None:
        for given in step:  # only a class that `takes_step` has one
            if inspect.ismethod(given) and isinstance(given.__self__, PaperMethod):  # from `dataclasses.replace`
                given = given.__self__._schedule("step")
            object.__setattr__(self, "step_size", given)
        for name in self.schedules:
            require_schedule(self._schedule(name), name, allow_zero=name in _MAY_BE_ZERO)
        require_number(getattr(self, "mu", 1), "mu")
        if self.stop is not None and not isinstance(self.stop, StopWhen):
            raise TypeError(f"stop must be a StopWhen, such as StopWhen(step=1e-6), but is {self.stop!r:.80}")

    @classmethod
    def solves(cls, problem: Problem) -> bool:
        return not isinstance(problem, CommonSolution)

    def for_problem(self, problem: Problem) -> Solver:
        if self.stop is None or problem.variables is None:
            return self
        return replace(self, stop=self.stop.in_order_of(problem.variables))

    def check(self, problem: Problem, x0: Tensor) -> None:
        """Refuse a problem that the method cannot solve, and warn of hypotheses that do not hold."""
        if not self.solves(problem):
            raise TypeError(
                f"{type(self).__name__} cannot solve this {type(problem).__name__}: it {self.scope}. "
                f"These can: {', '.join(_able_methods(problem))}"
            )
        if self.stop is not None:
            self.stop.check_shape(x0)
        for name, hypotheses in self.schedules.items():
            decay = as_power_decay(self._schedule(name))
            if broken := [each.requirement.format(name) for each in hypotheses if decay and not each.holds(decay)]:
                self.warn(name, f"{name} = {self._schedule(name)}", " and ".join(broken))

    def check_contraction(self, problem: Problem, name: str | None = None, value: float = 0.0) -> None:
        """Warn unless the field is strongly monotone and `I - value·field` is a contraction, where that can be told."""
        moduli = known_moduli(problem)
        if moduli is None:
            return
        eta, lipschitz = moduli
        if eta == 0:
            self.warn("objective", "A zero on the diagonal of P", "a strongly convex objective")
        elif name is not None and value >= 2 * eta / lipschitz**2:
            self.warn(name, f"{name} = {value:g}", f"{name} < 2η/L² = {2 * eta / lipschitz**2:g}")

    def value(self, name: str, k: int) -> float:
        """The schedule with this name at iteration k. The values of a user's function are checked."""
        schedule = self._schedule(name)
        if isinstance(schedule, PowerDecay):
            return schedule(k)
        if not callable(schedule):
            return float(schedule)
        value = float(schedule(k))
        if not 0 <= value < math.inf:
            raise ValueError(f"{name}({k}) is {value}, but it must be finite and not negative")
        for hypothesis in self.schedules[name]:
            if not hypothesis.admits(value):
                self.warn(name, f"{name}({k}) = {value:g}", hypothesis.requirement.format(name))
        return value

    def warn(self, name: str, finding: str, requirement: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            message = f"{finding} breaks a hypothesis of {type(self).__name__}'s convergence theorem: "
            warnings.warn(f"{message}it needs {requirement}", HypothesisWarning, stacklevel=2)

    def step_length(self, state: IterateT, previous: IterateT) -> float:
        return super().step_length(state, previous) if state.lengths is None else state.lengths[0]

    def verdict(self, problem: Problem, state: IterateT, step: float, tol: float) -> Verdict | None:
        if problem.seeks_feasibility and (solved := super().verdict(problem, state, step, tol)):
            return solved
        if self.stop is not None and (reason := self.stop.reason(state.x, state.previous, step, state.lengths)):
            return Verdict(Status.STOPPED, f"{reason}. Nothing is claimed about accuracy.")
        return None

    @cached_property
    def _warned(self) -> set[str]:
        return set()

    def _schedule(self, name: str) -> Schedule:
        return getattr(self, "step_size" if name == "step" else name)


def takes_step(cls: ClassT) -> ClassT:
    """A class decorator that lets `step` be both an argument and the solver's method.

    The argument becomes `step_size`.
    """
    delattr(cls, "step")
    return cls


def _able_methods(problem: Problem) -> list[str]:
    from torchfp.solvers import papers

    public = (getattr(papers, name) for name in papers.__all__)
    able = [each.__name__ for each in public if issubclass(each, PaperMethod) and each.solves(problem)]
    return able if isinstance(problem, CommonSolution) else ["the default solver", *able]
