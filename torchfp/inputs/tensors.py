"""Users' data as checked tensors, without a copy where it is already usable."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchfp.labels.frames import frame_values, is_frame, is_real
from torchfp.utils.devices import has_csr, moved, to_sparse

Data = Any  # a tensor, a NumPy array, a SciPy sparse matrix, a pandas frame, nested lists or a number


def as_tensor(value: Data, name: str) -> Tensor:
    """A dense float32 or float64 tensor. Numbers, lists and integers give float64."""
    if sp.issparse(value):
        value = value.toarray()
    if not isinstance(value, Tensor):
        value = _from_array(value, name)
    if value.layout != torch.strided:
        value = value.to_dense()
    return _floating(value, name)


def as_matrix(value: Data, name: str) -> Tensor:
    """A row-major dense tensor, or a `csr_tensor` with sorted indices and no duplicates."""
    if isinstance(value, Tensor) and value.layout != torch.strided:
        if value.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {tuple(value.shape)}")
        host = value.detach().cpu()
        host = host.to_sparse_coo() if host.layout in (torch.sparse_bsr, torch.sparse_bsc) else host
        return moved(_from_scipy(to_host(to_sparse(_floating(host, name))), name), value.device)
    if sp.issparse(value):
        return _from_scipy(value, name)
    return as_tensor(value, name).contiguous()


def as_learned_matrix(value: Data, name: str) -> Tensor:
    """`as_matrix`, except that a sparse tensor keeps its graph, for which it becomes a coalesced COO tensor."""
    matrix = as_matrix(value, name)
    if matrix.layout != torch.strided and isinstance(value, Tensor) and value.requires_grad:
        return value.to_sparse_coo().coalesce().to(matrix.dtype)
    return matrix


def as_finite_tensor(value: Data, name: str) -> Tensor:
    return require_finite(as_tensor(value, name), name)


def csr_tensor(indptr: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The matrix with these sorted CSR parts, in COO layout on a device without CSR. `csr_parts` reads both."""
    options: dict[str, Any] = {"device": values.device, "check_invariants": False}
    if not has_csr(values.device):
        rows = torch.repeat_interleave(indptr.diff().long(), output_size=len(values))
        return torch.sparse_coo_tensor(torch.stack([rows, indices.long()]), values, shape, is_coalesced=True, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls its CSR support beta
        return torch.sparse_csr_tensor(indptr, indices, values, shape, **options)


def csr_parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The row pointers, column indices and values of a CSR or coalesced COO matrix."""
    if matrix.layout == torch.sparse_csr:
        return matrix.crow_indices(), matrix.col_indices(), matrix.values()
    rows, columns = matrix.indices()
    return torch.searchsorted(rows, torch.arange(len(matrix) + 1, device=rows.device)), columns, matrix.values()


def to_host(tensor: Tensor) -> Any:
    """The tensor as a NumPy array or a SciPy CSR array; a view if it is on the CPU."""
    if tensor.layout == torch.strided:
        return tensor.numpy(force=True)
    return sp.csr_array(tuple(map(to_host, reversed(csr_parts(tensor)))), shape=tuple(tensor.shape))


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A SciPy CSR array of the same pattern, without the constructor's checks, which dwarf the work on a small one."""
    twin = copy.copy(matrix)
    twin.data = values
    return twin


def flat_host(tensor: Tensor) -> np.ndarray:
    """The entries as a contiguous float64 vector, which may be a view."""
    return tensor.numpy(force=True).astype(np.float64, copy=False).ravel()


def is_transformed() -> bool:
    """Whether this runs under `torch.vmap` or `torch.func`, where tensors have no values to look at."""
    return torch._C._are_functorch_transforms_active()


def common_dtype(dtypes: Iterable[torch.dtype | None]) -> torch.dtype | None:
    known = [dtype for dtype in dtypes if dtype is not None]
    return functools.reduce(torch.promote_types, known) if known else None


def norm(x: Tensor) -> float:
    if type(x) is Tensor and x.ndim == 1 and x.dtype == torch.float64 and x.numel() <= 1000:  # half the overhead
        return math.sqrt(x.dot(x).item())
    return torch.linalg.vector_norm(x).item()


def entry_name(name: str, mask: Tensor) -> tuple[str, tuple[int, ...]]:
    """How a user would write the first entry where `mask` holds, and its index."""
    index = tuple(torch.nonzero(mask)[0].tolist())
    return (f"{name}[{', '.join(map(str, index))}]" if index else name), index


def refuse(mask: Tensor, tensor: Tensor, name: str, rule: str) -> None:
    """Raise for the first entry of `tensor` where `mask` holds."""
    if mask.any():
        entry, index = entry_name(name, mask)
        raise ValueError(f"{entry} is {tensor[index].item()}, but {rule}")


def require_finite(tensor: Tensor, name: str) -> Tensor:
    """The tensor, checked to be finite. Under torch's transforms it has no values, and the solver checks it later."""
    if is_transformed():
        return tensor
    data = tensor.detach()
    if data.layout == torch.strided:
        if not math.isfinite(data.sum()):  # one pass and no mask in the usual case
            refuse(~data.isfinite(), data, name, "it must be finite")
    elif not data.values().isfinite().all():
        entries = to_host(data).tocoo()
        k = np.flatnonzero(~np.isfinite(entries.data))[0]
        raise ValueError(f"{name}[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}, but it must be finite")
    return tensor


def require_bounds(lower: Tensor, upper: Tensor, names: tuple[str, str] = ("lower", "upper")) -> None:
    """Raise unless some finite number lies between each pair of bounds, which may be infinite."""
    lower, upper = lower.detach(), upper.detach()
    with contextlib.suppress(RuntimeError):  # one pass in the usual case; the difference of equal infinities is NaN
        if (upper - lower).min() >= 0:
            return
    refuse(~(lower < math.inf), lower, names[0], "no number satisfies such a bound")
    refuse(~(upper > -math.inf), upper, names[1], "no number satisfies such a bound")
    try:
        lower, upper = torch.broadcast_tensors(lower, upper)
    except RuntimeError:
        raise ValueError(
            f"{names[0]} has shape {tuple(lower.shape)} and {names[1]} has shape {tuple(upper.shape)}, "
            "which do not fit together"
        ) from None
    crossed = lower > upper
    if crossed.any():
        entry, index = entry_name("", crossed)
        raise ValueError(f"{names[0]}{entry} = {lower[index].item()} exceeds {names[1]}{entry} = {upper[index].item()}")


def require_number(value: Any, name: str, above: float = 0.0, below: float = math.inf) -> float:
    """A real number strictly between the two limits."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    if not above < float(value) < below:
        raise ValueError(f"{name} must lie in ({above:g}, {below:g}), but is {value}")
    return float(value)


def single_number(value: Tensor, name: str) -> Tensor:
    if value.numel() != 1:
        raise ValueError(f"{name} must be one number, but has shape {tuple(value.shape)}; only project() takes a batch")
    return value.reshape(())


def require_count(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return int(value)


def require_callable(value: Any, name: str) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, but is of type {type(value).__name__}")
    return value


def _floating(tensor: Tensor, name: str) -> Tensor:
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {tensor.dtype}")
    return tensor.float() if tensor.is_floating_point() else tensor.double()


def _from_array(value: Data, name: str) -> Tensor:
    try:
        array = None if is_frame(value) else np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if array is None:
        array = frame_values(value, name)
    elif array.dtype == object and all(map(is_real, array.flat)):  # such as a mixed frame's `.values`
        array = array.astype(np.float64)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, but is {value!r:.60}")
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float32 if array.dtype.str[1:] in ("f2", "f4") else np.float64)
    return _share(array)


def _share(array: np.ndarray) -> Tensor:
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # read-only memory is never written
        return torch.from_numpy(array)


def _from_scipy(matrix: Any, name: str) -> Tensor:
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
    matrix = sp.csr_array(matrix)
    try:
        matrix.check_format(full_check=True)  # the kernels do not check indices
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    indptr, indices = (_share(part).contiguous() for part in (matrix.indptr, matrix.indices))
    return csr_tensor(indptr, indices, _from_array(matrix.data, name).contiguous(), matrix.shape)
