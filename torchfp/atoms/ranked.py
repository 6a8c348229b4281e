"""Sums of the k largest entries, eigenvalues or singular values, and so any sum of them with decreasing weights.

The epigraphs are those of Ben-Tal and Nemirovski (2001, Lectures on Modern Convex Optimization). The prox is an
isotonic regression of the sorted values (Bogdan, van den Berg, Sabatti, Su and Candès, 2015).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.optimize
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchfp.atoms.base import Affine, Atom, Linear
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker, bounds, in_set, rows
from torchfp.atoms.huber import Free
from torchfp.atoms.maximum import Abs, Hinge, Max, is_atom
from torchfp.inputs.tensors import to_host
from torchfp.operators import PSDCone
from torchfp.splitting.terms import Term, on_simplices
from torchfp.trace.graph import Node
from torchfp.trace.operations import Degree
from torchfp.trace.rewriting import rewrites
from torchfp.trace.spellings import dims_of, reshaped
from torchfp.trace.tape import call


@dataclass(frozen=True)
class Ranked(Atom):
    """For each k in `counts`, the sum of the k largest values of u, which is convex.

    Without `counts` it gives all values in decreasing order, which are not convex one by one. `CompositionRule.ranks`
    then finds the counts from the weights that the formula gives the values.
    """

    counts: tuple[int, ...] | None = None
    has_affine_total: ClassVar[bool] = True

    @property
    def copies(self) -> int:
        return max(len(self.counts or ()) - 1, 0)

    def __call__(self, u: Tensor) -> Tensor:
        values = self.values(u)
        return values if self.counts is None else values.cumsum(-1)[..., [count - 1 for count in self.counts]]

    def values(self, u: Tensor) -> Tensor:
        """The entries, eigenvalues or singular values of u, in decreasing order."""
        raise NotImplementedError

    def values_like(self, y: Tensor) -> Linear:
        """The linear function that equals `values` at every u with y's order, or its eigenvectors or
        singular vectors.
        """
        raise NotImplementedError

    def linearized(self, u: Tensor) -> Tensor:
        """`values(u)`, with a first derivative that is finite also where values tie."""
        return self.values_like(u.detach())(u)

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*super().shape_of(shape), min(shape[-self.dims :]) if self.counts is None else len(self.counts))

    def means(self, u: Tensor, sums: Tensor) -> Tensor:
        """The values, each replaced by the mean of those between the same two counts, computed from the atom's `sums`.

        The formula gives those values one weight, so its result does not change.
        """
        assert self.counts is not None
        ends, order = [0, *self.counts], min(u.shape[-self.dims :])
        if self.has_affine_total:
            total = (u if self.dims == 1 else u.diagonal(0, -2, -1)).sum(-1, keepdim=True)
            sums = torch.cat([sums, total], -1)
        elif ends[-1] < order:  # the rest have no weight
            sums = torch.cat([sums, sums[..., -1:]], -1)
        lengths = torch.tensor(np.diff([*ends, order])[: sums.shape[-1]], device=u.device)
        blocks = (sums - pad(sums[..., :-1], (1, 0))) / lengths
        return blocks.index_select(-1, torch.repeat_interleave(lengths, output_size=order))

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        assert self.counts is not None
        pairs = zip(self.counts, t.reshape(-1, len(self.counts)).T, strict=True)
        return [maker for count, own in pairs for maker in self.epigraph_of(count, image, shape, own, variables)]

    def epigraph_of(
        self, k: int, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables
    ) -> list[Maker]:
        """`epigraph` for the sum of the k largest values alone."""
        raise NotImplementedError

    def term(self, u: Node, weights: Tensor, affine: Affine) -> tuple[Term, Tensor | float]:
        return super().term(u, weights.reshape(-1, len(self.counts or ())), affine)

    def project_values(self, values: Tensor, weights: Tensor) -> Tensor:
        """`project_dual` for sorted values: the projection on the permutahedron of their weights."""
        assert self.counts is not None
        if self.counts == (1,):
            totals = weights[:, 0]
            return on_simplices(values, totals if self.has_affine_total else totals.minimum(values.sum(1)))
        return values - self._regression(values, weights)[1].clamp(min=self.least)

    def tangent(self, y: Tensor, weights: Tensor) -> Linear:
        assert self.counts is not None
        values, last = self.values_like(y), [count - 1 for count in self.counts]
        ties = self._ties(values(y), weights)
        # The multipliers of the ties. They add nothing to the value, so all sums may share them.
        rest = ties.derivative((ties.duals - ties.weights)[None])[0] / weights.sum(1, keepdim=True)
        return lambda u: (own := values(u)).cumsum(1)[:, last] + (rest * own).sum(1, keepdim=True)

    def _regression(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each value's weight w, the decreasing fit to values - w, and 1 where an entry starts a block of that fit."""
        assert self.counts is not None
        w = torch.zeros_like(values)
        w[:, [count - 1 for count in self.counts]] = weights
        w = w.flip(1).cumsum(1).flip(1)
        left = to_host(values - w).astype(float)
        shifts = np.ptp(left) * np.arange(len(left))[:, None]  # so that one regression serves all rows
        fit = scipy.optimize.isotonic_regression((left - shifts).ravel(), increasing=False)
        starts = np.zeros(left.shape)
        starts.flat[fit.blocks[:-1]] = starts[:, 0] = 1
        return w, torch.from_numpy(fit.x.reshape(left.shape) + shifts).to(w), torch.from_numpy(starts).to(w)

    def _ties(self, values: Tensor, weights: Tensor) -> _Ties:
        w, fitted, starts = self._regression(values, weights)
        blocks = starts.flatten().cumsum(0).long().reshape(values.shape) - 1

        def over_block(kind: str, own: Tensor) -> Tensor:
            found = own.new_zeros(own.numel()).scatter_reduce(
                0, blocks.flatten(), own.flatten(), kind, include_self=False
            )
            return found[blocks]

        highest = over_block("amax", w)
        is_zero = (fitted < self.least) & (highest > 0)
        is_tied = (highest > over_block("amin", w)) | is_zero  # values of one weight may be equal without a kink
        duals = (values - fitted.clamp(min=self.least)).where(is_tied, w)
        shares = (is_tied & ~is_zero) / over_block("sum", torch.ones_like(w))
        return _Ties(values, w, duals, blocks, is_tied, is_zero, shares)


