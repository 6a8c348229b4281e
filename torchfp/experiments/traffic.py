"""Traffic assignment: the flows at which no driver has a cheaper route."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import torchfp as fp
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
from torchfp.experiments.reading import reading
from torchfp.io.roads.network import RoadNetwork
from torchfp.io.roads.tntp import Unreachable, read_tntp

THINNEST_POINTS, WIDEST_POINTS = 0.4, 3.0  # an empty road, and the busiest
LANE_OFFSET = 0.06  # of a block, so that a road's two directions lie side by side
WORST_SLOWING = 3.0  # where the colours end, so that one jam does not wash out the rest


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

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            volumes = link_volumes(result.x)
            figures = {"roads": lambda figure: _draw(figure, network, volumes)}
            return Report(to_numpy(result.x), travel_metrics(network, result.x), _tables(network, volumes), figures)

        case = Case(
            lambda: equilibrium_problem(network, setup.dtype, setup.device),
            report=report,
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


def _tables(network: RoadNetwork, volumes: np.ndarray) -> dict[str, Table]:
    times = network.times(volumes)
    links = {"from": network.nodes[network.tails], "to": network.nodes[network.heads], "flow": volumes, "time": times}
    if network.surcharge.any():
        links["cost"] = times + network.surcharge
    links |= {"free_flow_time": network.free_flow_time, "capacity": network.capacity}
    origins = {"origin": network.nodes[network.origins], "trips": network.demand.sum(1)}
    return {"links": Table.of(links), "origins": Table.of(origins, is_shown=False)}


def _draw(figure: Any, network: RoadNetwork, volumes: np.ndarray) -> None:
    """A map, if the nodes have positions."""
    from matplotlib.collections import LineCollection

    free, axes, label = network.free_flow_time, figure.subplots(), "time over free-flow time"
    slowing = np.divide(network.times(volumes), free, out=np.ones(len(free)), where=free > 0)
    if network.positions is None:
        axes.plot(volumes, slowing, ".")
        axes.set(xlabel="flow", ylabel=label, title="Links")
        return
    ends = network.positions[np.stack([network.tails, network.heads], 1)]
    along = ends[:, 1] - ends[:, 0]
    rightward = along[:, ::-1] * [1, -1] / np.linalg.norm(along, axis=1, keepdims=True)
    widths = np.interp(volumes, [0, volumes.max() or 1], [THINNEST_POINTS, WIDEST_POINTS])
    roads = LineCollection(list(ends + LANE_OFFSET * rightward[:, None]), linewidths=widths, cmap="plasma")
    roads.set(array=slowing, clim=(1, WORST_SLOWING))
    axes.add_collection(roads)
    axes.plot(*network.positions[network.origins].T, "o", color="black", markerfacecolor="white")
    axes.set(aspect="equal", xticks=[], yticks=[], title="Flows between the zones")
    figure.colorbar(roads, label=label, extend="max")
