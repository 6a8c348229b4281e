"""Multipliers to and from `Result.multipliers`: an entry for each constraint, or a list for a composition."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.distributed.sharded import shards_of
from torchfp.evidence.active import ActiveRows, DualEstimate, DualEstimates
from torchfp.inputs.tensors import as_tensor, flat_host, require_finite, to_host
from torchfp.operators import Family, Operator, RowBlock
from torchfp.operators.compositions import Composition
from torchfp.structure.reading import Structure


class MemberMultipliers(NamedTuple):
    """The multipliers of a family: the keys of the members that have one, and their values."""

    keys: Tensor
    values: Tensor


def read_dual_estimates(structure: Structure, multipliers: Sequence[Any], x: Tensor) -> DualEstimates:
    """The dual estimates by leaf, from the form of `Result.multipliers`, in which None is an unknown entry."""
    constraints = structure.problem.constraints
    by_leaf: list[tuple[Any, str]] = []
    entries = listed_entries(multipliers, len(constraints), "")
    for i, (constraint, entry) in enumerate(zip(constraints, entries, strict=True)):
        count = structure.owners.count(i)
        if entry is None or shards_of(constraint):  # each rank has only its own share of those
            by_leaf += [(None, "")] * count
        elif isinstance(constraint, Composition):
            by_leaf += [(own, f"multipliers[{i}][{j}]") for j, own in enumerate(listed_entries(entry, count, f"[{i}]"))]
        else:
            by_leaf.append((entry, f"multipliers[{i}]"))
    known = ((source, entry, name) for source, (entry, name) in enumerate(by_leaf) if entry is not None)
    return {source: _dual_estimate(structure, source, entry, name, x) for source, entry, name in known}


def listed_entries(entries: Any, count: int, index: str) -> Sequence[Any]:
    """The entries, after checking that they are a list of `count`. `index` names them in the error."""
    if not isinstance(entries, list | tuple) or len(entries) != count:
        given = f"has {len(entries)}" if isinstance(entries, list | tuple) else f"is of type {type(entries).__name__}"
        raise ValueError(f"multipliers{index} must be a list of {count} entries, one for each constraint, but {given}")
    return entries


def _dual_estimate(structure: Structure, source: int, entry: Any, name: str, x: Tensor) -> DualEstimate | Tensor:
    leaf, function = structure.leaves[source], structure.sublevels.get(source)
    if isinstance(entry, MemberMultipliers):
        return DualEstimate(flat_host(require_finite(entry.values, name)), entry.keys.numpy(force=True))
    values = structure.space.flat(require_finite(as_tensor(entry, name), name))
    count = leaf.count if isinstance(leaf, RowBlock) else len(function.values(x) if function else x)
    if len(values) != count:
        raise ValueError(
            f"{name} must have {count} entries to go with its {type(leaf).__name__}, but has {len(values)}"
        )
    if not (isinstance(leaf, RowBlock) or function):
        return values
    keys = values.nonzero()[:, 0]
    return DualEstimate(flat_host(values[keys]), keys.numpy(force=True))


def write_multipliers(
    structure: Structure, parts: list[ActiveRows], of_bounds: ndarray, normals: dict[int, ndarray]
) -> list[Any]:
    """Multipliers in the form of `Result.multipliers`, from those of the rows, the bounds and the sets."""
    by_source = ([part for part in parts if part.source == source] for source in range(len(structure.leaves)))
    by_leaf = [
        _of_leaf(structure, source, own, of_bounds, normals.get(source, 0.0)) for source, own in enumerate(by_source)
    ]
    return by_constraint(structure, by_leaf)


def by_constraint(structure: Structure, by_leaf: Sequence[Any]) -> list[Any]:
    """One entry for each leaf, regrouped into one for each constraint."""
    grouped: list[list[Any]] = [[] for _ in structure.problem.constraints]
    for owner, entry in zip(structure.owners, by_leaf, strict=True):
        grouped[owner].append(entry)
    pairs = zip(structure.problem.constraints, grouped, strict=True)
    return [own if isinstance(constraint, Composition) else own[0] for constraint, own in pairs]


def _of_leaf(
    structure: Structure, source: int, parts: list[ActiveRows], of_bounds: ndarray, normal: ndarray | float
) -> Any:
    leaf, space, bounds = structure.leaves[source], structure.space, structure.bounds
    named = [part.cuts.keys for part in parts if part.cuts.keys is not None]
    keys, y = np.concatenate([np.empty(0, np.int64), *named]), np.concatenate([[], *(part.y for part in parts)])

    def by_member(count: int) -> Tensor:
        return space.flat(np.bincount(keys, y, minlength=count).astype(float)).to(space.dtype)

    if isinstance(leaf, RowBlock):
        return by_member(leaf.count)
    if function := structure.sublevels.get(source):
        return by_member(math.prod(function.shape)).reshape(function.shape)
    has_members = isinstance(leaf, Family) or type(leaf).members is not Operator.members
    if has_members and len(named) == len(parts):
        return MemberMultipliers(torch.from_numpy(keys[y != 0]), space.flat(y[y != 0]).to(space.dtype))
    is_own = np.where(of_bounds > 0, to_host(bounds.ceiling_sources), to_host(bounds.floor_sources)) == source
    return space.shaped(sum((part.y @ part.cuts.A for part in parts), of_bounds * is_own + normal))
