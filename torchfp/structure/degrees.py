"""How each value in a user's function depends on x: not at all, affinely, quadratically, smoothly or otherwise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfp.modes import Watching

# Autograd's derivatives of a SMOOTH value are the true ones. ROUGH is all the rest: kinks, masks, detached parts.
CONSTANT, AFFINE, QUADRATIC, SMOOTH, ROUGH = range(5)


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_DESCRIBING = names(
    "shape dtype device ndim layout requires_grad grad_fn is_leaf is_cuda is_cpu is_sparse version base size dim "
    "numel nelement len stride is_floating_point is_complex is_contiguous is_inference"
)
_FILLING = names("zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty")
_RANDOM = names("rand randn rand_like randn_like randint randperm normal uniform bernoulli multinomial")
_CONVERTING = names("to type_as expand_as view_as reshape_as")  # a second tensor only gives its form
_ARRANGING = _CONVERTING | names(
    "getitem setitem T mT real imag t transpose swapaxes permute movedim reshape view flatten ravel unflatten squeeze "
    "unsqueeze expand broadcast_to broadcast_tensors repeat tile repeat_interleave contiguous clone copy double float "
    "as_tensor atleast_1d atleast_2d cat concat concatenate stack hstack vstack column_stack split chunk unbind narrow "
    "select index_select gather take diagonal diag diag_embed tril triu flip roll pad where masked_fill unfold "
    "add sub subtract rsub neg negative pos positive diff view_as_real view_as_complex fft_fftshift fft_ifftshift "
    "rot90 fliplr flipud conj conj_physical resolve_conj complex pixel_shuffle pixel_unshuffle tensor_split dstack"
)
_SUMMING = names(
    "sum mean trace cumsum index_add scatter_add avg_pool1d avg_pool2d avg_pool3d interpolate fft_fft fft_ifft "
    "fft_rfft fft_irfft fft_fft2 fft_ifft2 fft_rfft2 fft_irfft2 fft_fftn fft_ifftn fft_rfftn fft_irfftn "
    "adaptive_avg_pool1d adaptive_avg_pool2d fold"
)
_SCALING = names("mul multiply")
_BIASED = names(
    "linear conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d"
)  # a product of two, plus a third
_CONTRACTING = _BIASED | names("matmul mv mm sparse_mm bmm dot vdot inner outer kron einsum tensordot linalg_vecdot")
_DIVIDING = names("div divide true_divide truediv")
_SQUARING = names("square mse_loss var")
_SMOOTH = names(
    "pow rpow rdiv rtruediv reciprocal sqrt rsqrt exp expm1 exp2 log log1p log2 log10 softplus logsumexp logaddexp "
    "sigmoid log_sigmoid tanh sinh cosh sin cos softmax log_softmax cross_entropy binary_cross_entropy_with_logits "
    "xlogy special_xlogy special_entr lgamma prod logdet inverse linalg_inv linalg_solve linalg_cholesky"
)
_LINEAR = _ARRANGING | _SUMMING
_EDITS = names("__setitem__ __iadd__ __isub__ __imul__ __idiv__ __itruediv__ __ipow__")
_PLAIN_NAMES = {f"r{name}": name for name in ("add", "mul", "matmul")} | {
    f"i{name}": name for name in ("add", "sub", "mul", "div", "truediv", "pow")
}


class Degrees(Watching):
    """While it is entered, each torch call is followed. What is done out of its sight counts as ROUGH.

    The `leaves` must require gradients. A subclass may stand something in for an affine value where that is `bent`.
    """

    def __init__(self, *leaves: Tensor) -> None:
        super().__init__()
        self.dtype = leaves[0].dtype
        self.has_escaped = False  # whether Python has seen a value that depends on x, and may have branched on it
        self._known = {id(leaf): (leaf, AFFINE) for leaf in leaves}  # holding a tensor keeps its id from being reused
        self._sums: set[int] = set()

    def of(self, value: Any) -> int:
        return ROUGH if self.has_escaped or not isinstance(value, Tensor) else self._degree(value)

    def is_sum(self, value: Tensor) -> bool:
        """Whether an entry may depend on many entries of x."""
        return id(value) in self._sums

    def bent(self, value: Tensor) -> Tensor:
        """What an operation whose result is not affine gets in place of this affine argument."""
        return value

    def adopt(self, value: Tensor, degree: int = AFFINE) -> Tensor:
        self._known[id(value)] = value, degree
        return value

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, tensors = plain_name(func), list(tensors_in((*args, *kwargs.values())))
        if name in _DESCRIBING or name in _FILLING:
            return func(*args, **kwargs)
        sources = tensors[:1] if name in _CONVERTING else tensors[1:] if name == "new_tensor" else tensors
        degree = self._after(name, args, kwargs, sources)
        is_in_place = changes_in_place(func)
        self.has_escaped |= name in _RANDOM or kwargs.get("out") is not None
        if degree > AFFINE:
            args = (self._bent_in_place(args[0]), *self._bent(args[1:])) if is_in_place else self._bent(args)
            kwargs = dict(zip(kwargs, self._bent(tuple(kwargs.values())), strict=True))
        value = func(*args, **kwargs)
        is_sum = name in _SUMMING or name in _CONTRACTING or any(map(self.is_sum, tensors))
        results = [args[0]] if is_in_place and isinstance(args[0], Tensor) else list(tensors_in((value,)))
        self.has_escaped |= degree > CONSTANT and not results
        for i, result in enumerate(results):
            degree = self._degree(tensors[i]) if name == "broadcast_tensors" else degree
            self._record(result, degree, is_sum, is_in_place)
        return value

    def _degree(self, tensor: Tensor) -> int:
        if known := self._known.get(id(tensor)):
            return known[1]
        return ROUGH if tensor.grad_fn is not None or torch._C._functorch.is_batchedtensor(tensor) else CONSTANT

    def _after(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], tensors: list[Tensor]) -> int:
        degrees = list(map(self._degree, tensors))
        highest = max(degrees, default=CONSTANT)
        if name in _LINEAR or highest in (CONSTANT, ROUGH):
            # The shape of what a mask on x picks depends on x, and Python may read it.
            self.has_escaped |= name == "getitem" and max(degrees[1:], default=CONSTANT) == ROUGH
            return highest
        if name in _SCALING or name in _CONTRACTING:
            return min(max(highest, sum(degrees[:2] if name in _BIASED and len(args) > 1 else degrees)), SMOOTH)
        if name in _DIVIDING and kwargs.get("rounding_mode") is None:
            return highest if len(args) == 2 and not any(map(self._degree, tensors_in(args[1:]))) else SMOOTH
        if name == "grid_sample" and degrees[1:] == [CONSTANT]:
            return highest
        is_whole_power = name == "pow" and isinstance(args[-1], int | float) and args[-1] in (1, 2)
        if name in _SQUARING or is_whole_power:
            return min(highest * (int(args[-1]) if is_whole_power else 2), SMOOTH)
        return SMOOTH if name in _SMOOTH else ROUGH

    def _record(self, result: Tensor, degree: int, is_sum: bool, is_in_place: bool) -> None:
        if degree > CONSTANT and not (result.requires_grad and result.dtype.to_real() == self.dtype):
            degree = ROUGH  # hidden from autograd, or rounded
        sharers = [result]
        if is_in_place and degree > self._degree(result) % ROUGH:  # its views change with it
            base = result if result._base is None else result._base
            sharers += [base, *(other for other, _ in self._known.values() if other._base is base)]
        for each in sharers:
            self.adopt(each, max(degree, self._known.get(id(each), (each, CONSTANT))[1]))
            self._sums |= {id(each)} if is_sum else set()

    def _bent(self, values: Any) -> Any:
        if type(values) in (list, tuple):
            return type(values)(map(self._bent, values))
        return self.bent(values) if isinstance(values, Tensor) and self._degree(values) == AFFINE else values

    def _bent_in_place(self, target: Any) -> Any:
        base = target if not isinstance(target, Tensor) or target._base is None else target._base
        if (replaced := self._bent(base)) is not base:
            base.copy_(replaced)
        return target


def plain_name(func: Any) -> str:
    """The same for a function, its method, its operator and its form in place."""
    name = getattr(func, "__name__", "")
    name = (func.__self__.__name__ if name == "__get__" else name).strip("_")
    return _PLAIN_NAMES.get(name, name)


def changes_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    return name.endswith("_") and (not name.endswith("__") or name in _EDITS)


def tensors_in(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)
