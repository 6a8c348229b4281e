"""A road network from a pair of TNTP files, the format of github.com/bstabler/TransportationNetworks."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from torchfp.io import limits
from torchfp.io.errors import FilePath, naming, note
from torchfp.io.roads.network import RoadNetwork
from torchfp.io.roads.tntp_text import NEEDED, Text, parse_links, parse_trips
from torchfp.utils.quoting import listed

Unreachable = Literal["error", "drop"]

_LAST_NET = re.compile(r"(.*)(?<![a-z])net(?:work)?(?![a-z])", re.IGNORECASE)


def read_tntp(
    path: FilePath,
    trips_path: FilePath | None = None,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    unreachable: Unreachable = "error",
    encoding: str | None = None,
) -> RoadNetwork:
    """Read a road network and its trips.

    A link is `init_node term_node capacity length free_flow_time b power`, and then perhaps `speed toll`, with tabs or
    spaces between. A comment above the links that has these names gives another order. Trips are lines such as
    `2 : 1365.9; 3 : 407.4;` below `Origin 1`. `~` starts a comment; semicolons and metadata are optional.

    Nodes are any whole numbers. Trips may start and end at those below <FIRST THRU NODE>, but not pass through. Links
    may be parallel, the time, b and the power may be 0, and nothing may be negative. Trips within a zone are left out.
    With a warning, a link is closed if its time is infinite or depends on a capacity of 0, repeated trips add up, and
    <NUMBER OF LINKS> and <TOTAL OD FLOW> may be off. The factors of the Chicago network are only in its README.

    Args:
        path: The file of links, NAME_net.tntp.
        trips_path: The file of trips; by default NAME_trips.tntp beside it.
        toll_factor: The time that a unit of toll is worth. By default <TOLL FACTOR> of the trips, of the links, or 0.
        distance_factor: The same for a unit of length, and <DISTANCE FACTOR>.
        unreachable: Whether trips without a path are an "error", or to "drop" them with a warning.
        encoding: That of both files; by default it is found from each.
    """
    given = {"toll": toll_factor, "distance": distance_factor}
    for name, factor in given.items():
        if factor is not None and not 0 <= factor < math.inf:
            raise ValueError(f"{name}_factor must be finite and not negative, got {factor!r}")
    if unreachable not in ("error", "drop"):
        raise ValueError(f"unreachable must be 'error' or 'drop', got {unreachable!r}")
    with naming(path) as file:
        roads = Text(file, encoding)
        if roads.has_trips:
            raise ValueError(f"line {roads.lines[0][0]} starts a table of trips, but this should be the file of links")
        trips_path = _trips_beside(file) if trips_path is None else trips_path
    with naming(trips_path) as file:
        table = Text(file, encoding)
        given = {name: _factor(table, name, factor) for name, factor in given.items()}
    with naming(path):
        network = _roads(roads, *(_factor(roads, name, factor) or 0.0 for name, factor in given.items()))
    with naming(trips_path):
        return _with_trips(network, parse_trips(table), unreachable)


def _trips_beside(path: Path) -> Path:
    name, count = _LAST_NET.subn(r"\1trips", path.name, count=1)
    if not count:
        raise ValueError("its name is not like NAME_net.tntp, so pass the file of its trips as trips_path=")
    if not path.with_name(name).is_file():
        raise ValueError(f"there is no {name} beside it; pass the file of its trips as trips_path=")
    return path.with_name(name)


def _factor(text: Text, name: str, given: float | None) -> float | None:
    return text.number(f"{name.upper()} FACTOR") if given is None else given


def _roads(text: Text, toll_factor: float, distance_factor: float) -> RoadNetwork:
    # Files put other things in the later columns, so the toll is read only where it counts.
    links = parse_links(text, (*NEEDED, "toll") if toll_factor else NEEDED)
    nodes = np.union1d(links["init_node"], links["term_node"])  # files skip numbers, and Munich's reach two billion
    slows = (links["free_flow_time"] > 0) & (links["b"] > 0) & (links["power"] > 0)
    is_closed = np.isinf(links["free_flow_time"]) | (slows & (links["capacity"] == 0))
    if is_closed.all():
        raise ValueError("every link is closed, with an infinite time or a capacity of 0")
    if is_closed.any():
        where = listed("line", links["line"][is_closed].tolist())
        note(f"links with an infinite time or a capacity of 0 are closed, and were left out: {where}")
    links = {name: column[~is_closed] for name, column in links.items()}
    first_through = text.number("FIRST THRU NODE") or 1  # 1 means that there are no centroids, even with a node 0
    return RoadNetwork(
        nodes=nodes,
        is_centroid=(nodes < first_through) & (first_through > 1),
        tails=nodes.searchsorted(links["init_node"]),
        heads=nodes.searchsorted(links["term_node"]),
        **{name: links[name] for name in ("capacity", "free_flow_time", "b", "power")},
        surcharge=toll_factor * links.get("toll", 0.0) + distance_factor * links["length"],
        origins=np.zeros(0, int),
        demand=np.zeros((0, len(nodes))),
    )


def _with_trips(network: RoadNetwork, trips: np.ndarray, unreachable: Unreachable) -> RoadNetwork:
    if not len(trips):
        raise ValueError("there are no trips between different zones")
    starts, nodes = len(np.unique(trips["origin"])), len(network.nodes)
    held = len(NEEDED) * len(network.tails) + len(trips)
    limits.check_expansion(starts * nodes, held, f"the trips need a table of {starts:,} origins by {nodes:,} nodes")
    has_path = np.isin(trips["origin"], network.nodes) & np.isin(trips["destination"], network.nodes)
    origins, places = _places(network, trips[has_path])
    has_path[has_path] = np.isfinite(replace(network, origins=origins).least_costs(network.free_flow_time).flat[places])
    if len(lost := trips[~has_path]):
        first, total = _why_lost(network, *lost[0]), f"{lost['amount'].sum():.6g}"
        if not has_path.any():
            raise ValueError(f"{first}. No trip has a path, so these may be the trips of another network")
        if unreachable == "error":
            raise ValueError(f"{first}. unreachable='drop' leaves out all {total} trips without a path")
        note(f"{total} trips without a path were left out; the first are on {first}")
    origins, places = _places(network, trips := trips[has_path])
    if len(repeats := np.delete(trips["line"], np.unique(places, return_index=True)[1])):
        note(f"trips between the same two zones were added up: {listed('line', np.unique(repeats).tolist())}")
    demand = np.bincount(places, trips["amount"], len(origins) * nodes).reshape(-1, nodes)
    return replace(network, origins=origins, demand=demand)


def _places(network: RoadNetwork, trips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes at which trips start, and each trip's flat position in a table of those by all nodes."""
    origins, rows = np.unique(network.nodes.searchsorted(trips["origin"]), return_inverse=True)
    return origins, rows * len(network.nodes) + network.nodes.searchsorted(trips["destination"])


def _why_lost(network: RoadNetwork, origin: int, destination: int, amount: float, line: int) -> str:
    for node in origin, destination:
        if node not in network.nodes:
            return f"line {line}: no link starts or ends at node {node}"
    avoiding = " without passing a node below <FIRST THRU NODE>" if network.is_centroid.any() else ""
    return f"line {line}: no path leads from node {origin} to node {destination}{avoiding}"
