"""Whether a problem's terms suit ProximalNewton or InteriorPoint, and what a step of each would cost."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from torch import Tensor

from torchfp.atoms import Max
from torchfp.evidence.split import Split
from torchfp.solvers.structured import interior
from torchfp.solvers.structured.interior import InteriorPoint
from torchfp.solvers.structured.penalty import Penalty
from torchfp.solvers.structured.proximal_newton import ProximalNewton
from torchfp.solvers.structured.solver import OnTerms
from torchfp.splitting.composite import Composite
from torchfp.splitting.costs import OF_A_PRODUCT, Costs
from torchfp.splitting.maps import Unstored, stored
from torchfp.splitting.terms import Entrywise, InSet

_FEW_ROWS = 30  # the most that ProximalNewton's augmented Lagrangian takes
_STENCIL = 8  # entries for each row and column, up to which a sparse factorisation may be the cheaper way
MANY_ENTRIES = 2**19  # with fewer, ActiveCuts is quick on a smooth loss, and also bounds the error of x
_OF_A_PIECE, _OF_A_NEWTON_STEP, _PRODUCTS_A_STEP = 1.5e-7, 2e-3, 4  # seconds in an interior step; and in a proximal one
_INTERIOR_STEPS, _NEWTON_STEPS, _NEWTON_STEPS_WITH_ROWS = 25, 10, 40  # that a solve typically takes


def proximal_newton(split: Split, costs: Costs, mirror: Tensor | None) -> OnTerms | None:
    """ProximalNewton if the terms are smooth losses, kinks on single entries or groups, and a few rows; or None.

    With a `mirror`, the sets are semidefinite cones that are expected to be inactive.
    """
    composite = split.composite
    smooth = composite.smooth
    if (composite.region.parts and mirror is None) or (smooth and not (smooth.block or smooth.hessian)):
        return None
    penalty = Penalty.of(composite)
    others = [term for number, term in enumerate(composite.terms) if number not in penalty.picks]
    if mirror is not None:
        table = np.vstack([penalty.table, composite.region.curvature])
        if penalty.has_groups or not np.array_equal(table, table[:, mirror]):
            return None
        others = [term for term in others if not isinstance(term, InSet)]
    if not all(isinstance(term, Entrywise) and (term.is_constraint or term.curvature is not None) for term in others):
        return None
    maps = [*(term.K for term in others if not term.is_constraint), *(smooth.maps if smooth else ())]
    matrices = [product.matrix for K in maps for product in K.products]
    is_heavy = any(not each.is_sparse or each.entries > _STENCIL * sum(each.shape) for each in matrices)
    if sum(term.size for term in others if term.is_constraint) > _FEW_ROWS:
        return None
    is_large = sum(each.entries for each in matrices) > MANY_ENTRIES
    if mirror is None and not (
        matrices and ((is_heavy or not costs.has_sparse_factors) if penalty.picks else (is_heavy and is_large))
    ):
        return None
    if smooth and smooth.is_affine and (not smooth.block or smooth.block(split.like, np.arange(1)) is None):
        return None  # a sparse quadratic is better factored
    _store_maps(composite)
    work = _OF_A_NEWTON_STEP + _PRODUCTS_A_STEP * costs.step
    steps = _NEWTON_STEPS_WITH_ROWS if any(term.is_constraint for term in others) else _NEWTON_STEPS
    return OnTerms(ProximalNewton.name, split, partial(ProximalNewton, composite, penalty, mirror), work, steps * work)


def interior_point(split: Split, costs: Costs) -> OnTerms | None:
    """InteriorPoint if the terms are kinks, squares and rows of stored matrices with a cheap KKT system; or None."""
    composite = split.composite
    has_sets = any(part.totals is None for part in composite.region.parts)
    if composite.smooth or has_sets or not all(map(interior.takes, composite.terms)):
        return None
    _store_maps(composite)
    if any(isinstance(term.K, Unstored) or not (term.K.products or term.K.picks()) for term in composite.terms):
        return None
    if (layout := interior.Layout(composite)).system.work == math.inf:
        return None
    work = OF_A_PRODUCT * layout.system.work + _OF_A_PIECE * (costs.size + composite.dual_size)
    return OnTerms(InteriorPoint.name, split, partial(InteriorPoint, composite, layout), work, _INTERIOR_STEPS * work)


def count_kinks(composite: Composite) -> int:
    """The number of kinks that need an epigraph variable each. The pieces of one maximum do not count."""
    kinked = [term for term in composite.terms if term.is_kinked and type(getattr(term, "atom", None)) is not Max]
    return sum(term.size for term in kinked)


def _store_maps(composite: Composite) -> None:
    for term in composite.terms:
        term.K = stored(term.K)
