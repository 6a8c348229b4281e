"""What every operator answers: its value, how far a point is from it, and the half-spaces that say so."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.sources import Holder, Source
from torchfp.inputs.tensors import common_dtype, flat_host, is_transformed, norm
from torchfp.labels.alignment import Labels
from torchfp.operators.cuts import Cuts
from torchfp.utils.devices import common_device, moved


class Sweep(NamedTuple):
    """The result of applying an operator T to x.

    Args:
        point: Tx.
        squared_steps: A number s with ‖Tx - z‖² <= ‖x - z‖² - s for every fixed point z.
    """

    point: Tensor
    squared_steps: float

    def extrapolated(self, x: Tensor, relaxation: float = 1.0) -> Extrapolation:
        """x + relaxation·σ(x)(Tx - x), for the x at which the sweep began."""
        sigma = extrapolation_factor(x, norm(self.point - x), self.squared_steps)
        return Extrapolation(torch.lerp(x.to(self.point.dtype), self.point, relaxation * sigma), sigma)


class Extrapolation(NamedTuple):
    point: Tensor
    sigma: float


class Operator(Holder, torch.nn.Module):
    """A map whose fixed points are a closed convex set: a cutter, or a sweep over cutters.

    A cutter T satisfies ⟨x - Tx, z - Tx⟩ <= 0 for every x and every fixed point z. A subclass that is one
    needs only `forward`; every other method has a default built on it.
    """

    variable_labels: Labels | None = None  # if the data came from pandas
    needs_shape = False  # whether it is, or holds, an On or Each, whose leaves depend on the shape of x

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def sweep(self, x: Tensor) -> Sweep:
        """Tx, with the sum of the squared lengths of the steps that led there."""
        point = self(x)
        return Sweep(point, norm(point - x) ** 2)

    def extrapolate(self, x: Tensor, relaxation: float = 1.0) -> Extrapolation:
        """x + relaxation·σ(x)(Tx - x), which is a cutter for relaxation 1 even where T is not."""
        return self.sweep(x).extrapolated(x, relaxation)

    def violation(self, x: Tensor) -> float:
        """The largest distance from x to any one constraint, or its first-order estimate."""
        return norm(self(x) - x)

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        """Up to `limit` constraints that all fixed points satisfy and x violates by more than `threshold`."""
        normal, offset, depth = self._cut_at(x, x)
        if not depth > threshold:
            return Cuts.none(x.numel())
        # Close to the set, x - Tx is mostly rounding. The cut from a point a little farther out is as valid and
        # has an accurate normal, so it is preferred if it removes x nearly as well.
        height = math.sqrt(torch.finfo(x.dtype).eps) * norm(x)
        if depth < height / 4:
            candidate = self._cut_at(x + height * torch.from_numpy(normal).reshape(x.shape).to(x), x)
            if candidate[2] > max(depth / 2, threshold):
                normal, offset, _ = candidate
        return Cuts(normal[None], np.array([-np.inf]), np.array([offset]))

    def members(self, keys: np.ndarray) -> Cuts | None:
        """The linear constraints with these keys, or None unless a key always names the same one. Warm
        starts use this.
        """
        return None

    def leaves(self) -> Iterator[Operator]:
        """The operators, free of composition, whose common fixed points are this one's."""
        yield self

    def with_members(self, change: Callable[[Operator], Operator]) -> Operator | None:
        """The same composition of changed members. None for an operator that is not made of others."""
        return None

    def refresh(self) -> None:
        """Read and check the data again, and forget what was derived from them. `solve` calls this first."""
        Holder.reread(self)
        for member in _members(self):
            member.refresh()

    def reread(self) -> None:
        super().reread()
        for member in _members(self):
            member.reread()

    def check_data(self) -> None:
        """Call `refresh`, unless torch is compiling or transforming. The solver then checks the data itself."""
        if not (torch.compiler.is_compiling() or is_transformed()):
            self.refresh()

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of x, if the data tell it."""
        return None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless the operator can act on points of this shape."""
        if self.shape is not None and math.prod(shape) != math.prod(self.shape):
            raise ValueError(
                f"x has {math.prod(shape)} entries (shape {tuple(shape)}), "
                f"but {type(self).__name__} acts on {math.prod(self.shape)}"
            )

    @property
    def data_dtype(self) -> torch.dtype | None:
        """The common dtype of the data. As in torch, single numbers do not count."""
        return common_dtype(tensor.dtype for tensor in self._arrays() if tensor.is_floating_point())

    @property
    def data_device(self) -> torch.device | None:
        return common_device(tensor.device for tensor in self._arrays())

    def on_device(self, device: torch.device) -> Self:
        """This operator if its data are on the device, and else a copy whose data are. Unlike `to`, it
        changes nothing.
        """
        own = {**self._buffers, **self._parameters}
        data = {name: moved(each, device) for name, each in own.items() if each is not None and each.device != device}
        members = {name: each.on_device(device) for name, each in self._modules.items() if isinstance(each, Operator)}
        if not data and all(each is self._modules[name] for name, each in members.items()):
            return self
        twin = self._twin()
        twin._modules.update(members)
        twin._buffers = {name: data.get(name, each) for name, each in self._buffers.items()}
        parameters: dict[str, Any] = {name: data.get(name, each) for name, each in self._parameters.items()}
        twin._parameters = parameters  # as plain tensors, through which gradients reach the user's own
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the data for `.to()`. Numbers and labels in float64 become float32 on a device that lacks it."""
        is_wide = self.data_dtype == torch.float64

        def apply(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if tensor.dtype != torch.float64 or (is_wide and tensor.ndim):
                    raise
                return fn(tensor.float())

        Holder.reread(self)
        sources = {name: each for name, each in self._sources.items() if getattr(self, name) is each.tensor}
        super()._apply(apply, recurse)
        self._follow(**sources)
        return self

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        Holder.reread(self)
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        Holder.reread(self)  # or an earlier edit of an argument would later undo the loading
        super()._load_from_state_dict(*args, **kwargs)

    def _twin(self) -> Self:
        """A copy that shares the data, but may be given other members."""
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        return twin

    def _arrays(self) -> Iterator[Tensor]:
        tensors = itertools.chain(self._buffers.values(), self._parameters.values())
        if self._modules:  # torch's own walk is slow for something that every call asks
            tensors = itertools.chain(self.buffers(), self.parameters())
        return (tensor for tensor in tensors if tensor is not None and tensor.ndim)

    def _take(self, **sources: Source) -> None:
        """Hold the data under these names, check them, and follow their changes."""
        self._hold(**{name: source.tensor for name, source in sources.items()})
        self.check_data()
        self._follow(**sources)

    def _hold(self, **tensors: Tensor) -> None:
        """Register data, so that `.to()` and `state_dict` reach it."""
        for name, tensor in tensors.items():
            if isinstance(tensor, torch.nn.Parameter):
                setattr(self, name, tensor)
            else:
                self.register_buffer(name, tensor)

    def _cut_at(self, probe: Tensor, x: Tensor) -> tuple[np.ndarray, float, float]:
        """The unit normal and offset of the half-space that a probe yields, and how far x is outside it."""
        point, squared_steps = self.sweep(probe)
        move = flat_host(probe) - flat_host(point)
        length = float(np.linalg.norm(move))
        if not math.isfinite(length):
            raise FloatingPointError(f"{type(self).__name__} returned non-finite values")
        if length == 0:
            return move, 0.0, 0.0
        normal, sigma = move / length, extrapolation_factor(probe, length, squared_steps)
        offset = float(normal @ flat_host(point)) - (sigma - 1) * length
        return normal, offset, float(normal @ flat_host(x)) - offset


class SweptOperator(Operator):
    """An operator that is defined by its `sweep`."""

    def forward(self, x: Tensor) -> Tensor:
        return self.sweep(x).point

    def sweep(self, x: Tensor) -> Sweep:
        raise NotImplementedError


def _members(module: torch.nn.Module) -> Iterator[Operator]:
    """The outermost operators among a module's submodules."""
    for each in module._modules.values():
        if isinstance(each, Operator):
            yield each
        elif each is not None:
            yield from _members(each)


