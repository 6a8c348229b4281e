"""Rewriting rules that give each linear or smooth function one spelling. Rules for atoms are in their modules.

Afterwards a sum has no coefficient and a product no addend. A spelling that saturates or overflows, such as a sigmoid
under a logarithm, has become the function that it stands for.
"""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp.inputs.tensors import csr_parts
from torchfp.trace.entrywise import Line, line_of
from torchfp.trace.graph import Node
from torchfp.trace.operations import ALONG_DIM
from torchfp.trace.rewriting import decomposes, rewrites
from torchfp.trace.tape import call

aten = torch.ops.aten

_MEAN, _SUM = 1, 2  # ATen's numbers for a loss's reduction
_SOFTPLUS_IS_LINEAR = 40.0  # from here on, to the last digit of float64


def dims_of(ndim: int, dim: Any) -> tuple[int, ...]:
    """The sorted dimensions that a reduction's `dim` argument names; all of them for None or an empty one."""
    listed = range(ndim) if dim is None or dim in ((), []) else (dim,) if isinstance(dim, int) else dim
    return tuple(sorted(axis % ndim for axis in listed)) if ndim else ()


def dims_along(node: Node) -> tuple[int, ...] | None:
    """The dimensions of its one operand along which an operation mixes entries, or None if that is not known."""
    ndim, position = len(node.operands[0].shape), ALONG_DIM.get(node.name)
    if node.name == "atom":
        return tuple(range(ndim - node.op.dims, ndim))
    if position is None or len(node.operands) > 1:
        return None
    default = -1 if node.name in ("sort", "topk") else None
    return dims_of(ndim, node.kwargs.get("dim", node.args[position] if len(node.args) > position else default))


def reshaped(node: Node, shape: tuple[int, ...]) -> Node:
    return node if node.shape == shape else Node("reshape", node, torch.reshape, (node, shape), shape=shape)


def unshaped(node: Any) -> Any:
    """The node from which this one was made by reshapes alone."""
    while isinstance(node, Node) and node.name == "reshape":
        node = node.args[0]
    return node


def reduced(losses: Tensor, reduction: int) -> Tensor:
    return losses.sum() / losses.numel() if reduction == _MEAN else losses.sum() if reduction == _SUM else losses


def softplus(u: Tensor) -> Tensor:
    return F.softplus(u, 1, _SOFTPLUS_IS_LINEAR)


# Arranging


@rewrites("clone", "alias", "_to_copy", "squeeze", "unsqueeze", "expand", "slice", "select", "reshape", "sum")
def _same_entries(node: Node, u: Node, *args: Any, **kwargs: Any) -> Node | None:
    if (u.numel, u.dtype, u.device) != (node.numel, node.dtype, node.device):
        return None
    is_canonical = node.op is torch.reshape and u.name != "reshape" and u.shape != node.shape
    return None if is_canonical else reshaped(unshaped(u), node.shape)


@rewrites("t", "transpose", "permute")
def _same_order(node: Node, u: Node, *args: Any) -> Node | None:
    order = list(range(len(u.shape)))
    if node.name == "permute":
        order = [order[axis] for axis in args[0]]
    elif order:
        first, second = args or (0, -1)
        order[first], order[second] = order[second], order[first]
    long = [axis for axis in order if u.shape[axis] > 1]
    return reshaped(u, node.shape) if long == sorted(long) else None


@rewrites("unbind", "split", "split_with_sizes", "unsafe_split")
def _piece(node: Node, u: Node, *args: Any) -> Node:
    assert node.part is not None
    if node.name == "unbind":
        return Node("select", node, aten.select.int, (u, args[0] if args else 0, node.part))
    sizes, dim = args[0], args[1] if len(args) > 1 else 0
    first = sizes * node.part if isinstance(sizes, int) else sum(sizes[: node.part])
    return Node("slice", node, aten.slice.Tensor, (u, dim, first, first + node.shape[dim]))


@rewrites("view_as_complex")
def _pairs(node: Node, u: Node) -> Node | None:
    return None if node.op is _as_complex else Node(node.name, node, _as_complex, (u,))


