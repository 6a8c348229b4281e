"""The lengths against which everything is measured. None of them grows with x, except by its rounding."""

from __future__ import annotations

from torch import Tensor

from torchfp.structure.arrays import ROUNDING as ROUNDING
from torchfp.structure.reading import SHORTEST_LENGTH

ROOM = 10.0  # the margin on any estimate of rounding


class Ruler:
    """x is solved if a solution lies within `reach` of each entry, beyond that entry's `blur`."""

    def __init__(self, x: Tensor, tol: float, eps: float = 0.0) -> None:
        """`eps` is that of a dtype to which x has been rounded."""
        self.tol = tol
        sizes = x.abs()
        self.size = sizes.max().item()
        self.unit = min(max(self.size, SHORTEST_LENGTH), 1.0)  # a small x gets as many digits as one of size 1
        self.reach = tol * self.unit
        self.most_blur = tol**0.5  # a larger error would show in the objective even where the gradient is 0
        self.blur = sizes.mul_(ROUNDING + eps).clamp_(max=self.most_blur)


def peak(values: Tensor) -> float:
    """The ∞-norm; 0 for no entries, NaN if any entry is."""
    return values.abs().max().item() if values.numel() else 0.0


def shrunk(values: Tensor, rounding: Tensor) -> Tensor:
    """Each value moved toward 0 by as much as rounding explains."""
    return values - values.clamp(-rounding, rounding)
