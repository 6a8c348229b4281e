"""InteriorPoint: a sum of kinks, squares and rows of stored matrices, solved as a `PiecewiseProgram`."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.epigraphs import Image
from torchfp.atoms.maximum import Max
from torchfp.atoms.ranked import Sorted
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import EPS, Matrix, best_format, by_rows, norm_inf, padded, stack
from torchfp.linalg.kkt import KktSystem
from torchfp.solvers.base import Request
from torchfp.solvers.programs.mehrotra import Mehrotra
from torchfp.solvers.programs.pivoting import decrement, face_at, pivots
from torchfp.solvers.programs.program import Pieces, PiecewiseProgram
from torchfp.splitting.composite import Composite
from torchfp.splitting.curved import Curved
from torchfp.splitting.terms import Entrywise, Grouped, Term
from torchfp.structure.curvature import Curvature

_VERSION = 1
_MOST_PIVOTS, _MOST_WARM_PIVOTS = 3, 6  # from an interior point, and from the solution of another problem
_AHEAD = 1e-2  # of tol: a gap at which an interior point is worth verifying


def takes(term: Term) -> bool:
    """Whether a term can be written as pieces."""
    if isinstance(term, Grouped):
        is_one_sum = type(term.atom) is Max or (type(term.atom) is Sorted and len(term.atom.counts or ()) == 1)
        return is_one_sum and term.size == term.width and bool(term.offset.isfinite().all())
    return isinstance(term, Entrywise) and not isinstance(term, Curved)


class Layout:
    """The matrices of the program.

    Its variables are x, and a level s for each sum of the k largest entries of some u, which is the least k·s + Σ
    max(uᵢ - s, 0).

    Attributes:
        places: For each term, then each block of simplices' sums, and then the bounds: its rows of the program's K,
            and the factors that those lack.
    """

    def __init__(self, composite: Composite) -> None:
        region, size = composite.region, len(composite.region.floor)
        grouped = [number for number, term in enumerate(composite.terms) if isinstance(term, Grouped)]
        self.size, self.levels = size + len(grouped), {number: size + i for i, number in enumerate(grouped)}
        matrices, picks = dict[int, Matrix](), dict[int, tuple[ndarray, ndarray]]()
        for number, term in enumerate(composite.terms):
            if number not in grouped and (own := term.K.picks()) is not None:
                picks[number] = own
            else:
                K = Image(best_format(by_rows(term.K.matrix_on_host())), np.zeros(term.size))
                K = K.minus(np.full(term.size, self.levels[number])) if number in grouped else K
                matrices[number] = padded(K.A, self.size)
        for number, part in enumerate(region.parts, len(composite.terms)):
            matrices[number] = best_format(padded(Image.sums(part.index.numpy()).A, self.size))
        picks[len(composite.terms) + len(region.parts)] = np.arange(size), np.ones(size)
        places, count = {}, 0
        for number, matrix in matrices.items():
            places[number], count = (
                (count + np.arange(matrix.shape[0]), np.ones(matrix.shape[0])),
                count + matrix.shape[0],
            )
        places |= {number: (count + columns, factors) for number, (columns, factors) in picks.items()}
        self.places = [places[number] for number in sorted(places)]
        equations = sum(len(part.index) for part in region.parts) + sum(
            int((term.lower == term.upper).sum())
            for term in composite.terms
            if isinstance(term, Entrywise) and term.is_constraint
        )
        A = stack(list(matrices.values())) if matrices else np.zeros((0, self.size))
        self.system = KktSystem.of(Curvature(np.pad(flat_host(region.curvature), (0, len(grouped)))), A, equations)


class InteriorPoint:
    """Mehrotra's interior-point method, polished by block pivoting on the active set that it shows."""

    name = "InteriorPoint"

    def __init__(self, composite: Composite, layout: Layout, x: Tensor, request: Request) -> None:
        self.composite, self.layout, self.request, self.x = composite, layout, request, flat_host(x)
        region, z = composite.region, np.pad(self.x, (0, len(layout.levels)))
        blocks = [*map(_pieces_of, composite.terms)]
        blocks += [Pieces.of_bounds(*[flat_host(part.totals)] * 2) for part in region.parts]  # type: ignore[arg-type]
        blocks += [Pieces.of_bounds(flat_host(region.floor), flat_host(region.ceiling))]
        pieces = Pieces.joined(block.moved(*place) for block, place in zip(blocks, layout.places, strict=True))
        self._rows = [block.rows for block in blocks[: len(composite.terms)]]
        q = np.concatenate(
            [flat_host(region.linear), [_level_cost(composite.terms[number]) for number in layout.levels]]
        )
        unscaled = PiecewiseProgram(layout.system, q, pieces, z * 0 + 1)
        self.program = PiecewiseProgram(layout.system, q, pieces, _diagonal_scaling(unscaled, z))
        self.path, self._duals = Mehrotra(self.program, z), 0 * pieces.center
        self._z, self._face = z, self.path.face
        memory = request.warm_start and request.warm_start.working_set
        is_own = isinstance(memory, dict) and memory.get("signature") == self.memory()["signature"]
        self._earlier = memory and (memory["levels"].numpy(), memory["duals"].numpy()) if is_own else None
        self.is_stuck, self.is_near, self._due = False, False, math.inf

    @property
    def y(self) -> Tensor:
        duals = np.split(self._duals, np.cumsum(list(map(len, self._rows)), dtype=int))
        triples = zip(self._rows, duals, self.layout.places, strict=False)
        by_term = [np.bincount(rows, own, len(factors)) / factors for rows, own, (_, factors) in triples]
        return torch.from_numpy(np.concatenate([self.x[:0], *by_term]))

    def memory(self) -> dict[str, Any]:
        """The levels and multipliers, for a warm start."""
        levels, duals = torch.from_numpy(self._z[len(self.x) :].copy()), torch.from_numpy(self._duals)
        return {
            "signature": [self.name, _VERSION, len(self.x), len(levels), len(duals)],
            "levels": levels,
            "duals": duals,
        }

    def decrement(self) -> float:
        """What one more Newton step would gain."""
        return decrement(self.program, self._z, self._duals, self._face)

    def step(self) -> None:
        program, path, tol = self.program, self.path, self.request.tol
        if self._earlier:
            (levels, y), self._earlier = self._earlier, None
            z, y = np.concatenate([self.x, levels]), np.clip(y, program.pieces.low, program.pieces.high)
            if self._pivot(z, y, face_at(program, z, y), _MOST_WARM_PIVOTS):
                return
        path.step()
        face = path.face
        self._move_to(path.x, path.y, face)
        gap, widths = path.gap, program.pieces.high - program.pieces.low
        level = np.abs(path.y) @ np.abs(program.matvec(path.x) - program.pieces.center) + abs(program.q @ path.x)
        self.is_near = gap <= _AHEAD * tol * level or gap <= tol**2 * path.first_gap
        self.is_stuck = gap <= EPS * min(level, path.first_gap) or path.length < tol
        if self.is_near:  # a row that x does not touch has no multiplier
            self._duals = path.y * ~((face != 0) & np.isinf(widths))
        if gap <= self._due and (self.is_near or (path.is_settled and gap <= math.sqrt(tol) * level)):
            # If the verifier refuses the solution on a face, later faces would be the same.
            self._due = -math.inf if self._pivot(path.x, path.y, face, _MOST_PIVOTS) else _AHEAD * gap

    def _pivot(self, z: ndarray, y: ndarray, face: ndarray, most: int) -> bool:
        """Move to the exact solution if at most so many pivots find it, and return whether they did."""
        exact = next((own for own in islice(pivots(self.program, z, y, face), most) if not own.wrong), None)
        if exact is not None:
            self._move_to(exact.x, exact.y, face_at(self.program, exact.x, exact.y))
            self.is_near = True
        return exact is not None

    def _move_to(self, z: ndarray, y: ndarray, face: ndarray) -> None:
        self.x, self._z, self._duals, self._face = z[: len(self.x)], z, y, face