def _as_complex(pairs: Tensor) -> Tensor:
    """`torch.view_as_complex` for any strides, since a replay may meet some that torch refuses."""
    return torch.complex(*pairs.unbind(-1))


@rewrites("index_put", "_index_put_impl")
def _accumulating(node: Node, u: Node, indices: Any, values: Node, accumulate: bool = False, *args: Any) -> Node | None:
    name = "index_accumulate" if accumulate else "index_put"
    if name == node.name:
        return None
    if accumulate and not any(each and each.varies for each in indices):  # then each value goes to one entry
        shape = aten.index(u.zeros(), [each and each.value for each in indices]).shape
        values = call(Tensor.expand, values, shape)
    return Node(name, node, aten.index_put.default, (u, indices, values, accumulate))


@rewrites("constant_pad_nd")
def _padded(node: Node, u: Node, pad: list[int], value: float = 0) -> Node | None:
    return call(lambda u: F.pad(u, pad) + F.pad(torch.zeros_like(u), pad, value=value), u) if value else None


@rewrites("scatter", "index_fill")
def _filled(node: Node, u: Node, dim: int, index: Node, value: Any, **kwargs: Any) -> Node | None:
    if kwargs:
        return Node("scatter_reduce", node, node.op, node.args, kwargs)
    if node.name == "scatter" and isinstance(value, Node):
        return None
    fill = getattr(Tensor, node.name)
    return call(
        lambda u, i, v: u.masked_fill(fill(torch.zeros_like(u, dtype=torch.bool), dim, i, 1), v), u, index, value
    )


decomposes("masked_fill")(lambda u, mask, value: torch.where(mask, value, u))

# Sums and products


@rewrites("add", "sub", "index_add")
def _with_coefficient(node: Node, *args: Any, alpha: float = 1) -> Node | None:
    *first, last, alpha = args if node.name != "index_add" and len(args) == 3 else (*args, alpha)
    if alpha != 1:
        return call(lambda *own: getattr(torch, node.name)(*own[:-1], alpha * own[-1]), *first, last)
    is_idle = not isinstance(last, Node) and last == 0 and args[0].dtype == node.dtype
    return args[0] if is_idle else None


@rewrites("div")
def _rounded(node: Node, *args: Any, rounding_mode: str | None = None) -> Node | None:
    return Node(rounding_mode, node, node.op, args, node.kwargs) if rounding_mode else None


@rewrites("mul")
def _square(node: Node, a: Node, b: Any) -> Node | None:
    return Node("pow", node, torch.pow, (a, 2)) if a is b else None


@rewrites("pow")
def _power(node: Node, base: Any, exponent: Any) -> Node | None:
    if not isinstance(base, Node):
        return call(lambda u: (math.log(base) * u).exp(), exponent) if base > 0 else None
    if isinstance(exponent, Node):
        is_number = not exponent.varies and not exponent.shape and not exponent.value.requires_grad
        return call(torch.pow, base, exponent.value.item()) if is_number else None
    return base if exponent == 1 else call(torch.sqrt, base) if exponent == 0.5 else None


@rewrites("mm", "bmm")
def _by_vectors(node: Node, a: Node, b: Node) -> Node | None:
    """Writes a product with one row or column as one with a vector, and puts a sparse factor on the left."""
    if node.numel == 1 and a.varies and b.varies:
        return call(lambda a, b: (a.flatten() * b.flatten()).sum().reshape(node.shape), a, b)
    if node.name == "bmm":
        return call(lambda a, b: torch.mm(a[0], b[0])[None], a, b) if node.shape[0] == 1 else None
    if node.shape[1] == 1 and (b.varies or a.shape[0] > 1):
        return reshaped(Node("mv", node, torch.mv, (a, reshaped(b, b.shape[:1])), shape=a.shape[:1]), node.shape)
    if not b.varies and (node.shape[0] == 1 or b.value.layout != torch.strided):
        transposed = Node("mm", node, torch.mm, (Node.constant(b.value.t()), call(Tensor.t, a)), shape=node.shape[::-1])
        return call(Tensor.t, transposed)
    return None


