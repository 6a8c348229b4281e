"""The Jacobian of a field whose many variables interact only through a few numbers: a sparse rest plus LK.

A market's price and a buyer's utility are such *aggregates*. They show in the graph as nodes with few entries. K is
their Jacobian in x, and L the field's Jacobian in them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import Matrix, best_format, by_rows, dense, norm_inf
from torchfp.linalg.linear_maps import LinearMap
from torchfp.operators import Box, RowBlock, Simplex
from torchfp.problems import Problem
from torchfp.structure import jacobian
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature, ThinProduct, curvature_of
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.trace import autodiff
from torchfp.trace.graph import Graph, Node, ancestors

_SMALLEST_SIZE = 200  # variables; a smaller Jacobian is quickly built whole
_FEW = 1 / 4  # of the variables
_MOST_ENTRIES = 2**24  # of L or K, which are found a column at a time
_PROBES = 6  # products that estimate the size of each row
_AGREEMENT = 1e-9  # of a product's largest entry


def with_aggregates(
    found: Jacobian, graph: Callable[[], Graph | None], x: Tensor, problem: Problem, space: Space
) -> Jacobian:
    """`found`, which tries the form rest + LK once its entries are asked for. The graph need hold only at x."""
    if space.size <= _SMALLEST_SIZE:
        return found

    @cache
    def held() -> Curvature | None:
        try:
            return _split(found, graph(), x, space)
        except RuntimeError:  # autograd cannot follow every function so often
            return None

    def matrix() -> Tensor:
        known = held()
        if known is None:
            return found.matrix()
        (thin,) = known.products
        assert isinstance(thin, ThinProduct)
        return space.flat(known.to_dense() + dense(thin.left @ thin.right)).reshape(space.size, -1)

    return replace(
        found, matrix=matrix, held=held if space.size > DENSE_JACOBIAN_LIMIT or _has_few_rows(problem, space) else None
    )


def has_aggregates(graph: Graph, size: int) -> bool:
    return size > _SMALLEST_SIZE and bool(_short_nodes(graph, size))


def _has_few_rows(problem: Problem, space: Space) -> bool:
    """Whether the constraints are bounds and at most as many rows as variables. Otherwise dense methods are better."""
    others = [leaf for leaf in problem.operator.leaves() if type(leaf) not in (Box, Simplex)]
    return sum(leaf.count if isinstance(leaf, RowBlock) else np.inf for leaf in others) <= space.size


def _split(whole: Jacobian, graph: Graph | None, x: Tensor, space: Space) -> Curvature | None:
    short = _short_nodes(graph, space.size) if graph else []
    if graph is None or not short:
        return None
    with autodiff.recording(x) as leaf:
        values = graph.of(*short).values(leaf)
        inner = torch.cat([values[node].flatten() for node in short])
        with autodiff.recording(inner) as w:
            outer = Graph([*graph.inputs, *short], graph.outputs)
            output = outer(leaf, *w.split([node.numel for node in short])).flatten()
    left, right = _thin(output, w), _thin(inner, leaf)
    rest = curvature_of(jacobian.traced(output, leaf, False), space, False)
    if rest is None or rest.products:
        return None
    thin = ThinProduct(sp.csr_array(left) if sp.issparse(left) else left, best_format(by_rows(right)))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, space.size))
    images = np.array([thin(probe) for probe in probes])
    first, second = (rest @ probes[k] + images[k] for k in (0, 1))
    if not norm_inf(first - flat_host(whole.product(space.flat(probes[0])))) <= _AGREEMENT * norm_inf(first):
        return None
    is_symmetric = bool(abs(probes[0] @ second - probes[1] @ first) <= whole.noise * np.linalg.norm(first))
    return replace(rest, products=(thin,), hidden=np.sqrt((images**2).mean(0)), symmetric=is_symmetric)


def _thin(output: Tensor, leaf: Tensor) -> Matrix:
    """The Jacobian of an output in a leaf, by a product for each entry of whichever is shorter."""
    if not output.requires_grad:
        return sp.csr_array((output.numel(), leaf.numel()))
    linear = LinearMap.of_graph(output, leaf)
    if output.numel() < leaf.numel():
        return best_format(linear.rows(np.arange(output.numel())))
    return best_format(by_rows(linear.forward(np.eye(leaf.numel())))).T


def _short_nodes(graph: Graph, size: int) -> list[Node]:
    """The first nodes with few entries on each path from the output back to x; none if together they have too many."""
    room = min(_FEW * size, _MOST_ENTRIES / size)
    short = {node for node in graph.nodes if node.is_variable and node.dtype.is_floating_point and node.numel <= room}
    outer = ancestors(graph.outputs, short)
    found = list({each: None for node in outer for each in node.operands if each in short})
    return found if sum(node.numel for node in found) <= room else []
