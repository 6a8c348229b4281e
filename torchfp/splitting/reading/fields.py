"""A field as a smooth term or, if it is that of a bilinear zero-sum game, as one player's cost and an `Opponent`."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.problems import Problem
from torchfp.splitting.composite import Composite, SmoothTerm
from torchfp.splitting.maps import Unstored
from torchfp.splitting.reading.reader import Reader
from torchfp.splitting.region import Opponent, Region
from torchfp.structure.field import formula_of
from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import Degree
from torchfp.trace.tape import call

_SPREADS = 6  # from one variable to all those of its side; a payoff matrix that needs more is very sparse


def read_field(problem: Problem, reader: Reader, composite: Composite) -> None:
    formula = formula_of(problem, reader.space, reader.bounds, reader.x)
    if formula is None or formula.graph is None or formula.degree != Degree.AFFINE:
        is_exact = formula is not None and formula.is_exact
        composite.smooth = SmoothTerm(
            lambda x: reader.space.flat(formula(x) if formula and is_exact else reader.call(problem.field, x))
        )
        return
    M, offset = reader.affine(formula.graph, formula.graph.outputs[-1])
    smooth = composite.smooth = SmoothTerm(lambda x: M.matvec(x) + offset, None, True, (M,))
    side = None if composite.terms else _one_side(smooth, offset, reader, composite.region)
    if side is not None:
        _as_game(formula.graph, side, offset, reader, composite)


def _one_side(smooth: SmoothTerm, offset: Tensor, reader: Reader, region: Region) -> Tensor | None:
    """A mask of one player's variables, if the field is skew and each player's part depends only on the other's. Or
    None.
    """

    def image(vector: Tensor) -> Tensor:
        return smooth.field(vector) - offset

    first, second = reader.bounds.pattern(0), reader.bounds.pattern(1)
    side = region.group_max((torch.arange(len(first), device=first.device) == 0).to(first)) > 0
    for _ in range(_SPREADS):
        other = region.group_max((image(first * side) != 0).to(first)) > 0
        side, before = region.group_max((side | (image(first * other) != 0)).to(first)) > 0, side
        if side.equal(before) or (side & other).any():
            break
    own, others = image(second * side), image(second * ~side)
    if side.all() or own[side].any() or others[~side].any():
        return None
    terms = first * image(first)
    return side if terms.sum().abs() <= torch.finfo(terms.dtype).eps ** 0.75 * terms.abs().sum() else None


def _as_game(graph: Graph, side: Tensor, offset: Tensor, reader: Reader, composite: Composite) -> None:
    own, others, whole = side.nonzero()[:, 0], (~side).nonzero()[:, 0], composite.region
    field = composite.smooth.field if composite.smooth else None
    pattern = composite.pattern
    multipliers = composite.multipliers
    assert field is not None

    def joined(x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(len(side)).index_copy(0, own, x).index_copy(0, others, y)

    mine = Node("input", offset, shape=own.shape)
    x = call(lambda x: x.new_zeros(len(side)).index_copy(0, own, x).reshape(graph.inputs[0].shape), mine)
    (value,) = graph.after({graph.inputs[0]: x})
    K = Unstored.of(Graph([mine], [call(lambda value: -value.flatten()[others], value)]))
    K.prune(pattern(0)[own], pattern(0)[others])
    composite.region, composite.smooth = whole.restricted(own), None
    composite.region.linear = offset[own]
    composite.terms = [Opponent(K.as_stored(pattern(0)[own]), -offset[others], whole.restricted(others))]
    composite.pattern = lambda seed: pattern(seed)[own]
    composite.joined = joined
    composite.parted = lambda point, y: (point[own], point[others])
    composite.multipliers = lambda x, y, residual: multipliers(joined(x, y), y[:0], field(joined(x, y)))
