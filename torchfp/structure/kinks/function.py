"""A user's function of x as a smooth one of x and a variable for each atom."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.linear_maps import LinearMap
from torchfp.structure.arrays import TINY, Matrix
from torchfp.structure.domain import OutsideDomain, is_outside
from torchfp.structure.kinks.cutting import FREE, Atom, Cutting, Plan
from torchfp.structure.space import Space
from torchfp.tensors import flat_host

_STRAIGHT = 1e-7  # of the change along a probe: a map that bends by less is affine
_UNIT_BITS = 5  # between one unit and the next, so that slopes of about 1 keep the unit 1
_DRAWS = 5  # random sums over a column, of which the largest is hardly ever small by chance
_STEEP = 0.98  # the quantile that stands for the steepest column, since a few entries get a small unit by chance
_UNEVEN = 1 / 4  # the weight of every other entry, so that the two pieces of an absolute value never cancel
_ALIKE, _LEAST_SHARE = 2**-8, 1e-15  # of the steepest column: random sums differ by the first, rounding by the second
_FINEST_WITHOUT_COST = 2.0**-20  # only x's forces move such a variable, and they reach it weakened by this share


class Affine(NamedTuple):
    """`of_x @ x + of_t @ t + offset`, flat. `of_t` is None where it would be 0."""

    of_x: Matrix
    of_t: Matrix | None
    offset: ndarray

    def at(self, x: Tensor, t: Tensor) -> ndarray:
        return self.of_x @ flat_host(x) + self.offset + (0 if self.of_t is None else self.of_t @ flat_host(t))


class CutFunction:
    """Each atom's variable is in a unit that makes it change about as fast as x, so that one tolerance suits both."""

    def __init__(
        self, function: Callable[..., Any], plan: Plan, space: Space, points: Sequence[Tensor], is_cost: bool
    ) -> None:
        """`function` takes x in the user's shape as its last argument. The other points lie around the first."""
        self.function, self.plan, self.space = function, plan, space
        self.is_misread = False  # whether the function has shown other atoms somewhere, as a mask or a branch makes it
        self.units: list[Tensor] | None = None
        self._shapes: list[torch.Size] | None = None
        self.atoms = self.run(points[0])[1]
        self._shapes = [atom.value.shape for atom in self.atoms]
        self.size = sum(map(math.prod, self._shapes))
        self.units = [unit_for(slopes) for slopes in self.slopes(points)]  # the shares are measured in these
        shares = self._weakest_shares(points[0], is_cost)
        units = [unit * share for unit, share in zip(self.units, shares, strict=True)]
        self.units = units if any((unit != 1).any() for unit in units) else None

    def run(self, x: Tensor, t: Tensor | None = None, *before: Tensor) -> tuple[Any, list[Atom]]:
        """The value and the atoms, on flat vectors and with their graph. Without t, atoms take their true values."""

        def call(point: Tensor) -> tuple[Any, list[Atom]]:
            others = (each.reshape(point.shape).to(point.dtype) for each in before)
            variables = None if t is None else self._pieces(t.to(point.dtype))
            cutting = Cutting(self.plan, variables, None if self.units is None else iter(self.units))
            with cutting if self.plan.sites else contextlib.nullcontext():
                value = autodiff.trace(self.function, *others, point.clone())
            return cutting.whole(value) if self.plan.is_whole else value, cutting.atoms

        try:
            value, atoms = self.space.apply(call, x)
            if self._shapes in (None, [atom.value.shape for atom in atoms]):
                return value, atoms
        except (RuntimeError, StopIteration, IndexError) as error:
            if is_outside(error):
                raise
        self.is_misread = True
        raise OutsideDomain("the function has other kinks here than where it was read")

    def slopes(self, points: Sequence[Tensor]) -> list[Tensor]:
        """For each entry of each atom, how fast its argument changes between the first point and the others."""
        first, *others = (self.arguments(point)[0][:-1] for point in points)
        lengths = [(point - points[0]).abs().max().clamp(min=TINY) for point in points[1:]]
        slopes = []
        for position, atom in enumerate(self.atoms):
            changes = [(own[position] - first[position]).detach() / h for own, h in zip(others, lengths, strict=True)]
            slopes.append(torch.stack(changes, -1).reshape(*atom.value.shape, -1).abs().nan_to_num(0, 0).amax(-1))
        return slopes

    def arguments(self, x: Tensor, t: Tensor | None = None) -> tuple[list[Tensor], Tensor]:
        """Those of the atoms, then the function's own value. Also the atoms' values, flat."""
        value, atoms = self.run(x, t)
        outputs = self.space.apply(lambda _: [*(atom.argument() for atom in atoms), torch.as_tensor(value)], x)
        return [each.double() for each in outputs], torch.cat([x[:0], *(atom.value.flatten() for atom in atoms)])

    def affine_parts(self, points: Sequence[Tensor], with_value: bool) -> list[Affine | None]:
        """For each argument, and the value if it is asked for, the affine map that it is between the two points."""
        (first, t), (second, _) = self.arguments(points[0]), self.arguments(points[1])
        shift = torch.linspace(1, 2, len(t), dtype=t.dtype, device=t.device) * (points[1] - points[0]).abs().max()
        second = self.arguments(points[1], t + shift)[0] if len(t) else second
        middles = self.arguments((points[0] + points[1]) / 2, t + shift / 2)[0]
        may_be = [atom.kind != FREE and not self.plan.is_whole for atom in self.atoms] + [True] * with_value
        is_straight = [may and _is_straight(*each) for may, *each in zip(may_be, first, middles, second, strict=False)]
        if not any(is_straight):
            return [None] * len(is_straight)
        with autodiff.recording(points[0]) as x, autodiff.recording(t) as t:
            outputs = self.arguments(x, t)[0]
            if with_value and is_straight[-1]:
                is_straight[-1] = not _bends(outputs[-1], (x, t))
        return [
            _affine(output, x, t) if is_affine else None
            for output, is_affine in zip(outputs, is_straight, strict=False)
        ]

    def _weakest_shares(self, x: Tensor, is_cost: bool) -> Iterator[float]:
        """For each atom, a power of 2 that suits its unit to the entry of x on which it depends least.

        A unit that suited only the steepest would let a change within tol hide all that the others do.
        """
        generator, t = torch.Generator().manual_seed(0), self.arguments(x)[1]
        with autodiff.recording(x) as leaf, autodiff.recording(t) as inner:
            (*outputs, value), least = self.arguments(leaf, inner)[0], 1.0
        costs = autodiff.pull_back(value, inner, x.new_ones(1, value.numel()))[0] if is_cost else 0 * t
        for output, cost in zip(outputs, self._pieces(costs), strict=True):
            draws = torch.rand(_DRAWS, output.numel(), generator=generator, dtype=x.dtype, device="cpu").to(x) - 0.5
            weights = draws + draws.sign() / 2
            weights[:, 1::2] *= _UNEVEN
            columns = autodiff.pull_back(output, leaf, weights).abs().amax(0).nan_to_num(0, 0)
            used = columns[columns > 0].sort().values
            share = (used[0] / used[int(_STEEP * len(used))]).item() if len(used) else 1.0
            share = min(1.0, 2.0 ** math.ceil(math.log2(max(share, _LEAST_SHARE) / _ALIKE)))
            share = share if cost.any() else max(share, _FINEST_WITHOUT_COST)
            if least < share and autodiff.pull_back(output, inner, weights[:1]).any():  # it holds an earlier atom
                share = least
            least = min(least, share)
            yield share

    def _pieces(self, t: Tensor) -> Iterator[Tensor]:
        shapes = [atom.value.shape for atom in self.atoms]
        return (
            piece.reshape(shape) for piece, shape in zip(t.split(list(map(math.prod, shapes))), shapes, strict=True)
        )


