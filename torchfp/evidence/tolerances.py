"""The lengths against which everything is measured. None of them grows with x, except by its rounding."""

from __future__ import annotations

from torch import Tensor

from torchfp.linalg.arrays import ROUNDING as ROUNDING
from torchfp.structure.reading import SHORTEST_LENGTH

ROOM = 10.0  # the margin on an estimate, such as one of rounding
NEAR = 1e-2  # a share of a length or a value that is small beside the whole, though far above any tol
FAR = 1e4  # times x's size: how far an entry may have to go that neither a bound nor curvature stops
NOISE = 1e-7  # of a sum's terms: a smaller sign of nonconvexity may be rounding that has cancelled
STEPS = 60  # of a bisection or a descent; so many halvings exhaust float64
CHEAP_SIZE = 300  # of a matrix that is factored for a check
MOST_ENTRIES = 2**22  # of a matrix that is copied for one


class Tolerances:
    """x is solved if a solution lies within `tolerance` of each entry, beyond that entry's `x_rounding`."""

    def __init__(self, x: Tensor, tol: float, eps: float = 0.0) -> None:
        """`eps` is that of a dtype to which x has been rounded."""
        self.tol = tol
        sizes = x.abs()
        self.size = sizes.max().item()
        self.unit = min(max(self.size, SHORTEST_LENGTH), 1.0)  # a small x gets as many digits as one of size 1
        self.tolerance = tol * self.unit
        self.most_rounding = tol**0.5  # a larger error would show in the objective even where the gradient is 0
        self.x_rounding = sizes.mul_(ROUNDING + eps).clamp_(max=self.most_rounding)


def norm_inf(values: Tensor) -> float:
    """The ∞-norm; 0 for no entries, NaN if any entry is."""
    return values.abs().max().item() if values.numel() else 0.0


def soft_threshold(values: Tensor, rounding: Tensor) -> Tensor:
    """Each value moved toward 0 by as much as rounding explains."""
    return values - values.clamp(-rounding, rounding)
