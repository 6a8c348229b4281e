"""What an atom offers to each reader of the standard form."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker
from torchfp.splitting.maps import Map
from torchfp.splitting.terms import Grouped, Term
from torchfp.trace.graph import Node
from torchfp.trace.spellings import dims_of

Affine = Callable[[Node], tuple[Map, Tensor]]  # K and b of a node that is Kx + b
Linear = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Atom:
    """A convex function h of the last `dims` dimensions of its argument u, applied along all the others.

    A subclass gives `__call__`, and registers torch's spellings of it with `rewrites`. One with kinks is positively
    homogeneous and also gives `epigraph` for ActiveCuts, `project_dual` for PrimalDual, and for derivatives that and
    `dual_derivative`. It may instead give `term` for PrimalDual, and be `expanded` into other atoms for ActiveCuts.
    """

    dims: ClassVar[int] = 1
    least: ClassVar[float] = -math.inf  # of its values
    is_increasing: ClassVar[bool] = False  # in every entry of u
    is_even: ClassVar[bool] = False  # whether it increases with the size of every entry
    has_fixed_dual_sum: ClassVar[bool] = False  # whether h(u + c) = h(u) + c·h(1)

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def key(self) -> Atom:
        """Tells nodes of different atoms apart."""
        return self

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def has_kinks(self) -> bool:
        """Whether it may get a variable of its own."""
        return True

    @property
    def apex(self) -> float:
        """The a for which h(a + u) - a is homogeneous in u."""
        return 0.0

    @property
    def copies(self) -> int:
        """Its epigraph has about one variable for each entry of u, and this many more."""
        return 0

    def __call__(self, u: Tensor) -> Tensor:
        """h(u), with a graph."""
        raise NotImplementedError

    def of(self, u: Node) -> Node:
        return Node("atom", u, self, (u,), shape=self.shape_of(u.shape))

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[: len(shape) - self.dims]

    def expanded(self, u: Node) -> Node:
        """h(u) by atoms that have an epigraph."""
        return self.of(u)

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        """The constraints h(u) <= z[t], for the arguments of this shape that make up the image."""
        raise NotImplementedError

    def excess(self, u: Tensor, t: Tensor) -> Tensor | None:
        """A smooth function that is at most 0 where h(u) <= t, for a u that is not affine. None if there is none."""
        return None

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        """Σ weights·h(u) as a term with a proximal map, and a linear cost on x that it leaves over."""
        return Grouped(*affine(u), weights, u.shape[len(u.shape) - self.dims :], self), 0.0

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        """The projection of each y[i] on the domain of the conjugate of weights[i]·h."""
        raise NotImplementedError

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        """The derivative of `project_dual` in y, on a stack of directions. The prox has the identity less this one."""
        raise NotImplementedError

    def tangent(self, y: Tensor, weights: Tensor) -> Linear:
        """A linear function in place of h, such that Σ weights·h gets the gradient `project_dual(y, weights)`.

        It equals h at the prox of y. The weights are positive.
        """
        shape = (-1,) + (1,) * self.dims
        slope = self.project_dual(y / weights.reshape(shape), torch.ones_like(weights))
        return lambda u: (slope * u).reshape(len(u), -1).sum(1)


def last(u: Tensor, dim: Any) -> Tensor:
    """With those dimensions, or all, merged into the last."""
    dims = dims_of(u.ndim, dim)
    moved = u if dims == tuple(range(u.ndim - len(dims), u.ndim)) else u.movedim(dims, tuple(range(-len(dims), 0)))
    return moved.reshape(*moved.shape[: u.ndim - len(dims)], -1)