class _Ties(NamedTuple):
    """The projection `duals` of falling values, and the blocks of them that the prox makes equal, or 0."""

    values: Tensor
    weights: Tensor
    duals: Tensor
    blocks: Tensor
    is_tied: Tensor
    is_zero: Tensor
    shares: Tensor  # of each value in the mean of its block

    def derivative(self, d: Tensor) -> Tensor:
        """The derivative of `duals` in `values`, along the directions d."""
        sums = torch.zeros_like(d).flatten(1).index_add(1, self.blocks.flatten(), (self.shares * d).flatten(1))
        return self.is_tied * d - sums[:, self.blocks]

    def quotients(self, sign: int) -> Tensor:
        """(duals[i] + sign·duals[j]) / (values[i] + sign·values[j]), which make up the derivative of a function of a
        spectrum (Lewis and Sendov, 2001). Their limit for tied values is 1.
        """
        above, below = (each[:, :, None] + sign * each[:, None] for each in (self.duals, self.values))
        is_one = self.is_zero[:, :, None] & self.is_zero[:, None]
        if sign < 0:
            is_one |= (self.blocks[:, :, None] == self.blocks[:, None]) & self.is_tied[:, None]
        return (above / below).nan_to_num(0.0).clamp(0, 1).masked_fill(is_one, 1.0)

    def of_symmetric(self, E: Tensor) -> Tensor:
        """The derivative along the symmetric part of E, in the basis of the vectors."""
        found = self.quotients(-1) * (E + E.mT) / 2
        return found.diagonal_scatter(self.derivative(E.diagonal(0, -2, -1)), 0, -2, -1)


