"""A function's standard form over one vector z, which holds x and the variables of its atoms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.epigraphs import Image
from torchfp.atoms.huber import Free
from torchfp.canon.form import Kink, StandardForm
from torchfp.canon.formula import Formula, longer_inputs, sliced
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import Matrix, scale_columns
from torchfp.linalg.linear_maps import LinearMap
from torchfp.operators.cuts import row_norms
from torchfp.structure.domain import excusing
from torchfp.trace import autodiff
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import Matrices, offsets_of
from torchfp.trace.operations import Degree
from torchfp.trace.spellings import reshaped

MOST_ENTRIES = 2**24  # of a matrix that is copied or built; larger ones stay with their operators
_UNIT_BITS = 5  # between one unit and the next, so that slopes of about 1 keep the unit 1
_STEEP = 0.98  # the quantile that stands for the steepest column, since a few entries get a small unit by chance
_ALIKE, _LEAST_SHARE = 2**-8, 1e-15  # of the steepest column: ordinary data differ by the first, rounding by the second
_FINEST_WITHOUT_COST = 2.0**-20  # only x's multipliers move such a variable, and they reach it weakened by this share
_FLATTEST = 1 / 128  # in its own unit; a fresh reading gives an atom a slope of at least twice that


class LiftedFunction:
    """A standard form with its epigraph variables scaled to change about as fast as x, so one tolerance suits both.

    The atoms are homogeneous, so only their arguments are scaled. `units` has the scale of each variable, and `images`
    each kink's scaled argument if that is affine, over x and these variables. In z the variables lie at `columns`.
    """

    columns: slice

    def __init__(self, form: StandardForm, x: Tensor, is_cost: bool) -> None:
        """Nonlinear arguments are scaled by their Jacobian at x. `is_cost` tells an objective from a constraint."""
        self.form, self.formula, self.space, self.kinks = form, form.formula, form.formula.space, form.kinks
        self.arity, size = len(form.tight.inputs), self.space.size
        ends = list(itertools.accumulate((kink.variable.numel for kink in self.kinks), initial=size))
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1] - size
        leaves = dict(zip(form.graph.inputs[self.arity - 1 :], [0, *ends], strict=False))
        self._matrices, self.value = Matrices(leaves, MOST_ENTRIES), form.graph.outputs[-1]
        is_affine = not is_cost and self.value.degree == Degree.AFFINE and self.formula.is_exact
        affine = [kink.argument for kink in self.kinks if kink.is_affine]
        if is_affine:
            affine.append(self.value)
        matrices = [self._matrices.of(node, size) for node in affine]
        self._affine = dict(zip(affine, map(Image, matrices, offsets_of(form.graph.of(*affine))), strict=True))
        self.units = np.ones(ends[-1])
        self._choose_units(x, is_cost)
        self.images = [self._scaled(kink, span) for kink, span in zip(self.kinks, self.spans, strict=True)]
        self.value_image = self._in_units(self._affine[self.value]) if is_affine else None

    def variables_at(self, x: Tensor) -> ndarray:
        """The values of the atoms at x, each divided by its unit."""
        return flat_host(self._true_values(x)) / self.units[self.space.size :]

    def in_z(self, image: Image) -> Image:
        """An affine function of x and these variables, with its columns moved to their places in z."""
        size, first = self.space.size, self.columns.start
        if image.A.shape[1] == size or first == size:
            return image
        A = sp.csr_array(image.A)
        indices = A.indices + (first - size) * (A.indices >= size)
        return Image(sp.csr_array((A.data, indices, A.indptr), (A.shape[0], A.shape[1] + first - size)), image.offset)

    def function(self, size: int) -> Callable[..., Any]:
        """The g of the standard form, as a function of vectors z of this size."""
        graph, formula, head = self._over(size, self.value), self.formula, self.space.size
        return graph if formula.is_exact else lambda *z: graph(*z) + formula.untraced(*(each[:head] for each in z))

    def excess(self, position: int, size: int) -> Callable[[Tensor], Tensor]:
        """A smooth function that is at most 0 where z is in the epigraph of this kink, whose argument is not affine."""
        kink, span = self.kinks[position], self.spans[position]
        graph = self._over(size, kink.argument, kink.variable)
        units = self.space.flat(self.units[span])

        def excess(z: Tensor) -> Tensor:
            u, t = map(graph.values(z).__getitem__, graph.outputs)
            return kink.atom.excess(u, t).reshape(len(units), -1) / units[:, None]  # type: ignore[union-attr]

        return excess

    def has_coarse_units(self, x: Tensor) -> bool:
        """Whether a nonlinear argument is so much flatter at x than where it was scaled that its
        variable hides errors.
        """
        for kink, span in zip(self.kinks, self.spans, strict=True):
            if not (kink.is_affine or isinstance(kink.atom, Free)):
                slopes = _slopes(self._jacobian(kink, x), kink) / self._by_group(kink, span)
                if ((slopes > 0) & (slopes < _FLATTEST)).any():
                    return True
        return False

    def has_same_kinks(self, x: Tensor) -> bool:
        """Whether a black box, traced again at x, has the kinks that were lifted."""
        formula, points = self.formula, [x] * self.arity
        if formula.is_exact or formula.graph is None:
            return True
        fresh = Formula(formula.function, self.space, formula.bounds, points)
        with excusing():
            read = formula.graph.values(*points)
            found = fresh.graph.values(*points) if fresh.graph else {}
            arguments = [(node.op, found[node.args[0]]) for node in found if node.name == "atom"]
            return all(
                any(
                    atom == site.op and u.shape == site.args[0].shape and u.allclose(read[site.args[0]], atol=0)
                    for atom, u in arguments
                )
                for site in {kink.site for kink in self.kinks if kink.site.name == "atom"}
            )
        return False

    def _true_values(self, x: Tensor) -> Tensor:
        atoms = self.form.tight.outputs[:-1]
        values = self.form.tight.of(*atoms).values(*[x.detach()] * self.arity)
        return torch.cat([x[:0], *(values[node].flatten() for node in atoms)])

    def _over(self, size: int, *outputs: Node) -> Graph:
        inputs, nodes = longer_inputs(self.form.graph, size, self.arity)
        shift = self.columns.start - self.space.size
        for kink, span in zip(self.kinks, self.spans, strict=True):
            t = sliced(inputs[-1], span.start + shift, span.stop + shift)
            if (self.units[span] != 1).any():
                t = Node("mul", t, torch.mul, (t, Node.constant(self.space.flat(self.units[span]))))
            nodes[kink.variable] = reshaped(t, kink.variable.shape)
        return Graph(inputs, self.form.graph.of(*outputs).after(nodes))

    def _replayed(self, node: Node, x: Tensor) -> tuple[Tensor, Tensor]:
        """A node's value at x, and the leaf of its autograd graph, which holds x and the variables."""
        with autodiff.recording(torch.cat([x, self._true_values(x)])) as leaf:
            pieces = leaf.split([len(x), *(kink.variable.numel for kink in self.kinks)])
            return self.form.graph.of(node)(*[x.clone()] * (self.arity - 1), *pieces), leaf

    def _jacobian(self, kink: Kink, x: Tensor) -> Matrix:
        """The Jacobian of a kink's argument in x and in the earlier variables, scaled."""
        if kink.is_affine:
            return self._in_units(self._affine[kink.argument]).A
        with excusing():
            return scale_columns(LinearMap.of_graph(*self._replayed(kink.argument, x)).matrix(), self.units)
        return sp.csr_array((kink.argument.numel, len(x)))

    def _choose_units(self, x: Tensor, is_cost: bool) -> None:
        size, least, shares, costs = self.space.size, 1.0, np.ones_like(self.units), None
        for kink, span in zip(self.kinks, self.spans, strict=True):
            J = self._jacobian(kink, x)
            units = unit_for(_slopes(J, kink))
            self.units[span] = units.repeat(kink.variable.numel // len(units))
            with np.errstate(all="ignore"):
                squares = (units**-2.0).repeat(J.shape[0] // len(units)) @ (J * J)
            share = _weakest_share(np.sqrt(np.nan_to_num(squares[:size], posinf=0)))
            if share < _FINEST_WITHOUT_COST:
                costs = self._costs(x) if costs is None and is_cost else costs
                share = share if costs is not None and costs[span].any() else _FINEST_WITHOUT_COST
            shares[span] = share = min(share, least) if squares[size:].any() else share
            least = min(least, share)
        self.units *= shares

    def _costs(self, x: Tensor) -> ndarray:
        value, leaf = self._replayed(self.value, x)
        return flat_host(autodiff.pull_back(value, leaf, x.new_ones(1, 1)))

    def _by_group(self, kink: Kink, span: slice) -> ndarray:
        return self.units[span][:: kink.variable.numel // _groups(kink)]

    def _in_units(self, image: Image) -> Image:
        units = self.units[: image.A.shape[1]]
        return image if (units == 1).all() else Image(scale_columns(image.A, units), image.offset)

    def _scaled(self, kink: Kink, span: slice) -> Image | None:
        if not kink.is_affine:
            return None
        image, units = self._in_units(self._affine[kink.argument]), self._by_group(kink, span)
        return image if (units == 1).all() else image * (1 / units).repeat(math.prod(kink.shape))


def unit_for(slopes: ndarray) -> ndarray:
    """A scale for variables with these slopes: a power of 2, which rounds nothing, in steps so wide that most are 1."""
    typical = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
    slopes = np.where(slopes > 0, slopes, typical)
    slopes = np.where(np.abs(np.log2(slopes / typical)) > _UNIT_BITS - 1, slopes, typical)
    return 2.0 ** (_UNIT_BITS * np.floor((np.log2(slopes) + 2) / _UNIT_BITS))


def _groups(kink: Kink) -> int:
    return kink.argument.numel // math.prod(kink.shape)


def _slopes(J: Matrix, kink: Kink) -> ndarray:
    """For each argument of the atom, the largest norm among its rows of J."""
    return np.nan_to_num(row_norms(J), posinf=0).reshape(_groups(kink), -1).max(axis=1)


def _weakest_share(columns: ndarray) -> float:
    """A power of 2 that suits a unit to the entry of x on which the atom depends least.

    A unit that suited only the steepest would let a change within tol hide all that the others do.
    """
    used = np.sort(columns[columns > 0])
    share = used[0] / used[int(_STEEP * len(used))] if len(used) else 1.0
    return min(1.0, 2.0 ** math.ceil(math.log2(max(share, _LEAST_SHARE) / _ALIKE)))
