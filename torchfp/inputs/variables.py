"""Named or complex variables, and the one flat tensor that solvers see in their place."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.tensors import Data, as_tensor, common_dtype, require_finite
from torchfp.trace import autodiff
from torchfp.utils.devices import HOST, common_device, has_float64

BARE = "the complex x"
Named = dict[str, Tensor]


class Variables:
    """The layout of named variables in one flat tensor: one after another in the order of their names, each flattened.

    The `shapes` of those that are `complex` end with a 2, for the real and imaginary part. If x is one complex tensor,
    it is the one variable `BARE`, and its user sees no dict.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], name: str, complex: Collection[str] = ()) -> None:
        self.complex = frozenset(complex)
        if not shapes:
            raise ValueError(f"{name} has no variables")
        for key, shape in shapes.items():
            if not isinstance(key, str):
                raise TypeError(f"the names in {name} must be strings, but one is {key!r}")
            if math.prod(shape) == 0:
                raise ValueError(f"{name}[{key!r}] has no entries: its shape is {shape}")
        self.shapes = dict(shapes)
        ends = [0, *itertools.accumulate(map(math.prod, shapes.values()))]
        self.spans = {key: slice(*span) for key, span in zip(shapes, itertools.pairwise(ends), strict=True)}
        self.size = ends[-1]

    @classmethod
    def of(cls, values: Mapping[str, Data], name: str, batch_dims: int = 0) -> Variables:
        values = {BARE: values} if is_complex(values) else values
        shapes = {key: tuple(each.shape[batch_dims:]) for key, each in as_named(values, name).items()}
        return cls(shapes, name, [key for key in shapes if is_complex(values[key])])

    @classmethod
    def for_point(cls, x: Data, name: str) -> Variables | None:
        """The variables of a point, or None if it is one real tensor."""
        return cls.of(x, name) if isinstance(x, Mapping) or is_complex(x) else None

    def pack(self, values: Any, name: str, batch_shape: tuple[int, ...] = ()) -> Tensor:
        """Named values as the flat tensor, or a batch of them, in their common dtype. Python numbers do not count for
        that.
        """
        tensors = as_named(values := self._require_names(values, name), name)
        for key in self.shapes:
            if is_complex(values[key]) and key not in self.complex:
                raise TypeError(f"{name}[{key!r}] is complex, but that variable is real")
            if key in self.complex and not is_complex(values[key]):
                tensors[key] = torch.stack([tensors[key], torch.zeros_like(tensors[key])], -1)
        for key, shape in self.shapes.items():
            if tensors[key].shape != (*batch_shape, *shape):
                raise ValueError(
                    f"{name}[{key!r}] must have shape {(*batch_shape, *shape)}, but has {tuple(tensors[key].shape)}"
                )
        dtype = common_dtype(tensors[key].dtype for key in self.shapes if type(values[key]) not in (int, float))
        device = common_device(each.device for each in tensors.values()) or HOST
        dtype = dtype if has_float64(device) else torch.float32
        sizes = {key: math.prod(shape) for key, shape in self.shapes.items()}
        return torch.cat([tensors[key].to(device, dtype).reshape(*batch_shape, sizes[key]) for key in sizes], dim=-1)

    def pack_finite(self, values: Any, name: str) -> Tensor:
        """`pack` for a point that the user gave: checked to be finite, and detached."""
        for key, tensor in as_named(self._require_names(values, name), name).items():
            require_finite(tensor, f"{name}[{key!r}]")
        return self.pack(values, name).detach()

    def unpack(self, flat: Tensor) -> Any:
        """The named variables of the flat tensor, or of a batch of them. Real ones are views."""
        named = {
            key: flat[..., span].reshape((*flat.shape[:-1], *self.shapes[key])) for key, span in self.spans.items()
        }
        named |= {
            key: torch.view_as_complex(named[key].clone(memory_format=torch.contiguous_format)) for key in self.complex
        }
        return named.get(BARE, named)

    def taking(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the named variables as one of the flat tensor."""
        return lambda *points: function(*map(self.unpack, points))

    def mapping(self, function: Callable[..., Any], name: str) -> autodiff.Function:
        """A function from named variables to named values as one from the flat tensor to a flat tensor."""
        return lambda x: self.pack(function(self.unpack(x)), f"{name}(x)")

    def entry_names(self) -> list[str]:
        """How a user would write each entry of the flat tensor."""
        return [
            f"{key}{list(index) if index else ''}"
            for key, shape in self.shapes.items()
            for index in itertools.product(*map(range, shape))
        ]

    def _require_names(self, values: Any, name: str) -> Mapping[str, Data]:
        if BARE in self.shapes and not isinstance(values, Mapping):
            return {BARE: values}
        if not isinstance(values, Mapping):
            raise TypeError(
                f"{name} must be a dict with the variables {list(self.shapes)}, but is of type {type(values).__name__}"
            )
        if values.keys() != self.shapes.keys():
            raise ValueError(f"{name} must have the variables {list(self.shapes)}, but has {list(values)}")
        return values


def is_complex(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.is_complex()
    return isinstance(value, np.ndarray | complex) and np.iscomplexobj(value)


def as_named(values: Mapping[str, Data], name: str) -> Named:
    """The values as tensors, with each complex number as a pair of real ones."""
    pairs = {
        key: torch.view_as_real(torch.as_tensor(own).resolve_conj()) if is_complex(own) else own
        for key, own in values.items()
    }
    return {key: as_tensor(value, f"{name}[{key!r}]") for key, value in pairs.items()}
