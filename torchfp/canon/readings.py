"""Choosing which kinks of a problem's functions get epigraph variables in `ActiveCuts`."""

from __future__ import annotations

from enum import Enum
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Abs, Huber, Max, Norm
from torchfp.atoms.huber import Free
from torchfp.canon.form import Kink, StandardForm
from torchfp.canon.formula import Formula
from torchfp.canon.lifted import MOST_ENTRIES, LiftedFunction
from torchfp.problems import Minimize
from torchfp.structure.domain import excusing
from torchfp.structure.field import Field
from torchfp.structure.reading import Structure
from torchfp.trace import operations
from torchfp.trace.graph import Graph, Node, ancestors
from torchfp.trace.matrices import FillsIn, is_long_sum
from torchfp.trace.operations import Degree

OBJECTIVE = -1  # stands in for a leaf's source
_QUADRATIC_SHARE, _MOST_HUBER_ENTRIES = (
    0.25,
    2**16,
)  # with more entries, enough are in the quadratic part
_SHARP_TIP = 5e-3  # of a norm with a constant under its root; a rounder one takes Newton's method few steps
_MOST_COPIES = 2**17  # of its argument's entries in an atom's epigraph, whose factorisation must fit in memory
_MOST_CONE_ENTRIES, _FEW_SUBLEVELS = 3 * 10**5, 3  # with more, an interior method is slower than tangents


class Lifting(Enum):
    """How much of a problem is lifted."""

    PLAIN = "nothing"
    CONSTRAINTS = "the constraints alone, as rows where they are polyhedral; the objective keeps its kinks"
    LINEAR = "kinks that enter linearly"
    EAGER = "also kinks that are costly to lift and often smooth at the solution, such as a single norm"
    PRICED = "the kinks of a bifunction by their slopes, since they hold both of its arguments"
    EPIGRAPH = "the objective as a whole, which tangents then close in on"


