"""The order in which a method visits the constraints, and the base of the methods that take one."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from torchfp.inputs.tensors import norm, require_count
from torchfp.kernels.host import HostRows
from torchfp.operators.base import Extrapolation, Sweep
from torchfp.operators.compositions import average, convex_weights
from torchfp.operators.rows import RowBlock
from torchfp.problems.base import Problem
from torchfp.solvers.papers.base import Iterate, PaperMethod
from torchfp.solvers.papers.members import Members, Segment, sweep_segments

Order = Literal["cyclic", "shuffled", "simultaneous", "strings"]
Strings = int | Sequence[Sequence[int]]


@dataclass(frozen=True)
class SweepState(Iterate):
    direction: Any = None  # d, for the methods that keep one
    sigma: float | None = None
    _: KW_ONLY
    sweeper: Sweeper | None = field(default=None, repr=False, metadata={"checkpoint": False})

    def scalars(self) -> dict[str, float]:
        return {} if self.sigma is None else {"sigma": self.sigma}


@dataclass(frozen=True)
class CutterMethod(PaperMethod[SweepState]):
    """A method that reaches the constraints only through their operators. A subclass defines `update`.

    Args:
        order: "cyclic"; "shuffled", anew in each iteration; "simultaneous", the mean of all members' values;
            or "strings", the mean of several sweeps. A member is a row of a block, or any other operator.
        strings: How many strings to cut the members into (2 by default), lists of members, or a function of
            k that gives either.
        weights: Of the members or the strings in the mean, or a function of k that gives them. They are
            scaled to sum to 1. Only a function may give 0, or strings that leave members out.
        seed: Of the shuffled order.
    """

    _: KW_ONLY
    order: Order = "cyclic"
    strings: Strings | Callable[[int], Strings] | None = None
    weights: Sequence[float] | Callable[[int], Sequence[float]] | None = None
    seed: int = 0

    def __post_init__(self, *step: Any) -> None:
        super().__post_init__(*step)
        require_count(self.seed, "seed")
        if self.order not in get_args(Order):
            raise ValueError(f"order must be one of {', '.join(get_args(Order))}, but is {self.order!r}")
        if self.strings is not None and self.order != "strings":
            raise ValueError(f"strings needs order='strings', but the order is {self.order!r}")
        if self.weights is not None and self.order not in ("simultaneous", "strings"):
            raise ValueError(f"weights needs order='simultaneous' or 'strings', not {self.order!r}")

    def init(self, problem: Problem, x0: Tensor) -> SweepState:
        self.check(problem, x0)
        return SweepState(x0, x0, self.first_direction(problem, x0), sweeper=Sweeper(problem, self))

    def step(self, problem: Problem, state: SweepState, k: int) -> SweepState:
        sweeper = state.sweeper
        if sweeper is None or sweeper.operator is not problem.operator or sweeper.method is not self:
            sweeper = Sweeper(problem, self)
        return self.update(problem, state, k, sweeper)

    def first_direction(self, problem: Problem, x0: Tensor) -> Tensor | None:
        return None

    def update(self, problem: Problem, state: SweepState, k: int, T: Sweeper) -> SweepState:
        raise NotImplementedError


class Sweeper:
    """The papers' operator T, for one problem and one method's order. It depends on k and on nothing earlier."""

    def __init__(self, problem: Problem, method: CutterMethod) -> None:
        self.operator, self.method, self.members = problem.operator, method, Members(problem.operator)
        self.order = method.order if self.members.count else "cyclic"
        self._strings: list[list[Segment]] | None = None
        self._shuffle = (-1, np.empty(0))
        if self.order == "strings" and not callable(method.strings):
            self._strings = self._cut(2 if method.strings is None else method.strings, "strings", whole=True)
        self.last_point: tuple[Any, Any] = (None, None)  # a tensor, and the array that shares its memory
        self.host_rows: HostRows | None = None  # set where a sweep is one call of a CPU kernel
        if self.order == "cyclic" and len(self.members.groups) == 1:
            block, _, self._factor = self.members.groups[0]
            if isinstance(block, RowBlock) and self._factor <= 1 and isinstance(block.kernels, HostRows):
                self.host_rows = block.kernels
        count = self.members.count if self.order == "simultaneous" else len(self._strings or ())
        self._weights = convex_weights(method.weights, count) if count and not callable(method.weights) else None

    def sweep(self, x: Tensor, k: int, extrapolating: bool = False) -> Sweep:
        """Tx. For a method that goes on to extrapolate, each string is extrapolated too."""
        if self.order == "cyclic":
            return self.operator.sweep(x)
        if self.order == "shuffled":
            return sweep_segments(self.members.segments(self._shuffled(k)), x)
        if self.order == "simultaneous":
            return self.members.average(x, self._weights_at(k, self.members.count))
        choose: Any = self.method.strings
        strings = self._strings or self._cut(choose(k), f"strings({k})", whole=False)
        ends = [sweep_segments(string, x) for string in strings]
        if extrapolating:
            points = [end.extrapolated(x).point for end in ends]
            ends = [Sweep(point, norm(point - x) ** 2) for point in points]
        return average(x, ends, self._weights_at(k, len(ends)).tolist())

    def sweep_on_host(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        assert self.host_rows is not None
        end = x.copy()
        return end, self.host_rows.sweep_in_place(end, None, self._factor)

    def extrapolate(self, x: Tensor, k: int, relaxation: float) -> Extrapolation:
        """x + relaxation·σ(x)(Tx - x)."""
        if self.order == "cyclic":
            return self.operator.extrapolate(x, relaxation)
        return self.sweep(x, k, extrapolating=True).extrapolated(x, relaxation)

    def last(self, x: Tensor) -> Tensor:
        """Tₘx, for the last member in the order of the problem's constraints."""
        return self.members.apply(x, self.members.count - 1) if self.members.count else x

    def one(self, x: Tensor, k: int) -> Tensor:
        """The one member whose turn it is in iteration k. A mean counts as a single operator."""
        if self.order in ("simultaneous", "strings") or not self.members.count:
            return self.sweep(x, k).point
        cycle, turn = divmod(k, self.members.count)
        return self.members.apply(x, turn if self.order == "cyclic" else int(self._shuffled(cycle)[turn]))

    def _shuffled(self, k: int) -> np.ndarray:
        if self._shuffle[0] != k:
            self._shuffle = k, self.members.shuffled(np.random.default_rng([int(self.method.seed), k]))
        return self._shuffle[1]

    def _weights_at(self, k: int, count: int) -> Tensor:
        if self._weights is not None:
            return self._weights
        if callable(given := self.method.weights):
            return convex_weights(given(k), count, f"weights({k})", allow_zero=True)
        return convex_weights(given, count)

    def _cut(self, strings: Any, name: str, whole: bool) -> list[list[Segment]]:
        count = self.members.count
        if isinstance(strings, numbers.Real):
            pieces = min(require_count(strings, name, least=1), count)
            return [self.members.segments(string) for string in np.array_split(np.arange(count), pieces)]
        lists = [np.asarray(string) for string in strings]
        if not lists:
            raise ValueError(f"{name} must hold at least one string")
        for i, string in enumerate(lists):
            usable = string.ndim == 1 and string.size and string.dtype.kind in "iu"
            if not (usable and 0 <= string.min() <= string.max() < count):
                raise ValueError(f"{name}[{i}] must list members from 0 to {count - 1}, but is {string!s:.60}")
        if whole and len(missing := np.setdiff1d(np.arange(count), np.concatenate(lists))):
            raise ValueError(f"{name} must hold every member, but member {missing[0]} is in no string")
        return [self.members.segments(string.astype(np.int64)) for string in lists]
