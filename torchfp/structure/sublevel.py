"""A Sublevel's c on flat float64 vectors, with its domain and derivatives."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.canon.formula import Formula
from torchfp.inputs.tensors import as_tensor, flat_host
from torchfp.linalg.arrays import norm_inf
from torchfp.operators import Cuts, Sublevel
from torchfp.operators.custom import LocalSublevel
from torchfp.structure import jacobian
from torchfp.structure.bounds import Bounds
from torchfp.structure.domain import Sample, crosses_pole, excusing
from torchfp.structure.jacobian import Jacobian
from torchfp.structure.space import Space
from torchfp.trace import autodiff
from torchfp.trace.poles import PoleWatch

T = TypeVar("T")

_SLOPE_STEP = 1e-5  # of the way. Secants of a convex function rise at any length, so this need only beat rounding
_BESIDE = 1e-4  # of x's size, and the angle in radians that a probe so far from x can resolve
_CONCAVITY_NOISE = 1e-6  # of c's values and slopes; less concavity is rounding error


class SublevelFunction:
    def __init__(self, operator: Sublevel, space: Space, bounds: Bounds, x: Tensor) -> None:
        self.formula = formula = Formula.of(operator.c, space, bounds, x) if operator.gradient is None else None
        self.operator, self.space, self.bounds = operator, space, bounds
        self._may_hide_poles = formula is None or formula.may_hide_poles
        if formula and formula.graph and formula.is_exact:
            self.operator, self.space = Sublevel(formula.graph), Space(x)
        self.shape = formula.graph.outputs[-1].shape if formula and formula.graph else ()  # of c's value, once known
        self._poles = formula.poles(self._evaluate) if formula else PoleWatch(self._evaluate)
        self._last: tuple[Tensor, Tensor] | None = None  # a point and its values, which are asked for again

    def values(self, x: Tensor) -> Tensor:
        """The flat value of c. Outside the domain some entry is not finite."""
        if self._last is None or not self._last[0].equal(x):
            self._last = x.clone(), self._evaluate(x)
        return self._last[1]

    def tangents(self, x: Tensor, entries: ndarray) -> Cuts | None:
        """The linearisations at x of those entries of c, as half-spaces. None if a gradient is not finite."""
        with excusing(FloatingPointError):
            return self._locally(lambda local: local.tangents(entries), x)
        return None

    def slope(self, x: Tensor, weights: Tensor) -> Tensor:
        """The gradient of Σ weights·c."""
        with excusing():
            return self.space.flat(self._locally(lambda local: local.rmatvec(weights), x))
        return x * math.nan

    def hessian(self, x: Tensor, weights: Tensor) -> Jacobian | None:
        """The Hessian of Σ weights·c at x. None if that sum is linear."""
        index = weights.nonzero()[:, 0]

        def trace(local: LocalSublevel) -> tuple[Tensor, Tensor]:
            output, leaf = local.trace(index)
            with autodiff.recording(leaf):
                return autodiff.vjp(output, leaf, weights[index].to(output).clone(), create_graph=True), leaf

        if self.operator.gradient is None:
            with contextlib.suppress(RuntimeError):
                output, leaf = self._locally(trace, x)
                if not output.requires_grad:
                    return None
                found = jacobian.traced(output, leaf, symmetric=True)
                found.product(x)  # raises where autograd cannot follow c twice
                return found
        slope = partial(self.slope, weights=weights)
        return jacobian.differenced(slope, x, slope(x), self.bounds, self.space.data_eps)

    def leaves_domain(self, x: Tensor, at_x: Tensor, z: Tensor, at_z: Tensor) -> bool:
        """Whether z, or the way to it from the inside point x, is outside. `at_x` and `at_z` are c's values."""
        if not (at_z < math.inf).all() or self._poles.lies_between(x, z):
            return True
        if not self._may_hide_poles:
            return False

        def along(t: float) -> Tensor:
            return self._evaluate(self.bounds.clip(x.lerp(z, t)))

        first, last = (along(_SLOPE_STEP) - at_x) / _SLOPE_STEP, (at_z - along(1 - _SLOPE_STEP)) / _SLOPE_STEP
        rise, sizes = at_z - at_x, at_x.abs() + first.abs() + last.abs()
        concavities = ((first - rise).maximum(rise - last) / sizes).nan_to_num(0.0)
        if len(concavities) == 0 or concavities.max() <= _CONCAVITY_NOISE:
            return False
        # Along a boundary that is straight, such as the edge of a cone, c is nothing but the rounding of its terms.
        concavities = concavities - (self._rounding(z, at_z) / _SLOPE_STEP / sizes).nan_to_num(0.0)
        if concavities.max() <= _CONCAVITY_NOISE:
            return False
        entry = int(concavities.argmax())

        def sample(t: float) -> Sample:
            value = along(t)[entry].item()
            return Sample(t, (along(min(t + _SLOPE_STEP, 1))[entry].item() - value) / _SLOPE_STEP, value)

        ends = Sample(0, first[entry].item(), at_x[entry].item()), Sample(1, last[entry].item(), at_z[entry].item())
        return crosses_pole(sample, *ends, _CONCAVITY_NOISE * abs(at_x[entry].item()))

    def lie_above(self, x: Tensor, tangents: Cuts, direction: ndarray) -> ndarray:
        """Which tangents from other points lie above c a short step from x along `direction`, and so refute convexity.

        A tangent that merely crosses c at x shows that in the direction in which it rises faster than c.
        """
        step = _BESIDE * min(max(x.abs().max().item(), _BESIDE), 1.0)
        probe = self.bounds.clip(x + self.space.flat(direction * (step / (norm_inf(direction) or 1.0))))
        point, values = flat_host(probe), flat_host(self._evaluate(probe))[tangents.keys]
        terms = abs(tangents.A) @ np.abs(point) + np.abs(tangents.upper) + np.abs(values)
        allowed = autodiff.ERROR_GROWTH * self.space.eps * terms + _BESIDE * step * tangents.norms()
        return tangents.A @ point - tangents.upper - values > allowed

    def weights(self, entries: ndarray, multipliers: ndarray) -> Tensor:
        """The multipliers of tangents summed by their `entries`, so that each entry of c has one."""
        return self.space.flat(np.bincount(entries, multipliers, minlength=math.prod(self.shape)).astype(float))

    def _rounding(self, x: Tensor, values: Tensor) -> Tensor:
        """An estimate of each value's rounding error, from its change under a relative perturbation of x."""
        points = (self.bounds.clip(x + _BESIDE * x * self.bounds.pattern(seed)) for seed in (0, 1))
        changes = torch.stack([self._evaluate(point) - values for point in points]).abs().nan_to_num(0, 0)
        return autodiff.ERROR_GROWTH * self.space.eps / _BESIDE * changes.amax(0)

    def _locally(self, work: Callable[[LocalSublevel], T], x: Tensor) -> T:
        values = self.values(x)
        return self.space.call(lambda point: work(LocalSublevel(self.operator, point, values.to(point.dtype))), x)

    def _evaluate(self, x: Tensor) -> Tensor:
        with excusing():
            output = self.space.call(lambda point: as_tensor(self.operator.c(point.clone()), "the value of c"), x)
            self.shape = tuple(output.shape)
            return self.space.flat(output)
        return x.new_full((math.prod(self.shape),), math.nan)
