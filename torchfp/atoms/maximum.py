"""The largest of some pieces, and its two common cases: the absolute value and the hinge."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.base import Affine, Atom, Linear, last
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker, bounds, rows
from torchfp.splitting.terms import Entrywise, Term, on_simplices
from torchfp.trace.entrywise import is_entrywise, line_of
from torchfp.trace.graph import Graph, Node
from torchfp.trace.operations import Degree
from torchfp.trace.rewriting import decomposes, rewrites
from torchfp.trace.spellings import reduced, reshaped, unshaped
from torchfp.trace.tape import call

_ORDERINGS = ("gt", "ge", "lt", "le")


@dataclass(frozen=True)
class Max(Atom):
    """h(u) = max uᵢ. Its conjugate is the indicator of the simplex. A piece may be -inf."""

    is_increasing: ClassVar[bool] = True
    has_fixed_dual_sum: ClassVar[bool] = True
    name: ClassVar[str] = "Maxima"

    def __call__(self, u: Tensor) -> Tensor:
        return u.amax(-1)

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        counts = np.diff(image.A.indptr) if sp.issparse(image.A) else image.A.any(axis=1)
        owners, is_row = np.repeat(t, shape[-1]), (counts > 0) & (image.offset > -math.inf)
        if is_row.all():
            return [rows(image.minus(owners), -math.inf, 0.0)]
        pieces = rows(image[np.flatnonzero(is_row)].minus(owners[is_row]), -math.inf, 0.0)
        return [pieces, bounds(owners[~is_row], image.offset[~is_row], math.inf)]

    def excess(self, u: Tensor, t: Tensor) -> Tensor:
        return (u - t[..., None]).nan_to_num(math.nan, math.inf, -1.0)

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        if u.name != "stack" or len(u.args[0]) != 2 or u.args[1] not in (-1, len(u.shape) - 1):
            is_kept = affine(u)[1].reshape(u.shape) > -math.inf
            return super().term(u if is_kept.all() else call(_without_masked, u, is_kept), weights, affine)
        first, second = u.args[0]  # the larger of two is their mean plus half their distance
        half, mean = (call(lambda a, b, sign=sign: (a + sign * b) / 2, first, second) for sign in (-1, 1))
        (K, offset) = affine(half)
        ratio = line_of(mean).over(line_of(half), half, with_offset=False)
        slope = None if ratio is None else weights * ratio.flatten()
        cost = affine(mean)[0].rmatvec(weights) if ratio is None else 0.0
        return Entrywise(K, -offset, -offset, slope=slope, max_slope=weights), cost

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        return on_simplices(y, weights)

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        support = (on_simplices(y, weights) > 0).to(y)
        shares = support / support.sum(1, keepdim=True).clamp(min=1)
        return lambda d: support * (d - (shares * d).sum(-1, keepdim=True))


@dataclass(frozen=True)
class Abs(Atom):
    """h(u) = |u|. Its conjugate is the indicator of |y| <= 1."""

    dims: ClassVar[int] = 0
    least: ClassVar[float] = 0.0
    is_even: ClassVar[bool] = True

    def __call__(self, u: Tensor) -> Tensor:
        return u.abs()

    def expanded(self, u: Node) -> Node:
        return Max().of(call(lambda u: torch.stack([u, -u], -1), u))

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        K, offset = affine(u)
        return Entrywise(K, -offset, -offset, max_slope=weights), 0.0

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        return y.clamp(-weights, weights)

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        return (y.abs() < weights).mul


@dataclass(frozen=True)
class Hinge(Atom):
    """h(u) = max(u, least). Its conjugate is -least·(1 - y) on 0 <= y <= 1."""

    least: float = 0.0  # type: ignore[misc]
    dims: ClassVar[int] = 0
    is_increasing: ClassVar[bool] = True

    @property
    def apex(self) -> float:
        return self.least

    def __call__(self, u: Tensor) -> Tensor:
        return u.clamp(min=self.least) if self.least else u.relu()

    def expanded(self, u: Node) -> Node:
        return Max().of(call(lambda u: torch.stack([u, torch.full_like(u, self.least)], -1), u))

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        K, offset = affine(u)
        return Entrywise(K, self.least - offset, self.least - offset, slope=weights / 2, max_slope=weights / 2), 0.0

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        return y.clamp(min=0).minimum(weights)

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        return ((y > 0) & (y < weights)).mul


def _without_masked(u: Tensor, is_kept: Tensor) -> Tensor:
    """u with each piece that is -inf replaced by the first finite one, which leaves the maximum as it is."""
    own = torch.arange(u.shape[-1], device=u.device).expand(u.shape)
    return u.gather(-1, own.where(is_kept, is_kept.byte().argmax(-1, keepdim=True)))


def is_atom(node: Any, kind: type[Atom]) -> bool:
    return isinstance(node, Node) and isinstance(node.op, kind)


@rewrites("abs")
def _abs(node: Node, u: Node) -> Node | None:
    if u.dtype.is_complex:
        return call(lambda u: torch.linalg.vector_norm(torch.view_as_real(u.resolve_conj()), dim=-1), u)
    return Abs().of(u) if u.is_numeric else None


@rewrites("maximum", "fmax", "clamp_min")
def _larger(node: Node, a: Any, b: Any) -> Node | None:
    a, b = (a, b) if a.varies else (b, a)
    if not a.is_numeric:
        return None
    if isinstance(b, Node) and not (b.varies or b.value.requires_grad) and (b.value == b.value.max()).all():
        b = b.value.max().item()
    if not isinstance(b, Node):
        return call(Tensor.expand, Hinge(float(b)).of(a) if b > -math.inf else a, node.shape)
    return Max().of(call(lambda a, b: torch.stack(torch.broadcast_tensors(a, b.to(a)), -1), a, b))


@rewrites("amax", "max")
def _largest(node: Node, u: Node, dim: Any = None, keepdim: bool = False) -> Node | None:
    if node.part or not u.is_numeric:
        return None
    inner = unshaped(u)
    if node.numel == 1 and is_atom(inner, Abs | Hinge | Max):  # type: ignore[arg-type]
        u, dim = inner.op.expanded(inner.args[0]).args[0], None  # the largest of maxima needs no variable for each
    return reshaped(Max().of(call(last, u, dim)), node.shape)


@rewrites("where")
def _larger_branch(node: Node, condition: Node, a: Node, b: Node) -> Node | None:
    """Recognises a `where` as a maximum or minimum, if its condition compares a multiple of a - b with 0."""
    if condition.name not in _ORDERINGS or not node.dtype.is_floating_point:
        return None

    def ratio_with(learned: Callable[[Node], Tensor]) -> Tensor | None:
        left, right, first, second = (line_of(each, learned=learned) for each in (*condition.args, a, b))
        return first.over(left - right if condition.name in ("gt", "ge") else right - left, node, less=second)

    # A derivative needs the same reading at nearby values of the learned tensors. Random ones show whether it holds.
    if (ratio := ratio_with(lambda own: own.value.detach())) is None or (other := ratio_with(_random_like)) is None:
        return None
    if other[ratio == 0].any() or not ((ratio >= 0).all() or (ratio <= 0).all()):
        return None
    return call(Tensor.expand, call(torch.maximum if (ratio >= 0).all() else torch.minimum, a, b), node.shape)


def _random_like(node: Node) -> Tensor:
    return torch.from_numpy(np.array(np.random.default_rng(node.serial).uniform(1, 2, node.shape))).to(node.value)


@rewrites("mul")
def _by_mask(node: Node, a: Any, b: Any) -> Node | None:
    """Recognises u, |u| or u² times a weight that depends on the sign of u, as in the pinball and expectile losses."""
    if not all(getattr(each, "varies", False) for each in (a, b)) or not node.dtype.is_floating_point:
        return None
    for u, factor in ((a, b), (b, a)):
        if factor.name in ("sign", "sgn") and factor.args[0] is u:
            return Abs().of(u)
        if not u.is_numeric or (condition := _condition_in(factor)) is None:
            continue
        yes, no = (u.zeros() + Graph([condition], [factor])(condition.zeros() | each) for each in (True, False))
        is_square = u.name == "pow" and u.args[1] == 2
        if is_square or is_atom(u, Abs):
            u, (left, right) = u.args[0], map(line_of, condition.args)
            ratio = (left - right if condition.name in ("gt", "ge") else right - left).over(line_of(u), node)
            if ratio is None or not ratio.all():
                return None
            if is_square:
                up, down = yes.where(ratio > 0, no), no.where(ratio > 0, yes)
                return call(lambda u, up, down: up * u.relu() ** 2 + down * (-u).relu() ** 2, u, up, down)
            yes, no = ratio.sign() * yes, -ratio.sign() * no
        return _larger_branch(node, condition, *(call(torch.mul, u, Node.constant(each)) for each in (yes, no)))
    return None


def _condition_in(node: Node) -> Node | None:
    """The comparison of which this node is an entrywise function, or None."""
    while node.name not in _ORDERINGS:
        varying = [each for each in node.operands if each.varies]
        if len(varying) != 1 or node.degree < Degree.ROUGH or not is_entrywise(node):
            return None
        (node,) = varying
    return node


@decomposes("clamp")
def _one_sided(u: Tensor, least: Any = None, most: Any = None) -> Tensor | None:
    if least is None or (isinstance(least, float) and least == -math.inf):
        return None if most is None else u.clamp_max(most)
    return u.clamp_min(least) if most is None or (isinstance(most, float) and most == math.inf) else None


@decomposes("multi_margin_loss")
def _margins(
    u: Tensor, target: Tensor, p: int = 1, margin: float = 1, weight: Any = None, reduction: int = 1
) -> Tensor:
    is_other = torch.arange(u.shape[-1], device=u.device) != target[..., None]
    hinges = ((margin + u - u.gather(-1, target[..., None])) * is_other).relu() ** p
    return reduced(hinges.mean(-1) * (1 if weight is None else weight[target]), reduction)


decomposes("relu")(lambda u: u.clamp_min(0))
decomposes("minimum", "fmin", "clamp_max")(lambda a, b: -(-a).clamp_min(-b) if a.is_floating_point() else None)
decomposes("amin", "min")(lambda u, dim=(), keepdim=False: -(-u).amax(dim, keepdim) if u.is_floating_point() else None)
decomposes("leaky_relu")(lambda u, slope=0.01: (torch.maximum if slope <= 1 else torch.minimum)(u, slope * u))
