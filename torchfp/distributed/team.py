"""The collectives that torchfp needs, on torch.distributed. With one rank they do nothing."""

from __future__ import annotations

import io
import pickle
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchfp.distributed import launch

T = TypeVar("T")

_FRAME_BYTES = 4096  # a message up to this size travels with its length, in one collective
_LENGTH_BYTES = 8


class RankError(ConnectionError):
    """Another rank died, or did not answer in time. The process group cannot be used again."""


@dataclass(frozen=True)
class RankFailure:
    """An exception of one rank in a form that can be sent: users' own classes need not survive pickling."""

    rank: int
    kind: type[BaseException]
    message: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> RankFailure:
        known = getattr(error, "failure", None)
        if isinstance(known, RankFailure):
            return known
        kind = next(
            base
            for base in type(error).__mro__
            if base.__module__.partition(".")[0] in ("builtins", "torchfp") and "Unicode" not in base.__name__
        )
        return cls(rank, kind, str(error) if kind is type(error) else f"{type(error).__name__}: {error}")

    def __str__(self) -> str:
        return f"{self.message} (on rank {self.rank})" if self.rank else self.message

    def throw(self, own: BaseException | None) -> NoReturn:
        """Raise it; where it happened, as the original. `error.failure` tells that every rank has it."""
        error = own or self.kind(str(self))
        error.failure = self  # type: ignore[attr-defined]
        raise error


@dataclass(frozen=True)
class Team:
    """A process group and its collectives, which every rank must call. None is the default group, started on use."""

    group: Any = None

    traffic: ClassVar[Counter[str]] = Counter()  # this process's "messages" and "bytes", sent or received

    @property
    def rank(self) -> int:
        return launch.rank() if self.group is None else dist.get_rank(self.group)

    @property
    def size(self) -> int:
        return launch.world_size() if self.group is None else dist.get_world_size(self.group)

    def total(self, share: Tensor) -> Tensor:
        """The sum over the ranks. All get the same bits, so all may branch on it."""
        return self._reduce(share, "SUM")

    def sums(self, *shares: float) -> list[float]:
        """The sum over the ranks of each of these numbers."""
        return self.total(torch.tensor(shares, dtype=torch.float64, device="cpu")).tolist()

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether it is set on any rank."""
        return [count > 0 for count in self.sums(*flags)]

    def largest(self, share: float) -> float:
        """The maximum over the ranks. It is NaN if any share is, which the backends do not promise."""
        pair = torch.tensor([np.isnan(share), 0 if np.isnan(share) else share], dtype=torch.float64, device="cpu")
        is_lost, value = self._reduce(pair, "MAX").tolist()
        return np.nan if is_lost else value

    def broadcast(self, message: Any) -> Any:
        """The message of rank 0, on every rank. Tensors arrive on the CPU."""
        if self.size == 1:
            return message
        data = _pack(message) if self.rank == 0 else b""
        head = (len(data).to_bytes(_LENGTH_BYTES) + data[: _FRAME_BYTES - _LENGTH_BYTES]).ljust(_FRAME_BYTES)
        head = self._broadcast_bytes(head, _FRAME_BYTES)
        missing = int.from_bytes(head[:_LENGTH_BYTES]) + _LENGTH_BYTES - _FRAME_BYTES
        tail = self._broadcast_bytes(data[-missing:], missing) if missing > 0 else b""
        return message if self.rank == 0 else pickle.loads(head[_LENGTH_BYTES:] + tail)

    def gather(self, message: T) -> list[T]:
        """On rank 0 every rank's message, and elsewhere an empty list."""
        if self.size == 1:
            return [message]
        data = _pack(message) if self.rank else b""
        lengths = [int(each) for each in self.sums(*(len(data) * (r == self.rank) for r in range(self.size)))]
        if self.rank:
            with self._transport(_as_bytes(data)) as buffer:
                dist.send(buffer, self._global(0), self.group)
            return []
        messages = [message]
        for other in range(1, self.size):
            with self._transport(_blank(lengths[other])) as buffer:
                dist.recv(buffer, self._global(other), self.group)
            messages.append(pickle.loads(buffer.cpu().numpy().data))
        return messages

    def everyone(self, message: T) -> list[T]:
        """Every rank's message, on every rank."""
        return self.broadcast(self.gather(message))

    def jointly(self, work: Callable[[], T]) -> T:
        """Do some work that needs no other rank. If it fails anywhere, all raise."""
        value, error = attempt(work)
        if self.any(error is not None)[0]:
            self.fail(error)
        return value

    def first(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work, and all get its value or its exception."""
        value, error = attempt(work) if self.rank == 0 else (None, None)
        value, failure = self.broadcast((value, error and RankFailure.of(error, 0)))
        if failure:
            failure.throw(error)
        return value

    def fail(self, own: BaseException | None) -> NoReturn:
        """Once all know that some rank has an exception, raise the first everywhere."""
        failure = next(filter(None, self.everyone(RankFailure.of(own, self.rank) if own else None)))
        failure.throw(own if failure.rank == self.rank else None)

    def _reduce(self, share: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return share
        with self._transport(share.clone(memory_format=torch.contiguous_format)) as buffer:
            dist.all_reduce(buffer, getattr(dist.ReduceOp, operation), self.group)
        return buffer.to(share.device)

    def _broadcast_bytes(self, data: bytes, length: int) -> bytes:
        with self._transport(_blank(length) if self.rank else _as_bytes(data)) as buffer:
            dist.broadcast(buffer, self._global(0), self.group)
        return buffer.cpu().numpy().tobytes() if self.rank else data

    def _global(self, position: int) -> int:
        return position if self.group is None else dist.get_global_rank(self.group, position)

    @contextmanager
    def _transport(self, tensor: Tensor) -> Iterator[Tensor]:
        """The tensor on a device that the group can send from. The backend's errors become `RankError`."""
        try:
            launch.join()
            devices: Sequence[str] = re.findall(r"(\w+):", dist.get_backend_config(self.group))
            Team.traffic.update(messages=1, bytes=tensor.nbytes)
            yield tensor if tensor.device.type in devices else tensor.to(devices[0])
        except RuntimeError as error:
            cause = re.sub(r"^\[\S+:\d+\] |\. This is typically.*", "", str(error).partition("\n")[0])
            raise RankError(
                f"rank {self.rank} lost touch with the others: one has died, or was silent for longer than the "
                f"timeout, which TORCHFP_RANK_TIMEOUT sets ({cause})"
            ) from error


class Alone(Team):
    """A group of one process, even under torchrun."""

    rank, size = 0, 1


def attempt(work: Callable[[], T]) -> tuple[T, BaseException | None]:
    """The value or the exception of some work, so that a rank can take part in the next collective before it raises."""
    try:
        return work(), None
    except RankError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        return None, error  # type: ignore[return-value]


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Through NumPy a tensor packs ten times as fast, and does not land on the sender's GPU.
        if isinstance(value, Tensor) and value.layout == torch.strided:
            return torch.from_numpy, (value.numpy(force=True).copy(),)
        return NotImplemented


def _pack(message: Any) -> bytes:
    stream = io.BytesIO()
    _Packer(stream, pickle.HIGHEST_PROTOCOL).dump(message)
    return stream.getvalue()


def _as_bytes(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _blank(length: int) -> Tensor:
    return torch.empty(length, dtype=torch.uint8, device="cpu")
