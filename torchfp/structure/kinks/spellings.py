"""torch's non-smooth operations, each written in terms of a few convex atoms.

A rule takes the operation's own arguments. It returns None for a form of the call that it does not know.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Atoms act on the last dimension; those of matrices on the last two.
MAX, NORM, NUCLEAR, SPECTRAL, ORDERED = "max", "norm", "nuclear", "spectral", "ordered"
EIGEN = "eigen"  # the largest eigenvalue of a symmetric matrix
HUBER = "huber"  # of each entry, with its bend between -1 and 1


class Kink(NamedTuple):
    """An operation as `finish(atom(argument()))`. The atom is convex, so with the sign -1 the operation is concave."""

    kind: str
    argument: Callable[[], Tensor]
    finish: Callable[[Tensor], Any] = lambda value: value
    sign: int = 1
    matrix: Callable[[], Tensor] | None = None  # the one whose eigenvalues are sorted
    floor: float = 0.0  # the length of the constant part of a norm's argument, which rounds its tip
    entries: Callable[[], Tensor] | None = None  # to first order, the falling values of which it gives only means


def last(x: Tensor, dim: Any) -> Tensor:
    """With those dimensions, or all, merged into the last."""
    dims = _dims(x, dim)
    moved = x.movedim(dims, tuple(range(-len(dims), 0))) if x.ndim else x
    return moved.reshape(*moved.shape[: x.ndim - len(dims)], -1)


def kept(x: Tensor, dim: Any, keepdim: bool) -> Callable[[Tensor], Tensor]:
    shape = [1 if axis in _dims(x, dim) else size for axis, size in enumerate(x.shape)]
    return lambda value: value.reshape(shape) if keepdim else value


def _dims(x: Tensor, dim: Any) -> tuple[int, ...]:
    listed = range(x.ndim) if dim is None or dim in ((), []) else (dim,) if isinstance(dim, int) else dim
    return tuple(axis % x.ndim for axis in listed) if x.ndim else ()


def _pieces(*pieces: Any, sign: int = 1) -> Kink:
    def argument() -> Tensor:
        like = next(piece for piece in pieces if isinstance(piece, Tensor) and piece.is_floating_point())
        tensors = (each.to(like) if isinstance(each, Tensor) else like.new_tensor(each) for each in pieces)
        return sign * torch.stack(torch.broadcast_tensors(*tensors), -1)

    return Kink(MAX, argument, lambda value: sign * value, sign)


def _abs(x: Tensor) -> Kink:
    return Kink(NORM, lambda: x[..., None]) if x.is_complex() else Kink(MAX, lambda: torch.stack([x, -x], -1))


def of_complex(kink: Kink) -> Kink | None:
    """Atoms are real. A norm, such as a modulus, takes both parts of each number, and other kinks stay unread."""
    as_real = kink._replace(argument=lambda: torch.view_as_real(kink.argument().resolve_conj()).flatten(-2))
    return as_real if kink.kind == NORM else None


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Kink | None:
    return _pieces(x, min) if max is None else _pieces(x, max, sign=-1) if min is None else None


def _leaky_relu(x: Tensor, negative_slope: float = 0.01, inplace: bool = False) -> Kink | None:
    return _pieces(x, negative_slope * x, sign=1 if negative_slope <= 1 else -1)


def _where(first: Tensor, second: Any, other: Any) -> Kink | None:
    """As the larger of its two branches. The survey finds out whether it is that."""
    branches = second if first.dtype == torch.bool else first, other
    return _pieces(*branches) if any(isinstance(b, Tensor) and b.is_floating_point() for b in branches) else None


def _extreme(sign: int, x: Tensor, dim: Any = None, keepdim: bool = False) -> Kink:
    def argument() -> Tensor:
        """A piece that is masked by -inf repeats the first that is not, which keeps them all finite."""
        pieces = last(x if sign > 0 else -x, dim)
        with torch._C.DisableTorchFunction():  # a mode that watches would take this look for a branch on x
            is_kept = pieces != -math.inf
            first = None if is_kept.all() else is_kept.byte().argmax(-1, keepdim=True)
        return pieces if first is None else pieces.where(is_kept, pieces.gather(-1, first))

    return Kink(MAX, argument, lambda value: sign * kept(x, dim, keepdim)(value), sign)


def _max_or_min(sign: int, x: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None) -> Kink:
    """These take a second tensor, a dimension or nothing."""
    if isinstance(dim, Tensor) or other is not None:
        return _pieces(x, dim if other is None else other, sign=sign)
    kink, pair = _extreme(sign, x, dim, keepdim), torch.return_types.max if sign > 0 else torch.return_types.min
    if dim is None:
        return kink
    return kink._replace(finish=lambda value: pair((kink.finish(value), (sign * x).argmax(dim, keepdim))))


def _vector_norm(x: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, dtype: None = None) -> Kink | None:
    if ord == 1:
        return _abs(x)._replace(finish=lambda sizes: sizes.sum(_dims(x, dim), keepdim))
    if ord == math.inf:
        return Kink(MAX, lambda: torch.cat([last(x, dim), -last(x, dim)], -1), kept(x, dim, keepdim))
    return Kink(NORM, partial(last, x, dim), kept(x, dim, keepdim)) if ord in (2, "fro", None) else None


def _matrix_norm(
    x: Tensor, ord: Any = "fro", dim: Any = (-2, -1), keepdim: bool = False, dtype: None = None
) -> Kink | None:
    if ord in ("nuc", 2):
        return Kink(
            NUCLEAR if ord == "nuc" else SPECTRAL, lambda: x.movedim(tuple(dim), (-2, -1)), kept(x, dim, keepdim)
        )
    return _vector_norm(x, 2, dim, keepdim) if ord == "fro" else None


def _linalg_norm(x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False, dtype: None = None) -> Kink | None:
    is_matrix = ord is not None and len(_dims(x, dim)) == 2
    return (_matrix_norm if is_matrix else _vector_norm)(x, ord, _dims(x, dim), keepdim)


def _old_norm(
    x: Tensor, p: Any = "fro", dim: Any = None, keepdim: bool = False, out: None = None, dtype: None = None
) -> Kink | None:
    return (_matrix_norm if p == "nuc" else _vector_norm)(x, p, _dims(x, dim), keepdim)


def _singular_values(x: Tensor) -> Kink:
    """Only their sum is an atom, so each stands for their mean. That shows in the values if they are used apart."""
    count = min(x.shape[-2:])

    def entries() -> Tensor:
        left, _, right = torch.linalg.svd(x.detach(), full_matrices=False)
        return (left.mT @ x @ right.mT).diagonal(0, -2, -1)

    return Kink(
        NUCLEAR, lambda: x, lambda total: (total / count)[..., None].expand(*total.shape, count), entries=entries
    )


def _ordered(
    x: Tensor, dim: int, sign: int, finish: Callable[[Tensor], Tensor], pair: Any, indices: Callable[[], Tensor]
) -> Kink:
    """The atom's value is its argument in descending order."""
    return Kink(
        ORDERED,
        lambda: sign * x.movedim(dim, -1),
        lambda value: pair(((sign * finish(value)).movedim(-1, dim), indices())),
        sign,
        entries=lambda: (sign * x.movedim(dim, -1)).sort(descending=True).values,
    )