@rewrites("addmm", "addmv", "baddbmm", "_sparse_addmm")
def _with_addend(node: Node, addend: Node, a: Node, b: Node, beta: float = 1, alpha: float = 1) -> Node:
    name = {"addmv": "mv", "baddbmm": "bmm"}.get(node.name, "mm")
    product = Node(name, node, torch.sparse.mm if node.name == "_sparse_addmm" else getattr(torch, name), (a, b))
    product = product if alpha == 1 else call(torch.mul, product, alpha)
    return call(lambda p, c: p + (c if beta == 1 else beta * c), product, addend) if beta else product


@rewrites("_sparse_mm_reduce_impl")
def _sparse_reduction(node: Node, A: Node, u: Node, reduce: str) -> Node | None:
    if node.part or A.varies or reduce not in ("sum", "mean"):
        return None
    counts = csr_parts(A.value)[0].diff().clamp(min=1)[:, None].to(node.dtype)
    total = Node("mm", node, torch.sparse.mm, (A, u))
    return total if reduce == "sum" else call(torch.div, total, counts)


@rewrites("_linalg_solve_ex")
def _by_inverse(node: Node, A: Node, b: Node, left: bool = True, check_errors: bool = False) -> Node | None:
    if node.part or A.varies or len(A.shape) > 2:
        return None
    return call(lambda A, b: A.inverse() @ b if left else b @ A.inverse(), A, b)


@rewrites("linalg_solve_triangular", "cholesky_solve")
def _by_inverse_of_factor(node: Node, *args: Any, **options: bool) -> Node | None:
    is_cholesky = node.name == "cholesky_solve"  # it takes the right-hand side first
    A, b = (args[1], args[0]) if is_cholesky else args[:2]
    if A.varies or len(A.shape) > 2:
        return None

    def product(A: Tensor, b: Tensor) -> Tensor:
        eye = torch.eye(len(A)).to(A)
        inverse = node.op(*((eye, A) if is_cholesky else (A, eye)), *args[2:], **options)
        return inverse @ b if options.get("left", True) else b @ inverse

    return call(product, A, b)


@rewrites("convolution")
def _with_bias(node: Node, u: Node, kernel: Node, bias: Node | None, *options: Any) -> Node | None:
    if bias is None:
        return None
    plain = Node(node.name, node, node.op, (u, kernel, None, *options))
    return call(lambda plain, bias: plain + bias.reshape(-1, *[1] * (plain.ndim - 2)), plain, bias)