@dataclass(frozen=True)
class Level(Free):
    """The unconstrained variable s of `Sorted.expanded`. Called, it gives the minimising s."""

    k: int
    dims: ClassVar[int] = 1

    def __call__(self, u: Tensor) -> Tensor:
        return u.topk(self.k).values[..., -1]


@dataclass(frozen=True)
class Sorted(Ranked):
    """The sum of the k largest entries of u, which is the minimum over s of k·s + Σ max(uᵢ - s, 0)."""

    is_increasing: ClassVar[bool] = True
    has_fixed_dual_sum: ClassVar[bool] = True

    def values(self, u: Tensor) -> Tensor:
        return u.sort(descending=True).values

    def values_like(self, y: Tensor) -> Linear:
        order = y.argsort(descending=True)
        return lambda u: u.gather(-1, order)

    def expanded(self, u: Node) -> Node:
        """That minimum, for one sum of a curved u, since only a maximum may have curved pieces. Otherwise itself."""
        if u.degree not in (Degree.QUADRATIC, Degree.SMOOTH) or not self.counts or len(self.counts) > 1:
            return self.of(u)
        s = Level(k := self.counts[0]).of(u)
        excess = Hinge().expanded(call(lambda u, s: u - s[..., None], u, s))
        return call(lambda s, excess: (k * s + excess.sum(-1))[..., None], s, excess)

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        counts, order = np.array(self.counts), shape[-1]
        entries = np.arange(len(image.offset)).reshape(-1, 1, order).repeat(len(counts), 1)

        def ordered(z: ndarray) -> ndarray:
            return -np.sort(-image.at(z).reshape(-1, order))

        levels = variables.add(entries.shape[:2], lambda z: ordered(z)[:, counts - 1])
        excess = variables.add(entries.shape, lambda z: np.maximum(image.at(z)[entries] - z[levels][..., None], 0))
        above = image[entries.ravel()] + Image.of(levels.repeat(order)) * -1.0
        total = Image.of(levels) * np.tile(counts, len(levels)) + Image.sums(excess)
        pieces = above.minus(excess.ravel())[np.flatnonzero(above.offset > -math.inf)]
        return [rows(pieces, -math.inf, 0.0), bounds(excess.ravel(), 0.0, math.inf), rows(total.minus(t), 0.0, 0.0)]

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        values, order = y.sort(descending=True)
        return torch.empty_like(y).scatter_(1, order, self.project_values(values, weights))

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        values, order = y.sort(descending=True)
        ties, back = self._ties(values, weights), order.argsort()
        return lambda d: ties.derivative(d.take_along_dim(order[None], -1)).take_along_dim(back[None], -1)


@dataclass(frozen=True)
class Eigenvalues(Ranked):
    """The sum of the k largest eigenvalues of a symmetric U: min k·s + tr Z over Z ⪰ 0 with Z + s·I ⪰ U."""

    dims: ClassVar[int] = 2

    def values(self, u: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(u).flip(-1)

    def values_like(self, y: Tensor) -> Linear:
        vectors = torch.linalg.eigh(y).eigenvectors.flip(-1)
        return lambda u: (vectors.mT @ u @ vectors).diagonal(0, -2, -1)

    def epigraph_of(
        self, k: int, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables
    ) -> list[Maker]:
        order, count = shape[-1], len(t)
        identities = np.tile(np.eye(order).ravel(), count)
        diagonals = np.arange(count * order**2)[np.tile(np.eye(order, dtype=bool).ravel(), count)]

        def semidefinite(slack: Image) -> list[Maker]:
            copies, equations = variables.equal_to(slack, (count, order, order))
            return [equations, *(in_set(own, PSDCone()) for own in copies)]

        def times_identity(numbers: Image) -> Image:
            return numbers[np.arange(count).repeat(order**2)] * identities

        def spectrum(z: ndarray) -> Any:
            return np.linalg.eigh(np.nan_to_num(image.at(z)).reshape(count, order, order))

        def positive_part(z: ndarray) -> ndarray:
            values, vectors = spectrum(z)
            return vectors * np.maximum(values - z[level][:, None], 0)[:, None] @ vectors.swapaxes(1, 2)

        if k == 1:
            return semidefinite(times_identity(Image.of(t)) + image * -1.0)
        if k == order - 1:  # all but the least
            traces = Image.sums(diagonals.reshape(count, order)).A @ image.A[: diagonals[-1] + 1]
            trace = Image(traces, image.offset[diagonals].reshape(count, order).sum(1))
            return semidefinite(image + times_identity(Image.of(t) + trace * -1.0))
        level = variables.add((count,), lambda z: spectrum(z)[0][:, -k])
        Z = variables.add((count, order, order), positive_part)
        total = Image.of(level) * float(k) + Image.sums(Z.diagonal(0, 1, 2))
        above = semidefinite(Image.of(Z) + times_identity(Image.of(level)) + image * -1.0)
        return [rows(total.minus(t), 0.0, 0.0), *above, *(in_set(own, PSDCone()) for own in Z)]

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        values, vectors = (each.flip(-1) for each in torch.linalg.eigh((y + y.mT).nan_to_num(0, 0, 0) / 2))
        return vectors * self.project_values(values, weights)[:, None] @ vectors.mT

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        values, Q = (each.flip(-1) for each in torch.linalg.eigh((y + y.mT) / 2))
        ties = self._ties(values, weights)
        return lambda d: Q @ ties.of_symmetric(Q.mT @ d @ Q) @ Q.mT


@dataclass(frozen=True)
class SingularValues(Ranked):
    """The sum of the k largest singular values of U, which are eigenvalues of [[0, U], [Uᵀ, 0]].

    k = 1 gives the spectral norm, and the sum of all is the nuclear norm.
    """

    dims: ClassVar[int] = 2
    least: ClassVar[float] = 0.0
    has_affine_total: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "SpectralNorms" if self.counts == (1,) else "NuclearNorms"

    def values(self, u: Tensor) -> Tensor:
        return torch.linalg.svdvals(u if u.requires_grad else u.nan_to_num(0, 0, 0))

    def values_like(self, y: Tensor) -> Linear:
        left, _, right = torch.linalg.svd(y, full_matrices=False)
        return lambda u: (left.mT @ u @ right.mT).diagonal(0, -2, -1)

    def epigraph_of(
        self, k: int, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables
    ) -> list[Maker]:
        entries = np.arange(len(image.offset)).reshape(len(t), *shape)
        height = shape[0]
        order = sum(shape)
        if k == min(shape):
            return [
                each
                for own, matrix in zip(t, entries, strict=True)
                for each in _nuclear(image[matrix.ravel()], shape, own, variables)
            ]
        places = np.pad(entries + 1, ((0, 0), (0, order - height), (height, 0)))
        places = (places + places.swapaxes(1, 2)).ravel() - 1
        dilation = image[np.maximum(places, 0)] * (places >= 0)
        return Eigenvalues().epigraph_of(k, dilation, (order, order), t, variables)

    def project_dual(self, y: Tensor, weights: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(y.nan_to_num(0, 0, 0), full_matrices=False)
        is_nuclear = self.counts == (values.shape[1],)
        return left * (values.minimum(weights) if is_nuclear else self.project_values(values, weights))[:, None] @ right

    def dual_derivative(self, y: Tensor, weights: Tensor) -> Linear:
        U, values, Vh = torch.linalg.svd(y, full_matrices=False)
        ties = self._ties(values, weights)
        of_sums = ties.quotients(1)
        ratios = of_sums.diagonal(0, -2, -1)[:, None]

        def derivative(d: Tensor) -> Tensor:
            E = U.mT @ d @ Vh.mT
            inner = U @ (ties.of_symmetric(E) + of_sums * (E - E.mT) / 2) @ Vh
            return inner + U * ratios @ (U.mT @ d - E @ Vh) + (d @ Vh.mT - U @ E) * ratios @ Vh

        return derivative


def _nuclear(image: Image, shape: tuple[int, ...], t: int, variables: LiftedVariables) -> list[Maker]:
    """The epigraph of the nuclear norm, which is the minimum of (tr V + tr W)/2 over [[V, U], [Uᵀ, W]] ⪰ 0."""

    def block(z: ndarray) -> ndarray:
        left, values, right = np.linalg.svd(np.nan_to_num(U := image.at(z).reshape(shape)), full_matrices=False)
        return np.block([[left * values @ left.T, U], [U.T, right.T * values @ right]])

    M = variables.add((sum(shape), sum(shape)), block)
    corner = image.minus(M[: shape[0], shape[0] :].ravel())
    trace = Image.sums(M.diagonal()) * 0.5
    return [rows(corner, 0.0, 0.0), rows(trace.minus(np.array([t])), 0.0, 0.0), in_set(M, PSDCone())]


def _ranking(node: Node) -> tuple[Node, bool] | None:
    """The `Ranked` node that this one is, perhaps flipped, and whether it is flipped; or None."""
    is_reversed = node.name == "flip" and dims_of(len(node.shape), node.args[1]) == (len(node.shape) - 1,)
    inner = node.args[0] if is_reversed else node
    return (inner, is_reversed) if is_atom(inner, Ranked) else None


def _falling(u: Node) -> Node:
    """u in decreasing order along its last dimension. Sorted |v| is the larger half of (v, -v): one atom, not two."""
    if found := _ranking(u):
        return found[0]
    if not is_atom(u, Abs):
        return Sorted().of(u)
    both = Sorted().of(call(lambda v: torch.cat([v, -v], -1), u.args[0]))
    return call(lambda values: values[..., : u.shape[-1]], both)


@rewrites("sort", "topk")
def _sorted(node: Node, u: Node, *args: Any, **kwargs: Any) -> Node | None:
    if node.part or not (u.is_numeric and u.shape):
        return None
    names = ("dim", "descending") if node.name == "sort" else ("k", "dim", "descending", "sorted")
    options = {"dim": -1, "descending": node.name == "topk", **dict(zip(names, args, strict=False)), **kwargs}
    dim, is_last = options["dim"], options["dim"] % len(u.shape) == len(u.shape) - 1

    def finish(values: Tensor) -> Tensor:
        return (values if options["descending"] else values.flip(-1))[..., : node.shape[dim]].movedim(-1, dim)

    return call(finish, _falling(u if is_last else call(Tensor.movedim, u, dim, -1)))


@rewrites("atom")
def _largest_of_ranked(node: Node, u: Node) -> Node | None:
    if not isinstance(node.op, Max) or not (found := _ranking(u.args[0] if u.name == "neg" else u)):
        return None
    return call(lambda values: -values[..., -1] if u.name == "neg" else values[..., 0], found[0])


@rewrites("_linalg_eigh")
def _eigenvalues(node: Node, U: Node, triangle: str = "L", *args: Any) -> Node | None:
    def symmetric(U: Tensor) -> Tensor:
        lower = U if triangle == "L" else U.mT
        return lower.tril() + lower.tril(-1).mT

    return None if node.part or U.dtype.is_complex else call(torch.flip, Eigenvalues().of(call(symmetric, U)), [-1])


@rewrites("_linalg_svd")
def _singular_values(node: Node, U: Node, *args: Any, **kwargs: Any) -> Node | None:
    return reshaped(SingularValues().of(U), node.shape) if node.part == 1 and not U.dtype.is_complex else None
