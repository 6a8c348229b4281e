"""Nash equilibria with shared constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from pydantic import PositiveFloat
from torch import Tensor

import torchfp as fp
from torchfp.experiments.base import (
    Case,
    Experiment,
    Report,
    Setup,
    Study,
    Table,
    TwoOrMore,
    to_numpy,
)
from torchfp.experiments.plots import on_axes

DEMAND_ELASTICITY = 1.1
DEMAND_PER_FIRM = 1000


@dataclass(frozen=True)
class Cournot(Experiment):
    """Firm i has the marginal cost cᵢ + (qᵢ/5)^(1/βᵢ); the price is (1000 · firms / Σq)^(1/1.1)."""

    firms: TwoOrMore = 5
    capacity: PositiveFloat | None = None

    def load(self, setup: Setup) -> Study:
        classic, random = self.firms == 5, setup.random()
        cost = setup.tensor([10, 8, 6, 4, 2] if classic else random.uniform(2, 10, self.firms))
        beta = setup.tensor([1.2, 1.1, 1, 0.9, 0.8] if classic else random.uniform(0.8, 1.2, self.firms))

        def price(q: Tensor) -> Tensor:
            return (DEMAND_PER_FIRM * self.firms / q.sum()) ** (1 / DEMAND_ELASTICITY)

        def losses(q: Tensor) -> Tensor:
            return cost * q + 5 * beta / (1 + beta) * (q / 5) ** (1 + 1 / beta) - price(q) * q

        def extended(q: Tensor) -> Tensor:
            # The cutter methods step outside q >= 0, where the power has no value. There they get the slopes at 0.
            return losses(q - q.detach().clamp_max(0))

        stays_inside = bool(setup.solvers) and all(solver.certifies for solver in setup.solvers)

        def build() -> fp.Problem:
            constraints: list[fp.Operator] = [fp.Box(0.0, math.inf)]
            if self.capacity is not None:
                constraints.append(fp.HalfSpaces(cost.new_ones(1, self.firms), setup.tensor([self.capacity])))
            return fp.Game(losses if stays_inside else extended, constraints, shape=(self.firms,))

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            q = result.x.clamp_min(0)
            metrics = {"price": float(price(q)), "total_output": float(q.sum())}
            if self.capacity is not None and result.multipliers is not None:
                metrics["capacity_price"] = float(result.multipliers[1][0])
            costs, outputs, betas, profits = map(to_numpy, (cost, result.x, beta, -losses(q)))
            firms = {"firm": range(1, self.firms + 1), "cost": costs, "beta": betas, "output": outputs}
            drawing = on_axes(lambda axes: axes.scatter(costs, outputs), xlabel="unit cost", ylabel="output")
            return Report(outputs, metrics, {"firms": Table.of(firms | {"profit": profits})}, {"firms": drawing})

        case = Case(build, cost.new_full((self.firms,), 10), report)
        return Study.single(case, source="built in" if classic else "generated", firms=self.firms)


@dataclass(frozen=True)
class RiverBasin(Experiment):
    """Three players choose outputs whose pollution two stations limit. The multipliers are the taxes."""

    limits: tuple[float, float] = (100.0, 100.0)

    def load(self, setup: Setup) -> Study:
        unit_cost, rising_cost = setup.tensor([0.1, 0.12, 0.15]), setup.tensor([0.01, 0.05, 0.01])
        emissions = setup.tensor([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

        def build() -> fp.Problem:
            constraints = [fp.Box(0.0, math.inf), fp.HalfSpaces(emissions, setup.tensor(self.limits))]
            return fp.Game(lambda x: x * (unit_cost + rising_cost * x - (3 - 0.01 * x.sum())), constraints, shape=(3,))

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            x = to_numpy(result.x)
            metrics = {"total_output": float(x.sum())}
            stations: dict[str, Any] = {"station": (1, 2), "pollution": to_numpy(emissions) @ x, "limit": self.limits}
            if result.multipliers is not None:
                stations["tax"] = result.multipliers[1].tolist()
                metrics |= dict(zip(("tax_1", "tax_2"), stations["tax"], strict=True))
            tables = {
                "players": Table(("player", "output"), list(enumerate(x.tolist(), 1))),
                "stations": Table.of(stations),
            }

            def plot(axes: Any) -> None:
                axes.bar(["station 1", "station 2"], stations["pollution"], 0.5, label="pollution")
                axes.bar(["station 1", "station 2"], self.limits, fill=False, label="limit")
                axes.figure.legend(loc="outside right upper")

            return Report(x, metrics, tables, {"pollution": on_axes(plot)})

        return Study.single(Case(build, unit_cost.new_zeros(3), report), source="built in", players=3)
