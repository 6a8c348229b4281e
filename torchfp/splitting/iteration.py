"""The primal-dual hybrid gradient method (PDHG) with Halpern's iteration, reflection and restarts.

For z = (x, y) and the smooth term's field F, a step is

    x⁺ = prox of τg at x − τ(F(x) + Kᵀy)
    y⁺ = prox of σh* at y + σK(2x⁺ − x)
    z ← (k + 1)/(k + 2) · (z + ρ(z⁺ − z)) + 1/(k + 2) · anchor

The first two lines are those of Chambolle and Pock (2011), and with F of Condat (2013) and Vũ (2013). The third, and
the restarts that renew the anchor, follow Lu and Yang (2024). An F that is no gradient is evaluated at a first guess of
x⁺, as in the extragradient method (Korpelevich, 1976).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.splitting.composite import Composite
from torchfp.splitting.costs import Costs
from torchfp.splitting.curved import Curved
from torchfp.splitting.fused import Fused, Mix
from torchfp.splitting.restarts import Epoch
from torchfp.splitting.steps import StepSizes
from torchfp.trace.products import set_incremental

_REFLECTION, _WITH_GRADIENT = 2.0, 1.5  # ρ. Any other smooth term gets 1, which also keeps x within its bounds
_FEWEST_STEPS, _MOST_STEPS, _CHECKED_SHARE = 8, 256, 1 / 12  # between two checks; the last is of all steps so far
_CHECKING = 0.1  # of the time
_ROUNDING = 1e2  # times eps: a residual this small is rounding error
_DETOUR_EPOCHS, _DETOUR_SHARE, _DETOUR_SPACING = 9, 1 / 15, 3  # an epoch, and the wait for another, in steps so far
_LIGHTER, _LIGHTER_KINK = 0.2, 0.05  # what each of those epochs leaves of a weight, and the first of a kink's
_STALE = 0.5  # of the residual: a model of a curved term that is off by more was kept too long


class Candidate(NamedTuple):
    """The result z⁺ of a PDHG step, whose x lies in the region, unlike that of z. `images` has each Kx."""

    x: Tensor
    y: Tensor
    images: list[Tensor]
    length: float  # of x's move in that step
    residual: float


class _Detour(NamedTuple):
    """The point and weights to which the iteration returns after `seek_duals`, and that phase's schedule."""

    x: Tensor
    y: Tensor
    weights: list[float]
    length: int  # of each epoch
    end: int