class Readings:
    """The lifted functions of a problem. `readings` has them by the position of their `Sublevel`, or by `OBJECTIVE`."""

    is_misread = False  # whether a search over the lifted functions met values that cannot be the user's

    def __init__(self, structure: Structure, x: Tensor, lifting: Lifting) -> None:
        self.structure = structure
        self.space = structure.space
        self.size = len(x)
        self.lifting = lifting
        self.eager, self._x = lifting != Lifting.LINEAR, x
        self._may_join, self._has_joined = len(structure.sublevels) <= _FEW_SUBLEVELS, False
        self._read_all()
        if self._has_joined and (self.unread or structure.sublevels.keys() - self.readings.keys()):
            self._may_join = False  # rounds are needed anyway, and a cone would only burden them
            self._read_all()

    @cached_property
    def near(self) -> Tensor:
        """The generic point near x at which the variables are scaled."""
        return self.structure.bounds.beside(self._x)

    @property
    def cuts(self) -> int:
        """The number of lifted atoms."""
        return sum(len(reading.kinks) for reading in self.readings.values())

    @cached_property
    def kinks_on_entries(self) -> list[tuple[ndarray, ndarray]]:
        """For atoms whose argument depends on one entry of x: those entries, and the values at which the
        argument is 0.
        """
        found = []
        for image in (image for reading in self.readings.values() for image in reading.images if image is not None):
            if sp.issparse(image.A) or image.A.size <= self.size**2 * 2:
                A = sp.csr_array(image.A)
                rows = np.flatnonzero(np.diff(A.indptr) == 1)
                rows = rows[A.indices[A.indptr[rows]] < self.size]
                found.append((A.indices[A.indptr[rows]], 0.0 - image.offset[rows] / A.data[A.indptr[rows]]))
        return found

    @property
    def affine(self) -> list[int]:
        """The positions of the Sublevels that have become linear constraints."""
        return [
            source
            for source, own in self.readings.items()
            if source != OBJECTIVE and own.formula.degree == Degree.AFFINE
        ]

    def _read_all(self) -> None:
        self.unread: list[str] = []  # the names of the non-smooth operations that stay
        readings = {OBJECTIVE: self._read_objective()}
        self.objective_has_kinks = bool(readings[OBJECTIVE] or self.unread)
        has_cones = any(isinstance(kink.atom, Norm) for own in readings.values() if own for kink in own.kinks)
        readings |= {source: self._read_sublevel(source, has_cones) for source in self.structure.sublevels}
        self.readings = {source: reading for source, reading in readings.items() if reading is not None}

    def _read_objective(self) -> LiftedFunction | None:
        formula, problem = self.structure.field.potential, self.structure.problem
        if self.lifting == Lifting.EPIGRAPH and isinstance(problem, Minimize):
            x = Node("input", self._x)
            value = Node("f", x, partial(_with_its_gradient, self.structure.field), (x,), shape=(1,))
            whole = Formula(Graph([x], [Max().of(value)]), self.space, self.structure.bounds, [])
            return LiftedFunction(StandardForm(whole, bool), self.near, is_cost=True)
        return self._read(formula, True, True) if formula and self.lifting != Lifting.CONSTRAINTS else None

    def _read_sublevel(self, source: int, has_cones: bool) -> LiftedFunction | None:
        formula = self.structure.sublevels[source].formula
        if formula is None or formula.graph is None:
            return None
        count = formula.graph.outputs[-1].numel
        if count > self.size and count * self.size > MOST_ENTRIES and not any(map(is_long_sum, formula.graph.nodes)):
            return None
        # Tangents serve many entries better, since few of them matter, unless each round must solve over cones.
        is_few = count <= self.size or (has_cones and count * self.size <= _MOST_CONE_ENTRIES)
        return self._read(formula, False, self.eager or is_few, formula.degree == Degree.AFFINE)

    def _read(
        self, formula: Formula, is_cost: bool, takes_kinks: bool, is_plain: bool = False
    ) -> LiftedFunction | None:
        if formula.graph is None:
            return None
        refused, defined = set[Node](), set(filter(is_long_sum, formula.graph.nodes))

        def is_wanted(site: Node) -> bool:
            return takes_kinks and site not in refused and self._is_worth_lifting(formula, site)

        while formula.composition.kinks or defined or is_plain:
            form = StandardForm(formula, is_wanted, self.eager, defined=defined)
            # Only a maximum may have pieces that are not affine, and not in a bifunction, where they may hold x.
            takes_curved = Free if len(formula.graph.inputs) > 1 else Free | Max
            unfit = {own.site for own in form.kinks if not (own.is_affine or isinstance(own.atom, takes_curved))}
            unfit |= {own.site for own in form.kinks if own.atom.copies * own.argument.numel > _MOST_COPIES}
            # Pieces with kinks of their own may not be convex although their maximum is, as in |u - clamp(u)|.
            unfit |= {own.site for own in form.kinks if _holds_other_kinks(own)}
            if unfit:
                refused, defined = refused | unfit, defined - unfit
                continue
            if not (form.kinks or is_plain):
                break
            try:
                lifted = LiftedFunction(form, self.near, is_cost)
            except FillsIn as error:
                if (node := form.origins.get(error.node)) is None or node in defined | refused:  # type: ignore[arg-type]
                    break
                defined.add(node)
            else:
                if any(image is not None and np.isnan(image.offset).any() for image in lifted.images):
                    break  # missing data, which a mask drops later
                self.unread += [node.spelling for node in form.left]
                return lifted
        self.unread += [node.spelling for node in formula.composition.rough if not isinstance(node.op, Huber)]
        return None

    def _is_worth_lifting(self, formula: Formula, site: Node) -> bool:
        if isinstance(site.op, Huber):
            return not self._is_mostly_quadratic(formula, site)
        if self.eager or not isinstance(site.op, Norm):
            return True
        return site.op.least <= _SHARP_TIP and (site.numel > 1 or self._joins_other_kinks(site))

    def _joins_other_kinks(self, site: Node) -> bool:
        """Whether a single small norm is lifted to a cone, because there are other kinks or cones.

        Alone, Newton's method takes it as it is, unless the solution lies where it is 0. Beside others, a cone costs
        less than outer iterations that each solve over the others' rows.
        """
        formulas = [self.structure.field.potential, *(own.formula for own in self.structure.sublevels.values())]
        count = sum(len(own.composition.kinks) for own in formulas if own and own.graph) + len(self.structure.sets)
        is_dense = any(node.name in operations.PRODUCTS - {"mul"} for node in ancestors(site.args[:1]))
        joins = (
            self._may_join and count > 1 and site.args[0].numel * (self.size if is_dense else 1) <= _MOST_CONE_ENTRIES
        )
        self._has_joined |= joins
        return joins

    def _is_mostly_quadratic(self, formula: Formula, site: Node) -> bool:
        """Whether enough entries of a Huber loss are in its quadratic part for Newton's method to take it as smooth."""
        assert formula.graph is not None
        if site.numel * self.size <= _MOST_HUBER_ENTRIES:
            with excusing():
                entries = formula.graph.of(site.args[0])(*[self.near] * len(formula.graph.inputs))
                return (entries.abs() < 1).double().mean().item() > _QUADRATIC_SHARE
        return True


def _holds_other_kinks(kink: Kink) -> bool:
    return kink.argument.degree == Degree.ROUGH and isinstance(kink.site.op, Abs)


def _with_its_gradient(field: Field, x: Tensor) -> Tensor:
    """The objective, such that autograd finds the problem's own gradient for it."""
    if field.potential is not None:
        return field.potential(x).to(x).reshape(1)
    slope, value = field.evaluate(x.detach())
    return (slope @ (x - x.detach()) + (value or 0.0)).reshape(1)
