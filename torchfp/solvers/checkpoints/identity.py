"""Telling problems apart: a checkpoint's from today's, and one rank's from another's.

Data are compared by sketches and not by hashes. A sketch takes one pass, adds up over shards, and survives the
rounding by which data that another CPU generated may differ.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.distributed.sharded import Sharded
from torchfp.distributed.split import plain, split_of
from torchfp.inputs.tensors import flat_host
from torchfp.operators.base import Operator
from torchfp.operators.compositions import Composition
from torchfp.operators.custom import Cutter, Projector, Sublevel
from torchfp.operators.margins import Margins
from torchfp.operators.pieces import Piece
from torchfp.operators.rows import RowBlock
from torchfp.problems import Game, Minimize, Problem
from torchfp.solvers.base import Solver
from torchfp.trace.products import with_products
from torchfp.trace.tape import record
from torchfp.utils.devices import moved

Identity = dict[str, Any]  # by the name of each fact, its value or its sketch
Sketch = list[float]  # a weighted sum of the entries, the sum of their squares, and the relative rounding

_ROUNDING = {torch.float64: 1e-10, torch.float32: 1e-5}
_STRIDE = 2.399963229728653  # the golden angle: weights that never repeat
_PIECE = 2**20


def common_identity(problem: Problem, solver: Solver, x: Tensor) -> Identity:
    """The facts about a run that every rank must have alike."""
    x, split = plain(x), split_of(problem.operator)
    # A game is solved as the inequality of its field, so each may go on from the other's checkpoint.
    facts: Identity = {
        "the solver": solver.stored_name,
        "the kind of problem": "VariationalInequality" if type(problem) is Game else type(problem).__name__,
        "the dtype": str(x.dtype),
        "the shape of x": (split.shared,) if split else tuple(x.shape),
        "the number of constraints": len(problem.constraints),
    }
    if problem.variables:
        facts["the list of variables"] = repr(problem.variables.shapes)
    if not split:  # there the rest follows from the shard
        facts |= {name: sketch(tensor) for name, tensor in problem.data().items()}
        for name, operator in _named(problem):
            if not isinstance(operator, Sharded):
                facts |= _describe(operator, name, x)
    return facts


def identity(problem: Problem, solver: Solver, x: Tensor) -> Identity:
    """The facts about a run, with those of all shards, so every rank must call it. Rows may be split in any way."""
    facts = common_identity(problem, solver, x)
    for name, operator in _named(problem):
        if isinstance(operator, Sharded):
            facts |= _describe_shards(operator, name, plain(x))
    return facts


def field_sketch(problem: Problem, x: Tensor) -> Sketch | None:
    """A sketch of the user's function at x. None if the problem has data to compare instead, or if it is random."""
    if problem.data():
        return None
    return _probe(partial(_field, problem), plain(x))


def _field(problem: Problem, x: Tensor) -> Tensor:
    """The field at x, by our own products: torch's gradient of a sparse one would copy its matrix several times."""
    if isinstance(problem, Minimize) and problem.is_differentiated and not (graph := record(problem.f, x)).escapes:
        return Minimize(with_products(graph)).field(x)
    return problem.field(x)


def is_same_field(problem: Problem, x: Tensor, saved: Sketch | None) -> bool:
    """Whether the user's function gives at x what the `saved` sketch says."""
    found = saved and field_sketch(problem, x)
    if not (saved and found) or alike(saved, found):
        return True
    # Near a solution the field is what is left when large terms cancel. A nudge of x shows how large they are.
    nudged = field_sketch(problem, x * (1 - found[2])) or found
    return abs(saved[0] - found[0]) <= 10 * abs(nudged[0] - found[0])


def first_difference(expected: Identity, found: Identity, places: tuple[str, str]) -> str | None:
    """In words, the first fact on which two identities differ, or None. `places` say where each is from."""
    for name in {**expected, **found}:
        one, other = expected.get(name), found.get(name)
        if isinstance(one, list) and isinstance(other, list):
            if not alike(one, other):
                return f"{name} is not the same {places[0]} and {places[1]}"
        elif one != other:
            one, other = (
                "given" if isinstance(each, list) else "absent" if each is None else each for each in (one, other)
            )
            return f"{name} is {one} {places[0]}, but {other} {places[1]}"
    return None


def alike(one: Sketch, other: Sketch) -> bool:
    """Whether two sketches agree to rounding."""
    sizes = math.sqrt(one[1]), math.sqrt(other[1])
    slack = max(one[2], other[2]) * max(sizes)
    return abs(one[0] - other[0]) <= slack and abs(sizes[0] - sizes[1]) <= slack


