"""The Jacobian of a field in which many variables meet only through a few numbers: a sparse rest plus LK.

A market's price and a buyer's utility are such numbers. They show in autograd's graph as short tensors, whatever the
formula. K is their Jacobian in x, and L the field's in them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchfp import autodiff
from torchfp.linear_maps import LinearMap
from torchfp.operators import Box, RowBlock, Simplex
from torchfp.problems import Problem
from torchfp.structure.arrays import Matrix, best_format, dense, peak
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature, curvature_of
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.tensors import flat_host

_SMALLEST_SIZE = 200  # variables; a smaller Jacobian is quickly built whole
_FEW = 1 / 4  # of the variables
_MOST_ENTRIES = 2**24  # of L or K, which are found a column at a time
_PROBES = 6  # products that estimate the size of each row
_AGREEMENT = 1e-9  # of a product's largest entry


@dataclass(frozen=True)
class ThinProduct:
    """`left @ right`, as one of a `Curvature`'s products."""

    left: Matrix
    right: Matrix

    def __call__(self, vector: ndarray) -> ndarray:
        return self.left @ (self.right @ vector)


def with_aggregates(found: Jacobian, output: Tensor, leaf: Tensor, problem: Problem, space: Space) -> Jacobian:
    """The Jacobian of this output, which looks for that form once its entries are asked for."""
    if space.size <= _SMALLEST_SIZE or output.grad_fn is None:
        return found

    @cache
    def held() -> Curvature | None:
        try:
            return _split(found, output, leaf, space)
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


def _has_few_rows(problem: Problem, space: Space) -> bool:
    """And nothing else but bounds. For any other constraints the methods that take a dense matrix are better."""
    others = [leaf for leaf in problem.operator.leaves() if type(leaf) not in (Box, Simplex)]
    return sum(leaf.count if isinstance(leaf, RowBlock) else np.inf for leaf in others) <= space.size


def _split(whole: Jacobian, output: Tensor, leaf: Tensor, space: Space) -> Curvature | None:
    edges = _short_edges(output, int(min(_FEW * space.size, _MOST_ENTRIES / space.size)))
    if not edges:
        return None
    sizes = [prod(_form(edge).shape) for edge in edges]
    with autodiff.recording(torch.zeros_like(output)) as u, autodiff.recording(leaf.new_zeros(sum(sizes))) as w:
        hooks = [edge.node.register_prehook(partial(_blocked, edge.output_nr)) for edge in edges]
        inputs: list[Any] = [leaf, *edges]
        try:
            of_rest, *of_left = torch.autograd.grad(output, inputs, u, create_graph=True, allow_unused=True)
        finally:
            for hook in hooks:
                hook.remove()
        seeds = [own.reshape(_form(edge).shape) for own, edge in zip(w.split(sizes), edges, strict=True)]
        (of_right,) = torch.autograd.grad(edges, leaf, seeds, create_graph=True, materialize_grads=True)
        pieces = (w.new_zeros(size) if own is None else own.flatten() for own, size in zip(of_left, sizes, strict=True))
        left, right = _thin(torch.cat(list(pieces)), u).T, _thin(of_right, w).T
        rest = _rest(of_rest, u, whole, space)
    if rest is None or rest.products:
        return None
    thin = ThinProduct(sp.csr_array(left) if sp.issparse(left) else left, best_format(_by_rows(right)))
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, space.size))
    images = np.array([thin(probe) for probe in probes])
    first, second = (rest @ probes[k] + images[k] for k in (0, 1))
    if not peak(first - flat_host(whole.product(space.flat(probes[0])))) <= _AGREEMENT * peak(first):
        return None
    is_symmetric = bool(abs(probes[0] @ second - probes[1] @ first) <= whole.noise * np.linalg.norm(first))
    return replace(rest, products=(thin,), hidden=np.sqrt((images**2).mean(0)), symmetric=is_symmetric)


def _rest(transposed: Tensor | None, u: Tensor, whole: Jacobian, space: Space) -> Curvature | None:
    """From the product of its transpose with u."""
    if transposed is None or not transposed.requires_grad:
        return Curvature(np.zeros(space.size), noise=whole.noise)
    turned = LinearMap.of_graph(transposed, u)
    exact = LinearMap(turned.backward, turned.forward, turned.shape, turned.noise)
    identity = partial(torch.eye, space.size, dtype=u.dtype, device=u.device)
    found = Jacobian(
        lambda vector: autodiff.pull_back(transposed, u, vector[None])[0].double(),
        lambda: autodiff.pull_back(transposed, u, identity()).T.double(),
        whole.noise,
        exact,
    )
    return curvature_of(found, space, False)


def _thin(output: Tensor, leaf: Tensor) -> Matrix:
    """The Jacobian of a linear output, one of whose sides is short."""
    if not output.requires_grad:
        return sp.csr_array((output.numel(), leaf.numel()))
    linear = LinearMap.of_graph(output, leaf)
    if output.numel() < leaf.numel():
        return best_format(linear.rows(np.arange(output.numel())))
    return best_format(_by_rows(linear.forward(np.eye(leaf.numel())))).T


def _by_rows(matrix: Matrix) -> Matrix:
    return sp.csr_array(matrix) if sp.issparse(matrix) else np.ascontiguousarray(matrix)


def _short_edges(output: Tensor, room: int) -> list[GradientEdge]:
    """The first short tensors on each way from the output back to x. None of them if they are too many together."""
    found: dict[GradientEdge, int] = {}
    waiting: list[Any] = [output.grad_fn]
    seen = set(waiting)
    while waiting:
        for node, number in waiting.pop().next_functions:
            if node is None or not node.next_functions:
                continue
            form = _form(edge := GradientEdge(node, number))
            if prod(form.shape) <= room and form.dtype == output.dtype:
                found[edge] = prod(form.shape)
            elif node not in seen:
                seen.add(node)
                waiting.append(node)
    return list(found) if 0 < sum(found.values()) <= room else []


def _form(edge: GradientEdge) -> Any:
    return edge.node._input_metadata[edge.output_nr]


def _blocked(number: int, slopes: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if k == number else slope for k, slope in enumerate(slopes))
