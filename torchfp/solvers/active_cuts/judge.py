"""When a run ends, given the evidence of each round."""

from __future__ import annotations

import torch

from torchfp.solvers.active_cuts.consistency import MISMATCH
from torchfp.solvers.active_cuts.convexity import is_convex
from torchfp.solvers.active_cuts.evidence import Evidence
from torchfp.solvers.active_cuts.field import Space, UserField
from torchfp.solvers.active_cuts.model import Model
from torchfp.solvers.active_cuts.scanning import Scan
from torchfp.solvers.active_cuts.subproblem import length_of
from torchfp.solvers.base import Verdict
from torchfp.solvers.result import Status

_MARGIN = 1e-2  # the solver aims this far below tol, so that x, and not only its residuals, is within it


class Judge:
    """Evidence within tol is needed for `solved`. The run then goes on for as long as it cheaply gains accuracy."""

    def __init__(self, tol: float, space: Space, seeks_feasibility: bool) -> None:
        self.tol, self.space, self.seeks_feasibility = tol, space, seeks_feasibility
        self.finest = max(1e-14, 1e-2 * space.eps)
        self.accuracy = max(_MARGIN * tol, self.finest)  # what the inner methods are finally asked for
        self.best: Evidence | None = None
        self.passed: Evidence | None = None
        self.first_pass = 0
        self.fruitless = 0.0

    def hear(self, evidence: Evidence, model: Model, scan: Scan, rounds: int, is_accurate: bool) -> Verdict | None:
        self._keep_score(evidence, model, scan)
        tol = self.tol
        if self.seeks_feasibility and evidence.error <= tol:
            if scan.is_clear or evidence.violation <= tol * length_of(model.x):
                self.passed = evidence
                return Verdict(Status.SOLVED, f"x is within {tol:g} of every constraint.")
        elif model.is_drifting:
            self.passed = None
        elif evidence.error <= tol and not scan.new_members:
            # A tiny violation can buy a large gain, and has no multiplier to show it until its row has joined.
            self.passed, self.first_pass = evidence, self.first_pass or rounds
        if self.passed is None:
            has_converged = model.step <= tol or (model.field.is_affine and self.fruitless > 0)
            if has_converged and is_accurate and not scan.new_members:
                self.accuracy = max(_MARGIN * self.accuracy, self.finest)
            return self._stalled() if self.is_stuck(model) else None
        if scan.rests_on_bare_cuts and self.accuracy > max(tol**2, self.finest):
            self.accuracy = max(tol**2, self.finest)
            return None
        has_margin = evidence.optimality <= _MARGIN * tol or (model.is_exact and model.constraints.holds_all_rows)
        is_sharp = self.passed is evidence and scan.is_clear and is_accurate and has_margin
        is_settled = model.fitted or model.step <= tol**0.5
        if (is_sharp and is_settled) or self.fruitless >= 2 or rounds > 3 * self.first_pass + 30:
            return self._solved(self.passed, model)
        return None

    def is_stuck(self, model: Model) -> bool:
        return self.fruitless >= (3 if model.fitted else 6)

    def suspects_kinks(self, model: Model) -> bool:
        """Whether progress has ended far above rounding, although the constraints are met."""
        if self.best is None or self.best.optimality <= max(self.tol, 100 * self.space.eps**0.5):
            return False
        return model.met_kink or (self.is_stuck(model) and self.best.violation <= self.tol)

    def _solved(self, evidence: Evidence, model: Model) -> Verdict:
        field = model.field
        if isinstance(field, UserField) and field.is_gradient and not is_convex(model.jacobian, self.space.eps):
            return Verdict(Status.STALLED, "x is a stationary point, but may be no minimum: f is not convex there.")
        if not model.matches_gradient():
            return Verdict(Status.STALLED, f"The gradient vanishes at x, but {MISMATCH}.")
        return Verdict(Status.SOLVED, f"Solved to {self.tol:g}: {evidence}.")

    def _keep_score(self, evidence: Evidence, model: Model, scan: Scan) -> None:
        if self.best is None or evidence.error < 0.9 * self.best.error or (model.is_drifting and model.field.is_affine):
            self.fruitless = 0.0
        elif model.step <= (1e-3 if scan.is_clear else 1e-15):
            self.fruitless += 0.1 if model.field_moved else 1.0
        elif scan.is_clear and model.field.is_affine:
            self.fruitless += 0.2  # drifting, which may yet turn out to be unboundedness
        if self.best is None or evidence.error <= self.best.error or model.is_drifting:
            self.best = evidence

    def _stalled(self) -> Verdict:
        advice = "use float64 data" if self.space.dtype == torch.float32 else "rescale the variables"
        return Verdict(Status.STALLED, f"No further progress at {self.best}. Ask for a larger tol, or {advice}.")
