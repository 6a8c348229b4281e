"""Numbers in a table that are no data: a column that numbers the rows, and a row of totals."""

import numpy as np

from torchfp.io.tables import words

# Fewer values may count up by chance.
LEAST_ROWS = 5
# Joined tables start counting again, and filtered ones skip, so not every step need be 1.
_SHARE_OF_UNIT_STEPS = 0.8
# Measurements that should share a value this many times, but never do, have a chance below 0.1%.
_UNLIKELY_COLLISIONS = 7
# A spreadsheet rounds what it shows, so the saved total and the sum of the saved cells differ a little.
_ROUNDING = 5e-3


def are_keys(values: np.ndarray) -> bool:
    """Whether the values are whole numbers that never repeat."""
    return _are_whole(values) and len(np.unique(values)) == len(values)


def numbers_rows(values: np.ndarray, name: str) -> bool:
    """Whether a column is a row number or a serial number, in any order."""
    count = len(values)
    if count < 2 or not _are_whole(values):
        return False
    if count >= LEAST_ROWS and np.mean(np.diff(values) == 1) >= _SHARE_OF_UNIT_STEPS:
        return True
    steps = np.diff(np.sort(values))
    if not steps.all():
        return False
    is_even = count >= LEAST_ROWS and steps.min() == steps.max()
    return is_even or words.is_identifier(name) or count * (count - 1) / 2 >= _UNLIKELY_COLLISIONS * (steps.sum() + 1)


def sums_up(row: np.ndarray, others: np.ndarray, or_averages: bool = False) -> np.ndarray:
    """For each column, whether `row` holds the sum of the `others`. NaN counts as an empty cell."""
    with np.errstate(invalid="ignore", over="ignore"):
        total, size = np.nansum(others, axis=0), np.nansum(np.abs(others), axis=0)
        counts = np.maximum((~np.isnan(others)).sum(axis=0), 1)
        divisors = (1, counts) if or_averages else (1,)
        near = [
            (row == total / k) | (np.isfinite(size) & (np.abs(row * k - total) <= _ROUNDING * size)) for k in divisors
        ]
    return np.any(near, axis=0)


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.floor(values)).all())
