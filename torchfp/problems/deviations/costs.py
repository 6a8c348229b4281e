"""The two ways to state a game's costs. Each gives what every player pays at x, and after moving alone to y."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.inputs.tensors import as_tensor
from torchfp.inputs.variables import Variables
from torchfp.problems.deviations.plan import NotSeparable, Plan
from torchfp.trace import autodiff
from torchfp.trace.cache import is_tracing, once
from torchfp.trace.tape import is_same_at, record

Moves = Callable[[Tensor], Iterator[Tensor]]  # from y to the costs after each player's move to it, in pieces

_CHECKED_PLAYERS = 5  # whose slopes a new plan must give as autograd does
_AGREEMENT = 0.5  # the power of eps to which it must, since a sum over many players is rounded
_BATCH_ENTRIES = 2**20  # of the points at which the function is called at once
_MANY_PLAYERS = 1000  # beyond these a call for each is slow enough to say so


class NamedCosts:
    """A function for each player, who owns the variable of the same name."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]], variables: Variables) -> None:
        if functions.keys() != variables.shapes.keys():
            raise ValueError(
                f"each player owns the variable of its name, but the costs are for {list(functions)} "
                f"and the variables are {list(variables.shapes)}"
            )
        self.functions, self.variables = functions, variables

    def owners(self, shape: tuple[int, ...]) -> ndarray:
        """The player of each entry of the flat x."""
        shapes = self.variables.shapes
        numbers = {name: number for number, name in enumerate(self.functions)}
        return np.repeat([numbers[name] for name in shapes], list(map(math.prod, shapes.values())))

    def at(self, x: Tensor) -> Tensor:
        return torch.stack([self._cost(name, self.variables.unpack(x.clone())) for name in self.functions])

    def after(self, x: Tensor, y: Tensor) -> Iterator[Tensor]:
        """Each player's cost after moving alone from x to y, in pieces, in the order of the players."""
        moved, costs = self.variables.unpack(y.clone()), []
        stayed = self.variables.unpack(copy := x.clone())
        for name in self.functions:
            costs.append(self._cost(name, stayed | {name: moved[name]}))
            if moved[name].requires_grad:
                autodiff.require_graph(costs[-1], f"costs[{name!r}]", "state its gradient in a VariationalInequality")
            if not copy.is_inference() and (copy._version or moved[name]._version):  # the function has changed them
                stayed = self.variables.unpack(copy := x.clone())
                moved = self.variables.unpack(y.clone())
        yield torch.stack(costs)

    def is_short(self, size: int) -> bool:
        return True

    def is_replayed_at(self, x: Tensor) -> bool:
        return True

    def starting_from(self, x: Tensor) -> Moves:
        return partial(self.after, x)

    def changes(self, x: Tensor, y: Tensor) -> Tensor:
        return next(self.after(x, y)) - self.at(x)

    def _cost(self, name: str, named: dict[str, Tensor]) -> Tensor:
        value = autodiff.call(lambda _: self.functions[name](named), named[name])
        title = f"costs[{name!r}]"
        return autodiff.require_scalar(as_tensor(value, f"the value of {title}"), title).reshape(()).to(named[name])


