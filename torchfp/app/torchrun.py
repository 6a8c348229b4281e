"""What the command learns from torchrun. Without it, nothing here imports torch."""

from __future__ import annotations

import contextlib
import os
import secrets
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def has_ranks() -> bool:
    if "WORLD_SIZE" not in os.environ and "torch.distributed" not in sys.modules:
        return False
    from torchfp.distributed import world_size

    return world_size() > 1


def on_first_rank(work: Callable[[], T]) -> T:
    """The value of some work on rank 0, since other nodes may not see its files."""
    if not has_ranks():
        return work()
    from torchfp.distributed.team import Team

    return Team().first(work)


def is_own(error: BaseException) -> bool:
    """Whether this rank should print an error. One that all ranks have is printed where it happened."""
    if not hasattr(error, "failure"):
        return True
    from torchfp.distributed import rank

    return bool(error.failure.rank == rank())


def new_run_id() -> str:
    """A name for a run that sorts by time, and differs between jobs that start in the same second."""
    return f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(3)}"


def common_run_id(fresh: str) -> tuple[str, bool]:
    """The one name of a launch, on every rank and after every restart, and whether this is a restart."""
    note = _run_id_file()
    own = note.read_text() if note and note.is_file() else ""
    is_restart = bool(own) or os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0"
    offers = [(own, is_restart, fresh)]
    if has_ranks():
        from torchfp.distributed.team import Team

        offers = Team().everyone(offers[0])
    run_id = next((earlier for earlier, _, _ in offers if earlier), offers[0][2])
    if note and not own:
        with contextlib.suppress(OSError):
            note.write_text(run_id)
    return run_id, any(restarted for _, restarted, _ in offers)


def _run_id_file() -> Path | None:
    """A file that outlives a restart: it lies in torchrun's folder for the launch, above attempt_N/RANK."""
    parts = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parents
    if len(parts) < 3 or not parts[1].name.startswith("attempt_"):
        return None
    return parts[2] / f"torchfp-run-id-{parts[0].name}"