def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True) -> Kink:
    indices = partial(torch.topk, x.detach(), k, dim, largest)
    return _ordered(
        x, dim, 1 if largest else -1, lambda value: value[..., :k], torch.return_types.topk, lambda: indices()[1]
    )


def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: bool = False) -> Kink:
    indices = partial(torch.argsort, x.detach(), dim=dim, descending=descending)
    return _ordered(x, dim, 1, lambda value: value if descending else value.flip(-1), torch.return_types.sort, indices)


def _eigenvalues(x: Tensor, UPLO: str = "L") -> Kink:
    def matrix() -> Tensor:
        lower = x if UPLO == "L" else x.mT
        return lower.tril() + lower.tril(-1).mT

    def entries() -> Tensor:
        vectors = torch.linalg.eigh(x.detach(), UPLO).eigenvectors.flip(-1)
        return (vectors.mT @ matrix() @ vectors).diagonal(0, -2, -1)

    values = partial(torch.linalg.eigvalsh, x.detach(), UPLO)
    return Kink(ORDERED, values, lambda value: value.flip(-1), matrix=matrix, entries=entries)


def _loss(kink: Kink, reduction: str, others: dict[str, Any]) -> Kink | None:
    if any(value is not None for value in others.values()):
        return None
    return kink if reduction == "none" else kink._replace(finish=lambda value: getattr(kink.finish(value), reduction)())


def _l1_loss(x: Tensor, target: Tensor, reduction: str = "mean", weight: Any = None, **others: Any) -> Kink | None:
    if weight is None:
        return _loss(_abs(x - target), reduction, others)
    shares = weight / weight.mean() if reduction == "mean" else weight
    return _loss(_abs(x - target)._replace(finish=shares.mul), reduction, others)


def _std(x: Tensor, dim: Any = None, correction: int = 1, keepdim: bool = False) -> Kink:
    def deviations() -> Tensor:
        entries = last(x, dim)
        return (entries - entries.mean(-1, keepdim=True)) / (entries.shape[-1] - correction) ** 0.5

    return Kink(NORM, deviations, kept(x, dim, keepdim))


def _smooth_l1_loss(
    x: Tensor, target: Tensor, reduction: str = "mean", beta: float = 1.0, **others: Any
) -> Kink | None:
    if beta == 0:
        return _l1_loss(x, target, reduction, **others)
    return _loss(Kink(HUBER, lambda: (x - target) / beta, lambda value: beta * value), reduction, others)