class JointCosts:
    """One function with a cost for each x[i], or for the i-th row of every named variable.

    Its graph is followed by a `Plan`. Where that fails, it is called once for each player.
    """

    def __init__(self, function: Callable[..., Any], variables: Variables | None) -> None:
        self.function = variables.taking(function) if variables else function
        self.variables = variables
        self._is_followed, self._takes_batches = True, True

    def owners(self, shape: tuple[int, ...]) -> ndarray:
        players = np.arange(self._count(shape))
        return np.concatenate([np.repeat(players, math.prod(own[1:])) for own in self._shapes(shape)])

    def at(self, x: Tensor) -> Tensor:
        return self._checked(autodiff.call(self.function, x.clone()), x)

    def after(self, x: Tensor, y: Tensor) -> Iterator[Tensor]:
        return self.starting_from(x)(y)

    def starting_from(self, x: Tensor) -> Moves:
        """`after` as a function of y, which shares the work at x between calls."""
        followed = self._followed(x)
        return partial(self._one_by_one, x) if followed is None else followed[0]

    def changes(self, x: Tensor, y: Tensor) -> Tensor:
        moves, stayed = self._followed(x) or (partial(self._one_by_one, x), self.at(x))
        return torch.cat(list(moves(y))) - stayed

    def is_short(self, size: int) -> bool:
        """Whether the costs after all players' moves take about one call of the function."""
        return self._is_followed or size**2 <= _BATCH_ENTRIES

    def is_replayed_at(self, x: Tensor) -> bool:
        plan = self.plan(x)
        return plan is None or is_same_at(self.function, plan.recorded, x)

    def plan(self, x: Tensor) -> Plan | None:
        """The `Plan`, which a solve makes only once. None if the function needs a call for each player."""
        return once(self, (x.shape, x.dtype, x.device), partial(self._planned, x.detach()))

    def _planned(self, x: Tensor) -> Plan | None:
        """A new `Plan`, or None if it cannot be made or its gradients differ from autograd's for a few players."""
        with autodiff.recording(x) as leaf:
            costs = autodiff.require_graph(self.at(leaf), "costs", "state a VariationalInequality")
            owners = self.owners(tuple(x.shape))
            players = np.linspace(0, len(costs) - 1, _CHECKED_PLAYERS).astype(int)
            try:
                if (graph := record(self.function, x)).escapes or not is_tracing():
                    raise NotSeparable(", ".join(graph.escapes) or "a value that differs from its replay")
                plan, y = Plan(graph, owners), leaf.detach().clone().requires_grad_()
                found = _slopes(plan(plan.graph.values(leaf.detach()), y).sum(), y)
                for player in np.unique(players):
                    own = torch.from_numpy(owners == player).to(x.device)
                    if not _agree(found[own], _slopes(costs[int(player)], leaf)[own], found):
                        raise NotSeparable("a call that is not what its name says")
            except Exception as error:  # whatever a plan trips on, a call for each player is right
                if len(costs) > _MANY_PLAYERS:
                    message = f"costs is called once for each of {len(costs)} players, since it cannot be followed at"
                    warnings.warn(f"{message}: {error}", RuntimeWarning, stacklevel=2)
                self._is_followed = False
                return None
        self._is_followed = True
        return plan

    def _followed(self, x: Tensor) -> tuple[Moves, Tensor] | None:
        """By the plan: the costs after each player's move, as a function of y, and the costs at x. None
        without a plan.
        """
        if (plan := self.plan(x)) is None:
            return None
        stayed = plan.graph.values(x)
        return lambda y: iter([plan(stayed, y)]), stayed[plan.graph.outputs[-1]].flatten()

    def _one_by_one(self, x: Tensor, y: Tensor) -> Iterator[Tensor]:
        owners = torch.from_numpy(self.owners(tuple(x.shape))).to(x.device).reshape(x.shape)
        everyone = torch.arange(self._count(tuple(x.shape)), device=x.device)
        for players in everyone.split(max(1, _BATCH_ENTRIES // x.numel())):
            points = torch.where(owners == players.reshape(-1, *[1] * x.ndim), y, x)
            yield self._at_each(points).gather(1, players[:, None])[:, 0]

    def _at_each(self, points: Tensor) -> Tensor:
        if self._takes_batches:
            with suppress(RuntimeError, ValueError), warnings.catch_warnings(action="ignore"):
                return torch.vmap(self.at)(points)
            self._takes_batches = False  # not every function can be batched
        return torch.stack([self.at(point) for point in points])

    def _shapes(self, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
        return list(self.variables.shapes.values()) if self.variables else [shape]

    def _count(self, shape: tuple[int, ...]) -> int:
        shapes = self._shapes(shape)
        if not all(shapes) or len({own[0] for own in shapes}) > 1:
            given = f"the variables have the shapes {self.variables.shapes}" if self.variables else "x is one number"
            raise ValueError(f"with one function for all costs, player i owns x[i], but {given}")
        return shapes[0][0]

    def _checked(self, value: Any, x: Tensor) -> Tensor:
        costs, count = as_tensor(value, "the value of costs"), self._count(tuple(x.shape))
        if costs.numel() != count:
            raise ValueError(
                f"costs must return a cost for each of the {count} players, but returned shape {tuple(costs.shape)}"
            )
        return costs.reshape(count).to(x)


def _slopes(value: Tensor, leaf: Tensor) -> Tensor:
    if not value.requires_grad:
        return leaf.new_zeros(leaf.numel())
    return torch.autograd.grad(value, leaf, retain_graph=True, materialize_grads=True)[0].flatten()


def _agree(found: Tensor, true: Tensor, everyones: Tensor) -> bool:
    """Whether two gradients agree up to rounding, relative to `everyones`. NaN, as outside the domain, agrees."""
    allowed = torch.finfo(found.dtype).eps ** _AGREEMENT * everyones.nan_to_num(0, 0, 0).abs().max()
    return not ((found - true).abs() > allowed).any()
