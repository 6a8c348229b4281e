"""`solve`: checking what was asked, and choosing the kind of run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfp.evidence.assumptions import is_replayed
from torchfp.evidence.split import Multipliers
from torchfp.evidence.stated import as_stated
from torchfp.inputs.tensors import Data, require_callable, require_count, require_number
from torchfp.inputs.variables import Variables
from torchfp.problems.base import Problem, from_start, pose
from torchfp.solvers.auto import Auto
from torchfp.solvers.base import Request, Solver, require_instance, require_problem
from torchfp.solvers.callbacks import Callback
from torchfp.solvers.checkpoints.checkpointer import DEFAULT_INTERVAL_SECONDS, Checkpointer, FilePath
from torchfp.solvers.ranks import RankRun, team_of
from torchfp.solvers.result import Result, Status
from torchfp.solvers.run import Run
from torchfp.trace import autodiff
from torchfp.trace.cache import cached
from torchfp.trace.reuse import reusing

_VERDICTS = (Status.SOLVED, Status.STALLED, Status.INFEASIBLE, Status.DIVERGED)


def solve(
    problem: Problem,
    x0: Data = None,
    *,
    solver: Solver | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    warm_start: Result | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL_SECONDS,
    resume: FilePath | bool = False,
) -> Result:
    """Solve a problem, and return a `Result` whose `status` tells how the run ended.

    Args:
        problem: A `Problem`, such as `Minimize(f, constraints)`.
        x0: The start: a tensor, or a dict of named ones. It may be left out where the problem knows the shape of x.
        solver: The method; by default `Auto()`, which chooses an engine.
        tol: The accuracy that `solved` stands for.
        max_iter: The most iterations; each solver has its own default.
        time_limit: Seconds after which no further iteration starts.
        callbacks: Functions of a `Progress`, called after each iteration. True or a text ends the run as `stopped`.
        warm_start: The result of a similar problem. Its x is the start unless x0 is given, and its multipliers,
            scalings and factorisations are used again where their data have not changed.
        checkpoint: A file to save the run in: at intervals, on SIGINT or SIGTERM, and at the end.
        checkpoint_every: Seconds between checkpoints; 0 saves after every iteration.
        resume: A checkpoint to go on from, or True to go on from `checkpoint` if that file exists.
    """
    began = time.perf_counter()
    solver = Auto() if solver is None else solver
    require_problem(problem)
    require_instance(solver, Solver, "solver", "such as MESCoM()")
    if warm_start is not None:
        require_instance(warm_start, Result, "warm_start", "from an earlier solve; a point goes in x0")
        if x0 is None:
            x0, warm_start = (warm_start.x, warm_start) if _fits(problem, warm_start.x) else (None, None)
    if time_limit is None or time_limit == math.inf:
        seconds = math.inf
    else:
        seconds = 0.0 if time_limit == 0 else require_number(time_limit, "time_limit")
    limit = None if max_iter is None else require_count(max_iter, "max_iter")
    request = Request(require_number(tol, "tol"), began + seconds, warm_start, max_iter=limit)
    listed = [callbacks] if callable(callbacks) else list(callbacks)
    watchers = [require_callable(callback, f"callbacks[{i}]") for i, callback in enumerate(listed)]
    checkpointer = partial(Checkpointer.of, checkpoint, checkpoint_every, resume)
    with reusing(warm_start) as store, _outside_transforms():
        result = from_start(lambda x: _solve(problem, x, solver, request, began, watchers, checkpointer), problem, x0)
        store.leave_with(result)
    return result


@contextmanager
def _outside_transforms() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not torch._C._are_functorch_transforms_active():
            raise
        raise RuntimeError(f"under vmap or torch.func, use torchfp.solution in place of solve: {error}") from error


def _fits(problem: Problem, x: Data) -> bool:
    """False if the problem is known to have another number of variables than the point."""
    is_plain = isinstance(x, Tensor) and not x.is_complex()
    return not is_plain or problem.shape is None or math.prod(problem.shape) == x.numel()


def _solve(
    stated: Problem,
    x0: Data,
    solver: Solver,
    request: Request,
    began: float,
    watchers: list[Callback],
    checkpointer: Callable[[], Checkpointer | None],
) -> Result:
    team, warm_start = team_of(stated), request.warm_start
    problem, x0 = pose(stated, x0) if team is None else team.jointly(lambda: pose(stated, x0))
    solver = solver.for_problem(problem)
    if warm_start is not None and (variables := Variables.for_point(warm_start.x, "warm_start.x")):
        request = replace(request, warm_start=replace(warm_start, x=variables.pack(warm_start.x, "warm_start.x")))
    with torch.no_grad(), autodiff.without_autocast():
        for is_tracing in (True, False):  # a function that differs from its replay at the answer is a black box
            with cached(is_tracing):
                given = problem, solver, request, began, checkpointer()
                result = (Run(*given) if team is None else RankRun(*given, team)).execute(x0, watchers)
                is_misread = result.status in _VERDICTS and not is_replayed(problem, result.x, result.objective)
                if not (is_misread if team is None else team.any(is_misread)[0]):
                    break
        return result if problem is stated else _as_stated(problem, result)


def _as_stated(problem: Problem, result: Result) -> Result:
    x = problem.variables.unpack(result.x) if problem.variables else result.x
    stated = as_stated(problem, result.multipliers, result.x)
    return replace(result, x=x, multipliers=Multipliers.with_proof_of(stated, result.multipliers))
