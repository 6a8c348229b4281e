"""The verifier's tolerances and safety factors. No tolerance grows with x, except by the rounding error of x."""

from __future__ import annotations

from torch import Tensor

from torchfp.linalg.arrays import ROUNDING as ROUNDING
from torchfp.structure.reading import SHORTEST_LENGTH

ROOM = 10.0  # the safety factor on an estimate, such as that of a rounding error
NEAR = 1e-2  # a share of a length or a value that is small beside the whole, though far above any tol
FAR = 1e4  # times the size of x: how far an entry may have to move if neither a bound nor curvature stops it
NOISE = 1e-7  # relative to a sum's terms: a smaller sign of nonconvexity may be rounding error
STEPS = 60  # of a bisection or a descent; so many halvings exhaust float64
CHEAP_SIZE = 300  # the largest order of a matrix that is factored for a check
MOST_ENTRIES = 2**22  # the most entries of a matrix that is copied for a check


class Tolerances:
    """x is solved if a solution lies within `tolerance` of each entry, plus that entry's `x_rounding`."""

    def __init__(self, x: Tensor, tol: float, eps: float = 0.0) -> None:
        """`eps` is the machine epsilon of a dtype to which x has been rounded."""
        self.unit = min(max(norm_inf(x), SHORTEST_LENGTH), 1.0)  # a small x gets as many digits as one of size 1
        self.tolerance = tol * self.unit
        # An error above √tol would show in the objective even where the gradient is 0.
        self.x_rounding = x.abs().mul_(ROUNDING + eps).clamp_(max=tol**0.5)


def norm_inf(values: Tensor) -> float:
    """The ∞-norm; 0 for no entries, NaN if any entry is."""
    return values.abs().max().item() if values.numel() else 0.0


def soft_threshold(values: Tensor, rounding: Tensor) -> Tensor:
    """Each value moved toward 0 by at most `rounding`."""
    return values - values.clamp(-rounding, rounding)
