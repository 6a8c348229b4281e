"""The most violated constraint, in the user's own units: for a long row, a small distance is a large violation."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.distributed.sharded import shards_of
from torchfp.operators import Box, Operator, RowBlock, Sublevel
from torchfp.operators.pieces import Piece, units_of
from torchfp.problems import Problem
from torchfp.structure.domain import excusing


def worst_constraint(problem: Problem, x: Tensor, tol: float) -> str:
    """A sentence that names the most violated constraint; "" if none exceeds `tol` or the problem is sharded."""
    worst, sentence = tol, ""
    for number, constraint in enumerate(() if shards_of(problem.operator) else problem.constraints):
        for unit in units_of(constraint):
            with excusing():
                misses, noun = _misses(unit, x)
                if misses.numel() and (miss := misses.max().item()) > worst:
                    where = f", in {noun} {int(misses.argmax())}" if misses.numel() > 1 else ""
                    worst, sentence = miss, f"Constraint {number} is missed most: by {miss:.3g}{where}."
    return sentence


def _misses(unit: Operator, x: Tensor) -> tuple[Tensor, str]:
    """The violation of each member of an operator, and what the members are called. A set has one, its distance."""
    if isinstance(unit, Piece):
        return _misses(next(units_of(unit.inner)), unit.view(x))
    if isinstance(unit, RowBlock):
        values = unit.values(x)
        return (values - values.clamp(*(bound.to(values) for bound in unit.bounds()))).abs(), "row"
    if isinstance(unit, Sublevel):
        return torch.as_tensor(unit.c(x)), "entry"
    return (unit(x) - x).abs() if isinstance(unit, Box) else x.new_tensor(unit.violation(x)), "entry"
