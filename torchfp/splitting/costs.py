"""Estimates, in seconds on one core, of a PDHG step and of a solve by Newton steps. Only their ratios
decide anything.
"""

from __future__ import annotations

from functools import cached_property

import scipy.sparse as sp

from torchfp.atoms import Norm
from torchfp.linalg.sparsity import factor_work
from torchfp.splitting.composite import Composite
from torchfp.splitting.curved import Curved
from torchfp.splitting.maps import Unstored
from torchfp.splitting.terms import Grouped, InSet, Term

_OF_A_TERM, _OF_AN_ENTRY, OF_A_PRODUCT = 3e-5, 2e-9, 2e-9  # in a step: for Python, an entry of x or y, one of a matrix
_OF_A_CHECK = 20  # times those first two, since a check is not fused
_UNSTORED = 20  # entries in each row of a map that is not stored
# With all the Newton steps of a solve: for Python, a variable, and a multiplication in dense and in sparse factors.
_OF_A_SOLVE, _OF_A_SPARSE_ENTRY, _OF_THE_CUBE, _OF_SPARSE_WORK = 0.1, 1e-4, 1e-10, 5e-9
_OF_CONIC_WORK = 1.5e-8  # the same in Clarabel's factors
_HARDLY_MORE = 3
_MODELS = 10  # that are solved in turn, where the objective is not quadratic
_WITH_SETS = 300  # times as long as over rows, since an augmented Lagrangian factors anew in each of its many steps


class Costs:
    """`step` is the cost of one PDHG step, and `check` that of measuring its residual."""

    def __init__(self, composite: Composite) -> None:
        self.composite, self.size = composite, len(composite.region.floor)
        entries = sum(product.matrix.entries for product in composite.products if not product.matrix.is_light)
        entries += sum(_UNSTORED * term.size for term in composite.terms if isinstance(term.K, Unstored))
        own = _OF_A_TERM * (1 + len(composite.terms)) + _OF_AN_ENTRY * (self.size + composite.dual_size)
        of_vectors, of_products = map(composite.team.largest, (own, OF_A_PRODUCT * entries))
        self.step = of_vectors + of_products
        self.check = _OF_A_CHECK * of_vectors + of_products / 2

    @property
    def least_newton(self) -> float:
        """The cost of a solve by Newton steps, apart from its factorisations."""
        return _OF_A_SOLVE + _OF_A_SPARSE_ENTRY * (self.size + self._lifted)

    @property
    def has_sparse_factors(self) -> bool:
        return self.newton <= _HARDLY_MORE * self.least_newton

    @property
    def needs_many_pivots(self) -> bool:
        """Whether the problem has no curvature and few dense rows, so that most variables end on bounds.

        `newton` does not count the pivots that this takes.
        """
        composite = self.composite
        is_flat = composite.smooth is None and not composite.region.curvature.any()
        return is_flat and composite.dual_size < self.size and any(term.K.on_host() is None for term in composite.terms)

    @property
    def conic(self) -> float:
        """What an interior method for cones spends on the dense rows of kinks and sets, which it factors as sparse."""
        lifted = [term.K for term in self.composite.terms if term.is_kinked or isinstance(term, InSet)]
        matrices = [each.matrix for K in lifted for each in K.products if not each.matrix.is_light]
        return _OF_CONIC_WORK * sum(each.entries**2 / max(each.shape) for each in matrices)

    @cached_property
    def newton(self) -> float:
        """The cost of a whole solve by Newton steps, with sparse factors if the maps allow them."""
        composite = self.composite
        matrices = [term.K.on_host() for term in composite.terms if not getattr(term.K, "has_sparse_equations", False)]
        if composite.smooth:
            matrices += [each.on_host() for each in composite.smooth.maps] or [None]
        order = self.size if composite.smooth else min(self.size, composite.dual_size)
        seconds = _OF_THE_CUBE * order**2 * (self.size + self._lifted)
        has_sets = any(map(_is_conic, composite.terms))
        seconds *= _WITH_SETS if has_sets or any(part.totals is None for part in composite.region.parts) else 1
        if all(each is not None for each in matrices):
            seconds = min(seconds, _OF_SPARSE_WORK * factor_work(sp.vstack(matrices, "csr")) if matrices else 0.0)
        is_curved = any(isinstance(term, Curved) for term in composite.terms) or (
            composite.smooth and not composite.smooth.is_affine
        )
        return self.least_newton + seconds * (_MODELS if is_curved else 1)

    @property
    def _lifted(self) -> int:
        kinks = [term for term in self.composite.terms if term.is_kinked]
        return sum(term.size * (1 + (term.atom.copies if isinstance(term, Grouped) else 0)) for term in kinks)


def _is_conic(term: Term) -> bool:
    return isinstance(term, InSet) or (isinstance(term, Grouped) and isinstance(term.atom, Norm))
