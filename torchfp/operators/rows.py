"""Blocks of linear constraints, each one operator over a dense or sparse matrix."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import (
    Data,
    as_learned_matrix,
    as_tensor,
    csr_parts,
    csr_tensor,
    flat_host,
    require_bounds,
    require_finite,
    to_host,
)
from torchfp.kernels.blocked import TensorRows
from torchfp.kernels.host import HostRows
from torchfp.kernels.storage import Storage
from torchfp.labels.alignment import column_labels, match_rows
from torchfp.operators.base import Sweep, SweptOperator
from torchfp.operators.cuts import Cuts, largest
from torchfp.utils.devices import moved, promoted, widened

_BACKENDS = ("auto", "tensor")
_LEAST_NORM = {torch.float64: 1e-150, torch.float32: 1e-18}  # its square, and the inverse of that, are in range


class RowBlock(SweptOperator):
    """The rows `lower <= A @ x.flatten() <= upper`. Applying it projects on each row in turn (Kaczmarz, 1937).

    Args:
        A: A dense or sparse matrix with a row for each constraint. A leading batch dimension is for `project` alone.
        screening: Whether sweeps skip rows that cannot be violated, which changes no iterate.
        backend: "auto", or "tensor" to run on the CPU the code that other devices run.
        vectors: A subclass's data with an entry for each row, held under these names. Its `bounds` reads them.
    """

    _matrix_name = "A"
    _bound_names = ("lower", "upper")

    def __init__(self, A: Data, *, screening: bool = True, backend: str = "auto", **vectors: Data) -> None:
        super().__init__()
        if backend not in _BACKENDS:
            raise ValueError(f"backend must be one of {_BACKENDS}, but is {backend!r}")
        self.screening, self.backend = screening, backend
        source = Source(A, self._matrix_name, as_learned_matrix, A)
        matrix = source.tensor
        if matrix.ndim not in (2, 3):
            raise ValueError(
                f"{self._matrix_name} must be a matrix with a row for each constraint, "
                f"but has shape {tuple(matrix.shape)}"
            )
        self.count, self.width = matrix.shape[-2:]
        self.is_sparse = matrix.layout != torch.strided
        self.variable_labels, matched = column_labels(A), match_rows(self._matrix_name, A, **vectors)
        self._prepared: tuple[tuple[Any, ...], HostRows | TensorRows] | None = None
        by_row = partial(_by_row, self._matrix_name, self.count, matrix.device)
        self._take(entries=source, **{name: Source(vectors[name], name, by_row, matched[name]) for name in vectors})

    entries: Tensor
    indptr: Tensor
    indices: Tensor
    _visitor: tuple[tuple[Any, ...], Any] | None = None  # a copy on the device of the last x that was elsewhere

    @property
    def A(self) -> Tensor:
        if self.is_sparse:
            return csr_tensor(self.indptr, self.indices, self.entries, (self.count, self.width))
        return self.entries

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and upper bound of each row; a single number holds for all rows."""
        raise NotImplementedError

    def storage(self) -> Storage:
        return Storage(self.A.detach())

    @property
    def is_batched(self) -> bool:
        return self.entries.ndim == 3 or any(bound.ndim == 2 for bound in self.bounds())

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width,)

    @property
    def is_checked(self) -> bool:
        """Whether torch has seen no change of the data since `refresh`."""
        return self._prepared is not None and self._prepared[0] == self._fingerprint()

    @property
    def kernels(self) -> HostRows | TensorRows:
        """The loops over these rows, prepared again whenever torch has seen the data change."""
        self._reread_tensors()
        if self._prepared is None or self._prepared[0] != self._fingerprint():
            self._prepared = (self._fingerprint(), self._prepare())
        return self._prepared[1]

    def kernels_on(self, device: torch.device) -> HostRows | TensorRows:
        """`kernels` on this device, to which the rows are copied once if they are elsewhere."""
        kernels = self.kernels
        if device == self._device:
            return kernels
        if self._visitor is None or self._visitor[0] != (kernels, device):
            self._visitor = ((kernels, device), self.on_device(device))
        return self._visitor[1].kernels

    def sweep(self, x: Tensor, order: Tensor | None = None, factor: float = 1.0) -> Sweep:
        """Move `factor` times the way to each row in turn; `order` lists the rows to visit."""
        kernels, x = self._beside(x)
        if order is not None:
            order = torch.as_tensor(order, dtype=torch.int64, device="cpu").contiguous()
            if order.ndim != 1 or (len(order) and not 0 <= order.min() <= order.max() < self.count):
                raise ValueError(f"order must list rows from 0 to {self.count - 1}")
        if x.requires_grad and torch.is_grad_enabled():
            rows = self.on_device(x.device)
            kernels = TensorRows(rows.storage(), *rows._full_bounds(), keeps=False)
        point, squared = kernels.sweep(x, order, float(factor))
        return Sweep(point, squared if factor <= 1 else squared * (2 - factor) / factor)

    def values(self, x: Tensor) -> Tensor:
        """`A @ x.flatten()` in the best precision of x's device."""
        kernels, x = self._beside(x)
        return kernels.values(_exact(x))

    def combine(self, weights: Tensor) -> Tensor:
        """`A.T @ weights` in the best precision of their device."""
        if weights.shape != (self.count,):
            raise ValueError(f"weights must have shape ({self.count},), but has {tuple(weights.shape)}")
        return self.kernels_on(weights.device).rmatvec(_exact(weights))

    def violated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows that x violates, and its signed distance to each: negative below the lower bound."""
        kernels, x = self._beside(x)
        return kernels.violated(_exact(x.detach()))

    def violation(self, x: Tensor) -> float:
        _, distances = self.violated(x)
        return distances.abs().max().item() if len(distances) else 0.0

    def cuts(self, x: Tensor, limit: int, threshold: float = 0.0) -> Cuts:
        index, distances = map(to_host, self.violated(x))
        return self.members(index[largest(np.abs(distances), limit, threshold)])

    def nearby(self, x: Tensor, reach: float, limit: int, known: np.ndarray, spread: int = 0) -> Cuts:
        """Up to `limit` rows, apart from the `known` ones, that x violates or is within `reach` of violating.

        The most violated rows are often alike, so up to `spread` more are taken evenly from all violated ones.
        """
        kernels, x = self._beside(x)
        index, margins = map(to_host, kernels.margins(_exact(x.detach()), reach))
        fresh = ~np.isin(index, known, kind="table")
        index, margins = index[fresh], margins[fresh]
        chosen = largest(-margins, limit, -math.inf)
        if spread and len(violated := np.flatnonzero(margins < 0)) > limit:
            chosen = np.union1d(chosen, violated[:: -(-len(violated) // spread)])
        return self.members(index[chosen])

    def members(self, keys: np.ndarray) -> Cuts:
        keys = keys[(keys >= 0) & (keys < self.count)]
        lower, upper = (flat_host(bound[torch.from_numpy(keys)]) for bound in self._full_bounds())
        return Cuts(self.storage().take(keys), lower, upper, keys)

    def whole(self) -> Cuts:
        """All rows, which may share their memory with the data."""
        keys = np.arange(self.count)
        lower, upper = (flat_host(bound).copy() for bound in self._full_bounds())
        return Cuts(self.storage().take(keys, copies=False), lower, upper, keys)

    def refresh(self) -> None:
        super().refresh()
        self._check_vectors()
        self._prepared = self._visitor = None
        if self.is_batched:
            require_finite(self.A, self._matrix_name)
            require_bounds(*self.bounds(), self._bound_names)
        else:
            self._prepared = (self._fingerprint(), self._prepare())

    def extra_repr(self) -> str:
        return f"{self.count} x {self.width}, {'sparse' if self.is_sparse else 'dense'}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_prepared": None, "_visitor": None}

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._prepared = self._visitor = None  # they would keep the old data alive
        return super()._apply(*args, **kwargs)

    def _hold(self, **tensors: Tensor) -> None:
        if self.is_sparse and "entries" in tensors:
            indptr, indices, entries = csr_parts(tensors.pop("entries"))
            tensors = {"indptr": indptr, "indices": indices, "entries": entries, **tensors}
        self._prepared = None
        super()._hold(**tensors)

    def _check_vectors(self) -> None:
        """Raise for data that are wrong although the bounds made of them may look right."""

    def _fingerprint(self) -> tuple[Any, ...]:
        tensors: list[Any] = [*self._buffers.values(), *self._parameters.values()]
        versions = [(id(tensor), tensor.is_inference() or tensor._version) for tensor in tensors]
        return (self.screening, self.backend, versions)

    def _prepare(self) -> HostRows | TensorRows:
        if self.is_batched:
            raise ValueError(
                f"{type(self).__name__} holds a batch of constraints, which only project() takes. "
                f"{self._matrix_name} must be a matrix and its bounds vectors"
            )
        if self.entries.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{self._matrix_name} must be float32 or float64, but is {self.entries.dtype}")
        require_bounds(*self.bounds(), self._bound_names)
        storage, (lower, upper) = self.storage(), self._full_bounds()
        self._dtype, self._size, self._device = self.data_dtype, storage.columns, self.entries.device
        if self.entries.is_cpu and self.backend == "auto":
            kernels: HostRows | TensorRows = HostRows(storage, lower, upper, self.screening)
        else:
            kernels = TensorRows(storage, lower, upper, self.screening)
        self._check_norms(storage, kernels.norms)
        return kernels

    def _check_norms(self, storage: Storage, norms: Tensor) -> None:
        """Raise for a row whose norm is not finite or too small. That also finds NaN entries, without a pass of its
        own.
        """
        least = _LEAST_NORM[norms.dtype]
        suspects = (~((norms > least) & (norms < math.inf))).nonzero().flatten()
        if len(suspects) == 0:
            return
        if not norms[suspects].isfinite().all():
            require_finite(self.A, self._matrix_name)
        for index in suspects.split(4096):
            nonzero = storage.gather(index)[0].any(dim=1)
            if nonzero.any():
                raise ValueError(
                    f"row {index[nonzero][0].item()} of {self._matrix_name} is too large or too small to square; "
                    f"scale it, with its bounds, to a norm between {least:g} and {1 / least:g}"
                )

    def _full_bounds(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.bounds()
        return lower.detach().expand(self.count), upper.detach().expand(self.count)

    def _beside(self, x: Tensor) -> tuple[HostRows | TensorRows, Tensor]:
        """The loops on x's device, and x in the common dtype."""
        if not isinstance(x, Tensor) or x.dtype != torch.float64:
            x = as_tensor(x, "x")
        kernels, x = self.kernels_on(x.device), promoted(x, self._dtype)
        if x.numel() != self._size:
            self.check_shape(tuple(x.shape))
        return kernels, x


