"""A run over several ranks, which agree on every iterate, on the stop and on the result."""

from __future__ import annotations

import contextlib
import re
import signal
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchfp.distributed.launch import calm_gloo
from torchfp.distributed.leading import is_leading, lead
from torchfp.distributed.sharded import Sharded, shards_of
from torchfp.distributed.split import plain, split_of
from torchfp.distributed.team import Alone, RankError, Team, attempt
from torchfp.evidence.multipliers import MemberMultipliers
from torchfp.inputs.tensors import Data
from torchfp.operators.compositions import Composition
from torchfp.operators.margins import Margins
from torchfp.operators.rows import RowBlock
from torchfp.problems.base import Problem
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.callbacks import Callback, Progress
from torchfp.solvers.checkpoints.checkpointer import Checkpointer
from torchfp.solvers.checkpoints.file import map_tensors
from torchfp.solvers.checkpoints.identity import common_identity, first_difference
from torchfp.solvers.run import Move, Run
from torchfp.solvers.signals import Signals

T = TypeVar("T")
_MEASURES = ("violation", "objective")


def team_of(problem: Problem) -> Team | None:
    """The ranks that solve this problem together. None for one process, as inside a step that rank 0 leads."""
    teams = {shard.team for shard in shards_of(problem.operator)}
    if len(teams) > 1:
        raise ValueError("every Sharded of a problem must have the same group")
    if is_leading():
        return None
    return teams.pop() if teams else getattr(problem, "team", None)


@dataclass
class _RankProgress(Progress):
    """A `Progress` on which any one rank may read a measure that takes all ranks to compute."""

    measure: Callable[[str], Any]

    @cached_property
    def objective(self) -> float | None:
        return self.measure("objective")

    @cached_property
    def violation(self) -> float:
        return self.scalars["violation"] if "violation" in self.scalars else self.measure("violation")