class Iteration:
    """The state of the method from (x, y). `weights` are the terms' first primal weights.

    Only a step that is checked waits for the device.
    """

    def __init__(self, composite: Composite, x: Tensor, y: Tensor, weights: Sequence[float] | None = None) -> None:
        self.composite, smooth = composite, composite.smooth
        x, y = x.to(composite.region.floor), y.to(composite.region.floor)
        self.x, self.y = composite.region.project(x), y.clone()
        self.anchor, self.dual_anchor, self.ahead = self.x.clone(), y.clone(), self.x.clone()
        self.duals, self.dual_anchors = composite.split(self.y), composite.split(self.dual_anchor)
        self.steps, self.epoch = StepSizes(composite, self.x, weights), Epoch()
        self.count = self.restarts = self.failures = self._next_check = 0
        self._longest = _MOST_STEPS  # steps for which the models of the curved terms are kept
        self.costs = Costs(composite)
        self._fewest = self.costs.check / self.costs.step / _CHECKING
        self._detour: _Detour | None = None
        self._next_detour = self._last_check = 0
        self._reflection = (
            _REFLECTION if smooth is None else _WITH_GRADIENT if smooth.is_affine and smooth.potential else 1.0
        )
        self._curved = [i for i, term in enumerate(composite.terms) if isinstance(term, Curved)]
        self._fused = Fused(composite, (self.x, self.anchor, self.ahead)) if Fused.takes(composite) else None
        self._products, self._is_incremental = composite.products, False
        if self._fused:
            self._fused.prepare(self.steps)

    def step(self, check: bool = False) -> Candidate | None:
        """Take a step. A checked one, which `check` forces, returns its result unless the iteration had to go back."""
        self.count += 1
        if check or self.count >= self._next_check:
            self._set_incremental(False)
            return self._checked_step()
        self._set_incremental(True)
        self._unchecked_step(self._mix())
        return None

    def _set_incremental(self, is_on: bool) -> None:
        if is_on != self._is_incremental:
            self._is_incremental = is_on
            set_incremental(self._products, is_on)
            if self._fused:
                if is_on:
                    self._fused.load(self.duals, self.dual_anchors)
                else:
                    self._fused.store(self.duals)

    @property
    def seeks_duals(self) -> bool:
        return self._detour is not None

    def seek_duals(self, x: Tensor, y: Tensor) -> None:
        """Begin a detour of a few epochs with ever longer primal steps, from a point whose x is accurate.

        The short primal steps under which x converges leave noise in y, which long ones clear.
        """
        if self.count >= self._next_detour:
            self._next_detour = _DETOUR_SPACING * self.count
            length = max(_FEWEST_STEPS, int(_DETOUR_SHARE * self.count))
            pairs = zip(self.composite.terms, self.steps.weights, strict=True)
            self._detour = _Detour(x, y, self.steps.weights, length, self.count + _DETOUR_EPOCHS * length)
            self.restart(x, y, [weight * (_LIGHTER_KINK if term.is_kinked else _LIGHTER) for term, weight in pairs])

    def end_detour(self, better: Candidate | None = None) -> None:
        """Restart from where the detour began, or from a `better` point that it has found."""
        if detour := self._detour:
            self._detour, start = None, better or detour
            self._next_detour = self.count if better else self._next_detour
            self.restart(start.x, start.y, detour.weights)

    def _mix(self) -> Mix:
        """Count a step of the epoch, and return its coefficients of z⁺, z and the anchor."""
        self.epoch.steps += 1
        share = self.epoch.steps / (self.epoch.steps + 1)
        return share * self._reflection, share * (1 - self._reflection), 1 - share

    def _unchecked_step(self, mix: Mix) -> None:
        composite, fused = self.composite, self._fused
        if fused:
            adjoints = [
                term.K.rmatvec(y)
                for i, (term, y) in enumerate(zip(composite.terms, self.duals, strict=True))
                if i not in fused.duals
            ]
            adjoints += fused.adjoints() + ([composite.smooth.field(self.x)] if composite.smooth else [])
            fused.primal(mix, sum(adjoints[1:], adjoints[0]) if adjoints else None)
        else:
            new = self._primal()
            torch.lerp(self.x, new, 2.0, out=self.ahead)
            _blend(self.x, new, self.anchor, mix)
        for i, (term, y, anchor) in enumerate(zip(composite.terms, self.duals, self.dual_anchors, strict=True)):
            if fused and i in fused.duals:
                fused.duals[i](mix)
            else:
                sigma = self.steps.sigmas[i]
                _blend(y, term.prox(y.addcmul(sigma, term.K.matvec(self.ahead)), sigma), anchor, mix)

    def _primal(self) -> Tensor:
        composite, steps, smooth = self.composite, self.steps, self.composite.smooth
        adjoints = (term.K.rmatvec(y) for term, y in zip(composite.terms, self.duals, strict=True))
        slope = sum(adjoints, composite.region.linear)

        def along(total: Tensor) -> Tensor:
            return composite.region.project(self.x.addcmul(steps.tau, total, value=-1).mul_(steps.shrink))

        if smooth is None:
            return along(slope)
        new = along(slope + smooth.field(self.x))
        return new if smooth.potential else along(slope + smooth.field(new))

    def _checked_step(self) -> Candidate | None:
        """A step that measures the residual and may restart. None if the step sizes were too long or a detour has
        ended.
        """
        composite, steps, x = self.composite, self.steps, self._primal()
        move, images = x - self.x, composite.images(x)
        duals, squares, errors = [], [], []
        for term, y, sigma, image in zip(composite.terms, self.duals, steps.sigmas, images, strict=True):
            change = term.K.matvec(move)
            v = y.addcmul(sigma, image + change)
            modelled = term.prox(v, sigma)
            duals.append(term.prox(v, sigma) if term.update_model(v, sigma) else modelled)
            dual_move = duals[-1] - y
            squares.append(dual_move @ (dual_move / sigma).sub_(change, alpha=2))
            if isinstance(term, Curved):
                errors.append((duals[-1] - modelled).square() @ (1 / sigma))
        y = torch.cat([x[:0], *duals])
        away = (x - self.anchor).square() @ (1 / steps.tau) if composite.smooth else x.new_zeros(())
        own = move.norm(), away.sqrt(), sum(errors, x.new_zeros(())), move @ (move / steps.tau)
        length, distance, error, *numbers = composite.numbers(own, [squares])
        residual = math.sqrt(abs(sum(numbers)))
        found = Candidate(x, y, images, length, residual)
        has_failed = self.epoch.has_failed(residual, distance) and not self.is_at_rounding(found)
        has_failed = has_failed or self._is_outside(x)
        is_stale = self._plan_check(math.sqrt(error), residual)
        if self._detour and (has_failed or self.count > self._detour.end):
            self.end_detour()
            return None
        if has_failed:
            if not is_stale:
                self.failures += 1
                steps.shorten()
            self.restart(self.anchor, self.dual_anchor)
            return None
        if self._detour and self.epoch.steps >= self._detour.length:
            self.restart(x, y, [_LIGHTER * weight for weight in steps.weights])
            return found
        if self._detour is None and self.epoch.is_over(residual, self.count):
            self.failures = 0
            steps.adapt(x, x - self.anchor, composite.split(y - self.dual_anchor))
            self.restart(x, y)
            return found
        mix = self._mix()
        _blend(self.x, x, self.anchor, mix)
        _blend(self.y, y, self.dual_anchor, mix)
        if self._fused:
            self._fused.prepare(steps, self._curved)
        return found

    def _is_outside(self, x: Tensor) -> bool:
        """Whether x is outside the smooth term's domain, whose edge may be that of the region."""
        smooth = self.composite.smooth
        return bool(
            smooth and not smooth.is_affine and not math.isfinite(*self.composite.numbers([smooth.field(x).sum()]))
        )

    def _plan_check(self, model_error: float, residual: float) -> bool:
        """Schedule the next check, and return whether the models of the curved terms had gone stale."""
        taken, self._last_check = self.count - self._last_check, self.count
        is_stale = bool(self._curved) and taken > 1 and not model_error <= _STALE * residual * math.sqrt(taken)
        self._longest = taken // 2 if is_stale else min(_MOST_STEPS, self._longest + 1 + self._longest // 4)
        wanted = min(max(self._fewest, _CHECKED_SHARE * self.count), self.epoch.steps_left(self.count))
        wanted = self._detour.length - self.epoch.steps if self._detour else max(wanted, _FEWEST_STEPS)
        self._next_check = self.count + min(math.ceil(wanted), self._longest)
        return is_stale

    def is_at_rounding(self, found: Candidate) -> bool:
        (size,) = self.composite.numbers([found.x @ (found.x / self.steps.tau)])
        return found.residual <= _ROUNDING * torch.finfo(found.x.dtype).eps * math.sqrt(size) < math.inf

    def restart(self, x: Tensor, y: Tensor, weights: Sequence[float] | None = None) -> None:
        """Begin a new epoch anchored at (x, y), with these primal weights if any are given."""
        composite = self.composite
        self._set_incremental(False)
        if weights is not None:
            self.steps.reweigh(weights)
        for target, source in ((self.anchor, x), (self.x, x), (self.dual_anchor, y), (self.y, y)):
            target.copy_(source)
        if composite.team.size > 1:  # ranks on different CPUs round differently, and must not drift apart
            own = [self.x, *(y for term, y in zip(composite.terms, self.duals, strict=True) if not term.is_spread)]
            for target, source in zip(own, composite.team.broadcast([each.clone() for each in own]), strict=True):
                target.copy_(source)
            self.anchor.copy_(self.x)
            self.dual_anchor.copy_(self.y)
        self.epoch, self.restarts, self._next_check = Epoch(), self.restarts + 1, self.count + 1
        if self._detour:
            self._next_check = self.count + min(self._detour.length + 1, self._longest)
        if self._fused:
            self._fused.prepare(self.steps)


def _blend(z: Tensor, new: Tensor, anchor: Tensor, mix: Mix) -> None:
    z.mul_(mix[1]).add_(new, alpha=mix[0]).add_(anchor, alpha=mix[2])
