"""What the solver does once Newton's method meets a function that is not smooth."""

from __future__ import annotations

from torchfp.solvers.active_cuts.arrays import peak
from torchfp.solvers.active_cuts.field import UserField
from torchfp.solvers.active_cuts.model import Model
from torchfp.solvers.active_cuts.smoothing import Smoothing

_ROUNDS_A_STAGE = 40
_SUBGRADIENT_STAGES = 18


class KinkStages:
    """Ever sharper smoothings of the function or, if it has no operation that can be smoothed, subgradient steps."""

    def __init__(self, model: Model, field: UserField, tol: float) -> None:
        self.model, self.field, self.rounds, self.stage = model, field, 0, 0
        self.length = max(peak(model.x), model.first_length)
        self.narrowest = max(1e-2 * tol, 1e-10, 10 * field.space.eps)
        field.smoothing = Smoothing(self.length)
        model.damping = 1.0
        model.relinearize()
        self.smooths = field.smoothing.used
        if not self.smooths:
            model.damping = 0.0
            field.smoothing, model.fixed_proximity = None, (peak(model.value) or 1.0) / self.length
            model.relinearize()

    @property
    def description(self) -> str:
        return "ever sharper smoothings" if self.smooths else "subgradient steps"

    def after_step(self) -> bool:
        """Go on to the next stage if this one is done. True once the last one is."""
        model, smoothing = self.model, self.field.smoothing
        self.rounds += 1
        settled = smoothing is not None and model.step * peak(model.x) <= 0.03 * smoothing.width
        if not settled and self.rounds < _ROUNDS_A_STAGE:
            return False
        self.rounds, self.stage = 0, self.stage + 1
        if smoothing is not None:
            finished = smoothing.width <= self.narrowest * max(peak(model.x), 1e-3 * self.length)
            self.field.smoothing = None if finished else Smoothing(smoothing.width / 5)
        else:
            finished = self.stage == _SUBGRADIENT_STAGES
            model.fixed_proximity = None if finished else 2 * (model.fixed_proximity or 1.0)
        model.damping = 1.0 if finished else model.damping
        model.relinearize()
        return finished
