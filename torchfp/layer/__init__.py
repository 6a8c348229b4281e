"""Derivatives of answers: the projection as a batched layer, and the solution of any problem."""

from typing import Any

import torchfp

__all__ = ["ProjectionError", "SolutionError", "project", "solution"]


def __getattr__(name: str) -> Any:
    """Each function loads only its own modules."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(torchfp, name)
