"""The working set: the few constraints that the solver holds as explicit rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy import ndarray

from torchfp.linalg.arrays import Matrix, best_format, inverse, keep_and_stack, scale_rows
from torchfp.operators.cuts import Cuts

NO_KEY = -1


@dataclass(frozen=True)
class WorkingSet:
    """Unit rows `lower <= A x <= upper`, each with its multiplier y and where it came from."""

    A: Matrix
    lower: ndarray
    upper: ndarray
    y: ndarray
    norms: ndarray  # of the rows as their operators gave them
    sources: ndarray  # positions among the leaves of the constraints
    keys: ndarray
    serials: ndarray  # increasing numbers that tell rows apart for as long as they stay
    idle: ndarray  # rounds without a multiplier
    pinned: ndarray  # never dropped

    @classmethod
    def of(cls, cuts: Cuts, source: int, pinned: bool = False, y: ndarray | None = None) -> WorkingSet:
        """The rows of `cuts`, with y as their multipliers before scaling."""
        count, A = len(cuts), best_format(cuts.A)
        scaling = inverse(cuts.norms())
        return cls(
            A=scale_rows(A, scaling),
            lower=cuts.lower * scaling,
            upper=cuts.upper * scaling,
            y=np.zeros(count) if y is None else y / scaling,
            norms=1 / scaling,
            sources=np.full(count, source, dtype=np.int32),
            keys=np.full(count, NO_KEY) if cuts.keys is None else cuts.keys,
            serials=np.zeros(count, dtype=np.int64),
            idle=np.zeros(count, dtype=np.int32),
            pinned=np.full(count, pinned) | (cuts.lower == cuts.upper),
        )

    @classmethod
    def joined(cls, size: int, parts: Sequence[WorkingSet]) -> WorkingSet:
        """All rows of the parts, of which there may be none, for an x of this size."""
        return cls.of(Cuts.none(size), 0).renewed(np.zeros(0, dtype=bool), parts, 0)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, chosen: ndarray) -> WorkingSet:
        if chosen.all():
            return self
        return WorkingSet(*(getattr(self, column.name)[chosen] for column in fields(self)))

    def renewed(self, kept: ndarray, additions: Sequence[WorkingSet], first_serial: int) -> WorkingSet:
        """The kept rows, then the additions. Without additions none is dropped, which spares a copy."""
        additions = [part for part in additions if len(part)]
        if not additions:
            return self
        columns = [
            np.concatenate([getattr(self, column.name)[kept], *(getattr(part, column.name) for part in additions)])
            for column in fields(self)[1:]
        ]
        joined = WorkingSet(keep_and_stack(self.A, kept, [part.A for part in additions]), *columns)
        count = np.count_nonzero(kept)
        joined.serials[count:] = first_serial + np.arange(len(joined) - count)
        return joined

    def after_round(self, y: ndarray) -> WorkingSet:
        return replace(self, y=y, idle=np.where(y == 0, self.idle + 1, 0).astype(np.int32))

    def cuts_of(self, chosen: ndarray) -> Cuts:
        """The chosen rows in the scaling that their operator gave them."""
        norms, keys = self.norms[chosen], self.keys[chosen]
        A, lower, upper = scale_rows(self.A[chosen], norms), self.lower[chosen] * norms, self.upper[chosen] * norms
        return Cuts(A, lower, upper, None if NO_KEY in keys else keys)

    def multipliers_of(self, source: int) -> tuple[ndarray, ndarray]:
        """The keys of one leaf's rows, and their multipliers for the rows as that leaf gave them."""
        own = self.sources == source
        return self.keys[own], self.y[own] / self.norms[own]
