"""Which method suits the data, where it starts, and which takes over if it struggles."""

from __future__ import annotations

from torch import Tensor

from torchfp.solvers.base import Request
from torchfp.solvers.margin_newton.dual import DualNewton
from torchfp.solvers.margin_newton.iterate import Iterate, Method
from torchfp.solvers.margin_newton.primal import GramNewton, ProductNewton, best_on_ray
from torchfp.solvers.margin_newton.samples import Samples

_NARROW = 600  # features; up to here a factorisation takes milliseconds
_WIDEST_GRAM = 4096
_FACTOR_WORK = 5000  # width³ for each stored entry at which factorising costs as much as conjugate gradients
_THINNED_ENTRIES = 200_000  # smaller data are solved before a start from a subsample pays
_THINNED_STEPS = 3
_THINNED_COST = 0.05  # a subsample overfits, so its weights carry over better if they are held down


def begin(samples: Samples, x0: Tensor, request: Request) -> tuple[Method, Iterate]:
    width, w = samples.width, x0[: samples.width]
    if width > max(_NARROW, samples.count):
        dual = DualNewton(samples, request)
        return dual, dual.best_on_ray(_first_multipliers(samples, x0, request))
    if width > _NARROW and (width > _WIDEST_GRAM or width**3 > _FACTOR_WORK * samples.entries):
        return ProductNewton(samples, request), best_on_ray(samples, w)
    return GramNewton(samples), best_on_ray(samples, w if w.any() else _from_subsample(samples, w, request))


def successor(method: Method, request: Request) -> Method | None:
    """A method on the weights that is less troubled by ill conditioning, if there is one."""
    if method.samples.width <= _WIDEST_GRAM:
        return None if isinstance(method, GramNewton) else GramNewton(method.samples)
    return None if isinstance(method, ProductNewton) else ProductNewton(method.samples, request)


def _first_multipliers(samples: Samples, x0: Tensor, request: Request) -> Tensor:
    """A warm start's own, or else those that the slacks imply."""
    earlier = request.warm_start.working_set if request.warm_start else None
    if isinstance(earlier, Tensor) and earlier.shape == samples.costs.shape:
        return earlier.to(samples.costs)
    return x0[samples.width :] / samples.softness


def _from_subsample(samples: Samples, origin: Tensor, request: Request) -> Tensor:
    """At 0 every row falls short. Rough weights spare most rows their place in the first Gram matrix."""
    share = max(1 / 16, 4 * samples.width / max(samples.count, 1))
    if share > 1 / 4 or samples.entries < _THINNED_ENTRIES:
        return origin
    part = samples.thinned(share, _THINNED_COST)
    method: Method = GramNewton(part)
    iterate: Iterate = best_on_ray(part, origin)
    for _ in range(_THINNED_STEPS):
        if samples.sums(request.expired())[0]:
            break
        iterate = method.advance(iterate)
    return iterate.w
