"""A generated city: an uneven grid of streets and main roads, and trips between some of its crossings."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay

from torchfp.experiments.base import require
from torchfp.io.roads.network import RoadNetwork

CONGESTION = 0.5
ROADS_PER_NODE = 1.6  # as in Sioux Falls; a full grid has 2
FEWEST_LINKS = 6  # a triangle, the least that offers a choice of routes
JITTER = 0.2  # of a block of 1 km; with more, the triangulation would lack some streets
MAIN_ROAD_EVERY = 3  # blocks
STREET_MINUTES, MAIN_ROAD_MINUTES = 2.0, 1.0  # for a km
STREET_CAPACITY, MAIN_ROAD_CAPACITY, CAPACITY_SPREAD = 900.0, 2700.0, 0.2  # vehicles an hour; one lane and three
BPR_B, BPR_POWER = 0.15, 4.0  # the Bureau of Public Roads' own
ZONE_SPREAD = 0.5  # the deviation of the logarithm of a zone's homes, and of its jobs
LOADING_ROUNDS = 20  # enough to meet the congestion within about a tenth


def generate_network(origins: int, links: int, congestion: float = CONGESTION, seed: int = 0) -> RoadNetwork:
    """Generate a city, in minutes and vehicles an hour.

    Args:
        origins: The number of zones, between all of which there are trips.
        links: The number of one-way links. A road is two.
        congestion: The share that delays add, near equilibrium, to the time on empty roads. It sets the trips.
        seed: Decides the roads and the trips.
    """
    require_city(origins, links, congestion)
    random, roads = np.random.default_rng(seed), math.ceil(links / 2)
    # A triangulation of n points has at least 2n − 3 edges to choose from.
    nodes = max(origins, round(roads / ROADS_PER_NODE), math.ceil((roads + 3) / 2))
    grid = np.stack(np.divmod(np.arange(nodes), math.ceil(math.sqrt(nodes))), 1)
    positions = grid + random.uniform(-JITTER, JITTER, grid.shape)
    ends = _roads(grid, positions, roads, random)
    # With an odd number of links the last road, which the others can do without, is one-way.
    tails, heads = ends.ravel()[:links], ends[:, ::-1].ravel()[:links]
    is_main = _is_main(grid[tails], grid[heads])
    lengths = np.linalg.norm(positions[tails] - positions[heads], axis=1)
    widths = random.uniform(1 - CAPACITY_SPREAD, 1 + CAPACITY_SPREAD, roads).repeat(2)[:links]
    zones = np.sort(random.choice(nodes, origins, replace=False))
    network = RoadNetwork(
        nodes=np.arange(1, nodes + 1),
        is_centroid=np.zeros(nodes, bool),
        tails=tails,
        heads=heads,
        capacity=widths * np.where(is_main, MAIN_ROAD_CAPACITY, STREET_CAPACITY),
        free_flow_time=lengths * np.where(is_main, MAIN_ROAD_MINUTES, STREET_MINUTES),
        b=np.full(links, BPR_B),
        power=np.full(links, BPR_POWER),
        surcharge=np.zeros(links),
        origins=zones,
        demand=np.zeros((origins, nodes)),
    )
    network = replace(network, demand=_gravity(network, *random.lognormal(0, ZONE_SPREAD, (2, origins))))
    return replace(network, demand=network.demand * _demand_factor(network, congestion))


def require_city(origins: int, links: int, congestion: float) -> None:
    require(origins >= 2, "origins", "at least 2", origins)
    fewest = max(FEWEST_LINKS, 2 * (origins - 1))
    require(links >= fewest, "links", f"at least {fewest} to join {origins} origins", links)
    require(0 < congestion < math.inf, "congestion", "positive and finite", congestion)


def _is_main(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return ((starts == ends) & (starts % MAIN_ROAD_EVERY == 1)).any(1)


def _roads(grid: np.ndarray, positions: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """The ends of roads that do not cross: first a tree that joins all nodes, then the best others."""
    corners = Delaunay(positions).simplices
    ends = np.unique(np.sort(np.stack([corners, np.roll(corners, 1, 1)], 2).reshape(-1, 2)), axis=0)
    # Main roads are built first, then streets at random, and diagonals only if those run out.
    first, second = grid[ends.T]
    ranks = np.abs(first - second).sum(1) + ~_is_main(first, second) + random.random(len(ends))
    tree = minimum_spanning_tree(sp.csr_array((ranks, tuple(ends.T)), shape=(len(positions),) * 2))
    is_spare = (tree + tree.T)[ends[:, 0], ends[:, 1]] == 0
    return ends[np.lexsort((ranks, is_spare))[:count]].astype(np.int64)


def _gravity(network: RoadNetwork, homes: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    """Trips that grow with the homes of one zone and the jobs of the other, and fall with time."""
    minutes = network.least_costs(network.free_flow_time)[:, network.origins]
    demand = np.zeros_like(network.demand)
    demand[:, network.origins] = np.outer(homes, jobs) * np.exp(-minutes / minutes.mean()) * (minutes > 0)
    return demand


def _demand_factor(network: RoadNetwork, congestion: float) -> float:
    """The factor on all trips that gives this congestion, by the method of successive averages."""
    volumes, factor = np.zeros(len(network.tails)), 0.0
    for k in range(LOADING_ROUNDS):
        volumes += (_on_shortest_paths(network, network.times(factor * volumes)) - volumes) / (k + 1)
        free = volumes * network.free_flow_time
        delay = free @ (BPR_B * (volumes / network.capacity) ** BPR_POWER)
        factor = (congestion * free.sum() / delay) ** (1 / BPR_POWER)
    return factor


def _on_shortest_paths(network: RoadNetwork, times: np.ndarray) -> np.ndarray:
    """The links' volumes if all trips take them. A city has neither centroids nor parallel links."""
    ends, shape = (network.tails.astype(np.int32), network.heads.astype(np.int32)), (len(network.nodes),) * 2
    _, before = dijkstra(sp.csr_array((times, ends), shape=shape), indices=network.origins, return_predecessors=True)
    arriving, (origin, node) = np.zeros_like(network.demand), network.demand.nonzero()
    trips = network.demand[origin, node]
    while len(node):  # all trips walk home together
        np.add.at(arriving, (origin, node), trips)
        node = before[origin, node]
        is_away = node != network.origins[origin]
        origin, node, trips = origin[is_away], node[is_away], trips[is_away]
    return (arriving[:, network.heads] * (before[:, network.heads] == network.tails)).sum(0)
