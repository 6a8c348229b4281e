"""Parameters that change with the iteration k = 1, 2, …"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchfp.inputs.tensors import require_number

Schedule = float | Callable[[int], float]


@dataclass(frozen=True)
class PowerDecay:
    """The schedule scale / (k + 1)^exponent, for the iterations k = 1, 2, …"""

    scale: float
    exponent: float = 1.0

    def __post_init__(self) -> None:
        require_number(self.scale, "scale", above=-math.inf)
        require_number(self.exponent, "exponent", above=-math.inf)

    def __call__(self, k: int) -> float:
        return self.scale / (k + 1) ** self.exponent


def as_power_decay(schedule: Schedule) -> PowerDecay | None:
    """A number or a `PowerDecay` as a `PowerDecay`; None for a user's function."""
    if isinstance(schedule, PowerDecay):
        return schedule
    return None if callable(schedule) else PowerDecay(schedule, 0.0)


def require_schedule(schedule: Schedule, name: str, allow_zero: bool = False) -> None:
    """Refuse what cannot be a step at all. Users' functions are not called here, since they may count calls."""
    if callable(schedule) and not isinstance(schedule, PowerDecay):
        return
    first = schedule.scale if isinstance(schedule, PowerDecay) else schedule
    if not (allow_zero and first == 0):
        require_number(first, f"{name}.scale" if isinstance(schedule, PowerDecay) else name)
