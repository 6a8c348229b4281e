"""A work of the corpus: how to make its data, solve it and check the answer."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    instance: Callable  # () -> data, made anew for each run so that no run profits from an earlier one
    solve: Callable  # (data, time_limit) -> a result with `status` and `message`; only this is timed
    fault: Callable  # (data, reference, result) -> what is wrong with a result called solved, or ""
    reference: Callable = lambda data: None  # computed once, beside the earlier version, and given to both
    is_feasible: Callable = lambda data, reference: True


def beyond(**measures):
    """Names those of the pairs (error, most allowed) whose error is larger or NaN."""
    return ", ".join(
        f"{name} off by {error:.1e} (allowed {most:.0e})"
        for name, (error, most) in measures.items()
        if not error <= most
    )
