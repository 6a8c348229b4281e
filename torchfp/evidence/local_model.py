"""The move from x to the solution of the problem linearised there, with that solution's multipliers.

Where a residual is not plainly negligible, only this tells what it means: curvature that is huge in one direction
says nothing about another. The method is an augmented Lagrangian with semismooth Newton steps.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.balance import Balance, Forces, Residual
from torchfp.evidence.ruler import peak, shrunk
from torchfp.kernels.krylov import conjugate_gradients, minimal_residuals
from torchfp.structure.arrays import EPS
from torchfp.structure.jacobian import Jacobian, Map
from torchfp.structure.normal_equations import NormalEquations
from torchfp.tensors import flat_host

DENSE_SIZE = 1000  # variables; beyond it only products are taken, unless a sparse factorisation is cheap
_SMALL_SIZE = 200  # variables; a larger system is solved as a sparse one, or first rid of those that stand alone
_FIRST_PENALTY, _PENALTY_GROWTH = 1e2, 30.0  # relative to each variable's stiffness
_LARGEST_PENALTY = 1e12  # it resolves rows that meet at an angle of 1e-6
_LARGEST_KRYLOV_PENALTY = 3e2  # the penalty is the condition number that a Krylov method must overcome
_CRAWLING = 0.1  # of the mismatch, if an update leaves more
_UPDATES, _NEWTON_STEPS, _LINE_STEPS = 12, 40, 40
_SETTLED = 1e-3  # of the move, or of the reach if the move is shorter
_THINNEST = 1e-7  # of the move: rows that meet at a thin angle are missed by little, far from where they meet
_ENOUGH = 0.1  # of the reach, where each further digit costs many products
_FLAT_ENOUGH = 1e-3  # of the first slope, for the line search
_REDUCTION, _PRODUCTS_A_STEP, _PRODUCTS = 1e-6, 1000, 5000
_FACTORISATIONS = 60  # about as many as an interior method takes for the whole problem
_EXHAUSTIVE = 1e-12  # weak directions move only once the strong ones have left next to nothing
_FREE_PRODUCTS = 300  # a Jacobian that needs more is probably singular, and needs the constraints
_WORST_CONDITION = 1e6  # assumed for what a Krylov method leaves over, since it cannot see the weakest directions


class Step(NamedTuple):
    move: Tensor
    forces: Forces
    doubt: float  # how far the move may be from the true one


class _Weights(NamedTuple):
    rows: Tensor
    bounds: Tensor
    sets: float


class LocalModel:
    """`value + Σ jacobians·d + resistance·d + forces = 0`, with forces that the supports can exert at x + d."""

    def __init__(self, balance: Balance, jacobians: Sequence[Jacobian], expired: Callable[[], bool]):
        self.balance, self.rows, self.ruler, self.x = balance, balance.rows, balance.ruler, balance.x
        self.jacobians, self.expired = jacobians, expired
        self.is_dense, self.products_left, self.factorisations_left = len(self.x) <= DENSE_SIZE, _PRODUCTS, math.inf
        self._sparse: NormalEquations | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the last call solved its systems by factorisation."""
        return self.is_dense or self._sparse is not None

    def solve(self, forces: Forces) -> Step:
        self._choose_method(forces, with_constraints=True)
        step, penalty = Step(torch.zeros_like(self.x), forces, math.inf), _FIRST_PENALTY
        largest = _LARGEST_PENALTY if self.is_direct else _LARGEST_KRYLOV_PENALTY
        rounding = self.ruler.blur.norm().item() if forces.normals else 0.0  # a projection's
        # The penalty magnifies that, so it stays gentle unless something stiff keeps x from the constraints.
        gentle, last = max(_FIRST_PENALTY, _SETTLED * self.ruler.reach / rounding) if rounding else largest, math.inf
        self._adopt(forces)
        for _ in range(_UPDATES):
            weights, before, resistance = self._weights(penalty), step.forces, self.resistance
            step = self._newton(step.move, before, weights)
            mismatch = max(0.0, _mismatch(step.forces, before, weights) - rounding)
            self._adopt(step.forces)
            is_steady = bool((2 * self.resistance >= resistance).all())
            step = step._replace(doubt=step.doubt + mismatch if is_steady else math.inf)
            length = max(peak(step.move), self.ruler.reach)
            enough = (_THINNEST if len(self.x) <= DENSE_SIZE else _ENOUGH) * length
            if (is_steady and mismatch <= enough) or self._is_spent():
                break
            is_crawling = mismatch > max(_CRAWLING * last, _SETTLED * length)
            may_grow = is_crawling and not self.balance.structure.sublevels  # those need many looks
            ceiling = largest if may_grow else min(largest, max(gentle, penalty))
            penalty, last = min(penalty * _PENALTY_GROWTH, ceiling), mismatch
        return step

    def free_move(self, forces: Forces) -> float:
        """The length of the move that removes the residual while the forces stay. It bounds that of `solve`.

        At its end lies the exact solution over constraints that have moved along. This takes one linear system.
        """
        self._adopt(forces)
        residual = shrunk(self._residual(forces), self.noise)
        move, is_exact = self._undo(residual, forces, _REDUCTION)
        return peak(move) + (0.0 if is_exact else self._bound_for(residual - self._pull(move)))

    def weakest_move(self, forces: Forces) -> Tensor:
        """The same move, with nothing forgiven, and followed as far into weak directions as the method can."""
        self._adopt(forces)
        return -self._undo(self._residual(forces), forces, _EXHAUSTIVE)[0]

    def _undo(self, residual: Tensor, forces: Forces, reduction: float) -> tuple[Tensor, bool]:
        """The move that causes the residual, and whether the method is stable enough to need no check."""
        if len(self.jacobians) == 1 and (diagonal := self.jacobians[0].diagonal) is not None:
            return residual / (diagonal + self.resistance), True
        self._choose_method(forces, with_constraints=False)
        if self._sparse is not None:
            return self._by_factors(self.resistance, residual[:0], residual), False
        if self.is_dense:
            return _solve(self._matrix + torch.diag(self.resistance), self.stiffness, residual), True
        return self._iterate(self._pull, residual, self.stiffness, _FREE_PRODUCTS, reduction)[0], False

    def _choose_method(self, forces: Forces, with_constraints: bool) -> None:
        is_plain = len(self.jacobians) == 1 and not (with_constraints and forces.normals)
        self._sparse = None
        if is_plain and len(self.x) > _SMALL_SIZE and (H := self.balance.curvature):
            self._sparse = self.balance.normal_equations if with_constraints else NormalEquations.of(H)
        self.is_dense = self._sparse is None and len(self.x) <= DENSE_SIZE
        self.factorisations_left = _FACTORISATIONS if len(self.x) > _SMALL_SIZE and not forces.normals else math.inf

    def _by_factors(self, shift: Tensor, of_rows: Tensor, target: Tensor) -> Tensor:
        assert self._sparse is not None
        return self.balance.structure.space.flat(self._sparse.solve(*map(flat_host, (shift, of_rows, target))))

    def _bound_for(self, residual: Tensor) -> float:
        """How far what a solve has left over can move x."""
        slopes, _, modulus = self.balance.sensitivity
        least = self.resistance + modulus + (0 if len(self.x) <= DENSE_SIZE else slopes / _WORST_CONDITION)
        return peak(shrunk(residual, self.noise) / least)

    def _iterate(
        self, product: Map, target: Tensor, diagonal: Tensor, limit: int, reduction: float = _REDUCTION
    ) -> tuple[Tensor, int]:
        method = conjugate_gradients if self._is_symmetric else minimal_residuals
        return method(product, target, diagonal, reduction=reduction, limit=limit, expired=self.expired)

    @cached_property
    def _is_symmetric(self) -> bool:
        """Many a field is a gradient without saying so."""
        bounds = self.balance.structure.bounds
        u, v = bounds.pattern(0), bounds.pattern(1)
        noise = max(_SETTLED * _REDUCTION, *(jacobian.noise for jacobian in self.jacobians))
        return bool((u @ (image := self._pull(v)) - v @ self._pull(u)).abs() <= noise * image.norm())

    def _adopt(self, forces: Forces) -> None:
        residual = Residual(self.balance, forces.y, forces.normals, forces.bound_y)
        self.noise, resistance = residual.noise, residual.resistance
        is_set = resistance > 0
        self.resistance = resistance.where(is_set, resistance[is_set].min() if is_set.any() else 1.0)
        slopes, diagonal = self.balance.sensitivity.slopes, self.jacobians[0].diagonal
        self.stiffness = self.resistance + (
            slopes if diagonal is None else slopes.maximum(diagonal.nan_to_num(0, 0, 0))
        )

    def _weights(self, penalty: float) -> _Weights:
        give = self.rows.times_squares(1 / self.stiffness)
        of_sets = penalty * self.stiffness.median().item()
        return _Weights(penalty / give.where(give > 0, 1.0), penalty * self.stiffness, of_sets)

    def _length(self, move: Tensor) -> float:
        return max(peak(move), _SETTLED * self.ruler.reach)

    def _is_spent(self) -> bool:
        return min(self.products_left, self.factorisations_left) <= 0 or self.expired()

    def _newton(self, move: Tensor, anchor: Forces, weights: _Weights) -> Step:
        """It ends after two short steps, since one may only have been held back by a constraint that it has left."""
        doubts = [math.inf, math.inf]
        for _ in range(_NEWTON_STEPS):
            forces, pull = self._forces(move, anchor, weights), self._pull(move)
            residual = self._residual(forces) + pull
            if not self.is_direct and (certain := self._bound_for(residual)) <= _ENOUGH * self.ruler.reach:
                return Step(move, forces, certain)
            if max(doubts[-2:]) <= _SETTLED * self._length(move):
                return Step(move, forces, max(doubts[-2:]))
            if self._is_spent() or not residual.any():
                break
            direction = self._direction(move, anchor, forces, weights, residual)
            if not direction.isfinite().all():
                return Step(move, forces, math.inf)
            doubts.append(max(peak(direction), peak(shrunk(residual, self.noise) / self.stiffness)))
            move = move + direction * self._step_length(move, direction, anchor, weights, pull, residual)
        forces = self._forces(move, anchor, weights)
        certain = self._bound_for(self._residual(forces) + self._pull(move))
        return Step(move, forces, certain if self._is_spent() else min(certain, max(doubts[-2:])))

    def _residual(self, forces: Forces) -> Tensor:
        return self.balance.left_by(forces.y, forces.normals) + forces.bound_y

    def _pull(self, move: Tensor) -> Tensor:
        if self.is_dense:
            return self._matrix @ move + self.resistance * move
        return sum((jacobian.product(move) for jacobian in self.jacobians), self.resistance * move)

    def _forces(self, move: Tensor, anchor: Forces, weights: _Weights) -> Forces:
        def pushed(values: Tensor, y: Tensor, weight: Tensor, below: Tensor, above: Tensor) -> Tensor:
            shifted = values + y / weight
            return weight * (shifted - shifted.clamp(below, above))

        rows, balance, normals = self.rows, self.balance, {}
        for source, normal in anchor.normals.items():
            outside = self.x + move + normal / weights.sets
            normals[source] = weights.sets * (outside - balance.structure.project(source, outside))
        y = pushed(rows.times(move), anchor.y, weights.rows, rows.below, rows.above)
        return Forces(y, pushed(move, anchor.bound_y, weights.bounds, balance.below, balance.above), normals)

    def _direction(self, move: Tensor, anchor: Forces, forces: Forces, weights: _Weights, residual: Tensor) -> Tensor:
        rows, balance = self.rows, self.balance
        of_rows = weights.rows * ((forces.y != 0) | (rows.below == rows.above))
        of_bounds = weights.bounds * ((forces.bound_y != 0) | (balance.below == balance.above))
        self.factorisations_left -= self.is_direct
        if self._sparse is not None:
            return self._by_factors(self.resistance + of_bounds, of_rows, -residual)
        bends = [
            self._bend(source, self.x + move + normal / weights.sets, weights.sets)
            for source, normal in anchor.normals.items()
            if forces.normals[source].any()
        ]
        diagonal = self.stiffness + of_bounds + rows.combine_squares(of_rows) + len(bends) * weights.sets / 2
        if self.is_dense:
            tight, identity = self._dense_rows[of_rows > 0], torch.diag(torch.ones_like(move))
            matrix = self._matrix + torch.diag(self.resistance + of_bounds) + tight.T * of_rows[of_rows > 0] @ tight
            return _solve(sum((bend(identity) for bend in bends), matrix), diagonal, -residual)

        def product(vector: Tensor) -> Tensor:
            total = self._pull(vector) + of_bounds * vector + rows.combine(of_rows * rows.times(vector))
            return sum((bend(vector[None])[0] for bend in bends), total)

        limit = min(_PRODUCTS_A_STEP, self.products_left)
        direction, used = self._iterate(product, -residual, diagonal, limit)
        self.products_left = self.products_left - used if used < limit else 0
        return direction

    def _bend(self, source: int, outside: Tensor, weight: float) -> Map:
        """The derivative of a set's force, as a map on the rows of a matrix."""
        space, leaf = self.balance.structure.space, self.balance.structure.sets[source]
        _, derivative = space.ask(leaf, leaf.linearize, outside)
        return lambda vectors: weight * (vectors - space.ask(leaf, lambda like: derivative(vectors.to(like)), outside))

    def _step_length(
        self, move: Tensor, direction: Tensor, anchor: Forces, weights: _Weights, pull: Tensor, residual: Tensor
    ) -> float:
        """Where the residual is orthogonal to the step: for a gradient, the minimum along it."""
        first, base, growth = (float(each @ direction) for each in (residual, pull, self._pull(direction)))

        def slope(t: float) -> float:
            forces = self._forces(move + t * direction, anchor, weights)
            return float(self._residual(forces) @ direction) + base + t * growth

        low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
        if first >= 0 or at_high <= -_FLAT_ENOUGH * first or peak(direction) <= _SETTLED * self._length(move):
            return 1.0
        # A set sees x + move, so it cannot tell apart moves that differ by less than the rounding of x.
        finest = EPS * peak(self.x) / peak(direction) if anchor.normals else 0.0
        for turn in range(_LINE_STEPS):
            if high - low <= finest:
                break
            t = (low + high) / 2 if turn % 2 else low + (high - low) * at_low / (at_low - at_high)
            at_t = slope(t)
            if abs(at_t) <= -_FLAT_ENOUGH * first:
                return t
            low, at_low, high, at_high = (t, at_t, high, at_high) if at_t < 0 else (low, at_low, t, at_t)
        return high

    @cached_property
    def _matrix(self) -> Tensor:
        return functools.reduce(torch.add, (jacobian.matrix() for jacobian in self.jacobians))

    @cached_property
    def _dense_rows(self) -> Tensor:
        return self.rows.dense()


