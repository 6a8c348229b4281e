"""Traffic assignment: the flows at which no driver has a cheaper route."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp.experiments.assignment import equilibrium_problem, link_volumes, travel_metrics
from torchfp.experiments.base import (
    Case,
    Experiment,
    NonNegative,
    Report,
    Setup,
    Study,
    Table,
    require,
    to_numpy,
)
from torchfp.experiments.city import CONGESTION, generate_network, require_city
from torchfp.experiments.plots import on_axes
from torchfp.experiments.reading import reading
from torchfp.io.roads.network import RoadNetwork
from torchfp.io.roads.tntp import Unreachable, read_tntp


@dataclass(frozen=True)
class Traffic(Experiment):
    """The first three keys shape a generated city. The others are for the TNTP files that `path` puts in its place."""

    origins: int = 20
    links: int = 300
    congestion: float = CONGESTION
    path: Path | None = None
    trips_path: Path | None = None
    toll_factor: NonNegative | None = None
    distance_factor: NonNegative | None = None
    unreachable: Unreachable = "error"
    encoding: str | None = None

    def __post_init__(self) -> None:
        require_city(self.origins, self.links, self.congestion)
        for name in ("trips_path", "toll_factor", "distance_factor") if self.path is None else ():
            value = getattr(self, name)
            require(value is None, name, "null unless problem.path names a file of links", str(value))

    def load(self, setup: Setup) -> Study:
        network, data = self._network(setup)

        case = Case(
            lambda: equilibrium_problem(network, setup.dtype, setup.device),
            report=lambda problem, result: _report(network, result.x),
            measure=lambda problem, x: travel_metrics(network, x),
        )
        (origins, links), trips = network.shape, float(network.demand.sum())
        return Study.single(case, **data, nodes=len(network.nodes), links=links, origins=origins, trips=trips)

    def _network(self, setup: Setup) -> tuple[RoadNetwork, dict[str, Any]]:
        if self.path is None:
            return generate_network(self.origins, self.links, self.congestion, setup.seed), {"source": "generated"}
        options = {name: getattr(self, name) for name in ("toll_factor", "distance_factor", "unreachable", "encoding")}
        with reading(self, "path", "trips_path") as data:
            return read_tntp(self.path, self.trips_path, **options), data


def _report(network: RoadNetwork, flows: Tensor) -> Report:
    times = network.times(volumes := link_volumes(flows))
    links = {"from": network.nodes[network.tails], "to": network.nodes[network.heads], "flow": volumes, "time": times}
    if network.surcharge.any():
        links["cost"] = times + network.surcharge
    links |= {"free_flow_time": network.free_flow_time, "capacity": network.capacity}
    origins = {"origin": network.nodes[network.origins], "trips": network.demand.sum(1)}
    tables = {"links": Table.of(links), "origins": Table.of(origins, is_shown=False)}
    drawing = on_axes(
        lambda axes: axes.plot(volumes, times - network.free_flow_time, "."), xlabel="flow", ylabel="delay"
    )
    return Report(to_numpy(flows), {}, tables, {"roads": drawing})
