"""From a solver's answer to the point that meets the optimality conditions exactly, and the derivative there.

A solver leaves x near its constraints and kinks, not on them. Those within a width are held, and Newton's method solves
the conditions on them. The least width for which that succeeds, without crossing any other, tells where x lies.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from numpy import ndarray
from numpy.linalg import norm
from torch import Tensor

from torchfp import autodiff
from torchfp.evidence.ruler import ROUNDING, peak
from torchfp.layer.conditions import Conditions, Stratum
from torchfp.layer.implicit import Adjoint, attach
from torchfp.layer.saddle import Saddle, is_small
from torchfp.linear_maps import LinearMap
from torchfp.solvers.threads import single_threaded_blas
from torchfp.structure.domain import excusing
from torchfp.tensors import flat_host

_WIDENING = 10  # from one width to the next
_NEWTON_STEPS = 8
_SETTLED = 1e-13  # of x's size: a shorter step is rounding
_LEFT_OVER = 10  # times tol: forces that small may stay unbalanced, as between linear costs that count as tied
_KRYLOV_GOAL = 1e-2  # of the width, since every digit of a large system costs products
_CROWDED, _BY_CHANCE = 1.02, 10  # a width lies within the solver's errors if a wider one holds that much more
_ADJOINT_GOAL, _ADJOINT_LEFT_OVER = 1e-10, 1e-5  # of the gradient
_DRIFT = 1e-4  # of the gradient, in the last pass. A small residual alone says little in a weak direction
_AGREEMENT = 1e-3  # between autograd's derivative and a difference
_MOST_ROUNDS = 100  # of looking for a family's members

OFF_FACE = (
    "the optimality conditions cannot be met as equations near x. It may lie on a kink that cannot be read, "
    "or be too far from the constraints that hold it, which a smaller tol mends"
)
NOT_SMOOTH = (
    "autograd's derivatives of the functions disagree with their values near x. It may lie on a kink that cannot "
    "be read, or a part of a function is hidden from autograd: by .detach(), .item(), NumPy, or a call of "
    "torch.autograd.grad without create_graph=True"
)
NOT_UNIQUE = (
    "the answer is not unique, or too nearly so, and the loss depends on which one is taken. "
    "Add a strictly convex term, or let the loss see only what all answers share"
)
ILL_CONDITIONED = (
    "its linear system is too ill conditioned for products alone, and too dense to factor, so the gradient would be "
    "wrong. Scale the variables, or add a strictly convex term"
)


class NoDerivative(RuntimeError):
    """Its text says why."""


class Linearization:
    """The conditions on a stratum at one x and y."""

    def __init__(self, stratum: Stratum, x: Tensor, y: Tensor) -> None:
        self.stratum, self.conditions, self.x = stratum, stratum.conditions, x
        self.equations = equations = stratum.equations(x, y)
        self.y, self.residual = equations.multipliers, flat_host(equations.residual)
        self.jacobian = LinearMap.of_graph(equations.residual, equations.unknowns)
        is_pinned, size = stratum.is_pinned.numpy(force=True), len(x)
        pushes = self.jacobian.backward(np.r_[np.zeros(size), flat_host(self.y)][None])[0, :size]
        self._field = np.where(is_pinned, 0.0, self.residual[:size] - pushes)
        stiffness = np.abs(self._field).max() / self.conditions.size
        self.system = Saddle(self.jacobian, is_pinned, stratum.bends(equations), stiffness if stiffness > 0 else 1.0)

    @property
    def sources(self) -> list[Tensor]:
        """Every tensor of the problem is in their graph."""
        return [self.equations.residual, self.stratum.bounds, *self.equations.idle]

    def step(self, goal: float) -> tuple[ndarray, float]:
        """Newton's, or 0 if the residual is within `goal`. Also the share of the terms that no step can balance."""
        system, size = self.system, len(self.x)
        if not np.isfinite(self.residual[system.is_used]).all():
            raise FloatingPointError("the functions are not finite there")
        scales = system.scales[:size]
        length = self.conditions.size / (np.median(scales[scales > 0]) if scales.any() else 1.0)
        force = max(length, np.abs(scales * self._field).max())
        if not system.is_small:
            goal = max(goal, _KRYLOV_GOAL * self.stratum.width / self.conditions.size) * system.count**0.5
        step, left, _ = system.solve(-self.residual, transposed=False, enough=goal * length)
        return step, max(np.abs(left[:size]).max() / force, np.abs(left[size:]).max(initial=0) / length)

    def is_smooth(self) -> bool:
        """Whether the residual changes as autograd says, over a longer or a shorter step."""
        conditions, terms, system, x = self.conditions, self.conditions.terms, self.system, self.x
        room = torch.minimum(x - terms.floor, terms.ceiling - x).detach().clamp(0, conditions.size)
        direction = conditions.pattern(0) * room * ~self.stratum.is_pinned
        is_plain = system.is_used.copy()
        for bend in system.all_bends:
            is_plain[bend.span] = False
        weights = flat_host(conditions.pattern(1, len(is_plain))) * system.scales * is_plain
        slopes = np.where(is_plain, self.jacobian.backward(weights[None])[0], 0.0)[: len(x)]
        terms_size = norm(weights[: len(x)] * self._field) + norm(slopes) * conditions.size
        for h in terms.space.eps ** (1 / 3), terms.space.eps ** (1 / 2):
            with excusing():
                ends = [self.stratum.equations(x + s * direction, self.y, self.equations) for s in (h, -h)]
                changes = weights * np.where(is_plain, flat_host(ends[0].residual - ends[1].residual), 0.0) / (2 * h)
                noise = autodiff.ERROR_GROWTH * terms.space.eps * terms_size / h
                if abs(changes.sum() - slopes @ flat_host(direction)) <= _AGREEMENT * norm(changes) + noise:
                    return True
        return False

    def attached(self, x: Tensor, adjoint: Adjoint) -> Tensor:
        """x with a graph. `adjoint` maps its gradient to what `solve_adjoint` gives."""

        def weights(gradient: Tensor) -> list[Tensor | None]:
            return [*adjoint(gradient), *map(torch.zeros_like, self.equations.idle)]

        return attach(x, self.sources, weights, self.conditions.terms.checks)

    def solve_adjoint(self, gradient: Tensor) -> list[Tensor]:
        """The gradients in the residual and in the bounds."""
        size, flat, terms = len(self.x), flat_host(gradient), self.conditions.terms
        if not np.isfinite(flat).all():
            return [torch.full_like(source, math.nan) for source in self.sources[:2]]
        system, blur = self.system, 0.0 if self.system.is_small else self.stratum.width / self.conditions.size
        goal, rounding = max(_ADJOINT_GOAL, _KRYLOV_GOAL * blur), autodiff.ERROR_GROWTH * terms.space.data_eps
        for _ in range(_MOST_ROUNDS):
            target = np.r_[flat, np.zeros(len(system.is_used) - size)]
            length = norm(system.scaled(target))
            with single_threaded_blas():
                weights, left, drift = system.solve(target, transposed=True, enough=goal * length, rounding=rounding)
            is_rounding = norm(weights[:size]) <= _ADJOINT_LEFT_OVER**2 * length * system.scales[:size].max()
            if is_rounding or not terms.families:
                break
            members = terms.members_across(weights[:size], self.conditions.size, self.stratum.width)
            if members.shape[0] == 0:
                break
            system = system.with_rows(members)
        else:
            raise NoDerivative("a family keeps yielding new members that x lies on")
        if not norm(left) <= max(_ADJOINT_LEFT_OVER, blur, _LEFT_OVER * terms.space.eps**0.5) * length:
            raise NoDerivative(f"{NOT_UNIQUE} (the linear system was solved only to {norm(left) / length:.0e})")
        if drift > max(_DRIFT, blur):
            raise NoDerivative(f"{ILL_CONDITIONED} (it still changed by {drift:.0e} of its size)")
        rest = np.where(system.is_pinned, flat - system.jacobian.backward(weights[None])[0, :size], 0.0)
        return [terms.space.flat(each) for each in (-weights[: len(self.residual)], rest)]