class RankRun(Run):
    """A run on several ranks. Rank 0 holds the solver's state and the others only x, unless `all_step`."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        request: Request,
        began: float,
        checkpointer: Checkpointer | None,
        team: Team,
    ) -> None:
        super().__init__(problem, solver, request, began, checkpointer)
        self.team, self.shards, self.split = team, shards_of(problem.operator), split_of(problem.operator)
        # An exception in the middle of a collective would leave the others waiting.
        self.signals = Signals(terminate=bool(checkpointer and checkpointer.path), impatient=signal.SIG_DFL)
        self._flags: dict[str, bool] = {}
        self._measured: dict[str, Any] = {}
        self._verdict: Verdict | None = None

    @property
    def all_step(self) -> bool:
        return self.split is not None or self.solver.runs_on_all_ranks

    def starting_point(self, x0: Data) -> Tensor:
        x = self.team.jointly(lambda: self.problem.start(x0))
        calm_gloo()
        own = self.team.jointly(lambda: common_identity(self.problem, self.solver, x))
        own["the number of Sharded constraints"] = len(self.shards)
        own |= {"tol": self.request.tol, "the use of checkpoints": self.checkpointer and bool(self.checkpointer.path)}
        if self.split:  # there every rank takes the steps, so all must take the same kind
            margins = cast(Margins, self.split.local)
            own["the form of the features"] = "sparse" if margins.is_sparse else "dense"
            own |= {"the device": x.device.type, "the scaling of the intercept": margins.bias}
            own["the setting of the solver"] = re.sub(r" at 0x\w+|, device='[^']*'", "", repr(self.solver))
        first = self.team.broadcast(own)

        def compare() -> None:
            if difference := first_difference(first, own, ("on rank 0", "here")):
                raise ValueError(
                    f"the ranks were given different problems: {difference}. "
                    "Only what is inside Sharded may differ between ranks"
                )

        self.team.jointly(compare)
        shares_device = len(set(self.team.everyone(x.device.type))) == 1
        for shard in self.shards:
            shard.begin(x.dtype, shares_device)
        self.device, shared = x.device, slice(self.split.shared) if self.split else ...
        x[shared] = self.team.broadcast(x[shared]).to(x.device)
        return self.split.split(x) if self.split else x

    def iterate(self, limit: int, callbacks: list[Callback]) -> Verdict:
        try:
            self._meet()
            return super().iterate(self.team.broadcast(limit), callbacks)
        except RankError:
            if self.checkpointer and self.checkpointer.path and self.team.rank == 0 and not self.all_step:
                self.team = Alone()  # rank 0 has the whole state, so no iteration need be lost
                with contextlib.suppress(RankError):
                    self.save(self.checkpointer)
            raise

    def central(self, work: Callable[[], T]) -> T:
        return work() if self.all_step else lead(self.team, self.shards, self.device, work)

    def adopt(self, first_state: Callable[[], State]) -> None:
        self._evolve(lambda: Run.adopt(self, first_state))

    def advance(self, k: int) -> Move:
        def step_and_judge() -> tuple[Move, Verdict | None]:
            step, scalars = Run.advance(self, k)
            return (step, scalars), Run.judge(self, step)

        move, self._verdict = self._evolve(step_and_judge)
        self.iterations, self._measured = k, {}
        return move

    def step_length(self, state: State) -> float:
        if self.split is None:
            return super().step_length(state)
        return torch.dist(self.split.split(state.x), self.state.x).item()

    def judge(self, step: float) -> Verdict | None:
        return self._verdict

    def watch(
        self, callbacks: list[Callback], seconds: float, step: float, scalars: dict[str, float]
    ) -> bool | str | None:
        stop, error = attempt(lambda: Run.watch(self, callbacks, seconds, step, scalars))
        while self._meet(stop=bool(stop), error=error is not None):
            pass
        if self._flags["error"]:
            self.team.fail(error)
        return next(filter(None, self.team.everyone(stop))) if self._flags["stop"] else None

    def progress(self, *fields: Any) -> Progress:
        return _RankProgress(*fields, self._measure)  # type: ignore[call-arg]

    def is_over(self) -> bool:
        return self._flags["over"]

    def is_signalled(self) -> bool:
        return self._flags["signalled"]

    def is_saving_due(self, checkpointer: Checkpointer) -> bool:
        return self._flags["saving"]

    def findings(self) -> dict[str, Any]:
        fields = self.central(super().findings)
        if self.split:
            agreed = self.team.broadcast({name: fields.get(name) for name in ("objective", "optimality", "bound")})
            return map_tensors(fields, plain) | agreed | {"violation": self.team.largest(fields["violation"])}
        fields["x"] = self.state.x
        if self.all_step:
            fields |= self.team.broadcast({name: fields[name] for name in ("x", "objective")})
            fields["x"] = fields["x"].to(self.device)
        elif fields.get("multipliers") is not None:
            pairs = zip(self.problem.constraints, fields["multipliers"], strict=True)
            own = [_own_multipliers(constraint, values) for constraint, values in pairs]
            fields["multipliers"] = map_tensors(own, lambda tensor: tensor.to(self.device))
        return fields

    def _evolve(self, change: Callable[[], T]) -> T:
        """Change the state where it is held, and tell every rank the new x."""
        if self.split:
            value = change()
            # Ranks on different CPUs round differently, and their copies of w must not drift apart.
            weights = plain(self.state.x)[: self.split.shared]
            value, agreed = self.team.broadcast((value, weights))
            if self.team.rank:
                weights.copy_(agreed)
            return value
        value, x = self.central(lambda: (change(), self.state.x))
        if self.team.rank and not self.all_step:
            self.state = State(x.to(self.device))
        return value

    def _measure(self, name: str) -> Any:
        if name not in self._measured:
            self._meet(name)
        value, error = self._measured[name]
        if error is not None:
            raise error
        return value

    def _meet(self, wanted: str | None = None, stop: bool = False, error: bool = False) -> bool:
        """Pool what each rank has seen, and take the measures that any wants. False once none wants one."""
        own = {name: name == wanted for name in _MEASURES} | {
            "stop": stop,
            "error": error,
            "over": self.request.expired(),
            "signalled": super().is_signalled(),
            "saving": self.checkpointer is not None and self.team.rank == 0 and self.checkpointer.is_due(),
        }
        self._flags = dict(zip(own, self.team.any(*own.values()), strict=True))
        self._flags["over"] |= self._flags["signalled"]
        names = [name for name in _MEASURES if self._flags[name]]
        for name in names:
            measure = partial(getattr(self.problem, name), self.state.x)
            self._measured[name] = attempt(partial(self.central, measure))  # only who asked gets the error
        return bool(names)


def _own_multipliers(constraint: Any, values: Any) -> Any:
    """This rank's own part of a constraint's multipliers, which the solver knows by their global keys."""
    if isinstance(constraint, Composition):
        pairs = zip(constraint.leaves(), values, strict=True)
        return [_own_multipliers(leaf, own) for leaf, own in pairs]
    if not (isinstance(constraint, Sharded) and isinstance(values, MemberMultipliers)):
        return values
    by_leaf = [
        own.new_zeros(leaf.count).index_add(0, keys.to(own.device), own)
        if isinstance(leaf, RowBlock)
        else MemberMultipliers(keys, own)
        for leaf, keys, own in constraint.own_multipliers(values.keys.cpu(), values.values)
    ]
    return by_leaf if isinstance(constraint.local, Composition) else by_leaf[0]