def sketch(tensor: Tensor, first: int = 0, dtype: torch.dtype | None = None) -> Sketch:
    """The `Sketch` of a tensor, whose first entry has the place `first` among those of all ranks."""
    rounding, tensor = _ROUNDING.get(dtype or tensor.dtype, 0.0), tensor.detach()
    if tensor.layout != torch.strided:
        tensor = tensor @ _weights(0, tensor.shape[1]).to(tensor.device, tensor.dtype)
    total = square = 0.0
    for start in range(0, tensor.numel(), _PIECE):
        # With arcsinh a bound of 1e20 does not drown the rest.
        values = np.arcsinh(np.nan_to_num(flat_host(tensor.reshape(-1)[start : start + _PIECE]), True, 0.7, 9.9, -9.9))
        total += float((values * _weights(first + start, len(values)).numpy()).sum())
        square += float(np.square(values).sum())
    return [total, square, rounding]


def _weights(first: int, count: int) -> Tensor:
    return torch.from_numpy(np.cos(1 + _STRIDE * np.arange(first, first + count)))


def _named(problem: Problem) -> Iterator[tuple[str, Operator]]:
    for position, constraint in enumerate(problem.constraints):
        yield from _parts(constraint, f"constraints[{position}]")


def _parts(operator: Operator, name: str) -> Iterator[tuple[str, Operator]]:
    if isinstance(operator, Piece) or not isinstance(operator, Composition):
        yield name, operator
        return
    for position, part in enumerate(operator.parts):
        yield from _parts(part, f"{name}[{position}]")


def _describe(operator: Operator, name: str, x: Tensor, first: int = 0) -> Identity:
    if isinstance(operator, Piece):
        return _describe_piece(operator, name, x)
    facts: Identity = {name: type(operator).__name__}
    if isinstance(operator, RowBlock):
        point = moved(_weights(0, operator.shape[0]), x.device)
        if isinstance(operator, Margins):
            point[len(point) - operator.count :] = 1  # the slacks' places depend on the split
        lower, upper = (bound.expand(operator.count) for bound in operator.bounds())
        return facts | {
            f"the number of rows of {name}": operator.count,
            f"the matrix of {name}": sketch(operator.values(point), first, operator.entries.dtype),
            f"the lower bound of {name}": sketch(lower, first),
            f"the upper bound of {name}": sketch(upper, first),
        }
    for key, tensor in operator.state_dict().items():
        if isinstance(tensor, Tensor):
            facts[f"{name}.{key}"] = sketch(tensor)
    if isinstance(operator, Cutter | Projector | Sublevel):
        function = operator.c if isinstance(operator, Sublevel) else operator
        facts[f"the function of {name}"] = _probe(function, _point_like(x))
    return facts


def _describe_piece(piece: Piece, name: str, x: Tensor) -> Identity:
    part, stated = piece.view(_point_like(x)), next(piece.parts[0].leaves())
    facts = {f"the part of {name}": sketch(part), f"the shape of the part of {name}": repr(piece.view.shape)}
    if piece.view.vector_dims and not isinstance(stated, RowBlock):
        return facts | _describe(stated, name, part[(0,) * piece.view.vector_dims])
    return facts | _describe(next(piece.inner.leaves()), name, part)


def _point_like(x: Tensor) -> Tensor:
    """A constant point of the shape of x: positive, so that it is in most domains, and outside most sets."""
    return (3 * (1.5 + _weights(0, x.numel()))).reshape(x.shape).to(x)


def _describe_shards(shard: Sharded, name: str, x: Tensor) -> Identity:
    team, census = shard.team, shard.census
    if census.rows is not None and not team.any(not isinstance(shard.local, RowBlock))[0]:
        shares = team.everyone(_describe(shard.local, name, x, census.firsts[0]))
        return {key: _added([share[key] for share in shares]) for key in shares[0]}
    own: Identity = {}
    for part_name, part in _parts(shard.local, f"rank {team.rank}'s {name}"):
        own |= _describe(part, part_name, x)
    return {key: value for share in team.everyone(own) for key, value in share.items()}


def _added(shares: list[Any]) -> Any:
    if isinstance(shares[0], list):
        totals, squares, roundings = zip(*shares, strict=True)
        return [sum(totals), sum(squares), max(roundings)]
    return sum(shares) if isinstance(shares[0], int) else shares[0]


def _probe(function: Callable[[Tensor], Any], x: Tensor) -> Sketch | None:
    """A sketch of the function at x. None if it is random, or fails here, which is for the solver to report."""
    with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]):
        one, other = (sketch(torch.as_tensor(function(x.clone())), dtype=x.dtype) for _ in range(2))
        return one if alike(one, other) else None
    return None
