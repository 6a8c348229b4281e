"""Multipliers of a posed problem, in the form of the constraints that the user stated.

Solvers and the verifier have an entry for each leaf. The user has one for each operator inside an On or Each, in that
operator's own form, and a normal over named variables is a dict.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchfp.distributed.sharded import Sharded, shards_of
from torchfp.evidence.multipliers import MemberMultipliers, listed_entries
from torchfp.inputs.tensors import as_tensor, require_finite
from torchfp.inputs.variables import Variables, is_complex
from torchfp.operators import Operator, RowBlock, Sublevel
from torchfp.operators.compositions import Composition
from torchfp.operators.pieces import Piece, units_of
from torchfp.problems import Problem
from torchfp.splitting.reading.constraints import OfPiece


def as_stated(problem: Problem, multipliers: Sequence[Any] | None, x: Tensor) -> list[Any] | None:
    """Multipliers with an entry for each leaf, converted to the form of the user's constraints."""
    if multipliers is None:
        return None
    return [_joined(*pair, x, problem.variables) for pair in zip(problem.constraints, multipliers, strict=True)]


def by_leaf(problem: Problem, multipliers: Sequence[Any] | None, x: Tensor) -> list[Any] | None:
    """The inverse of `as_stated`."""
    if multipliers is None:
        return None
    pairs = zip(problem.constraints, listed_entries(multipliers, len(problem.constraints), ""), strict=True)
    return [_split(*pair, f"[{i}]", x, problem.variables) for i, pair in enumerate(pairs)]


def _joined(operator: Operator, entry: Any, x: Tensor, variables: Variables | None) -> Any:
    if isinstance(entry, OfPiece):
        return entry.value
    if isinstance(operator, Piece):
        return operator.lowered.join(x, *entry)
    if isinstance(operator, Composition):
        return [_joined(unit, own, x, variables) for unit, own in _by_unit(operator, iter(entry))]
    if isinstance(operator, Sharded) and operator.census.has_members:
        return entry if isinstance(entry, MemberMultipliers) else _joined(operator.local, entry, x, variables)
    is_normal = isinstance(entry, Tensor) and not isinstance(operator, RowBlock | Sublevel)
    return variables.unpack(entry) if variables and is_normal else entry


def _by_unit(composition: Composition, entries: Iterator[Any]) -> Iterator[tuple[Operator, Any]]:
    for unit in units_of(composition):
        first = next(entries)
        has_leaves = isinstance(unit, Piece) and not isinstance(first, OfPiece)
        yield unit, [first, *itertools.islice(entries, len(list(unit.leaves())) - 1)] if has_leaves else first


def _split(operator: Operator, entry: Any, index: str, x: Tensor, variables: Variables | None) -> Any:
    if entry is None or shards_of(operator):  # each rank has only its own share of a Sharded's multipliers
        return None
    if isinstance(operator, Piece):
        return _of_piece(operator, entry, f"multipliers{index}", x)
    if not isinstance(operator, Composition):
        return (
            variables.pack(entry, f"multipliers{index}")
            if variables and (isinstance(entry, Mapping) or is_complex(entry))
            else entry
        )
    units = list(units_of(operator))
    entries: list[Any] = []
    for j, (unit, own) in enumerate(zip(units, listed_entries(entry, len(units), index), strict=True)):
        found = _split(unit, own, f"{index}[{j}]", x, variables)
        entries += (found or [None for _ in unit.leaves()]) if isinstance(unit, Piece) else [found]
    return entries


def _of_piece(piece: Piece, entry: Any, name: str, x: Tensor) -> list[Any]:
    lowered = piece.lowered
    if lowered.size is None or isinstance(entry, MemberMultipliers):
        return [entry]
    values = require_finite(as_tensor(entry, name), name).detach().to(x.device)
    if values.numel() != lowered.size:
        kind = type(piece.parts[0]).__name__
        raise ValueError(f"{name} must have {lowered.size} entries to go with its {kind}, but has {values.numel()}")
    return lowered.split(values)
