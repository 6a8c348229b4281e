"""Which method suits the data, where it starts, and which takes over if it struggles."""

from __future__ import annotations

import functools

from torch import Tensor

from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.continuation import Continuation
from torchfp.solvers.margin_newton.dual import DualNewton
from torchfp.solvers.margin_newton.iterate import MarginIterate, Method
from torchfp.solvers.margin_newton.primal import GramNewton, ProductNewton, best_on_ray
from torchfp.structure.samples import Samples

_NARROW = 600  # features; up to here a factorisation takes milliseconds
_WIDEST_GRAM = 4096
_FACTOR_WORK = 5000  # width³ for each stored entry at which factorising costs as much as conjugate gradients
_PRIMAL_STEPS, _DUAL_STEPS = 30, 80  # three times as many where no Gram matrix can take over
_THINNED_ENTRIES = 200_000  # smaller data are solved before a start from a subsample pays
_THINNED_STEPS = 2
_LEAST_SHARE, _MOST_SHARE, _ROWS_A_FEATURE = 1 / 16, 1 / 4, 4  # of a subsample that is cheap, and fixes the weights
_THINNED_CURVATURE = 5.0  # the most for the mean of cᵢ‖zᵢ‖²: weights that overfit the subsample carry over badly


def begin(samples: Samples, x0: Tensor, request: Request) -> tuple[Method, MarginIterate]:
    """The first method and its first iterate: on the dual for wide data, and else on the weights."""
    width, w = samples.width, x0[: samples.width]
    if width > max(_NARROW, samples.count):
        dual = DualNewton(samples, request)
        return dual, dual.best_on_ray(_first_multipliers(samples, x0, request))
    if width > _NARROW and (width > _WIDEST_GRAM or width**3 > _FACTOR_WORK * samples.entries):
        return ProductNewton(samples, request), best_on_ray(samples, w)
    return GramNewton(samples), best_on_ray(samples, w if w.any() else _from_subsample(samples, w, request))


def successor(method: Method, iterate: MarginIterate, steps: int, stuck: bool, request: Request) -> Method | None:
    """A slower but surer method if this one is stuck or has had enough steps, or None."""
    samples, factorises = method.samples, method.samples.width <= _WIDEST_GRAM
    if isinstance(method, Continuation):
        return None
    most = _DUAL_STEPS if isinstance(method, DualNewton) else _PRIMAL_STEPS
    stuck = stuck or steps >= (most if factorises else 3 * most)
    if not (stuck or (factorises and method.struggling)):
        return None
    newton = GramNewton if factorises else functools.partial(ProductNewton, request=request)
    return Continuation(samples, newton, iterate.w)


def _first_multipliers(samples: Samples, x0: Tensor, request: Request) -> Tensor:
    """The multipliers of a warm start, or else those that the slacks of x0 imply."""
    earlier = request.warm_start.working_set if request.warm_start else None
    if isinstance(earlier, Tensor) and earlier.shape == samples.costs.shape:
        return earlier.to(samples.costs)
    return x0[samples.width :] / samples.softness


def _from_subsample(samples: Samples, origin: Tensor, request: Request) -> Tensor:
    """Rough weights from a subsample. At w = 0 every row is active, and would enter the first Gram matrix."""
    share = max(_LEAST_SHARE, _ROWS_A_FEATURE * samples.width / max(samples.count, 1))
    if share > _MOST_SHARE or samples.entries < _THINNED_ENTRIES:
        return origin
    factor = _THINNED_CURVATURE / max(samples.trace / samples.count, _THINNED_CURVATURE)
    part = samples.with_costs(factor * samples.costs).thinned(share)
    method: Method = GramNewton(part)
    iterate: MarginIterate = best_on_ray(part, origin)
    for _ in range(_THINNED_STEPS):
        if samples.sums(request.expired())[0]:
            break
        iterate = method.advance(iterate)
    return iterate.w