def _by_row(matrix_name: str, count: int, device: torch.device, value: Data, name: str) -> Tensor:
    vector = as_tensor(value, name)
    if vector.shape == (count, 1) and count > 1:
        vector = vector[:, 0]
    if vector.ndim > 2 or (vector.ndim and vector.shape[-1] != count):
        raise ValueError(
            f"{name} must have an entry for each of the {count} rows of {matrix_name}, "
            f"but has shape {tuple(vector.shape)}"
        )
    return moved(vector, device)


def _exact(x: Tensor) -> Tensor:
    """x in its device's best precision, as a measure that may decide a status needs. The CPU kernels widen it
    themselves.
    """
    return x if x.is_cpu else widened(x)


class HalfSpaces(RowBlock):
    """The inequalities `A @ x.flatten() <= b`. Applying it projects on each row in turn.

    Args:
        A: A dense or sparse matrix with a row for each constraint.
        b: A bound for each row, or one for all.
        screening: Whether sweeps skip rows that cannot be violated, which changes no iterate.
        backend: "auto", or "tensor" to run on the CPU the code that other devices run.
    """

    _bound_names = ("lower", "b")
    b: Tensor

    def __init__(self, A: Data, b: Data, *, screening: bool = True, backend: str = "auto") -> None:
        super().__init__(A, b=b, screening=screening, backend=backend)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.b.new_full((), -math.inf), self.b


class Hyperplanes(RowBlock):
    """The equations `A @ x.flatten() == b`. Applying it projects on each row in turn.

    Args:
        A: A dense or sparse matrix with a row for each equation.
        b: A right-hand side for each row, or one for all.
        backend: "auto", or "tensor" to run on the CPU the code that other devices run.
    """

    _bound_names = ("b", "b")
    b: Tensor

    def __init__(self, A: Data, b: Data, *, backend: str = "auto") -> None:
        super().__init__(A, b=b, screening=False, backend=backend)  # an equation has no margin to screen by

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.b, self.b


class Slabs(RowBlock):
    """The rows `lower <= A @ x.flatten() <= upper`. Applying it projects on each row in turn.

    Args:
        A: A dense or sparse matrix with a row for each constraint.
        lower, upper: A bound for each row, or one for all, which may be infinite or None. Equal ones make an equation.
        screening: Whether sweeps skip rows that cannot be violated, which changes no iterate.
        backend: "auto", or "tensor" to run on the CPU the code that other devices run.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, A: Data, lower: Data, upper: Data, *, screening: bool = True, backend: str = "auto") -> None:
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        super().__init__(A, lower=lower, upper=upper, screening=screening, backend=backend)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper
