"""A function on its kinks: a smooth formula that agrees with it there, and the equations that keep x there."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.evidence.ruler import ROUNDING, peak
from torchfp.layer.spectra import Spectra
from torchfp.structure.kinks.cutting import Cutting, Plan, atom_value
from torchfp.structure.kinks.spellings import EIGEN, HUBER, MAX, NORM, NUCLEAR, Kink
from torchfp.structure.kinks.survey import survey
from torchfp.structure.space import Space

_OFF_CENTER = 1e-30  # keeps a quotient finite where its weight is 0, and changes no other
_SMOOTHED = 10  # widths: a kink whose weight doubles within them has none, as in the square of a norm


class Around(NamedTuple):
    """The flat x, and a few points that lie `step` from it in every entry and tell how fast a value changes."""

    space: Space
    x: Tensor
    probes: Sequence[Tensor]
    step: float

    def rates(self, at_x: Tensor, at_probes: Sequence[Tensor]) -> Tensor:
        return ((torch.stack(list(at_probes)) - at_x) / self.step).nan_to_num(0, 0, 0)


class Held(Protocol):
    """An atom whose entries stay as they are: on a kink, or on one smooth piece."""

    is_on_kink: Tensor  # for each entry of its value
    count: int  # of the equations

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and what must stay 0."""


class Ties:
    """The sum of the `largest` pieces. Those that tie for the last place share it and stay equal."""

    def __init__(self, u: Tensor, rates: Tensor, width: Tensor, largest: int) -> None:
        top = u.topk(largest).indices
        self.largest, self.last = largest, top[..., -1:]
        is_top, level = torch.zeros_like(u, dtype=torch.bool).scatter(-1, top, True), u.gather(-1, self.last)
        slopes = (rates - rates.take_along_dim(self.last[None], -1)).abs().amax(0)
        is_near = ((u - level).abs() <= width[..., None] * slopes + ROUNDING * level.abs()) & (slopes > 0)
        self.is_on_kink = (is_near & ~is_top).any(-1) & (width > 0)
        self.others = is_near & self.is_on_kink[..., None]
        tied = self.others.scatter(-1, self.last, True)
        share = (tied & is_top).sum(-1, keepdim=True).to(u) / tied.sum(-1, keepdim=True)
        self.shares, self.slopes, self.count = share.where(tied, is_top.to(u)), slopes.amax(-1), int(self.others.sum())

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return (self.shares * u.where(self.shares > 0, 0.0)).sum(-1), (u - u.gather(-1, self.last))[self.others]

    def crossing(self, u: Tensor, value: Tensor) -> float:
        """How far x has gone beyond a kink that is not held."""
        excess = u.topk(self.largest).values.sum(-1) - value - ROUNDING * value.abs()
        return peak((excess.clamp(min=0) / self.slopes).where(self.slopes > 0, 0.0))


class Apexes:
    """Norms, of which those near 0 stay 0."""

    def __init__(self, u: Tensor, rates: Tensor, width: Tensor) -> None:
        self.is_on_kink = u.norm(dim=-1) < width * rates.norm(dim=-1).amax(0)
        self.count = int(self.is_on_kink.sum()) * u.shape[-1]

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        is_held = self.is_on_kink
        away = (u + _OFF_CENTER).where(~is_held[..., None], 1.0)
        # Any linear function is as good there as 0, and this one passes a weight to the kinks inside.
        return away.norm(dim=-1).where(~is_held, u.mean(-1) / 2), u[is_held].flatten()


class Atom(NamedTuple):
    kind: str
    largest: int
    argument: Tensor
    value: Tensor


class _Holding(Cutting):
    """Gives each atom its held form, or without any its true value."""

    def __init__(self, plan: Plan, held: Sequence[Held] | None) -> None:
        super().__init__(plan)
        self.held: Iterator[Held] | None = None if held is None else iter(held)
        self.seen: list[Atom] = []
        self.equations: list[Tensor] = []

    def cut(self, number: int, kink: Kink) -> Any:
        """Entries of equal weight may stand for their mean, except in the derivative in those weights."""
        if kink.entries is None:
            return super().cut(number, kink)
        blocks = kink.entries().tensor_split(self.plan.sites[number], -1)
        spread = torch.cat([block - block.mean(-1, keepdim=True) for block in blocks], -1)
        if kink.kind == NUCLEAR:
            return super().cut(number, kink) + spread
        return super().cut(number, kink._replace(finish=lambda means: kink.finish(means + spread)))

    def _sum_of_largest(self, number: int, u: Tensor, count: int) -> Tensor:
        return self._value(MAX, u, count)

    def _sum_of_eigenvalues(self, number: int, U: Tensor, count: int) -> Tensor:
        return self._value(EIGEN, U, count)

    def atom(self, number: int, kind: str, argument: Callable[[], Tensor]) -> Tensor:
        return self._value(kind, argument(), 1)

    def _value(self, kind: str, argument: Tensor, largest: int) -> Tensor:
        u = argument.double()
        if self.held is None and kind == EIGEN:
            value = torch.linalg.eigvalsh(u.detach())[..., -largest:].sum(-1)
        elif self.held is None:
            value = u.topk(largest).values.sum(-1) if kind == MAX else atom_value(kind, u)
        else:
            value, equations = next(self.held)(u)
            self.equations.append(equations)
        self.seen.append(Atom(kind, largest, u.detach(), value))
        return value.to(argument.dtype)


