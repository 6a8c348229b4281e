"""Cutting a function at its kinks: f(x) = g(x, t) with t = atom(u), where u is made of x and earlier t."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchfp.autodiff import ERROR_GROWTH
from torchfp.modes import Watching
from torchfp.structure.kinks.spellings import (
    CLAMPS,
    EIGEN,
    HUBER,
    IN_STEPS,
    MAX,
    NORM,
    NUCLEAR,
    ORDERED,
    RULES,
    SPECTRAL,
    UNREAD,
    Kink,
    last,
    of_complex,
)
from torchfp.structure.kinks.squares import Squares, is_root

FREE = "free"  # a new variable that no constraint ties; its argument is only where it starts
_CHOOSING = ("where", "item", "tolist", "numpy", "__bool__", "__float__", "__int__", "argmax", "argmin", "argsort")

_ATOMS: dict[str, Callable[[Tensor], Tensor]] = {
    MAX: lambda u: u.amax(-1),
    NORM: lambda u: (u.square() @ u.new_ones(u.shape[-1])).sqrt(),  # torch is slow to reduce along a short axis
    NUCLEAR: lambda u: torch.linalg.matrix_norm(u, "nuc"),
    SPECTRAL: lambda u: torch.linalg.matrix_norm(u, 2),
    EIGEN: lambda u: torch.linalg.eigvalsh(u)[..., -1],
    ORDERED: lambda u: u.sort(descending=True).values,
    HUBER: lambda u: torch.nn.functional.huber_loss(u, torch.zeros_like(u), reduction="none"),
    FREE: lambda u: u,
}


def atom_value(kind: str, argument: Tensor) -> Tensor:
    argument = argument.detach()
    return _ATOMS[kind](argument if kind in (MAX, NORM) else argument.nan_to_num(0, 0, 0))


@dataclass
class Atom:
    site: int
    kind: str
    argument: Callable[[], Tensor]
    value: Tensor


@dataclass
class Site:
    """A call of a non-smooth operation that was left as it is."""

    number: int  # among all such calls, whatever their arguments are
    name: str
    kink: Kink | None
    value: Any
    is_switch: bool = False  # a `where` whose condition depends on x


@dataclass
class Plan:
    """The sites to cut at. For a sorting, also the counts of largest entries whose sums are needed."""

    sites: dict[int, tuple[int, ...]] = field(default_factory=dict)
    follows_squares: bool = True
    is_whole: bool = False  # the function is one atom, whatever it is made of
    branches: bool = (
        False  # whether it was seen to choose, so that it may be another function far from where it was read
    )


class Cutting(Watching):
    """While it is entered, the planned sites give their atoms' values, or else the next of the `variables`."""

    def __init__(
        self, plan: Plan, variables: Iterator[Tensor] | None = None, units: Iterator[Tensor] | None = None
    ) -> None:
        """Each atom is measured in its `units`. That changes nothing else, since all atoms are homogeneous."""
        super().__init__()
        self.plan, self.variables, self.units, self._count = plan, variables, units, 0
        self.atoms: list[Atom] = []
        self.left: list[Site] = []
        self._squares, self._maxima = Squares(), WeakIdKeyDictionary()
        self._conditions = WeakIdKeyDictionary()  # the masks that are made from a tensor with a graph

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        self.plan.branches |= name in _CHOOSING or name in UNREAD
        if steps := self._in_steps(name, args, kwargs):
            with self:
                return steps()
        if not (name in RULES or name in UNREAD or is_root(name, args)):
            value = func(*args, **kwargs)
            if isinstance(value, Tensor) and value.dtype == torch.bool:
                self.plan.branches = True
                if any(map(self._varies, args)):
                    self._conditions[value] = True
            if self.plan.follows_squares:
                self._squares.note(name, args, kwargs, value)
            return value
        number, self._count, kink = self._count, self._count + 1, self._read(name, args, kwargs)
        if kink is not None and number in self.plan.sites:
            return self.cut(number, kink)
        value = func(*args, **kwargs)
        is_switch = name == "where" and any(map(self._varies, _masks(args, kwargs)))
        if name == "where" and kink is not None and not is_switch:
            kink = None if _is_tied(kink) else kink  # equal branches, as a bifunction has at y = x, show no kink
        if self.plan.follows_squares and name in CLAMPS:
            self._squares.note_clamp(args, kwargs, value)
        self.left.append(Site(number, name, kink, value, is_switch))
        is_maximum = kink is not None and kink.kind == MAX and kink.sign > 0 and name != "where"  # that may be a mask
        if is_maximum and isinstance(value, Tensor):
            self._maxima[value] = kink
        return value

    def whole(self, value: Tensor) -> Tensor:
        """Take a function's value for an atom: the largest of one piece."""
        return self.atom(0, MAX, lambda: value.reshape(1))

    def _varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and (value.requires_grad or value in self._conditions)

    def _in_steps(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[], Tensor] | None:
        """The same call by simpler ones, if it holds more than one kink."""
        if is_root(name, args):
            return self._squares.root_of_clamp(args[0])
        with contextlib.suppress(TypeError):  # a form of the call that the rule does not know
            return IN_STEPS[name](*args, **kwargs) if name in IN_STEPS else None
        return None

    def _read(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Kink | None:
        if is_root(name, args):
            return self._squares.norm_of(args[0])
        try:
            kink = RULES[name](*args, **kwargs) if name in RULES else None
        except TypeError:  # a form of the call that the rule does not know
            return None
        if kink is not None and any(isinstance(each, Tensor) and each.is_complex() for each in args):
            return of_complex(kink)
        if kink is None or name not in ("max", "amax") or len(args) > 1 or kwargs or args[0] not in self._maxima:
            return kink
        inner = self._maxima[args[0]]  # the largest of maxima, as in r.abs().max(), needs no variable for each of them
        return kink._replace(argument=lambda: last(inner.argument(), None)) if _is_entrywise(inner, args[0]) else kink

    def cut(self, number: int, kink: Kink) -> Any:
        if kink.kind == HUBER:  # the least of s²/2 + |u - s|
            u = kink.argument()
            s = self.atom(number, FREE, lambda: u.detach().clamp(-1, 1))
            return kink.finish(s.square() / 2 + self.atom(number, MAX, lambda: torch.stack([u - s, s - u], -1)))
        if kink.kind != ORDERED:
            return kink.finish(self.atom(number, kink.kind, kink.argument))
        # The sum of the k largest entries is the least of k·s + Σ max(u - s, 0). Each stands for its block's mean.
        u, before, blocks = kink.argument() if kink.matrix is None else kink.matrix(), 0, []
        largest = partial(self._sum_of_largest if kink.matrix is None else self._sum_of_eigenvalues, number, u)
        u = u if kink.matrix is None else u.diagonal(0, -2, -1)
        total = u.new_zeros(())
        for count in (*self.plan.sites[number], u.shape[-1]):
            own = u.sum(-1) if count == u.shape[-1] else largest(count)
            blocks.append(((own - total) / (count - before))[..., None].expand(*own.shape, count - before))
            before, total = count, own
        return kink.finish(torch.cat(blocks, -1))

    def _sum_of_largest(self, number: int, u: Tensor, count: int) -> Tensor:
        level = self.atom(number, FREE, lambda: u.detach().topk(count).values[..., -1])
        excess = self.atom(number, MAX, lambda: torch.stack([u - level[..., None], torch.zeros_like(u)], -1))
        return count * level + excess.sum(-1)

    def _sum_of_eigenvalues(self, number: int, U: Tensor, count: int) -> Tensor:
        """Of the largest. The positive parts of all add up to the mean of the trace and the nuclear norm."""
        trace, order = U.diagonal(0, -2, -1).sum(-1), U.shape[-1]
        if count in (1, order - 1):
            return self.atom(number, EIGEN, lambda: U) if count == 1 else trace + self.atom(number, EIGEN, U.neg)
        level = self.atom(number, FREE, lambda: torch.linalg.eigvalsh(U.detach())[..., -count])
        shifted = U - torch.diag_embed(level[..., None].expand(U.shape[:-1]))
        return count * level + (trace - order * level + self.atom(number, NUCLEAR, lambda: shifted)) / 2

    def atom(self, number: int, kind: str, argument: Callable[[], Tensor]) -> Tensor:
        unit = None if self.units is None else next(self.units)

        def scaled() -> Tensor:
            u = argument()
            return u if unit is None else u / unit.reshape(unit.shape + (1,) * (u.ndim - unit.ndim)).to(u.dtype)

        value = atom_value(kind, scaled()) if self.variables is None else next(self.variables)
        self.atoms.append(Atom(number, kind, scaled, value))
        return value if unit is None else unit.to(value.dtype) * value


def _masks(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    return [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor) and each.dtype == torch.bool]


def _is_tied(kink: Kink) -> bool:
    first, second = kink.argument().detach().unbind(-1)
    return torch.allclose(first, second, rtol=ERROR_GROWTH * torch.finfo(first.dtype).eps, atol=0)


def _is_entrywise(kink: Kink, value: Tensor) -> bool:
    """Whether the operation's value is its atom's, and not a sum or a mean of those."""
    return kink.argument().shape[:-1].numel() == value.numel()