def unit_for(slopes: Tensor) -> Tensor:
    """A power of 2, which rounds nothing. The steps between them are wide, so that most units are 1."""
    typical = slopes[slopes > 0].median() if slopes.any() else slopes.new_ones(())
    slopes = slopes.where((slopes > 0) & ((slopes / typical).log2().abs() > _UNIT_BITS - 1), typical)
    return 2.0 ** (_UNIT_BITS * ((slopes.log2() + 2) / _UNIT_BITS).floor())


def _is_straight(first: Tensor, middle: Tensor, last: Tensor) -> bool:
    change, rounding = (last - first).abs(), autodiff.ERROR_GROWTH * torch.finfo(first.dtype).eps * first.abs()
    return bool(((first + last - 2 * middle).abs() <= _STRAIGHT * change.maximum(change.mean()) + rounding).all())


def _bends(output: Tensor, leaves: tuple[Tensor, ...]) -> bool:
    """By autograd, since a heavy linear part hides a light square from any probe."""
    if not output.requires_grad:
        return False
    slopes = torch.autograd.grad(output.sum(), leaves, create_graph=True, allow_unused=True)
    total = sum(own @ torch.arange(len(own)).to(own).cos() for own in slopes if own is not None)
    if not (isinstance(total, Tensor) and total.requires_grad):
        return False
    changes = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
    return any(own is not None and bool(own.nan_to_num(0).any()) for own in changes)


def _affine(output: Tensor, x: Tensor, t: Tensor) -> Affine:
    def matrix(leaf: Tensor) -> Matrix | None:
        with autodiff.recording(leaf):
            is_used = (
                output.requires_grad
                and torch.autograd.grad(output.sum(), leaf, retain_graph=True, allow_unused=True)[0] is not None
            )
        return LinearMap.of_graph(output, leaf).matrix() if is_used and len(leaf) else None

    of_x, of_t = matrix(x), matrix(t)
    of_x = sp.csr_array((output.numel(), len(x))) if of_x is None else of_x
    return Affine(
        of_x, of_t, flat_host(output) - of_x @ flat_host(x) - (np.zeros(1) if of_t is None else of_t @ flat_host(t))
    )
