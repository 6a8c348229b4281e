"""Keeping the tensors of an operator or a problem equal to the user's arrays, where they are converted copies."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from xxhash import xxh3_64_intdigest

from torchfp.inputs.tensors import Data, as_tensor, is_transformed
from torchfp.labels.frames import frame_values, is_frame, with_labels
from torchfp.utils.devices import moved


class Source:
    """An argument as the user gave it, and `tensor`, which is `convert(argument, name)`.

    A tensor that shares the argument's memory is always current, and only its address is watched. For a copy, a
    checksum tells whether the argument has changed. `matched` is a pandas argument in the order that it must keep.
    """

    def __init__(
        self, given: Data, name: str, convert: Callable[[Data, str], Tensor] = as_tensor, matched: Data = None
    ) -> None:
        self.given, self.name, self.convert = given, name, convert
        self.axes = matched.axes if is_frame(matched) else None
        self.tensor = convert(given if self.axes is None else matched, name)
        self.shape, self.dtype = self.tensor.shape, self.tensor.dtype
        self.base: Tensor | None = None  # of a view, as it lay in memory when the view was given

    def watch(self, tensor: Tensor) -> None:
        """Record that this tensor holds the argument's present values, so that `update` can tell a later change."""
        self.tensor, given = tensor, self.given
        if self.base is None and isinstance(given, Tensor) and (base := given._base) is not None:
            self.base = base.detach() if base.layout == given.layout == torch.strided else None
        # Unlike a view of a tensor, a NumPy array cannot be left behind in other memory.
        is_numpy_view = isinstance(given, np.ndarray) and given.__array_interface__["data"][0] == tensor.data_ptr()
        self.may_differ = not (is_numpy_view or (tensor is given and self.base is None))
        self.version = _version(given) if self.may_differ else None
        if self.may_differ:
            self.stamp, self.own_version = self._stamp(), _version(tensor)

    def update(self) -> Tensor | None:
        """The tensor converted anew, or None if the last one is still right."""
        stamp, self.version = self._stamp(), _version(self.given)
        # A backward pass frees the graph of a conversion. But what was written into a copy since then must stay.
        needs_graph = stamp[0] and (stamp[1] or self.own_version == _version(self.tensor))
        if stamp == self.stamp and not needs_graph:
            return None
        fresh = self.convert(self._present(), self.name)
        if fresh.shape != self.shape:
            raise ValueError(
                f"{self.name} had shape {tuple(self.shape)} when it was given, but now has {tuple(fresh.shape)}; "
                "make its operator or problem again"
            )
        dtype = fresh.dtype if self.tensor.dtype == self.dtype else self.tensor.dtype
        self.dtype = fresh.dtype
        return moved(fresh.to(dtype), self.tensor.device)  # as `.to()` has left it

    def _present(self) -> Data:
        given, base = self.given, self.base
        if self.axes is not None:
            return with_labels(given, self.axes, self.name)
        if base is None or _follows_base(given, base):
            return given
        if given._base.shape != base.shape:
            raise ValueError(f"{self.name} is a view of a tensor that has changed its shape; make the view again")
        laid_out = given._base.new_empty_strided(base.shape, base.stride()).copy_(given._base)
        return laid_out.as_strided(given.shape, given.stride(), given.storage_offset() - base.storage_offset())

    def _stamp(self) -> tuple[Any, ...]:
        """Whether the argument requires a gradient, whether the tensor shares its memory, and what tells a change."""
        arrays = _arrays(self._present(), self.name)
        is_shared = _address(arrays[0]) == _address(_arrays(self.tensor, self.name)[0])
        has_graph = any(isinstance(each, Tensor) and each.requires_grad for each in (self.given, *arrays))
        marks = [(each.shape, _address(each) if is_shared else _checksum(each)) for each in arrays]
        return has_graph, is_shared, marks


class Holder:
    """An operator or a problem whose tensors come from `Source`s. Its copies and pickles hold only the values."""

    _sources: Mapping[str, Source] = {}  # by the attribute that holds each one's tensor

    def reread(self) -> None:
        """Convert again the data that have changed. An attribute that was given another tensor keeps it."""
        for name, source in self._sources.items():
            if source.may_differ and getattr(self, name) is source.tensor:
                with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.enable_grad():
                    if (fresh := source.update()) is not None:
                        self._hold(**{name: fresh})
                        source.watch(getattr(self, name))

    def _reread_tensors(self) -> None:
        """Call `reread` if torch has seen an argument change. That test is cheap enough for every direct call."""
        for source in self._sources.values():
            if not (source.version is None or torch.compiler.is_compiling() or source.version == source.given._version):
                return self.reread()

    def _hold(self, **tensors: Tensor) -> None:
        raise NotImplementedError

    def _follow(self, **sources: Source) -> None:
        """Watch the arguments of tensors that are held already. Numbers cannot change, nor can what torch traces."""
        if torch.compiler.is_compiling() or is_transformed():
            return
        for name, source in sources.items():
            if not (source.given is None or isinstance(source.given, numbers.Number)):
                source.watch(getattr(self, name))
                self._sources = {**self._sources, name: source}

    def __getstate__(self) -> dict[str, Any]:
        Holder.reread(self)
        return {name: value for name, value in vars(self).items() if name != "_sources"}


def _follows_base(view: Tensor, base: Tensor) -> bool:
    """Whether a view still shows its base: not once `.data =` or `.to()` has moved that, or autograd
    disowns the view.
    """
    assert view._base is not None
    try:
        _ = view.grad_fn
    except RuntimeError:
        return False
    return _address(view._base) == _address(base) or view.dtype != base.dtype


def _arrays(value: Data, name: str) -> list[Any]:
    """The dense tensors or NumPy arrays in which the data are stored, with the values first."""
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            return [value]
        value = value.detach()
        if value.is_sparse:
            return [value._values(), value._indices()]
        if value.layout in (torch.sparse_csr, torch.sparse_bsr):
            return [value.values(), value.col_indices(), value.crow_indices()]
        return [value.values(), value.row_indices(), value.ccol_indices()]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value]
    if sp.issparse(value):
        value = value if hasattr(value, "indptr") else value.tocoo()
        return [value.data, *(value.coords if value.format == "coo" else (value.indices, value.indptr))]
    if isinstance(value, Mapping):
        return [array for each in value.values() if each is not None for array in _arrays(each, name)]
    return [frame_values(value, name) if is_frame(value) else as_tensor(value, name)]


def _address(array: Any) -> tuple[Any, ...]:
    """Where the entries lie, alike for a NumPy array and the tensor that shares its memory."""
    if isinstance(array, Tensor):
        start = array.data_ptr()
        strides = [stride * array.itemsize for stride in array.stride()]
    else:
        start, strides = array.__array_interface__["data"][0], array.strides
    return start, [stride for stride, size in zip(strides, array.shape, strict=True) if size > 1]


def _checksum(array: Any) -> tuple[Any, ...]:
    if isinstance(array, Tensor):  # NumPy lacks the short floats
        array = (array.float() if array.is_floating_point() and array.itemsize < 4 else array).numpy(force=True)
    return array.dtype, array.strides, xxh3_64_intdigest(array.ravel(order="K").view(np.uint8).data)


def _version(value: Data) -> int | None:
    return value._version if isinstance(value, Tensor) and not value.is_inference() else None
