"""Polishing: ActiveCuts finishes a PDHG run that has slowed down, starting from the active set that it has found."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchfp.distributed.sharded import shards_of
from torchfp.evidence import Evidence
from torchfp.evidence.split import Split
from torchfp.inputs.tensors import flat_host
from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.active_cuts.constraints.memory import remember
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.base import Request, Verdict
from torchfp.solvers.primal_dual.face import face_of
from torchfp.solvers.primal_dual.matrix_game import MatrixGame
from torchfp.solvers.result import Result, Status
from torchfp.solvers.threads import single_threaded_blas
from torchfp.splitting.costs import Costs
from torchfp.structure.reading import Structure

_FEWEST_STEPS = 2000  # most runs that go well are over by then
_HEAD_START = 0.25  # of the cost of Newton's steps, which is spent on cheap ones first
_PATIENCE = 4  # times what the attempt should cost, or what the run has cost so far
_SPACING = 4  # times the steps, after an attempt has failed
_FACE_IS_FOUND, _NEARLY = 1e-2, 10  # a game's error, and a multiple of tol from which few steps are left
_LAST_RESORT = 30  # times what the run has cost: worth it where it would end unsolved


class PolishResult(NamedTuple):
    x: Tensor
    verdict: Verdict
    fields: dict[str, Any]


class Polishing:
    """Decides by estimated costs when polishing pays, and runs it."""

    def __init__(self, split: Split, request: Request, costs: Costs) -> None:
        self.problem, self.request, self.costs, self._next = split.given, request, costs, _FEWEST_STEPS
        self._is_lifted = split.reformulation is not None
        self._game, self._next_of_game = MatrixGame.of(split.composite) if split.like.is_cpu else None, 0

    def of_game(self, x: Tensor, y: Tensor, count: int, evidence: Evidence) -> tuple[Tensor, Tensor] | None:
        """A better point for the iteration to go on from, if the problem is a matrix game."""
        is_in_range = _NEARLY * evidence.tol < evidence.error < _FACE_IS_FOUND
        if self._game is None or count < self._next_of_game or not is_in_range:
            return None
        self._next_of_game = _SPACING * count
        with single_threaded_blas(), np.errstate(all="ignore"):
            return self._game.improved(x, y, self.request)

    def is_due(self, count: int, steps_left: float) -> bool:
        costs = self.costs
        if count < self._next or count * costs.step < _HEAD_START * costs.least_newton:
            return False
        return count * costs.step >= _HEAD_START * costs.newton and steps_left * costs.step > costs.newton

    def is_affordable(self, count: int) -> bool:
        return self.costs.newton <= _LAST_RESORT * max(count, _FEWEST_STEPS) * self.costs.step

    def attempt(self, x: Tensor, multipliers: list[Any], count: int, work: float | None) -> PolishResult | None:
        """Run ActiveCuts from x; None unless it ends with a verdict other than `stalled`.

        It may take `work` estimated seconds, or by default a few times what it should need.
        """
        self._next, problem, solver = _SPACING * count, self.problem, ActiveCuts()
        work = work or _PATIENCE * max(self.costs.newton, count * self.costs.step)
        try:
            memory = self._memory(x, multipliers)
            earlier = Result(x, Status.INTERRUPTED, "", 0, 0.0, None, math.nan, "", working_set=memory)
            request = replace(self.request, warm_start=earlier)
            state = solver.start(problem, x.clone(), request)
            for k in range(1, solver.default_max_iter + 1):
                if state.last.verdict or request.expired() or solver.work(state) > work:
                    break
                state = solver.step(problem, state, k)
        except FloatingPointError:
            return None
        if (verdict := state.last.verdict) is None or (verdict.status == Status.STALLED and not verdict.is_final):
            return None
        fields = solver.report(problem, state)
        fields.pop("working_set", None)
        return PolishResult(state.x, verdict, fields | {"method": f"PrimalDual, then {fields['method']}"})

    def _memory(self, x: Tensor, multipliers: list[Any]) -> Any:
        """A warm start for ActiveCuts, or None where it will use an interior method or a sparse factorisation."""
        if self.costs.has_sparse_factors or any(term.is_kinked for term in self.costs.composite.terms):
            return None
        if shards_of(self.problem.operator) or self._is_lifted:
            return None
        structure = Structure(self.problem, x)
        constraints = Constraints(structure, flat_host(x), self.request)
        return remember(constraints, *face_of(constraints, structure.space.flat(x), multipliers))
