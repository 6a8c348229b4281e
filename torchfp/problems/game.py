"""Nash equilibria, from each player's cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor

from torchfp.inputs.tensors import Data, require_callable
from torchfp.inputs.variables import Variables
from torchfp.operators.sets import Box
from torchfp.problems.base import Constraints, Shape
from torchfp.problems.deviations import JointCosts, NamedCosts
from torchfp.problems.functions import Equilibrium
from torchfp.trace import autodiff

Costs = Mapping[str, Callable[..., Any]] | Callable[..., Any]


class Game(Equilibrium):
    """Find a feasible x at which no player can lower their own cost by moving alone.

    The field is each cost's gradient in its player's own variable, and f(x, y) is the bifunction of Nikaido and Isoda
    (1955).

    Args:
        costs: A dict of functions of all the named variables, in which each player owns the variable of its name. Or
            one function that returns a cost for each x[i], which player i owns.
        constraints: An operator or a list of them. One on the variables of several players is shared, and has the same
            multiplier for all of them: the answer is the variational equilibrium.
        shape: The shape of x, or a dict of shapes for named variables. None leaves it to x0 or the constraints.
    """

    def __init__(self, costs: Costs, constraints: Constraints = None, shape: Shape = None) -> None:
        super().__init__(self._bifunction, constraints, shape=shape)
        self._players: NamedCosts | JointCosts | None = None
        if isinstance(costs, Mapping):
            if not costs:
                raise ValueError("costs has no players")
            self.costs: Costs = {name: require_callable(cost, f"costs[{name!r}]") for name, cost in costs.items()}
        elif callable(costs):
            self.costs, self._players = costs, JointCosts(costs, None)
        else:
            raise TypeError(f"costs must be a dict of functions or one function, but is of type {type(costs).__name__}")
        if self.variables:
            self._players_over(self.variables)

    def flatten_functions(self, variables: Variables) -> None:
        self._players, self.f = self._players_over(variables), self._bifunction

    @property
    def names(self) -> list[str] | None:
        return list(self.costs) if isinstance(self.costs, Mapping) else None

    @property
    def players(self) -> NamedCosts | JointCosts:
        """The players' costs as functions of one tensor."""
        if self._players is None:
            raise TypeError(f"x0 must be a dict with a start for each of the players {self.names}")
        return self._players

    def default_start(self) -> Tensor:
        if self.names and not (self.variables or self.is_posed):
            raise ValueError(f"x0 is needed: a dict with a start for each of the players {self.names}")
        return super().default_start()

    def start(self, x0: Data = None) -> Tensor:
        x, players = super().start(x0), self.players
        players.owners(tuple(x.shape))
        if isinstance(players, JointCosts):  # now, while no other reader of the function is watching
            inside = x
            for leaf in (each for each in self.constraints if type(each) is Box):
                inside = leaf(inside).to(x)
            with suppress(ArithmeticError, RuntimeError, ValueError):  # a real fault shows again in the first step
                players.plan(inside)
        return x

    def traced_field(self, x: Tensor) -> Tensor:
        own = x.clone()
        return self._differentiate(x, own if own.requires_grad else own.requires_grad_(), create_graph=True)

    def _differentiate(self, x: Tensor, y: Tensor, create_graph: bool) -> Tensor:
        name, remedy = "the costs in their players' own variables", "state a VariationalInequality"
        slopes = (autodiff.gradient(part.sum(), y, name, remedy, create_graph) for part in self.players.after(x, y))
        return sum(slopes, next(slopes))

    def _bifunction(self, x: Tensor, y: Tensor) -> Tensor:
        return self.players.changes(x, y).sum()

    def _players_over(self, variables: Variables) -> NamedCosts | JointCosts:
        costs = self.costs
        return NamedCosts(costs, variables) if isinstance(costs, Mapping) else JointCosts(costs, variables)
