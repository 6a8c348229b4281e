"""The base class of atoms: the convex functions that are recognised in a user's formula."""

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

    To add one, write a module in this package, which imports it by itself. It holds a frozen dataclass that defines
    `__call__`, and a rule for each ATen operation that spells h: `@rewrites("name")` on a function of the node and the
    operation's arguments, which returns `MyAtom().of(u)`, or None where it does not apply. The arguments have been
    rewritten already, so |u| comes as a node whose `op` is `Abs()`; `trace.rewriting.canonical` of
    `trace.tape.record(f, x)` shows such `nodes`. `trace.tape.call` applies torch functions to nodes.

    A smooth atom also sets `is_smooth = True` and `has_kinks = False`, and is then done.

    An atom with kinks must be positively homogeneous, h(cu) = c·h(u) for c > 0, since solvers rescale u. It is then the
    support function of the set ∂h(0), and defines:

        `epigraph` or `expanded`, for ActiveCuts;
        `project_dual` or `term`, for PrimalDual;
        `project_dual` and `dual_derivative`, for the derivatives of a solution.

    `Power` is a short smooth example, and `Norm` one with a kink. The defaults of the class attributes are safe.
    Setting one lets the composition rule prove more, and a wrong one gives false proofs of convexity.
    """

    dims: ClassVar[int] = 1
    least: ClassVar[float] = -math.inf  # a lower bound on h
    is_increasing: ClassVar[bool] = False  # whether h is nondecreasing in every entry of u
    is_even: ClassVar[bool] = False  # whether h depends only on |u|, and is nondecreasing in every entry of that
    has_fixed_dual_sum: ClassVar[bool] = False  # whether h(u + c) = h(u) + c·h(1) for every number c

    @property
    def name(self) -> str:
        """The name of its term in checkpoints."""
        return type(self).__name__

    @property
    def key(self) -> Atom:
        """The value by which the rewriter tells apart nodes of different atoms."""
        return self

    @property
    def is_smooth(self) -> bool:
        """Whether h is twice differentiable inside its domain, so that autograd's derivatives are the true ones."""
        return False

    @property
    def has_kinks(self) -> bool:
        """Whether solvers may replace h(u) by a variable in its epigraph, or by a proximal term."""
        return True

    @property
    def apex(self) -> float:
        """The a for which h(a + u) - a is positively homogeneous in u. It is 0 unless the kink is shifted."""
        return 0.0

    @property
    def copies(self) -> int:
        """The epigraph takes about 1 + `copies` variables for each entry of u. Cost estimates use this."""
        return 0

    def __call__(self, u: Tensor) -> Tensor:
        """h(u) by torch operations that autograd can follow. The result has the shape `shape_of(u.shape)`."""
        raise NotImplementedError

    def of(self, u: Node) -> Node:
        """The graph node h(u)."""
        return Node("atom", u, self, (u,), shape=self.shape_of(u.shape))

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of h(u) for a u of this shape."""
        return shape[: len(shape) - self.dims]

    def expanded(self, u: Node) -> Node:
        """The node h(u), written with atoms that define `epigraph`, as |u| is max(u, -u)."""
        return self.of(u)

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        """The constraints h(uᵢ) <= z[t[i]] on the lifted vector z, built from the helpers in `epigraphs`.

        Args:
            image: The affine function of z that gives all arguments uᵢ, flattened, one after another.
            shape: The shape of one uᵢ.
            t: For each uᵢ, the position in z of its epigraph variable.
            variables: Adds any further variables that the constraints need.
        """
        raise NotImplementedError

    def excess(self, u: Tensor, t: Tensor) -> Tensor | None:
        """Smooth functions that are all at most 0 exactly where h(u) <= t. Only `Max` is asked, for a nonlinear u."""
        return None

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        """Σ weights·h(u) as a term of the primal-dual method, and the c of a linear cost c·x that is left over.

        The default needs `project_dual`.

        Args:
            u: The argument, which is affine in x.
            weights: A flat vector, with a weight for each entry of h(u).
            affine: Gives K and b of a node that is Kx + b.
        """
        return Grouped(*affine(u), weights, u.shape[len(u.shape) - self.dims :], self), 0.0

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        """The projection of each y[i] on weights[i]·∂h(0), which is the domain of the conjugate of weights[i]·h.

        By Moreau's identity that is y[i] minus the prox of weights[i]·h at y[i].

        Args:
            y: Of shape (count, *shape of one argument), which is (count,) for `dims` 0.
            weights: Of shape (count,), none negative.
        """
        raise NotImplementedError

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        """The derivative of `project_dual` in y, as a function of directions of shape (number, *y.shape).

        At a point where there is none, any element of the generalised Jacobian will do.
        """
        raise NotImplementedError

    def tangent(self, y: Tensor, weights: Tensor) -> Linear:
        """The linearisation of h that gives Σ weights·h the gradient `project_dual(y, weights)`.

        It equals h at the prox of y. The weights are positive.
        """
        shape = (-1,) + (1,) * self.dims
        slope = self.project_dual(y / weights.reshape(shape), torch.ones_like(weights))
        return lambda u: (slope * u).reshape(len(u), -1).sum(1)


def last(u: Tensor, dim: Any) -> Tensor:
    """u with the dimensions `dim`, or all for None, moved to the end and merged into one."""
    dims = dims_of(u.ndim, dim)
    moved = u if dims == tuple(range(u.ndim - len(dims), u.ndim)) else u.movedim(dims, tuple(range(-len(dims), 0)))
    return moved.reshape(*moved.shape[: u.ndim - len(dims)], -1)