def settle(conditions: Conditions, tol: float, goal: float = ROUNDING) -> Linearization:
    """`goal` is the residual, over the size of its terms, at which no more steps are taken."""
    x, count, found, left = conditions.terms.x, -1, None, math.inf
    with single_threaded_blas():
        for stratum in _strata(conditions):
            width = stratum.width
            if stratum.count != count:
                count, (found, left) = stratum.count, _newton(stratum, x, tol, goal)
            if found and _holds(found, left, width, tol):
                break
        else:
            raise NoDerivative(OFF_FACE)
        assert found is not None
        if peak(found.x - x) > width / _WIDENING and (stratum := Stratum(conditions, found.x, width)).count > count:
            further, left = _newton(stratum, found.x, tol, goal)  # x has come to lie on more
            found = further if further and _holds(further, left, width, tol) else found
        if not found.is_smooth():
            raise NoDerivative(NOT_SMOOTH)
    return found


def _strata(conditions: Conditions) -> Iterator[Stratum]:
    """A large system is too dear to try at a width that is unlikely to do.

    That is one which many more constraints just miss, or which leaves many norms near 0, where they bend without limit.
    """
    stratum, x, reach = conditions.narrowest, conditions.terms.x, conditions.terms.reach
    widest = cache(lambda: Stratum(conditions, x, reach))
    while stratum.width * _WIDENING**0.5 <= reach:
        if is_tried := is_small(stratum.unknown_count):
            yield stratum
        wider = Stratum(conditions, x, min(_WIDENING * stratum.width, reach))
        if not (is_tried or _is_crowded(stratum.count, wider.count) or _is_crowded(stratum.apexes, widest().apexes)):
            yield stratum
        stratum = wider
    yield stratum


