"""Roads and the trips over them, with their travel times and shortest paths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra


@dataclass(frozen=True, kw_only=True, eq=False)
class RoadNetwork:
    """Links and trips. Nodes are counted from 0, and `nodes` has the numbers by which the user knows them."""

    nodes: np.ndarray
    is_centroid: np.ndarray  # for each node: trips may start and end there, but not pass through
    # For each link.
    tails: np.ndarray
    heads: np.ndarray
    capacity: np.ndarray
    free_flow_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    surcharge: np.ndarray  # what its toll and length add to its cost, in units of time
    # The nodes at which trips start, and the trips from each to every other node.
    origins: np.ndarray
    demand: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the flows: origins × links."""
        return len(self.origins), len(self.tails)

    def times(self, volumes: np.ndarray) -> np.ndarray:
        """Each link's time at these volumes: free_flow_time · (1 + b · (volume / capacity)^power)."""
        slope = self.free_flow_time * self.b
        load = np.divide(volumes, self.capacity, out=np.zeros(len(slope)), where=(slope > 0) & (self.capacity > 0))
        return self.free_flow_time + slope * load**self.power

    def least_costs(self, costs: np.ndarray) -> np.ndarray:
        """The cost of a shortest path from each origin to each node, at these `costs` of the links; or infinity."""
        count = len(self.nodes)
        # The links out of a centroid leave from a twin that no link enters, so only its own trips can take them.
        departures = np.arange(count) + count * self.is_centroid
        # SciPy would add up parallel links, so only the cheapest stays.
        order = np.argsort(costs)
        kept = order[np.unique((self.tails * count + self.heads)[order], return_index=True)[1]]
        ends = departures[self.tails[kept]].astype(np.int32), self.heads[kept].astype(np.int32)
        graph = sp.csr_array((costs[kept], ends), shape=(2 * count, 2 * count))
        return dijkstra(graph, indices=departures[self.origins])[:, :count]
