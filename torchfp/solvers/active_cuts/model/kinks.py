"""What the solver does once Newton's method meets a function that is not smooth."""

from __future__ import annotations

from torchfp.solvers.active_cuts.aim import MARGIN
from torchfp.solvers.active_cuts.model.field import UserField
from torchfp.solvers.active_cuts.model.newton import Model
from torchfp.solvers.active_cuts.model.proximal import FULL_DAMPING, Damping
from torchfp.structure.arrays import peak
from torchfp.structure.smoothing import Smoothing

_ROUNDS_A_STAGE = 40
_SUBGRADIENT_STAGES = 18  # each halves the steps
_SHARPER = 5.0  # from stage to stage; more would leave Newton's method outside its region
_SETTLED = 0.03  # of the smoothing's width
_NARROWEST, _NARROWEST_EPS = 1e-10, 10  # widths below these, relative and in eps, are lost in rounding
_LEAST_LENGTH = 1e-3  # of the first, for a solution at 0


class KinkStages:
    """Ever sharper smoothings of the function or, if it has no operation that can be smoothed, subgradient steps."""

    def __init__(self, model: Model, field: UserField, tol: float) -> None:
        self.model, self.field, self.rounds, self.stage = model, field, 0, 0
        self.length = max(peak(model.x), model.first_length)
        self.narrowest = max(MARGIN * tol, _NARROWEST, _NARROWEST_EPS * field.space.eps)
        field.smoothing, model.damping = Smoothing(self.length), Damping(FULL_DAMPING)
        self._relinearize()
        self.smooths = field.smoothing.used
        if not self.smooths:
            field.smoothing, model.damping = None, Damping(0.0)
            model.damping.fixed = (peak(model.point.value) or 1.0) / self.length
            self._relinearize()

    @property
    def description(self) -> str:
        return "ever sharper smoothings" if self.smooths else "subgradient steps"

    def after_step(self) -> bool:
        """Go on to the next stage if this one is done. True once the last one is."""
        model, smoothing = self.model, self.field.smoothing
        self.rounds += 1
        settled = smoothing is not None and model.step * model.aim.length(model.x) <= _SETTLED * smoothing.width
        if not settled and self.rounds < _ROUNDS_A_STAGE:
            return False
        self.rounds, self.stage = 0, self.stage + 1
        if smoothing is not None:
            finished = smoothing.width <= self.narrowest * max(peak(model.x), _LEAST_LENGTH * self.length)
            self.field.smoothing = None if finished else Smoothing(smoothing.width / _SHARPER)
        else:
            finished = self.stage == _SUBGRADIENT_STAGES
            model.damping.fixed = 2 * (model.damping.fixed or 1.0)
        if finished:
            model.damping = Damping(FULL_DAMPING)
        self._relinearize()
        return finished

    def _relinearize(self) -> None:
        """Begin anew at x, with a field that has changed."""
        self.model.met_jump, self.model.damping.hard_steps = False, 0
        self.model.move_to(self.field.at(self.model.x))
