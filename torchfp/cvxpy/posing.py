"""A program as torchfp's operators, and their multipliers as the duals of its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from torchfp.cvxpy.program import Duals, Program
from torchfp.cvxpy.substitution import DENSE_SHARE
from torchfp.evidence.certificate import Certificate
from torchfp.inputs.tensors import to_host
from torchfp.io.conflict import matching_sides
from torchfp.operators import Box, HalfSpaces, Hyperplanes, RowBlock
from torchfp.operators.cuts import row_norms
from torchfp.problems import Feasibility, QuadraticProgram


class Posed:
    """A program as a `problem` with equations, inequalities and a `Box`, which also takes inequalities in one variable.

    Equations in one variable stay rows: bounds that coincide leave an interior-point method no interior.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._make_bounds(np.flatnonzero(program.inequalities.lengths == 1))
        # Bounds must hold exactly, and rows within tol. So those that cross, perhaps by rounding, stay rows.
        is_bad = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if is_bad.any():
            self._make_bounds(self.singles[~is_bad[self.columns]])
        self.others = np.delete(np.arange(len(program.inequalities.b)), self.singles)
        equations, inequalities = program.equations, program.inequalities.take(self.others)
        self.blocks: list[RowBlock] = [
            Hyperplanes(_stored(equations.A), equations.b),
            HalfSpaces(_stored(inequalities.A), inequalities.b),
        ]
        P = program.P
        P = None if P.nnz == 0 else P.diagonal() if P.nnz == np.count_nonzero(P.diagonal()) else _stored(P)
        constraints = [*self.blocks, Box(self.lower, self.upper)]
        has_objective = P is not None or program.q.any()  # without one, optimality has no scale to be measured by
        self.problem = QuadraticProgram(P, program.q, constraints) if has_objective else Feasibility(constraints)

    def duals(self, multipliers: list[Any]) -> Duals:
        equations, inequalities, normal = map(to_host, multipliers)
        return self._duals([equations, inequalities], normal.clip(max=0), normal.clip(min=0))

    def farkas(self, certificate: Certificate) -> Duals:
        """A Farkas certificate as weights of the program's rows."""
        A = sp.csr_array(to_host(certificate.A))
        b = to_host(certificate.b)
        weights = to_host(certificate.weights)
        sources, norms, of_blocks = to_host(certificate.sources), row_norms(A), []
        for source, block in enumerate(self.blocks):
            own, y = np.flatnonzero(sources == source), np.zeros(block.count)
            if len(own):
                matrix = to_host(block.A)
                (lower, upper) = np.broadcast_arrays(*map(to_host, block.bounds()))
                rows, is_upper = matching_sides(matrix, lower, upper, A[own], b[own])
                lengths = row_norms(matrix[rows])
                scales = np.where(lengths > 0, norms[own] / np.where(lengths > 0, lengths, 1), 1)
                np.add.at(y, rows, np.where(is_upper, 1, -1) * weights[own] * scales)
            of_blocks.append(y)
        of_box = A.T.multiply(weights * (sources == len(self.blocks)))
        return self._duals(of_blocks, of_box.minimum(0).sum(axis=1), of_box.maximum(0).sum(axis=1))

    def _make_bounds(self, singles: ndarray) -> None:
        """Add what these inequalities, each of one variable, say to the variables' own bounds."""
        A, b = self.program.inequalities
        self.singles = singles
        self.columns = A.indices[A.indptr[singles]]
        self.entries = A.data[A.indptr[singles]]
        with np.errstate(over="ignore"):
            self.limits = b[singles] / self.entries
        self.lower, self.upper = self.program.lower.copy(), self.program.upper.copy()
        np.maximum.at(self.lower, self.columns, np.where(self.entries < 0, self.limits, -np.inf))
        np.minimum.at(self.upper, self.columns, np.where(self.entries > 0, self.limits, np.inf))

    def _duals(self, of_blocks: list[ndarray], at_lower: ndarray, at_upper: ndarray) -> Duals:
        """The rows' duals. A bound's multiplier goes to the first row that sets it, or else stays with the variable."""
        y = np.zeros(len(self.program.inequalities.b))
        y[self.others] = of_blocks[1]
        for multipliers, bounds, is_side in (
            (at_lower, self.lower, self.entries < 0),
            (at_upper, self.upper, self.entries > 0),
        ):
            setting = np.flatnonzero(is_side & (self.limits == bounds[self.columns]))
            first = setting[np.unique(self.columns[setting], return_index=True)[1]]
            y[self.singles[first]] = multipliers[self.columns[first]] / self.entries[first]
        return Duals(of_blocks[0], y)


def _stored(matrix: sp.csr_array) -> Any:
    """The matrix, dense if it is full enough. CVXPY makes all sparse, but dense rows are scanned and
    factored faster.
    """
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * matrix.shape[0] * matrix.shape[1] else matrix
