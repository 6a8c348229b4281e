"""The multipliers and step sizes of one run as the start of another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfp.evidence.split import Split
from torchfp.utils.devices import moved

_VERSION, _KIND = 1, "PrimalDual"


def remember(split: Split, y: Tensor, weights: Sequence[float], gathers: bool = False) -> dict[str, Any]:
    """y and the step weights as plain values.

    With `gathers`, rank 0 has all shards' y, so any number of ranks can resume.
    """
    composite = split.composite
    duals = [own.clone() for own in composite.split(y)]
    for i, term in enumerate(composite.terms):
        if term.is_spread and gathers:
            duals[i] = torch.cat(composite.team.gather(duals[i].cpu()) or [duals[i]])
    return {"signature": _signature(split), "duals": duals, "weights": list(weights)}


def recall(split: Split, memory: Any) -> tuple[Tensor, list[float] | None]:
    """y and the step weights from `remember`, or zeros and None if they do not fit this problem."""
    composite, zeros = split.composite, split.composite.region.floor.new_zeros(split.composite.dual_size)
    team, duals = composite.team, None
    sizes = [team.everyone(term.size) if term.is_spread else [term.size] for term in composite.terms]
    if isinstance(memory, dict) and memory.get("signature") == _signature(split):
        pairs = zip(memory["duals"], sizes, strict=True)
        duals = [own.split(each)[team.rank] if len(each) > 1 and len(own) == sum(each) else own for own, each in pairs]
    is_other = duals is None or [len(own) for own in duals] != [term.size for term in composite.terms]
    if team.any(is_other)[0] or duals is None:
        return zeros, None
    return torch.cat([zeros[:0], *(moved(own, zeros.device).to(zeros) for own in duals)]), memory["weights"]


def is_of_primal_dual(memory: Any) -> bool:
    return isinstance(memory, dict) and memory.get("signature", [None])[0] == _KIND


def _signature(split: Split) -> list[Any]:
    return [_KIND, _VERSION, split.space.size, *(term.name for term in split.composite.terms)]
