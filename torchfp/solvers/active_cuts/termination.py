"""When a run ends. Only the verifier grants `solved`; this decides when to accept that, and when to give up."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchfp.evidence import Evidence
from torchfp.linalg.arrays import EPS
from torchfp.solvers.active_cuts.constraints.scanning import Scan
from torchfp.solvers.active_cuts.inner_tolerance import MARGIN
from torchfp.solvers.active_cuts.model.newton import Model
from torchfp.solvers.active_cuts.model.proximal import NEARLY_THERE
from torchfp.solvers.active_cuts.rounds import Round
from torchfp.solvers.base import Verdict
from torchfp.solvers.result import Status
from torchfp.trace.autodiff import ERROR_GROWTH

_PROGRESS = 0.9  # a round that leaves more of the error than this is fruitless
_PATIENCE = 3  # fruitless rounds; twice as many while the model is still inexact
_FIELD_MOVED, _SLIDING = 0.1, 0.2  # what a round counts that changes the field, or that may yet prove unbounded
_HARD_STEPS = 40  # heavily damped ones, which a smooth function needs only far from its solution
_POLISH_FACTOR, _POLISH_ROUNDS = 3, 30  # bound the rounds spent on more digits after the first that passed


class Termination:
    """The termination rule. A point that passes is kept, and the run goes on while it cheaply gains accuracy."""

    def __init__(self, model: Model) -> None:
        self.model, self.inner_tolerance, self.tol = model, model.inner_tolerance, model.inner_tolerance.tol
        self.best: Round | None = None
        self.passed: Round | None = None
        self.least_error, self.fruitless, self.first_pass = float("inf"), 0.0, 0
        self._was_near = False

    @property
    def is_far(self) -> bool:
        """Whether the last step was too long, for a nonlinear field or under a proximal term, to be the final one."""
        return self.model.is_drifting or (not self.model.fitted and self.model.step > max(NEARLY_THERE, self.tol**0.5))

    @property
    def _has_converged(self) -> bool:
        return self.model.step <= self.tol or self.model.is_exact

    @property
    def is_stuck(self) -> bool:
        is_on_kink = self.model.jumps > 2 * _PATIENCE or self.model.damping.hard_steps > _HARD_STEPS
        return is_on_kink or self.fruitless >= _PATIENCE * (1 if self.model.fitted else 2)

    def record(self, last: Round, evidence: Evidence, scan: Scan, is_accurate: bool, rounds: int) -> Round | None:
        """Count a round. Returns the round to end with, if the run should end as solved."""
        model, tol = self.model, self.tol
        self._keep_score(last, evidence, scan)
        if model.constraints.structure.problem.seeks_feasibility:
            is_near = scan.is_clear or evidence.violation <= tol * self.inner_tolerance.length(model.x)
            if evidence.is_solved and is_near:
                return last
        elif model.is_drifting:
            self.passed = None
        elif evidence.is_final and not scan.new_members:
            # A tiny violation can buy a large gain, and has no multiplier to show it until its row has joined.
            self.passed, self.first_pass = last, self.first_pass or rounds
        if self.passed is None:
            has_converged = self._has_converged or (model.field.is_affine and self.fruitless > 0)
            if has_converged and is_accurate and not scan.new_members:
                self.inner_tolerance.sharpen(model.x, evidence.error)
            return None
        has_margin = evidence.estimate <= MARGIN * tol or (self._has_converged and model.constraints.holds_all_rows)
        is_sharp = self.passed is last and scan.is_clear and is_accurate and has_margin
        is_settled = model.fitted or model.step <= tol**0.5
        has_polished = self.fruitless >= 2 or rounds > _POLISH_FACTOR * self.first_pass + _POLISH_ROUNDS
        return self.passed if (is_sharp and is_settled) or has_polished else None

    def suspects_kinks(self) -> bool:
        """Whether progress has ended far above rounding, although the constraints are met."""
        best, rounding = self.best.evidence if self.best else None, ERROR_GROWTH * self.model.constraints.space.eps**0.5
        if best is None or best.estimate <= max(self.tol, rounding) or self.passed is not None:
            return False
        return self.model.meets_kinks or (self.is_stuck and best.violation <= self.tol)

    def _keep_score(self, last: Round, evidence: Evidence, scan: Scan) -> None:
        model, error = self.model, max(evidence.violation, evidence.estimate)
        if not (self.is_far or self._was_near):  # the verifier's measure takes over from the model's
            self.least_error, self._was_near = float("inf"), True
        if error < _PROGRESS * self.least_error or (model.is_drifting and model.field.is_affine):
            self.fruitless = 0.0
        elif model.step <= (NEARLY_THERE if scan.is_clear else 2 * EPS):
            self.fruitless += _FIELD_MOVED if model.field_moved else 1.0
        elif scan.is_clear and model.field.is_affine:
            self.fruitless += _SLIDING
        if error <= self.least_error or (model.is_drifting and not model.meets_kinks):
            self.best, self.least_error = last, error


def stalled(last: Round, evidence: Evidence, dtype: torch.dtype) -> Round:
    """The round with its final verdict: `stalled` with advice, unless the evidence shows it solved."""
    verdict = Verdict.of(evidence)
    if not (evidence.is_final or evidence.objection):
        cause = "The rounding of float32 may hide the answer: use float64 data" if dtype == torch.float32 else ""
        advice = f"{cause or 'Rounding may hide the answer: centre and scale the variables'}, or ask for a larger tol"
        verdict = Verdict(Status.STALLED, f"No further progress at {evidence.figures}. {advice}.")
    return replace(last, evidence=evidence, verdict=verdict)