def can_factor(balance: Balance, forces: Forces) -> bool:
    """Whether the local model, with its rows, has cheap sparse factors."""
    return not forces.normals and balance.normal_equations is not None


def _solve(matrix: Tensor, sizes: Tensor, target: Tensor) -> Tensor:
    roots = sizes.maximum(matrix.diagonal().abs()).sqrt()
    is_coupled = torch.ones_like(sizes, dtype=torch.bool)
    if len(sizes) > _SMALL_SIZE:
        is_entry = (matrix != 0).fill_diagonal_(False)
        is_coupled = is_entry.any(0) | is_entry.any(1)
    if is_coupled.all():
        return torch.linalg.solve_ex((matrix / roots).div_(roots[:, None]), target / roots)[0] / roots
    index = is_coupled.nonzero()[:, 0]
    return (target / matrix.diagonal()).index_copy_(
        0, index, _solve(matrix[index[:, None], index], sizes[index], target[index])
    )


def _mismatch(forces: Forces, anchor: Forces, weights: _Weights) -> float:
    """How far the point is from the constraints whose forces these are."""
    changes = [(forces.y - anchor.y) / weights.rows, (forces.bound_y - anchor.bound_y) / weights.bounds]
    changes += [(normal - anchor.normals[source]) / weights.sets for source, normal in forces.normals.items()]
    return max(map(peak, changes))
