"""A checkpoint on disk: a `torch.save` archive of plain values, with a version and a digest."""

from __future__ import annotations

import hashlib
import io
import numbers
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfp.utils.files import write_atomically

FORMAT = "torchfp checkpoint"
FORMAT_VERSION = 1


class CheckpointError(ValueError):
    """A checkpoint is damaged, newer than this package, or of another problem. The file is left as it is."""


def write_checkpoint(path: Path, contents: dict[str, Any]) -> None:
    """Write `contents` with the version and the digest. An older file stays until the new one is on disk."""
    contents = storable(contents, "checkpoint")
    whole = {"format": FORMAT, "format_version": FORMAT_VERSION, "digest": _digest(contents), **contents}
    stream = io.BytesIO()
    torch.save(whole, stream)  # not straight to the file, where torch would hide the reason for a failure
    write_atomically(path, stream.getvalue(), durable=True)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The contents of a checkpoint, on the CPU. Raises `CheckpointError` if it is damaged or too new."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {path}")
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch does not look at the archive's checksums
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # damage surfaces as whatever exception comes first
            raise CheckpointError(f"{path} is damaged, or is not a torchfp checkpoint") from error
    if not isinstance(contents, dict) or contents.pop("format", None) != FORMAT:
        raise CheckpointError(f"{path} is not a torchfp checkpoint")
    version = contents.pop("format_version", None)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} is from a newer torchfp: it has format version {version}, and this one reads up to "
            f"{FORMAT_VERSION}. Upgrade torchfp"
        )
    if contents.pop("digest", None) != _digest(contents) or version != FORMAT_VERSION:
        raise CheckpointError(f"{path} is damaged: its contents do not match its digest")
    return contents


def storable(value: Any, name: str) -> Any:
    """The value in the types that `weights_only=True` loads."""
    if isinstance(value, Tensor):
        # The copy keeps a view from bringing along all that it is a view of.
        return value.as_subclass(Tensor).detach().to("cpu", copy=True) if value.layout == torch.strided else value
    if value is None or type(value) in (bool, str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if type(value) in (list, tuple):
        return type(value)(storable(each, f"{name}[{i}]") for i, each in enumerate(value))
    if type(value) is dict:
        return {storable(key, name): storable(each, f"{name}.{key}") for key, each in value.items()}
    raise TypeError(
        f"{name} is a {type(value).__name__}, but a checkpoint holds only tensors, numbers, text, and lists "
        "and dicts of them"
    )


def map_tensors(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, dict):
        return {key: map_tensors(each, change) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([map_tensors(each, change) for each in value])
    return change(value) if isinstance(value, Tensor) else value


def _digest(contents: dict[str, Any]) -> str:
    digest = hashlib.sha256()

    def absorb(tensor: Tensor) -> Any:
        values = tensor if tensor.layout == torch.strided else tensor.to_sparse_coo().coalesce().values()
        digest.update((values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True).tobytes())
        return str(tensor.dtype), tuple(tensor.shape)

    digest.update(ascii(map_tensors(contents, absorb)).encode())
    return digest.hexdigest()
