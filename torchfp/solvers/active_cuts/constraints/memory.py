"""The working set of one run as the warm start of another. It keeps keys and not rows, since the data may change."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchfp.linalg.arrays import admissible, sums_by_key
from torchfp.solvers.active_cuts.constraints.scanning import Scanner
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import Solution

_VERSION = 1


def remember(constraints: Constraints, rows: WorkingSet, solution: Solution) -> dict[str, Any]:
    """The keys and multipliers of the working set, as plain values and tensors that a checkpoint can hold."""
    arrays = {
        "sources": rows.sources,
        "keys": rows.keys,
        "multipliers": rows.y / rows.norms,
        "bound_multipliers": solution.bound_y,
    }
    return {
        "signature": _signature(constraints),
        "normals": [torch.from_numpy(normal) for normal in solution.normals],
        **{name: torch.from_numpy(array) for name, array in arrays.items()},
    }


def recall(scanner: Scanner, memory: Any, x: ndarray) -> Solution | None:
    """Rebuild an earlier working set from the present data, and return its multipliers; None if it does not fit."""
    constraints = scanner.constraints
    if not isinstance(memory, dict) or memory.get("signature") != _signature(constraints):
        return None
    sources, keys, multipliers = (memory[name].numpy() for name in ("sources", "keys", "multipliers"))
    additions = []
    for source, leaf in constraints.scanned.items():
        members = leaf.members(np.unique(keys[(sources == source) & (keys >= 0)]))
        if members is not None and members.keys is not None:
            fresh = constraints.scan(source, x, 0.0, members.keys)  # what the change of data has brought near
            additions += [WorkingSet.of(members, source), WorkingSet.of(fresh, source)]
    for source, curved in constraints.curved.items():
        active = np.unique(keys[(sources == source) & (multipliers != 0)])
        additions.append(WorkingSet.of(curved.tangents(x, active, 0.0), source))
    scanner.extend(additions)
    rows, y = scanner.rows, np.zeros(len(scanner.rows))
    for source in np.unique(rows.sources):
        own, earlier = rows.sources == source, sources == source
        y[own] = sums_by_key(rows.keys[own], keys[earlier], multipliers[earlier]) * rows.norms[own]
    scanner.rows = replace(rows, y=admissible(y, rows.lower, rows.upper))
    bound_y = admissible(memory["bound_multipliers"].numpy(), constraints.floor, constraints.ceiling)
    return Solution(x, scanner.rows.y, bound_y, tuple(normal.numpy() for normal in memory["normals"]))


def _signature(constraints: Constraints) -> list[Any]:
    return [_VERSION, constraints.size, *(type(leaf).__name__ for leaf in constraints.leaves)]