def extrapolation_factor(x: Tensor, move: float, squared_steps: float) -> float:
    """σ = ½ + Σ‖Sᵢx - Sᵢ₋₁x‖² / (2‖Tx - x‖²), which equals the papers' sum of inner products."""
    if move * move == 0:
        return 1.0
    sigma = 0.5 + squared_steps / (2 * move * move)
    if sigma > 100:
        # Long steps that end where they began mean that the sets do not meet; Tx - x is then only rounding.
        eps = torch.finfo(x.dtype).eps
        if sigma * eps > 1 or move < 16 * eps * norm(x):
            return 1.0
    return sigma


def as_operators(operators: Operator | Iterable[Operator] | None, name: str) -> tuple[Operator, ...]:
    if operators is None or isinstance(operators, Operator):
        return () if operators is None else (operators,)
    if not isinstance(operators, Iterable) or isinstance(operators, Tensor | np.ndarray | str):
        raise TypeError(f"{name} must be an operator or a list of them, but is of type {type(operators).__name__}")
    listed = tuple(operators)
    for position, operator in enumerate(listed):
        if not isinstance(operator, Operator):
            hint = "; wrap a function in Sublevel, Cutter or Projector" if callable(operator) else ""
            raise TypeError(f"{name}[{position}] must be an operator, but is of type {type(operator).__name__}{hint}")
    return listed


def common_shape(operators: Iterable[Operator]) -> tuple[int, ...] | None:
    """The most specific shape of x that any of the operators knows. A row block knows only the number of entries."""
    shapes = [operator.shape for operator in operators if operator.shape is not None]
    return max(shapes, key=lambda shape: (math.prod(shape), len(shape)), default=None)


def worst(violations: Iterable[float]) -> float:
    """The largest violation; NaN if any is, which `max` would not promise."""
    listed = [0.0, *map(float, violations)]
    return math.nan if any(map(math.isnan, listed)) else max(listed)
