"""Which kinks of a function to cut at."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.structure.domain import excusing
from torchfp.structure.kinks.cutting import FREE, Cutting, Plan, Site, atom_value
from torchfp.structure.kinks.spellings import CLAMPS, HUBER, MAX, ORDERED
from torchfp.structure.kinks.squares import ROOTS
from torchfp.structure.space import Space

_SAME = 1e-9  # relative; weights and values that agree to this are taken as equal
_MOST_BLOCKS = 8  # of equal weights on sorted entries; each costs a variable for every entry
_DEPTH = 4  # of kinks inside kinks


class Survey(NamedTuple):
    plan: Plan
    left: list[str]  # the names of the non-smooth operations on x that stay


def survey(
    function: Callable[[Tensor], Any],
    space: Space,
    points: Sequence[Tensor],
    is_wanted: Callable[[Site], bool],
    eager: bool,
    far: Callable[[], Sequence[Tensor]] = tuple,
) -> Survey:
    """A kink is cut where the function grows with it, and unless `eager` only where it grows linearly.

    That leaves out the square of a norm, which is smooth, and a clamp under a logarithm. It is judged at two points,
    and a `where` also at the `far` ones.
    """
    plan, names = Plan(), dict[int, str]()
    for _ in range(_DEPTH):
        first, count = _weights(function, space, points[0], plan), len(plan.sites)
        names |= {number: site.name for number, (site, _) in first.items() if site.kink or site.name not in ROOTS}
        wanted = {number: pair for number, pair in first.items() if pair[0].kink and is_wanted(pair[0])}
        if any(_is_concave(site, weights) for site, weights in first.values()):
            return Survey(Plan(branches=plan.branches), list(names.values()))
        second = _weights(function, space, points[1], plan, marks_branches=True) if wanted else {}
        for point in far() if any(site.name == "where" for site, _ in wanted.values()) else ():
            for number, (site, _) in _weights(function, space, point, plan).items():
                if site.is_switch and not _is_same_kink(site, site):  # both points lay where one branch is the larger
                    wanted.pop(number, None)
        for number, (site, weights) in wanted.items():
            other = second.get(number)
            if other and _is_same_kink(site, other[0]) and (eager or _agree(weights, other[1])):
                blocks = _blocks(site, weights, other[1])
                plan.sites |= {} if blocks is None else {number: blocks}
        if len(plan.sites) == count or names.keys() <= plan.sites.keys():
            break
    may_guard_root = any(name in CLAMPS for name in names.values())
    plan.follows_squares = may_guard_root or any(names[number] in ROOTS for number in plan.sites)
    left = (site for number, (site, _) in first.items() if number in names.keys() - plan.sites.keys())
    return Survey(plan, [site.name for site in left if not (site.kink and site.kink.kind == HUBER)])


def count_kinks(function: Callable[[Tensor], Any], space: Space, x: Tensor) -> int:
    """How many calls of the function could be cut."""
    cutting = Cutting(Plan())

    def call(point: Tensor) -> None:
        with cutting:
            autodiff.trace(function, point.clone())

    with excusing():
        space.apply(call, x)
    return sum(site.kink is not None for site in cutting.left)


def _weights(
    function: Callable[[Tensor], Any], space: Space, x: Tensor, plan: Plan, marks_branches: bool = False
) -> dict[int, tuple[Site, Tensor]]:
    """For each site that is left, how the function and the atoms that are cut change with its value.

    `marks_branches` doubles that inside the branches of a `where`, whose weights hold only until it switches.
    """

    def call(point: Tensor) -> tuple[Any, Cutting]:
        with Cutting(plan) as cutting:
            return autodiff.trace(function, point.clone()), cutting

    with excusing(), autodiff.recording(x) as leaf:
        value, cutting = space.apply(call, leaf)
        sites = [site for site in cutting.left if _values_of(site).requires_grad and _values_of(site).numel()]
        if not (sites and isinstance(value, Tensor)):
            return {}
        total = sum((atom.argument().sum() for atom in cutting.atoms if atom.kind != FREE), value.sum())
        if not total.requires_grad:
            return {}
        # Only hooks on the way to x are called, which leaves out kinks in data that have a graph of their own.
        weights: dict[int, Tensor | None] = {}
        hooks = [_values_of(site).register_hook(partial(weights.__setitem__, site.number)) for site in sites]
        hooks += [site.value.register_hook(lambda g: 2 * g) for site in sites if marks_branches and site.is_switch]
        torch.autograd.grad(total, leaf, allow_unused=True, retain_graph=True)
        for hook in hooks:
            hook.remove()
        return {site.number: (site, own) for site in sites if (own := weights.get(site.number)) is not None}
    return {}


def _values_of(site: Site) -> Tensor:
    return site.value if isinstance(site.value, Tensor) else site.value[0]


def _is_concave(site: Site, weights: Tensor) -> bool:
    """A convex function can hold such a kink only where another cancels it, and then neither may be cut.

    A clamp that guards a logarithm is never reached, and `where` may be either kind.
    """
    is_plain = site.kink is not None and site.kink.kind == MAX and not site.name.startswith(("clamp", "clip", "where"))
    return is_plain and site.kink is not None and bool((site.kink.sign * weights < 0).any())


def _is_same_kink(site: Site, other: Site) -> bool:
    """Whether the atom gives what the operation did, at both points."""

    def is_read_rightly(site: Site) -> bool:
        assert site.kink is not None
        read = site.kink.finish(atom_value(site.kink.kind, site.kink.argument()))
        read, given = read if isinstance(read, Tensor) else read[0], _values_of(site).detach()
        return read.shape == given.shape and _agree(
            *((read.sum(), given.sum()) if "svd" in site.name else (read, given))
        )

    return bool(site.kink and other.kink and site.kink.sign == other.kink.sign) and all(
        map(is_read_rightly, (site, other))
    )


def _blocks(site: Site, weights: Tensor, others: Tensor) -> tuple[int, ...] | None:
    """None unless the function grows with the atom. For a sorting, the counts after which the weights fall."""
    kink = site.kink
    assert kink is not None
    with autodiff.recording(atom_value(kink.kind, kink.argument())) as value:
        read = kink.finish(value)
        (own,) = torch.autograd.grad(read if isinstance(read, Tensor) else read[0], value, (weights + others) / 2)
    if kink.kind != ORDERED:
        is_even = "svd" not in site.name or _agree(weights, weights[..., :1].expand_as(weights))
        return () if is_even and (own >= 0).all() and own.any() else None
    falls = (own[..., :-1] - own[..., 1:]).reshape(-1, own.shape[-1] - 1)
    counts = (falls.abs() > _SAME * own.abs().max()).any(dim=0).nonzero()[:, 0]
    is_convex = (falls[:, counts] >= 0).all() and _agree(weights, others)
    return tuple((counts + 1).tolist()) if is_convex and len(counts) <= _MOST_BLOCKS else None


def _agree(a: Tensor, b: Tensor) -> bool:
    rounding = max(_SAME, autodiff.ERROR_GROWTH * torch.finfo(a.dtype).eps)
    return a.shape == b.shape and bool(((a == b) | ((a - b).abs() <= rounding * b.abs().nan_to_num(0, 0).max())).all())
