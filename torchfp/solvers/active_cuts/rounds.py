"""Where a round ended, and what the verifier says of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchfp.evidence import Evidence
from torchfp.evidence.active import DualEstimate, DualEstimates
from torchfp.evidence.certificate import Certificate
from torchfp.solvers.active_cuts.constraints.sorting import Constraints
from torchfp.solvers.active_cuts.constraints.working_set import NO_KEY, WorkingSet
from torchfp.solvers.active_cuts.inner.subproblem import Solution
from torchfp.solvers.active_cuts.model.absorbed import Equations
from torchfp.solvers.base import Verdict


@dataclass(frozen=True)
class Round:
    """The point and multipliers after one round. `evidence` is set only if it was measured at this very point."""

    solution: Solution
    rows: WorkingSet  # with the solution's multipliers
    evidence: Evidence | None = None
    verdict: Verdict | None = None
    certificate: Certificate | None = None

    def residual(self, value: ndarray) -> ndarray:
        """The dual residual before the bounds' multipliers, given the field's value."""
        return value + self.rows.A.T @ self.rows.y + sum(self.solution.normals)

    def with_fitted_multipliers(self, equations: Equations | None, value: ndarray) -> Round:
        """This round with the equations' multipliers fitted to the whole field, part of which the model omits."""
        if equations is None:
            return self
        y = self.rows.y.copy()
        is_fitted = np.isin(self.rows.serials, equations.serials)
        y[is_fitted] -= equations.weights(self.residual(value) + self.solution.bound_y)
        return replace(self, rows=replace(self.rows, y=y))

    def dual_estimates(self, constraints: Constraints) -> DualEstimates:
        """The multipliers for the verifier. It reads members anew by their keys, so only other cuts are handed over."""
        rows, structure = self.rows, constraints.structure
        pairs = zip(structure.sets, self.solution.normals, strict=True)
        dual_estimates: dict[int, DualEstimate | Tensor] = {
            source: structure.space.flat(normal) for source, normal in pairs
        }
        for source in np.unique(rows.sources[rows.y != 0]).tolist():
            own = np.flatnonzero((rows.sources == source) & (rows.y != 0))
            keys, y, norms = rows.keys[own], rows.y[own], rows.norms[own]
            is_named = structure.is_polyhedral(source) and NO_KEY not in keys
            if is_named or source in structure.bounds.totals or source in structure.balls:
                dual_estimates[source] = DualEstimate(y / norms, keys)
            else:
                dual_estimates[source] = DualEstimate(y / norms, keys, rows.cuts_of(own))
        return dual_estimates
