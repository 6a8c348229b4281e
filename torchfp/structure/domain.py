"""One notion of "outside the domain" for objectives, fields and constraints.

A point is outside if the function is NaN or infinite there, if it raises as a factorisation or a logarithm does, or
if the way to it from a point inside crosses a pole.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch


class OutsideDomain(ValueError):
    """Raised by a function of our own at a point where it is not defined."""


_DOMAIN_ERRORS = (OutsideDomain, torch.linalg.LinAlgError, np.linalg.LinAlgError, OverflowError)
# What `math` and torch.distributions say, in a plain ValueError, of an argument that is out of range.
_DOMAIN_MESSAGES = ("math domain error", "expected a positive", "expected a nonnegative", "but found invalid values")
_HALVINGS = 30  # they bring a pole within 1e-9 of the way, where it outweighs any smooth term
_FIRST_SAMPLES = 2  # they tell what an ordinary slope is, since both ends may be flat
_FADED = 1 / 8  # of the first concavity: on a smooth function, each bisection halves it
_BLOWN_UP = 100.0  # times an ordinary slope, which only a pole explains


def is_outside(error: BaseException) -> bool:
    """Whether an exception tells that the argument is outside the function's domain."""
    if isinstance(error, _DOMAIN_ERRORS):
        return True
    return isinstance(error, ValueError) and any(text in str(error) for text in _DOMAIN_MESSAGES)


class excusing:
    """A context that suppresses the exceptions for which `is_outside` holds, and those of the given kinds."""

    def __init__(self, *kinds: type[Exception]) -> None:
        self.kinds = kinds

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        return error is not None and (isinstance(error, self.kinds) or is_outside(error))


class Sample(NamedTuple):
    """A function's value and directional derivative at t in [0, 1] along a segment. A field has only the `slope`."""

    t: float
    slope: float
    value: float | None = None


def concavity(left: Sample, right: Sample, noise: float = 0.0) -> float:
    """By how much two samples contradict convexity, in units of slope. `noise` is the error of a value."""
    if left.value is None or right.value is None:
        return left.slope - right.slope
    width = right.t - left.t
    secant = (right.value - left.value) / width
    return max(left.slope - right.slope, max(left.slope - secant, secant - right.slope) - noise / width)


def crosses_pole(sample: Callable[[float], Sample], left: Sample, right: Sample, noise: float) -> bool:
    """Whether the segment between two samples leaves the domain, by bisection towards the larger `concavity`.

    On a smooth function that is merely not convex, the concavity fades as the piece shrinks. Before a pole, or a clamp
    that stands in for one, the slope blows up instead.
    """
    steepest = max(abs(left.slope), right.slope) or abs(right.slope)
    faded = max(_FADED * min(concavity(left, right, noise), steepest), 0.0)
    for halvings in range(_HALVINGS):
        if not concavity(left, right, noise) > faded:
            break
        middle = sample((left.t + right.t) / 2)
        if halvings < _FIRST_SAMPLES:
            steepest = max(steepest, middle.slope)
        if not math.isfinite(middle.slope) or middle.slope > _BLOWN_UP * steepest > 0:
            return True
        goes_left = concavity(left, middle, noise) >= concavity(middle, right, noise)
        left, right = (left, middle) if goes_left else (middle, right)
    return False