def _huber_loss(x: Tensor, target: Tensor, reduction: str = "mean", delta: float = 1.0, **others: Any) -> Kink | None:
    return _loss(Kink(HUBER, lambda: (x - target) / delta, lambda value: delta**2 * value), reduction, others)


def _hinge_embedding_loss(
    x: Tensor, target: Tensor, margin: float = 1.0, reduction: str = "mean", **others: Any
) -> Kink | None:
    return _loss(_pieces(x.where(target == 1, margin - x), x * (target == 1)), reduction, others)


def _margin_ranking_loss(
    a: Tensor, b: Tensor, target: Tensor, margin: float = 0.0, reduction: str = "mean", **others: Any
) -> Kink | None:
    return _loss(_pieces(margin - target * (a - b), 0.0), reduction, others)


def _multi_margin_loss(
    x: Tensor, target: Tensor, p: int = 1, margin: float = 1.0, reduction: str = "mean", **others: Any
) -> Kink | None:
    is_other = torch.arange(x.shape[-1], device=x.device) != target[..., None]
    hinges = _pieces((margin + x - x.gather(-1, target[..., None])) * is_other, 0.0)
    return _loss(hinges._replace(finish=lambda value: value.mean(-1)), reduction, others) if p == 1 else None


def _distance(a: Tensor, b: Tensor, p: float = 2.0, eps: float = 1e-6, keepdim: bool = False) -> Kink | None:
    return _vector_norm(a - b + eps, p, -1, keepdim)


def _largest_sum(
    x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False, dtype: None = None
) -> Callable[[], Tensor] | None:
    """The 1-norm or the ∞-norm of a matrix."""
    if ord not in (1, math.inf) or len(dims := _dims(x, dim)) != 2:
        return None
    summed, other = dims if ord == 1 else reversed(dims)
    return lambda: kept(x, dims, keepdim)(x.abs().sum(summed).amax(other - (other > summed)))


def _all_distances(x: Tensor, p: float = 2.0) -> Callable[[], Tensor]:
    first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
    return lambda: torch.linalg.vector_norm(x[first] - x[second], p, -1)


CLAMPS = ("clamp", "clip", "clamp_min")
# Operations that are read as the calls that these make instead.
IN_STEPS: dict[str, Callable[..., Callable[[], Tensor] | None]] = {
    "linalg_norm": _largest_sum,
    "linalg_matrix_norm": lambda x, ord="fro", dim=(-2, -1), keepdim=False: _largest_sum(x, ord, dim, keepdim),
    "pdist": _all_distances,
}
RULES: dict[str, Callable[..., Kink | None]] = {
    **dict.fromkeys(("abs", "absolute", "__abs__"), _abs),
    **dict.fromkeys(CLAMPS, _clamp),
    **dict.fromkeys(("maximum", "fmax"), lambda a, other: _pieces(a, other)),
    **dict.fromkeys(("minimum", "fmin"), lambda a, other: _pieces(a, other, sign=-1)),
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "relu": lambda x, inplace=False: _pieces(x, 0.0),
    "leaky_relu": _leaky_relu,
    "where": _where,
    "amax": partial(_extreme, 1),
    "amin": partial(_extreme, -1),
    "max": partial(_max_or_min, 1),
    "min": partial(_max_or_min, -1),
    "norm": _old_norm,
    "linalg_norm": _linalg_norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_matrix_norm": _matrix_norm,
    "linalg_svdvals": _singular_values,
    "linalg_eigvalsh": _eigenvalues,
    "hypot": lambda a, other: _pieces(a, other)._replace(kind=NORM),
    "dist": lambda a, other, p=2: _vector_norm(a - other, p),
    "cdist": lambda a, b, p=2.0, compute_mode=None: _vector_norm(a[..., :, None, :] - b[..., None, :, :], p, -1),
    "pairwise_distance": _distance,
    "std": _std,
    "topk": _topk,
    "sort": _sort,
    "l1_loss": _l1_loss,
    "huber_loss": _huber_loss,
    "smooth_l1_loss": _smooth_l1_loss,
    "hinge_embedding_loss": _hinge_embedding_loss,
    "margin_ranking_loss": _margin_ranking_loss,
    "multi_margin_loss": _multi_margin_loss,
}
# Other operations with kinks or jumps, which a message can at least name.
UNREAD = (
    "sign", "sgn", "median", "quantile", "kthvalue", "cummax", "cummin", "hardtanh", "relu6", "threshold", "softshrink",
    "floor", "ceil", "round", "max_pool1d", "max_pool2d", "linalg_eigh", "linalg_svd", "svd", "abs_",
    "relu_", "clamp_", "heaviside", "multilabel_margin_loss", "triplet_margin_loss",
)  # fmt: skip
