"""The rows of a built-in problem, of which under torchrun each rank makes only its share."""

from __future__ import annotations

import numpy as np

import torchfp as fp
from torchfp.distributed import share, world_size


def spread(own: fp.Operator) -> fp.Operator:
    """The constraints of all ranks, from this rank's `own`. With one process they are left as they are."""
    return fp.Sharded(own) if world_size() > 1 else own


def uniform_share(random: np.random.Generator, low: float, high: float, rows: int, columns: int) -> np.ndarray:
    """This rank's rows of `random.uniform(low, high, (rows, columns))`. The generator skips the others."""
    own, bits = share(rows), random.bit_generator
    assert isinstance(bits, np.random.PCG64)
    bits.advance(own.start * columns)
    values = random.uniform(low, high, (own.stop - own.start, columns))
    bits.advance((rows - own.stop) * columns)
    return values
