"""The unchecked PDHG steps on the CPU, by kernels that fuse a sparse product, the prox and Halpern's average."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms import Norm
from torchfp.kernels import halpern
from torchfp.kernels.jit import over_range
from torchfp.kernels.stencils import CHUNK, Chunked, chunked
from torchfp.splitting.composite import Composite
from torchfp.splitting.maps import Stored
from torchfp.splitting.steps import StepSizes
from torchfp.splitting.terms import Entrywise, Grouped, Term

Mix = tuple[float, float, float]  # the shares of the new point, the old one and the anchor
_ENTRY_WORK = 6  # an entry's update costs about as much as so many of a product


class _Pass:
    """The update of x, or of one term's y. `own` are that vector, its anchor and its extrapolation 2x⁺ - x."""

    def __init__(self, kind: int, matrix: Chunked, source: Tensor, own: Sequence[Tensor]) -> None:
        self.chunk, self.own, self.given = matrix.chunk, own, tuple[ndarray, ...]()
        self._arguments = kind, tuple(matrix), source.numpy(), tuple(each.numpy() for each in own)
        self._chunks = -(-matrix.rows // matrix.chunk)
        self._work = len(matrix.values) + _ENTRY_WORK * matrix.rows

    def prepare(self, parameters: Sequence[Tensor | float], order: Any = slice(None)) -> None:
        self.given = tuple(self._packed(each, order) for each in parameters)

    def __call__(self, mix: Mix, first: Tensor | None = None) -> None:
        given = self.given if first is None else (first.contiguous().numpy(), *self.given[1:])
        over_range(halpern.step, halpern.parallel_step, self._chunks, self._work, *self._arguments, given, mix)

    def _packed(self, values: Tensor | float, order: Any) -> ndarray:
        if not isinstance(values, Tensor):
            return np.full(self.chunk, float(values))
        array = values.contiguous().numpy()
        return np.full(self.chunk, array[0]) if len(array) and (array == array[0]).all() else array[order]


class _LargePass:
    """The update of y for a term with a large sparse matrix, which is neither copied nor read twice."""

    def __init__(self, K: Stored, source: Tensor, y: Tensor) -> None:
        self.K, self.own, self.given = K, (y, y.clone()), tuple[ndarray, ...]()
        self.adjoints, self._source = K.matrix.blank_shares(), source.numpy()

    def prepare(self, parameters: Sequence[Tensor | float], order: Any) -> None:
        self.given = tuple(np.full(self.K.shape[0], np.asarray(each), dtype=float) for each in parameters)

    def begin(self) -> None:
        self.adjoints[0], self.adjoints[1:] = self.K.rmatvec(self.own[0]).numpy(), 0.0

    def __call__(self, mix: Mix) -> None:
        matrix, own = self.K.matrix, (self.own[0].numpy(), self.own[1].numpy(), self.adjoints)
        arguments = matrix.rows, self._source, own, self.given, (*mix, float(self.K.factor))
        over_range(
            halpern.step_and_rmatvec, halpern.parallel_step_and_rmatvec, len(self.adjoints), matrix.entries, *arguments
        )


class Fused:
    """`duals` updates y for each term that has a kernel, by the term's position. `primal` updates x.

    It works on a reordered copy of those terms' y, between `load` and `store`.
    """

    def __init__(self, composite: Composite, primals: Sequence[Tensor]) -> None:
        self.composite = composite
        size = len(primals[0])
        y = primals[0].new_zeros(composite.dual_size)
        self.duals = dict[int, _Pass | _LargePass]()
        self._orders = dict[int, Any]()
        blocks = [sp.csr_array((0, size))]
        for i, (term, own) in enumerate(zip(composite.terms, composite.split(y), strict=True)):
            if (
                not (isinstance(term, Entrywise) or (isinstance(term, Grouped) and isinstance(term.atom, Norm)))
                or (A := term.K.on_host()) is None
            ):
                blocks.append(sp.csr_array((term.size, size)))
                K = term.K
                if isinstance(term, Entrywise) and isinstance(K, Stored) and K.matrix.is_sparse and not K.transposed:
                    self.duals[i], self._orders[i] = _LargePass(K, primals[2], own), slice(None)
                continue
            kind = halpern.NORMS if isinstance(term, Grouped) else halpern.ENTRYWISE
            chunk = max(1, CHUNK // term.width) * term.width
            self._orders[i] = _by_position(term.size, term.width, chunk) if term.width > 1 else slice(None)
            blocks.append(A[self._orders[i]] if term.width > 1 else A)
            self.duals[i] = _Pass(kind, chunked(blocks[-1], chunk), primals[2], (own, own.clone(), own))
        self.primal = _Pass(halpern.PRIMAL, chunked(sp.csr_array(sp.vstack(blocks, format="csr").T)), y, primals)

    @staticmethod
    def takes(composite: Composite) -> bool:
        region, smooth = composite.region, composite.smooth
        return region.floor.is_cpu and not region.parts and not (smooth and smooth.potential is None)

    def prepare(self, steps: StepSizes, changed: Sequence[int] | None = None) -> None:
        """Hand the kernels their parameters: all after new step sizes, or only those of the `changed` terms."""
        region, terms = self.composite.region, self.composite.terms
        if changed is None:
            self.primal.prepare([0.0, region.linear, steps.tau, steps.shrink, region.floor, region.ceiling])
        for i in self.duals.keys() & (self.duals if changed is None else changed):
            self.duals[i].prepare(_parameters(terms[i], steps.sigmas[i]), self._orders[i])

    def load(self, duals: Sequence[Tensor], anchors: Sequence[Tensor]) -> None:
        for i, own in self.duals.items():
            for target, source in zip(own.own, (duals[i], anchors[i]), strict=False):
                target.numpy()[:] = source.numpy()[self._orders[i]]
            if isinstance(own, _LargePass):
                own.begin()

    def adjoints(self) -> list[Tensor]:
        """Summands of Kᵀy for the large terms, which `primal` leaves out."""
        return [
            torch.from_numpy(share)
            for own in self.duals.values()
            if isinstance(own, _LargePass)
            for share in own.adjoints
        ]

    def store(self, duals: Sequence[Tensor]) -> None:
        for i, own in self.duals.items():
            duals[i].numpy()[self._orders[i]] = own.own[0].numpy()


def _by_position(size: int, width: int, chunk: int) -> ndarray:
    """An order with each chunk's first entries of all groups, then the second ones, so that the loops vectorise."""
    whole, rest = np.split(np.arange(size), [size - size % chunk])
    return np.r_[whole.reshape(-1, chunk // width, width).swapaxes(1, 2).ravel(), rest.reshape(-1, width).T.ravel()]


def _parameters(term: Term, sigma: Tensor) -> list[Tensor | float]:
    if isinstance(term, Grouped):
        return [sigma, term.offset, term.weights.repeat_interleave(term.width), term.width, 0.0, 0.0]
    assert isinstance(term, Entrywise)
    optional = (term.slope, 0.0), (term.share(sigma), 1.0), (term.max_slope, math.inf)
    return [sigma, term.lower, term.upper, *(default if own is None else own for own, default in optional)]