def _pieces_of(term: Term) -> Pieces:
    rows, zeros = np.arange(term.size), np.zeros(term.size)
    if isinstance(term, Grouped):
        return Pieces(rows, -flat_host(term.offset), zeros, zeros + term.weights.item(), zeros, zeros)
    assert isinstance(term, Entrywise)
    if term.is_constraint:
        return Pieces.of_bounds(flat_host(term.lower), flat_host(term.upper))
    low, high = (zeros - math.inf, zeros + math.inf) if term.max_slope is None else map(flat_host, term.sides)
    slope = zeros if term.slope is None else flat_host(term.slope)
    inverse_curvature = zeros if term.curvature is None else 1 / flat_host(term.curvature)
    is_linear = (low == high) | (inverse_curvature == math.inf)  # its multiplier is fixed: no curvature
    low, high = np.where(is_linear, [[-math.inf], [math.inf]], [low, high])
    return Pieces(rows, flat_host(term.lower), low, high, slope, np.where(is_linear, EPS**-2, inverse_curvature))


def _level_cost(term: Any) -> float:
    return term.weights.item() * getattr(term.atom, "counts", (1,))[0]


def _diagonal_scaling(program: PiecewiseProgram, z: ndarray) -> ndarray:
    """A typical curvature for each variable: that of the squares, and of a parabola through each kink.

    It follows the unit of each variable. One that is in neither goes by its cost, or by the others.
    """
    pieces, system = program.pieces, program.system
    apart, widths = np.abs(program.matvec(z) - pieces.center), pieces.high - pieces.low
    length = max(norm_inf(z), float(np.mean(apart / np.sqrt(program.row_scaling))) if len(apart) else 0.0) or 1.0
    distances = np.maximum(apart, length * np.sqrt(program.row_scaling))
    curvatures = program.by_row(np.nan_to_num(np.minimum(1 / pieces.inverse_curvature, widths / distances), posinf=0.0))
    own = program.H.diagonal + curvatures[: program.count] @ system.squares
    own = own + curvatures[program.count :] + np.abs(program.q) / length
    return np.where(own > 0, own, np.median(own[own > 0]) if own.any() else 1.0)