def _is_crowded(count: int, more: int) -> bool:
    return more > _CROWDED * count + _BY_CHANCE


def _holds(found: Linearization, left: float, width: float, tol: float) -> bool:
    return found.equations.crossing <= width and left <= max(_LEFT_OVER * tol, width / found.conditions.size)


def _newton(stratum: Stratum, start: Tensor, tol: float, goal: float) -> tuple[Linearization | None, float]:
    """None if it does not converge near the start. Also what stays unbalanced."""
    conditions, terms, last = stratum.conditions, stratum.conditions.terms, math.inf
    with excusing(FloatingPointError):
        found = _started(stratum, start)
        for turn in range(_NEWTON_STEPS):
            step, left = found.step(goal)
            dx, dy = terms.space.flat(step).split([len(start), len(found.y)])
            length, noise = peak(dx), max(_SETTLED, terms.space.eps) * conditions.size
            has_stalled = length >= last / 2 or turn == _NEWTON_STEPS - 1
            if not step.any() or (turn and length <= noise) or (has_stalled and length <= conditions.reach + noise):
                return found, left
            if not found.system.is_small and length <= _WIDENING * stratum.width:  # x is as exact as the width
                return Linearization(stratum, found.x + dx * (length <= stratum.width), found.y + dy), left
            if not peak(found.x + dx - start) <= _WIDENING * terms.reach or left > _LEFT_OVER * tol**0.5:
                break
            found, last = Linearization(stratum, found.x + dx, found.y + dy), length
    return None, math.inf


def _started(stratum: Stratum, start: Tensor) -> Linearization:
    """On the bounds, unless the functions have no value there, as an entropy's gradient has none at 0."""
    with contextlib.suppress(FloatingPointError), excusing(), np.errstate(invalid="ignore"):
        found = Linearization(stratum, stratum.x, stratum.y)
        if np.isfinite(found.residual).all():
            return found
    with np.errstate(invalid="ignore"):
        return Linearization(stratum, start, stratum.y)
