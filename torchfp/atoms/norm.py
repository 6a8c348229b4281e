"""The 2-norm, with its spellings as a distance and as the root of a sum of squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.base import Atom, Linear, last
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker, in_set
from torchfp.atoms.maximum import Abs, Hinge, is_atom
from torchfp.operators import SecondOrderCone
from torchfp.operators.each import EachSet
from torchfp.trace.entrywise import line_of
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import FillsIn, Matrices
from torchfp.trace.rewriting import decomposes, rewrites
from torchfp.trace.spellings import dims_along, dims_of, reshaped, unshaped
from torchfp.trace.tape import call

_LONGEST_SUM = 200  # of squares that are added one by one
_MOST_PADDED = 30  # times the number of squares


@dataclass(frozen=True)
class Norm(Atom):
    """h(u) = ‖u‖₂. Its conjugate is the indicator of the unit ball. Constant entries of u keep it above `least`."""

    least: float = 0.0  # type: ignore[misc]
    is_even: ClassVar[bool] = True
    name: ClassVar[str] = "Norms"

    @property
    def is_smooth(self) -> bool:
        return self.least > 0

    def __call__(self, u: Tensor) -> Tensor:
        if u.requires_grad:
            return torch.linalg.vector_norm(u, dim=-1)
        return (u.square() @ u.new_ones(u.shape[-1])).sqrt()  # torch is slow to reduce along a short axis

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        copies, equations = variables.equal_to(image, (len(t), shape[-1]))
        return [equations, in_set(np.c_[t, copies], EachSet(SecondOrderCone()))]

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        return y * (weights / self(y)).nan_to_num_(0.0).clamp_(max=1.0)[:, None]

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        is_inside = (lengths := self(y)) < weights
        lengths = lengths.where(~is_inside & (lengths > 0), math.inf)
        scale, unit = (weights / lengths + is_inside)[:, None], y / lengths[:, None]
        return lambda d: scale * (d - (d * unit).sum(-1, keepdim=True) * unit)


@rewrites("linalg_vector_norm", "norm")
def _vector_norm(node: Node, u: Node, order: Any = 2, dim: Any = None, *args: Any, **kwargs: Any) -> Node | None:
    if order in (1, math.inf):
        reduce = Tensor.sum if order == 1 else Tensor.amax
        return reshaped(call(lambda u: reduce(u.abs(), dims_of(u.ndim, dim)), u), node.shape)
    if order == 0:
        return reshaped(call(lambda u: (u != 0).to(node.dtype).sum(dims_of(u.ndim, dim)), u), node.shape)
    if order not in (2, None):
        return None
    groups = call(
        lambda u: torch.view_as_real(last(u, dim).resolve_conj()).flatten(-2) if u.is_complex() else last(u, dim), u
    )
    return reshaped(Norm().of(groups), node.shape)


@rewrites("pow")
def _square_of_norm(node: Node, u: Any, exponent: Any) -> Node | None:
    inner = unshaped(u)
    if exponent != 2 or not is_atom(inner, Norm | Abs):  # type: ignore[arg-type]
        return None
    return reshaped(call(lambda u: (u**2).sum(-1) if inner.op.dims else u**2, inner.args[0]), node.shape)


@rewrites("select")
def _square_of_modulus(node: Node, pairs: Node, dim: int, index: int) -> Node | None:
    """Recognises the real part of u·conj(u), or of a sum of those."""
    if pairs.name != "view_as_real" or dim not in (-1, len(node.shape)) or index:
        return None
    total = unshaped(pairs.args[0])
    product = total.args[0] if total.name == "sum" else total
    for u, other in (product.args, product.args[::-1]) if product.name == "mul" else ():
        if getattr(other, "name", "") in ("_conj", "conj_physical") and other.args[0] is u:
            squares = call(lambda u: u.abs() ** 2, u)
            return reshaped(squares if total is product else call(torch.sum, squares, dims_along(total)), node.shape)
    return None


@rewrites("sqrt")
def _root_of_squares(node: Node, u: Node) -> Node | None:
    """Recognises the root of a weighted sum of squares, also clamped or plus a constant, as a norm."""
    if is_atom(u, Hinge) and (inner := _root_of_squares(node, u.args[0])) is not None:  # a guard against 0
        return Hinge(u.op.least**0.5).of(inner) if u.op.least > 0 else inner
    found = _roots(u)
    return found and Norm(found[1] ** 0.5).of(found[0])


def _roots(total: Node) -> tuple[Node, float] | None:
    """A node whose squares sum to `total` along a new last dimension, and a lower bound on `total`; or None."""
    if total.dtype.is_complex:
        return None
    if total.name == "pow" and total.args[1] == 2:
        return reshaped(total.args[0], (*total.shape, 1)), 0.0
    if total.name in ("reshape", "sum"):
        if (inner := _roots(total.args[0])) is None:
            return None
        dims = dims_along(total) or ()
        return call(lambda roots: last(roots, (*dims, -1)).reshape(*total.shape, -1), inner[0]), inner[1]
    if total.is_linear and total.name in ("mv", "mm", "index_add", "scatter_add", "index_accumulate"):
        return _roots_by_group(total)
    line = line_of(total, _LONGEST_SUM)
    if total in line.slopes or not all(_least(each) >= 0 for each in (*line.slopes.values(), line.offset)):
        return None
    pieces, least = [], _least(line.offset)
    for term, weight in line.slopes.items():
        if (inner := _roots(term)) is None:
            return None
        factor = (weight**0.5)[..., None] if isinstance(weight, Tensor) else weight**0.5
        pieces.append(call(lambda roots, factor=factor: (roots * factor).expand(*total.shape, -1), inner[0]))
        least += _least(weight) * inner[1]
    if (offsets := total.zeros() + line.offset).any():
        pieces.append(Node.constant(offsets.sqrt()[..., None]))
    return pieces[0] if len(pieces) == 1 else call(lambda *pieces: torch.cat(pieces, -1), *pieces), least


def _roots_by_group(total: Node) -> tuple[Node, float] | None:
    """`_roots` for a matrix without negative entries times squares. Short groups are padded with zeros."""
    linear = [total]
    while len(varying := [each for each in linear[-1].operands if each.varies]) == 1 and linear[-1].is_linear:
        linear += varying
    squares, constants = linear[-1], (each for own in linear for each in own.operands if not each.varies)
    is_square, room = squares.name == "pow" and squares.args[1] == 2, _MOST_PADDED * squares.numel
    if not is_square or squares.dtype.is_complex or total.numel > room or any(c.value.requires_grad for c in constants):
        return None
    try:
        M = sp.csr_array(Matrices({squares: 0}).of(total, squares.numel))
    except FillsIn:
        return None
    lengths, offsets = np.diff(M.indptr), Graph([squares], [total])(squares.zeros())
    if not (M.data >= 0).all() or offsets.any() or not 0 < lengths.max() * len(lengths) <= room:
        return None
    is_entry = np.arange(lengths.max()) < lengths[:, None]
    columns, factors = np.zeros(is_entry.shape, int), np.zeros(is_entry.shape)
    columns[is_entry], factors[is_entry] = M.indices, np.sqrt(M.data)
    index, weights = torch.from_numpy(columns).to(total.device), torch.from_numpy(factors).to(offsets)
    return call(lambda u: (u.flatten()[index] * weights).reshape(*total.shape, -1), squares.args[0]), 0.0


def _least(values: Tensor | float) -> float:
    return values.min().item() if isinstance(values, Tensor) else values


@decomposes("_cdist_forward", "_euclidean_dist")
def _distances(a: Tensor, b: Tensor, order: float = 2, mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(a[..., :, None, :] - b[..., None, :, :], order, -1)


@decomposes("_pdist_forward")
def _pairwise(u: Tensor, order: float = 2) -> Tensor:
    first, second = torch.triu_indices(len(u), len(u), 1, device=u.device)
    return torch.linalg.vector_norm(u[first] - u[second], order, -1)


decomposes("dist")(lambda a, b, order=2: torch.linalg.vector_norm(a - b, order))
decomposes("hypot")(lambda a, b: torch.linalg.vector_norm(torch.stack(torch.broadcast_tensors(a, b), -1), dim=-1))
