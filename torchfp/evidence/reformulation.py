"""The form in which a problem is solved and verified: as the user gave it, or lifted by epigraph variables."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch import Tensor

from torchfp.canon.lifting import Lift
from torchfp.canon.pricing import PricedLift
from torchfp.canon.readings import OBJECTIVE, Lifting
from torchfp.evidence.active import DualEstimates
from torchfp.evidence.certificate import CertificateCheck
from torchfp.evidence.feasibility import violation_of
from torchfp.evidence.findings import Evidence
from torchfp.evidence.lifted import unlifted_certificate, unlifted_evidence
from torchfp.evidence.rounding import after_rounding
from torchfp.evidence.rules import examine
from torchfp.structure.reading import Structure


class Reformulation:
    """One form of the user's problem `given`, with its own `structure` and `start`.

    Findings are in the user's terms.
    """

    def __init__(self, given: Structure, x: Tensor, form: Lifting = Lifting.LINEAR) -> None:
        form = Lifting.PRICED if form == Lifting.LINEAR and PricedLift.is_called_for(given) else form
        self.given, self.structure, self.start, self.form = given, given, x, form
        x = given.bounds.clip(x)
        kind = PricedLift if form == Lifting.PRICED else Lift
        lift = kind(given, x, form) if form != Lifting.PLAIN and Lift.may_help(given) else None
        self.unread, self.cuts = ([], 0) if lift is None else (sorted(set(lift.unread)), lift.cuts)
        self.objective_has_kinks = lift is not None and lift.objective_has_kinks
        self.lift = lift if lift is not None and lift.is_needed else None
        if self.lift is not None:
            self.start = self.lift.point(x)
            self.structure = Structure(self.lift.problem, self.start, given)
            self.structure.titles = ["f" if own == OBJECTIVE else given.titles[own] for own in self.lift.origins]
            kinked = {source for source in self.lift.readings if source not in self.lift.affine}
            self.structure.epigraphs = {
                own for own, source in enumerate(self.lift.origins) if source in {OBJECTIVE, *kinked}
            }

    def original_x(self, z: Tensor) -> Tensor:
        """The user's x, from a point z of this form."""
        return self.given.space.shaped(z[: self.given.space.size])

    def examine(self, z: Tensor, dual_estimates: DualEstimates, tol: float, **options: Any) -> Evidence:
        return self.unlifted(z, examine(self.structure, z, dual_estimates, tol, **options))

    def unlifted(self, z: Tensor, found: Evidence) -> Evidence:
        """The evidence for the user's x in the user's dtype, from that for the point z of this form."""
        found = found if self.lift is None else unlifted_evidence(self.lift, self.structure, z, found)
        x, field = self.given.bounds.clip(z[: self.given.space.size]), self.given.field
        level = partial(field.level, x) if field.is_gradient else lambda _: None
        violation = partial(violation_of, self.given, tol=found.tol)
        return after_rounding(found, x, self.given.space, self.given.bounds, level, violation)

    def certificate_check(self, found: CertificateCheck) -> CertificateCheck:
        return found if self.lift is None else unlifted_certificate(self.lift, found)

    @property
    def kink_advice(self) -> str:
        """A message for a point that may be optimal, but lies on a kink that could not be read."""
        names = f" at {', '.join(self.unread)}" if self.unread else ""
        return (
            f"The function does not seem to be smooth{names}, in a way that cannot be read, so x cannot be proved "
            "optimal. Write it with abs, relu, max or a norm, or state the kink as constraints."
        )
