"""A function on its kinks: a smooth formula that agrees with it there, and the equations that keep x there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfp import autodiff
from torchfp.atoms import Atom, Huber
from torchfp.atoms.base import Held
from torchfp.canon.form import StandardForm
from torchfp.canon.formula import Formula
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space

_SMOOTHED = 10  # widths: a kink whose weight doubles within them has none, as in the square of a norm


class Around(NamedTuple):
    """The flat x, and a few points that lie `step` from it in every entry and tell how fast a value changes."""

    space: Space
    bounds: Bounds
    x: Tensor
    probes: Sequence[Tensor]
    step: float

    def rates(self, at_x: Tensor, at_probes: Sequence[Tensor]) -> Tensor:
        return ((torch.stack(list(at_probes)) - at_x) / self.step).nan_to_num(0, 0, 0)


class Seen(NamedTuple):
    atom: Atom
    argument: Tensor
    value: Tensor


class Evaluation(NamedTuple):
    values: Tensor
    equations: list[Tensor]
    atoms: list[Seen]


class Kinked:
    """A user's function, whose last argument is x. Any before it are x too, but only the last one has kinks."""

    def __init__(self, function: Callable[..., Any], around: Around, reads_kinks: bool, arity: int = 1) -> None:
        self.around, self.arity, points = around, arity, [around.probes[0]] * arity
        self.formula = formula = Formula(function, around.space, around.bounds, points, keeps_gradients=True)
        self.graph = None  # kinks that cannot be read show when x is settled
        if reads_kinks and formula.graph is not None:
            form = StandardForm(formula, lambda site: not isinstance(site.op, Huber), eager=True, keeps_gradients=True)
            self.graph = form.tight if form.kinks else None

    def __call__(self, x: Tensor, held: Sequence[Held] | None = None, before: Tensor | None = None) -> Evaluation:
        """Each atom has its held form, or without any its true value."""
        points = [*[x if before is None else before] * (self.arity - 1), x]
        equations, seen = list[Tensor](), list[Seen]()
        if self.graph is None:
            return Evaluation(torch.as_tensor(self.formula(*points), device=x.device).double().flatten(), [], [])

        def value_of(atom: Atom, u: Tensor) -> Tensor:
            value, residuals = (atom(u), None) if held is None else held[len(seen)](u)
            equations.extend([] if residuals is None else [residuals])
            seen.append(Seen(atom, u.detach(), value))
            return value

        values = self.graph.values(
            *points, rules={node: partial(value_of, node.op) for node in self.graph.outputs[:-1]}
        )
        return Evaluation((values[self.graph.outputs[-1]] + self.formula.untraced(*points)).flatten(), equations, seen)

    def hold(self, x: Tensor, width: float, weights: Tensor) -> list[Held]:
        """The kinks within `width` of x that press on it, if the function's values have these weights."""
        if self.graph is None:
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
                _steepest(rates, atom.atom, w.ndim) * w
                for rates, atom, w in zip(self._rates, atoms, widths, strict=True)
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
    found = [own.crossing(atom.argument, atom.value.detach()) for own, atom in pairs]
    return math.inf if any(map(math.isnan, found)) else max(found, default=0.0)


def _held(seen: Seen, rates: Tensor, width: Tensor) -> Held:
    return seen.atom.held(seen.argument, rates, width)


def _steepest(rates: Tensor, atom: Atom, ndim: int) -> Tensor:
    """For each argument of the atom, to broadcast against its value."""
    steepest = rates.abs().amax((0, *range(-atom.dims, 0)))
    return steepest if steepest.ndim == ndim else steepest[..., None]


def _gradients(total: Any, values: Sequence[Tensor]) -> list[Tensor]:
    traced = [value for value in values if value.requires_grad and total.requires_grad]
    found = iter(torch.autograd.grad(total, traced, create_graph=True, materialize_grads=True) if traced else ())
    return [next(found) if traced and value.requires_grad else torch.zeros_like(value) for value in values]
