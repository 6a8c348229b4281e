"""The user equilibrium of a road network as plain functions: the problem, and how far flows are from solving it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share
from torchfp.experiments.base import Metrics, Setup, to_numpy
from torchfp.experiments.shards import spread
from torchfp.io.roads.network import RoadNetwork


def conservation(network: RoadNetwork, part: slice = slice(None)) -> tuple[sp.csr_array, np.ndarray]:
    """A and b of `A @ flows.flatten() == b`: for each origin, or that `part` of them, what stays at each node."""
    (origins, links), nodes = network.shape, len(network.nodes)
    ends = np.r_[network.heads, network.tails].astype(np.int32), np.tile(np.arange(links, dtype=np.int32), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], links), ends), shape=(nodes, links))
    staying = network.demand.copy()
    staying[np.arange(origins), network.origins] -= network.demand.sum(1)
    return sp.kron(sp.eye_array(origins, format="csr")[part], incidence, format="csr"), staying[part].ravel()


def beckmann(
    network: RoadNetwork, dtype: torch.dtype = torch.float64, device: str = "cpu"
) -> Callable[[Tensor], Tensor]:
    """Beckmann's objective for the `network`, as a function of flows of this `dtype` on this `device`.

    It sums each link's cost, integrated from 0 to its volume.
    """
    slope = network.free_flow_time * network.b
    slows = (slope > 0) & (network.power > 0) & np.isfinite(network.capacity)
    # The other links have no delay. They get an exponent that is smooth at 0 and, if possible, that of the rest.
    exponents = 1 + np.where(slows, network.power, network.power[slows].max(initial=1))
    capacity = np.where(slows, network.capacity, 1)
    # The factor goes inside the power, as files pair a b of 1e-70 with a power of 17, which float32 cannot hold.
    scales = (slows * slope * capacity / exponents) ** (1 / exponents) / capacity
    tensor = Setup(dtype=dtype, device=device).tensor
    empty_cost, scale = tensor(network.times(np.zeros(len(slope))) + network.surcharge), tensor(scales)
    exponent = float(exponents[0]) if np.ptp(exponents) == 0 else tensor(exponents)

    def objective(flows: Tensor) -> Tensor:
        volumes = flows.sum(0)
        return (empty_cost * volumes + (scale * volumes) ** exponent).sum()

    return objective


def equilibrium_problem(network: RoadNetwork, dtype: torch.dtype = torch.float64, device: str = "cpu") -> fp.Minimize:
    """Minimise `beckmann` over the flows (origins × links) that carry the `network`'s trips.

    The data are in this `dtype` on this `device`. Under torchrun, each rank has the rows of some origins.
    """
    tensor = Setup(dtype=dtype, device=device).tensor
    A, b = conservation(network, share(len(network.origins)))
    b = to_numpy(torch.as_tensor(b, dtype=dtype, device="cpu"))
    conserved = spread(fp.Hyperplanes(A.astype(b.dtype), b).to(device))
    is_closed = network.is_centroid[network.tails] & (network.tails != network.origins[:, None])
    upper = np.where(is_closed, 0, math.inf) if is_closed.any() else math.inf
    # The bounds come last, so that a sweep ends where the powers have values.
    constraints = [conserved, fp.Box(tensor(0.0), tensor(upper))]
    return fp.Minimize(beckmann(network, dtype, device), constraints, shape=network.shape)


def link_volumes(flows: Tensor) -> np.ndarray:
    """Each link's flow, from `flows` by origin. An iterate's negative flows count as 0, where times are defined."""
    return to_numpy(flows).sum(0, dtype=np.float64).clip(0)


def travel_metrics(network: RoadNetwork, flows: Tensor) -> Metrics:
    """The total travel time of these `flows` (origins × links) over the `network`, and their relative gap.

    The gap is the cost of all trips over that on their shortest paths, less 1. It is 0 at an equilibrium, and
    negative only if the flows leave out trips.
    """
    volumes = link_volumes(flows)
    with np.errstate(over="ignore", invalid="ignore"):  # a method may diverge
        times = network.times(volumes)
        costs, is_wanted = times + network.surcharge, network.demand > 0
        paid, least = volumes @ costs, network.least_costs(costs)[is_wanted] @ network.demand[is_wanted]
        gap = paid / least - 1 if least else math.inf if paid else 0.0
        return {"total_travel_time": float(volumes @ times), "relative_gap": float(gap)}
