"""A program as torchfp's operators, and their multipliers as the duals of its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.cvxpy.program import Duals, Program, Rows
from torchfp.cvxpy.substitution import DENSE_SHARE
from torchfp.evidence.certificate import Certificate
from torchfp.io.conflict import matching_sides
from torchfp.operators import Box, HalfSpaces, Hyperplanes, RowBlock
from torchfp.operators.cuts import row_norms
from torchfp.problems import QuadraticProgram
from torchfp.tensors import to_host


class Posed:
    """`problem` has the equations, the inequalities and a `Box`, which also takes the rows with a single variable."""

    def __init__(self, program: Program) -> None:
        self.program, self.kinds = program, (program.equations, program.inequalities)
        self.singles = [np.flatnonzero(rows.lengths == 1) for rows in self.kinds]
        self._gather_bounds()
        # Bounds must hold exactly, and rows within tol. So those that cross, perhaps by rounding, stay rows.
        is_bad = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if is_bad.any():
            pairs = zip(self.kinds, self.singles, strict=True)
            self.singles = [index[~is_bad[_single_entries(rows, index)[0]]] for rows, index in pairs]
            self._gather_bounds()
        self.others = [
            np.delete(np.arange(len(rows.b)), own) for rows, own in zip(self.kinds, self.singles, strict=True)
        ]
        equations, inequalities = (rows.take(index) for rows, index in zip(self.kinds, self.others, strict=True))
        self.blocks: list[RowBlock] = [
            Hyperplanes(_stored(equations.A), equations.b),
            HalfSpaces(_stored(inequalities.A), inequalities.b),
        ]
        P = program.P
        P = None if P.nnz == 0 else P.diagonal() if P.nnz == np.count_nonzero(P.diagonal()) else _stored(P)
        self.problem = QuadraticProgram(P, program.q, [*self.blocks, Box(self.lower, self.upper)])

    def duals(self, multipliers: list[Any]) -> Duals:
        equations, inequalities, normal = map(to_host, multipliers)
        return self._duals([equations, inequalities], normal.clip(max=0), normal.clip(min=0))

    def farkas(self, certificate: Certificate) -> Duals:
        """Weights under which the rows add up to a contradiction."""
        A, b, weights = sp.csr_array(to_host(certificate.A)), to_host(certificate.b), to_host(certificate.weights)
        sources, norms, of_blocks = to_host(certificate.sources), row_norms(A), []
        for source, block in enumerate(self.blocks):
            own, y = np.flatnonzero(sources == source), np.zeros(block.count)
            if len(own):
                matrix, (lower, upper) = to_host(block.A), np.broadcast_arrays(*map(to_host, block.bounds()))
                rows, is_upper = matching_sides(matrix, lower, upper, A[own], b[own])
                lengths = row_norms(matrix[rows])
                scales = np.where(lengths > 0, norms[own] / np.where(lengths > 0, lengths, 1), 1)
                np.add.at(y, rows, np.where(is_upper, 1, -1) * weights[own] * scales)
            of_blocks.append(y)
        of_box = A.T.multiply(weights * (sources == len(self.blocks)))
        return self._duals(of_blocks, of_box.minimum(0).sum(axis=1), of_box.maximum(0).sum(axis=1))

    def _gather_bounds(self) -> None:
        self.lower, self.upper = self.program.lower.copy(), self.program.upper.copy()
        for columns, _, floors, ceilings in map(self._single_bounds, range(len(self.kinds))):
            np.maximum.at(self.lower, columns, floors)
            np.minimum.at(self.upper, columns, ceilings)

    def _single_bounds(self, kind: int) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """Each single row's variable and coefficient, and the bounds that it puts on that variable."""
        rows, index = self.kinds[kind], self.singles[kind]
        columns, entries = _single_entries(rows, index)
        with np.errstate(over="ignore"):
            bounds = rows.b[index] / entries
        is_equation = rows is self.program.equations
        floors = np.where(is_equation | (entries < 0), bounds, -np.inf)
        return columns, entries, floors, np.where(is_equation | (entries > 0), bounds, np.inf)

    def _duals(self, of_blocks: list[ndarray], at_lower: ndarray, at_upper: ndarray) -> Duals:
        """The force on each bound goes to the first row that sets it. Without one, the variable's own bound has it."""
        found = []
        for kind, rows in enumerate(self.kinds):
            y, (columns, entries, floors, ceilings) = np.zeros(len(rows.b)), self._single_bounds(kind)
            y[self.others[kind]] = of_blocks[kind]
            for forces, own, bounds in (at_lower, floors, self.lower), (at_upper, ceilings, self.upper):
                setting = np.flatnonzero((own == bounds[columns]) & np.isfinite(own))
                first = setting[np.unique(columns[setting], return_index=True)[1]]
                y[self.singles[kind][first]] += forces[columns[first]] / entries[first]
                forces[columns[first]] = 0
            found.append(y)
        return Duals(*found)


def _single_entries(rows: Rows, index: ndarray) -> tuple[ndarray, ndarray]:
    starts = rows.A.indptr[index]
    return rows.A.indices[starts], rows.A.data[starts]


def _stored(matrix: sp.csr_array) -> Any:
    """CVXPY makes every matrix sparse, but the solver scans and factorises dense rows much faster as such."""
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * matrix.shape[0] * matrix.shape[1] else matrix
