"""PrimalDual's multipliers as a working set of ActiveCuts, for polishing and for certificates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchfp.distributed.sharded import Sharded
from torchfp.evidence.active import DualEstimate, sum_row
from torchfp.evidence.multipliers import read_dual_estimates
from torchfp.evidence.stated import as_stated, by_leaf
from torchfp.inputs.tensors import flat_host
from torchfp.operators import Box, Cuts
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import Solution


def face_of(
    constraints: Constraints, x: Tensor, multipliers: list[Any], of_shards: Sequence[DualEstimate] = ()
) -> tuple[WorkingSet, Solution]:
    """The rows that have a multiplier, and x with the multipliers of those rows, the bounds and the sets."""
    structure, size = constraints.structure, constraints.size
    problem, point = structure.problem, structure.space.shaped(x)
    stated = as_stated(problem, multipliers, point)
    dual_estimates = read_dual_estimates(structure, by_leaf(problem, stated, point) or [], x)
    sharded = (source for source, leaf in enumerate(structure.leaves) if isinstance(leaf, Sharded))
    parts, bound_y, normals = [], np.zeros(size), dict.fromkeys(structure.sets, np.zeros(size))
    for source, dual_estimate in {**dual_estimates, **dict(zip(sharded, of_shards, strict=True))}.items():
        leaf = structure.leaves[source]
        if isinstance(dual_estimate, DualEstimate):
            if (members := leaf.members(dual_estimate.keys)) is not None:
                parts.append(WorkingSet.of(members, source, y=dual_estimate.y))
            continue
        normal = flat_host(dual_estimate)
        if type(leaf) is Box:
            bound_y += normal
        elif source in structure.bounds.totals:
            level = normal.max(keepdims=True)
            parts.append(WorkingSet.of(sum_row(structure, source), source, y=level))
            bound_y += normal - level
        elif source in normals:
            normals[source] = normal
        elif source in structure.balls and normal.any():
            center, radius = structure.balls[source]
            top = np.array([normal @ flat_host(center) + radius * np.linalg.norm(normal)])
            parts.append(WorkingSet.of(Cuts(normal[None], top - np.inf, top), source, y=np.ones(1)))
    rows = WorkingSet.joined(size, parts)
    return rows, Solution(flat_host(x), rows.y, bound_y, tuple(normals.values()))