class Evaluation(NamedTuple):
    values: Tensor
    equations: list[Tensor]
    atoms: list[Atom]


class Formula:
    """A user's function, whose last argument is x. Any before it are x too, but only the last one has kinks."""

    def __init__(self, function: Callable[..., Any], around: Around, reads_kinks: bool, arity: int = 1) -> None:
        self.function, self.around, self.arity, self.plan = function, around, arity, Plan()

        def is_wanted(site: Any) -> bool:
            return site.kink.kind != HUBER

        def of_last(x: Tensor) -> Any:
            return function(*[x.detach()] * (arity - 1), x)

        with contextlib.suppress(RuntimeError, IndexError):  # kinks that cannot be read show when x is settled
            self.plan = survey(of_last, around.space, around.probes, is_wanted, True).plan if reads_kinks else Plan()

    def __call__(self, x: Tensor, held: Sequence[Held] | None = None, before: Tensor | None = None) -> Evaluation:
        def call(point: Tensor) -> Evaluation:
            first = (x if before is None else before).reshape(point.shape).to(point.dtype)
            holding = _Holding(self.plan, held)
            with holding if self.plan.sites else contextlib.nullcontext():
                values = autodiff.trace(self.function, *[first.clone()] * (self.arity - 1), point.clone())
            return Evaluation(
                torch.as_tensor(values, device=x.device).double().flatten(), holding.equations, holding.seen
            )

        return self.around.space.apply(call, x)

    def hold(self, x: Tensor, width: float, weights: Tensor) -> list[Held]:
        """The kinks within `width` of x that press on it, if the function's values have these weights."""
        if not self.plan.sites:
            return []
        atoms = self(x).atoms
        widths = [torch.full_like(atom.value.detach(), width) for atom in atoms]
        held = list(map(_held, atoms, self._rates, widths))
        if not any(own.count for own in held):
            return held
        with autodiff.recording(x) as leaf:
            found = self(leaf, held, x)
            values = [atom.value for atom in found.atoms]
            slopes = _gradients(found.values @ weights, values)
            reaches = [
                rates.abs().amax(0).reshape(*w.shape, -1).amax(-1) * w
                for rates, w in zip(self._rates, widths, strict=True)
            ]
            moves = zip(slopes, reaches, held, strict=True)
            changes = _gradients(sum((s * r * own.is_on_kink).sum() for s, r, own in moves), values)
        pressing = (w * (s.abs() > _SMOOTHED * c.abs()) for w, s, c in zip(widths, slopes, changes, strict=True))
        return list(map(_held, atoms, self._rates, pressing))

    @cached_property
    def _rates(self) -> list[Tensor]:
        runs = [[atom.argument for atom in self(point).atoms] for point in (self.around.x, *self.around.probes)]
        return [self.around.rates(first, others) for first, *others in zip(*runs, strict=True)]


def crossing(evaluation: Evaluation, held: Sequence[Held]) -> float:
    pairs = zip(held, evaluation.atoms, strict=True)
    found = [own.crossing(atom.argument, atom.value.detach()) for own, atom in pairs if isinstance(own, Ties)]
    return math.inf if any(map(math.isnan, found)) else max(found, default=0.0)


def _held(atom: Atom, rates: Tensor, width: Tensor) -> Held:
    if atom.kind == MAX:
        return Ties(atom.argument, rates, width, atom.largest)
    if atom.kind == NORM:
        return Apexes(atom.argument, rates, width)
    return Spectra(atom.argument, rates, width, atom.kind, atom.largest)


def _gradients(total: Any, values: Sequence[Tensor]) -> list[Tensor]:
    traced = [value for value in values if value.requires_grad and total.requires_grad]
    found = iter(torch.autograd.grad(total, traced, create_graph=True, materialize_grads=True) if traced else ())
    return [next(found) if traced and value.requires_grad else torch.zeros_like(value) for value in values]