@decomposes("mean")
def _mean(u: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = u.sum(dims_of(u.ndim, dim), keepdim)
    return total / (u.numel() // total.numel())


@decomposes("var")
def _variance(u: Tensor, dim: Any = None, correction: float | None = None, keepdim: bool = False) -> Tensor:
    squares = (u - u.mean(dims := dims_of(u.ndim, dim), keepdim=True)).abs().square().sum(dims, keepdim)
    return squares / (u.numel() // squares.numel() - (1 if correction is None else correction))


decomposes("std")(lambda u, *args, **kwargs: aten.var.correction(u, *args, **kwargs).sqrt())
decomposes("count_nonzero")(lambda u, dim=None: (u != 0).sum(dims_of(u.ndim, dim)))
decomposes("rsub")(lambda u, other, alpha=1: -alpha * u + other)
decomposes("dot")(lambda a, b: (a * b).sum())
decomposes("vdot")(lambda a, b: (a.conj() * b).sum())
decomposes("addcmul")(lambda c, a, b, value=1: c + value * a * b)
decomposes("addcdiv")(lambda c, a, b, value=1: c + value * a / b)
decomposes("lerp")(lambda a, b, weight: (1 - weight) * a + weight * b)
decomposes("rsqrt")(lambda u: u**-0.5)
decomposes("mse_loss")(lambda u, target, reduction=_MEAN: reduced((u - target) ** 2, reduction))

# Exponentials and logarithms


@rewrites("softplus")
def _softplus(node: Node, u: Node, beta: float = 1, threshold: float = 20) -> Node | None:
    """Raises the threshold beyond which torch's softplus is u, since that is a jump of exp(-threshold)."""
    if (beta, threshold) == (1, _SOFTPLUS_IS_LINEAR):
        return None
    if threshold < _SOFTPLUS_IS_LINEAR / 2:
        return Node("softplus with a threshold", node, node.op, node.args)
    return call(softplus if beta == 1 else lambda u: softplus(beta * u) / beta, u)


@rewrites("logaddexp")
def _logaddexp(node: Node, a: Node, b: Node) -> Node:
    a, b = (a, b) if a.varies else (b, a)
    if b.varies or not b.value.isfinite().all():
        return call(lambda a, b: torch.stack(torch.broadcast_tensors(a, b), -1).logsumexp(-1), a, b)
    return call(lambda a, b: softplus(a - b) + b, a, b)


@rewrites("log", "log1p")
def _logarithm(node: Node, u: Node) -> Node | None:
    """Gives a stable form to the logarithm of a sigmoid, its complement, a softmax, or a sum of exponentials."""
    if u.name == "cosh" and node.name == "log" and not u.dtype.is_complex:
        return call(lambda v: softplus(2 * v) - v - math.log(2), u.args[0])
    if u.name == "_softmax" and node.name == "log":
        return call(lambda v: v - v.logsumexp(u.args[1], keepdim=True), u.args[0])
    if u.name == "sum" and u.args[0].name == "exp" and node.name == "log" and not u.dtype.is_complex:
        return reshaped(call(torch.logsumexp, u.args[0].args[0], dims_along(u)), node.shape)
    line = line_of(u) + Line({}, float(node.name == "log1p"))
    if len(line.slopes) != 1 or isinstance(line.offset, Tensor):
        return None
    ((inner, slope),) = line.slopes.items()
    if isinstance(slope, Tensor) or inner.shape != node.shape or inner.dtype.is_complex:
        return None
    if inner.name == "sigmoid" and (slope, line.offset) in ((1, 0), (-1, 1)):
        return call(lambda v: -softplus(-slope * v), inner.args[0])
    if inner.name == "exp" and slope > 0 and line.offset > 0:
        return call(lambda v: softplus(v + math.log(slope / line.offset)) + math.log(line.offset), inner.args[0])
    return None


@rewrites("binary_cross_entropy")
def _of_sigmoid(node: Node, p: Node, target: Node, weight: Node | None = None, reduction: int = _MEAN) -> Node | None:
    if (inner := unshaped(p)).name != "sigmoid":
        return None
    logits = reshaped(inner.args[0], p.shape)
    return call(aten.binary_cross_entropy_with_logits.default, logits, target, weight, None, reduction)


@decomposes("binary_cross_entropy_with_logits")
def _cross_entropy(
    u: Tensor, target: Tensor, weight: Any = None, positive: Any = None, reduction: int = _MEAN
) -> Tensor:
    losses = (target if positive is None else positive * target) * softplus(-u) + (1 - target) * softplus(u)
    return reduced(losses if weight is None else weight * losses, reduction)


@decomposes("nll_loss_forward")
def _of_classes(u: Tensor, target: Tensor, weight: Tensor | None, reduction: int, ignored: int) -> Tensor:
    classes = target.where(target != ignored, 0)
    shares = (target != ignored).to(u.dtype) * (1 if weight is None else weight[classes])
    losses = -shares * u.gather(-1, classes[..., None])[..., 0]
    return losses.sum() / shares.sum() if reduction == _MEAN else reduced(losses, reduction)


@rewrites("where")
def _logdet(node: Node, is_negative: Node, outside: Node, size: Node) -> Node | None:
    """Recognises torch's decomposition of `logdet` into `slogdet` and `where`."""
    is_signed = is_negative.name == "eq" and is_negative.args[0].name == size.name == "_linalg_slogdet"
    is_logdet = is_signed and size.part == 1 and not outside.varies and bool(outside.value.isnan().all())
    return Node("logdet", node, torch.logdet, size.args) if is_logdet else None


decomposes("log_sigmoid_forward")(lambda u: -softplus(-u))
decomposes("soft_margin_loss")(lambda u, target, reduction=_MEAN: reduced(softplus(-target * u), reduction))
decomposes("_log_softmax")(lambda u, dim, half_to_float: u - u.logsumexp(dim, keepdim=True))
