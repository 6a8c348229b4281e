"""Which device some data call for, and what can be computed there."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

HOST = torch.device("cpu")


def common_device(devices: Iterable[torch.device | None]) -> torch.device | None:
    """The first device that is not the CPU, or else the CPU; None if there is none. Host data follow any
    on a device.
    """
    known = [device for device in devices if device is not None]
    return next((device for device in known if device != HOST), HOST if known else None)


def has_float64(device: torch.device) -> bool:
    if device == HOST:
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def has_csr(device: torch.device) -> bool:
    """Whether a device multiplies by CSR tensors. Where it does not, as on MPS, a sparse matrix is a coalesced COO
    tensor.
    """
    if device == HOST:
        return True
    start = torch.zeros(1, dtype=torch.int64, device=device)
    none = torch.empty(0, dtype=torch.float32, device=device)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls its CSR support beta
            torch.sparse_csr_tensor(start, start[:0], none, (0, 0), device=device, check_invariants=False) @ none
    except RuntimeError:
        return False
    return True


def to_sparse(matrix: Tensor) -> Tensor:
    """The matrix in the sparse layout that its device multiplies by."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return matrix.to_sparse_csr() if has_csr(matrix.device) else matrix.to_sparse_coo().coalesce()


def require_float64(device: torch.device) -> None:
    if not has_float64(device):
        raise ValueError(
            f"ActiveCuts and its verifier compute in float64, which the device {device.type} lacks. "
            "Keep the data on the CPU, or choose PrimalDual or one of the papers' methods, such as MESCoM"
        )


@contextmanager
def without_tf32() -> Iterator[None]:
    """Switch off TF32 in cuDNN, which by default rounds the float32 inputs of a convolution to three digits."""
    cudnn: Any = torch.backends.cudnn
    with ExitStack() as stack:
        # torch has two switches for that, and refuses to read the older one once they disagree.
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                cudnn.allow_tf32 = False
                stack.callback(setattr, cudnn, "allow_tf32", True)
        if cudnn.conv.fp32_precision == "tf32":
            cudnn.conv.fp32_precision = "ieee"
            stack.callback(setattr, cudnn.conv, "fp32_precision", "tf32")
        yield


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def widened(tensor: Tensor) -> Tensor:
    """The tensor in the best precision that its device has."""
    return tensor.to(widest_dtype(tensor.device))


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device: in float32 if that lacks float64, and in COO layout if it lacks CSR."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    if tensor.layout == torch.sparse_csr and not has_csr(device):
        tensor = tensor.to_sparse_coo().coalesce()
    return tensor.to(device)


def moved_like(tensor: Tensor, x: Tensor) -> Tensor:
    """`tensor.to(x)`, also for a sparse matrix and a device that lacks CSR."""
    return moved(tensor.to(x.dtype), x.device)


def promoted(x: Tensor, dtype: torch.dtype | None) -> Tensor:
    """x in the dtype that it has in common with some data, as far as its device allows."""
    return widened(x) if dtype == torch.float64 != x.dtype else x
