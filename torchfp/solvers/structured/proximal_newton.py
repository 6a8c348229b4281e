"""min Σ φ(Kx) + h(x) for smooth φ and a `Penalty` h, by proximal Newton steps on a working set of variables.

Each step minimises a quadratic model of the smooth part plus h (Lee, Sun and Saunders, 2014), over the free entries and
those that most violate optimality. Coordinate descent finds the model's free entries, and a linear solve their values.
A few rows join the smooth part as an augmented Lagrangian. A semidefinite cone that a log det keeps inactive only
restricts the steps to symmetric matrices, and the line search to its interior (Hsieh et al., 2014).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.evidence.newton import newton_decrement
from torchfp.inputs.tensors import flat_host
from torchfp.linalg.arrays import ROUNDING, TINY, Matrix, norm_inf
from torchfp.linalg.gram import gram
from torchfp.solvers.base import Request
from torchfp.solvers.structured import hessians
from torchfp.solvers.structured.model import HALVINGS, minimum
from torchfp.solvers.structured.penalty import Penalty
from torchfp.splitting.composite import Composite
from torchfp.splitting.terms import Entrywise
from torchfp.trace.products import in_float32
from torchfp.trace.reuse import reused

_FEWEST_NEW, _SPARE = 50, 0.1  # entries that may join the working set, and a share that joins before it must
_FORCING, _EXACTLY = 0.1, 1e-6  # what a model's residual must shrink to: at first, and where the solves are direct
_FEW = 300  # entries, for which a product each costs no more than conjugate gradients may
_MOST_KEPT = 2000  # columns of a dense matrix, up to which their Gram matrix is kept
_ARMIJO = 1e-2
_FLAT, _LEAST_DAMPING, _FACTOR = 1e-6, 1e-13, 10  # of the Hessian's diagonal; the last also scales penalties


class ProximalNewton:
    name = "ProximalNewton"

    def __init__(
        self, composite: Composite, penalty: Penalty, mirror: Tensor | None, x: Tensor, request: Request
    ) -> None:
        """`mirror` has the position of each entry's transpose, if there are semidefinite cones."""
        self.mirror = None if mirror is None else mirror.numpy()
        self.composite, self.penalty, self.request, self.region = composite, penalty, request, composite.region
        others = {number: term for number, term in enumerate(composite.terms) if number not in penalty.picks}
        self.terms = {number: term for number, term in others.items() if isinstance(term, Entrywise)}
        self.cones = {number: term for number, term in others.items() if number not in self.terms}
        self.x, self.images = flat_host(x).copy(), {number: term.K.matvec(x) for number, term in self.terms.items()}
        self.rows = {number: 0 * self.images[number] for number, term in self.terms.items() if term.is_constraint}
        self.sigmas = dict.fromkeys(self.rows, 0.0)
        self.damping, self.miss, self.first, self.is_stuck = _LEAST_DAMPING, math.inf, 0.0, False
        self.error, self._was_full = math.inf, request.warm_start is not None
        self.is_curved = bool(self.rows or (composite.smooth and not composite.smooth.is_affine)) or any(
            type(term) is not Entrywise or term.max_slope is not None for term in self.terms.values()
        )
        self.last_residual = math.inf  # the residual just after the rows' multipliers have last moved
        self._last: tuple[hessians.WorkingHessian, ndarray, Penalty] | None = None
        self._kept: tuple[ndarray, list[Matrix]] | None = None
        self._images: list[Callable[[ndarray], ndarray]] = []  # each term's product with a move in the working set
        self._differentiate()

    @property
    def y(self) -> Tensor:
        own = self.penalty.multipliers(self.composite, self.x, self.gradient)
        duals = self.slopes | {number: torch.from_numpy(y) for number, y in own.items()}
        for number, cone in self.cones.items():  # its normal is the gradient's antisymmetric part
            duals[number] = cone.K.matvec(torch.from_numpy(self._raw_gradient[self.mirror] - self._raw_gradient) / 2)
        return torch.cat([self.region.floor[:0], *(duals[number] for number in sorted(duals))])

    @property
    def is_near(self) -> bool:
        """Whether the verifier is worth asking."""
        x, residual = torch.from_numpy(self.x), torch.from_numpy(self.residual)
        gain = self.region.gap_bound(x, residual, x.norm()).item()
        is_small = (
            gain <= self.request.tol * abs(self.value) or norm_inf(self.residual) <= self.request.tol * self.first
        )
        return is_small and self.error <= self.request.tol

    def memory(self) -> None:
        """None, since a warm start needs only x."""

    def decrement(self) -> float:
        """What one more Newton step on the free entries would gain. A small residual may hide a long, flat valley."""
        if self._last is None or _is_costly(self._last[0]):
            return 0.0
        H, chosen, penalty = self._last
        x, residual = self.x[chosen], self.residual[chosen]
        H.diagonal = flat_host(self.region.curvature)[chosen] + np.minimum(
            _LEAST_DAMPING * H.own + H.diagonal * (H.own == 0), H.diagonal
        )
        if not (is_free := penalty.is_free(x)).any():
            return 0.0

        def curvature(v: ndarray) -> float:
            if self.composite.smooth or not self._images:
                return v @ (H @ v) + v @ penalty.curvature(x, v)
            parts = zip(self._images, self.curvatures.values(), strict=True)
            own = v @ (flat_host(self.region.curvature)[chosen] * v + penalty.curvature(x, v))
            return own + sum(flat_host(d) @ image(v) ** 2 for image, d in parts)

        return newton_decrement(residual, lambda r: H.solve(penalty, x, is_free, r, _FORCING**2), curvature, H.own)

    def step(self) -> None:
        if not (self.residual.any() or self.rows):
            self.is_stuck = True
            return
        chosen = self._working_set()
        penalty, H = self.penalty[chosen], self._hessian(chosen)
        scale = H.own.mean() or norm_inf(self.residual) / max(norm_inf(self.x), 1.0) or 1.0
        H.diagonal = flat_host(self.region.curvature)[chosen] + self.damping * np.where(H.own > 0, H.own, _FLAT * scale)
        progress = math.sqrt(norm_inf(self.residual) / self.first) if self.first else 1.0
        accuracy = min(_FORCING, max(progress, self.request.tol))
        accuracy *= _EXACTLY if isinstance(H, hessians.Gram) else 1.0
        target = self.x.copy()
        target[chosen] = minimum(H, penalty, self.x[chosen], self.gradient[chosen], accuracy, self.request)
        # A Newton step leaves about the square of its length. With products alone, more digits are not worth theirs.
        share = norm_inf(target - self.x) / min(max(norm_inf(target), TINY), 1.0)
        self.error = 0.0 if _is_costly(H) else share * max(share if self.is_curved else 0.0, accuracy)
        t = self._move_toward(self._symmetric(target), chosen)
        self.error = self.error if t <= 1 else math.inf
        self._last, self._was_full = (H, chosen, penalty), t >= 1 or self.is_stuck
        if self.error <= self.request.tol:  # the images were updated step by step; the verifier will need exact ones
            self.images = {number: term.K.matvec(torch.from_numpy(self.x)) for number, term in self.terms.items()}
        if t >= 1:
            self.damping = max(self.damping / _FACTOR**2, _LEAST_DAMPING)
        elif t < 0.5:
            self.damping /= t
        self._differentiate()
        if self.rows and (norm_inf(self.residual) <= _FORCING**2 * self.last_residual or self.is_stuck):
            self._update_multipliers(scale)
            self._differentiate()
            self.last_residual = norm_inf(self.residual)

    def _working_set(self) -> ndarray:
        penalty = self.penalty
        is_chosen = penalty.is_free(self.x)
        free, excess = np.count_nonzero(is_chosen), np.where(is_chosen, -math.inf, self.excess)
        count: int = min(
            int(np.count_nonzero(excess > 0) + _SPARE * free) + 1, max(int(free), _FEWEST_NEW), len(excess)
        )
        if self._was_full or not free:  # far from the minimum over the free entries, the others' excess tells little
            is_chosen[np.argpartition(-excess, count - 1)[:count]] = True
        chosen = np.flatnonzero(penalty.sums(self._symmetric(1.0 * is_chosen)))
        return chosen[np.argsort(penalty.groups[chosen], kind="stable")] if penalty.has_groups else chosen

    @cached_property
    def _matrices(self) -> list[Matrix] | None:
        found = [term.K.matrix_on_host() for term in self.terms.values()]
        if any(K is None for K in found):
            return None
        return [K.tocsc() if sp.issparse(K) else K for K in found]

    @cached_property
    def _growing(self) -> hessians.GrowingGram | None:
        """The Gram matrix of a dense least-squares term, or None for any other loss. A warm start reuses it."""
        if self.is_curved or self.composite.smooth or self._matrices is None or len(self._matrices) != 1:
            return None
        (K,), (d,) = self._matrices, map(flat_host, self.curvatures.values())
        if sp.issparse(K) or not d.all():
            return None
        return reused("Gram matrix", (K, d), partial(hessians.GrowingGram, d, len(self.x)))

    def _hessian(self, chosen: ndarray) -> hessians.WorkingHessian:
        smooth = self.composite.smooth
        block = (
            smooth.block(torch.from_numpy(self.x), chosen)
            if smooth and smooth.block and self._matrices is not None
            else None
        )
        has_entries = self._matrices is not None and (smooth is None or block is not None)
        self._images = []
        if not has_entries and len(chosen) <= _FEW and self.mirror is None:
            matrix = np.array(list(map(self._product(chosen, is_rough=False), np.eye(len(chosen)))))
            return hessians.Gram((matrix + matrix.T) / 2)
        if self._matrices is None or not has_entries:
            return hessians.Products(self._product(chosen, is_rough=True), flat_host(self.composite.pattern(0))[chosen])
        if self._growing and len(chosen) <= min(len(self._matrices[0]), _MOST_KEPT):
            self._images = [partial(self._growing.matvec, chosen)]
            return hessians.Gram(self._growing.on(self._matrices[0], chosen))
        if self._kept is None or not np.array_equal(self._kept[0], chosen):
            is_all = np.array_equal(chosen, np.arange(len(self.x)))
            columns = [
                K if is_all else K[:, chosen] if sp.issparse(K) or K.flags.f_contiguous else K.take(chosen, 1)
                for K in self._matrices
            ]
            self._kept = chosen, columns
        self._images = [K.__matmul__ for K in self._kept[1]]
        parts = [(K, flat_host(d)) for K, d in zip(self._kept[1], self.curvatures.values(), strict=True)]
        if block is None and self.mirror is None:
            return hessians.of_columns(parts)
        M = sum((gram(*part) for part in parts), np.zeros((len(chosen),) * 2) if block is None else block)
        return hessians.Gram(
            M if self.mirror is None else hessians.on_symmetric(M, np.searchsorted(chosen, self.mirror[chosen]))
        )

    def _product(self, chosen: ndarray, is_rough: bool) -> Callable[[ndarray], ndarray]:
        smooth = self.composite.smooth
        of_smooth = smooth.hessian(torch.from_numpy(self.x)) if smooth and smooth.hessian else torch.zeros_like

        def product(vector: ndarray) -> ndarray:
            self.request.check_clock()
            whole = torch.zeros_like(self.region.floor)
            whole.numpy()[chosen] = vector
            with in_float32(self.composite.products if is_rough else []):
                parts = (term.K.rmatvec(self.curvatures[n] * term.K.matvec(whole)) for n, term in self.terms.items())
                return self._symmetric(flat_host(sum(parts, of_smooth(whole))))[chosen]

        return product

    def _move_toward(self, target: ndarray, chosen: ndarray) -> float:
        """Move toward the target by Armijo's rule, and return the share of the way.

        A full step is extended while that gains, since damping and rounding hide the curvature of a very flat valley.
        """
        x, starts, before, t = self.x, self.images, self.value, 1.0
        images = (torch.from_numpy(image((target - x)[chosen])) for image in self._images)
        moves = {
            n: next(images) if self._images else term.K.matvec(torch.from_numpy(target - x))
            for n, term in self.terms.items()
        }
        decrease = self.gradient @ (target - x) + self.penalty(target) - self.penalty(x)
        rounding = ROUNDING * (abs(before) + np.abs(self.gradient) @ np.abs(x))

        def point_at(t: float) -> tuple[ndarray, dict[int, Tensor], float]:
            z = target if t == 1 else x + t * (target - x)
            images = {number: starts[number].add(move, alpha=t) for number, move in moves.items()}
            is_inside = t <= 1 or ((self.penalty.floor <= z) & (z <= self.penalty.ceiling)).all()
            return z, images, self._value_at(z, images) if is_inside and self._is_in_cones(z) else math.inf

        for _ in range(HALVINGS):
            if (found := point_at(t))[2] <= before + _ARMIJO * t * decrease + _FACTOR * rounding:
                break
            t /= 2
        else:
            self.is_stuck = True
            return t
        while 1 <= t < 1 / _LEAST_DAMPING and (farther := point_at(_FACTOR * t))[2] < found[2] - _FACTOR * rounding:
            found, t = farther, _FACTOR * t
        self.x, self.images, self.is_stuck = found[0], found[1], not found[2] < before - rounding
        return t

    def _symmetric(self, vector: ndarray) -> ndarray:
        return vector if self.mirror is None else (vector + vector[self.mirror]) / 2

    def _is_in_cones(self, x: ndarray) -> bool:
        point = torch.from_numpy(x)
        misses = (cone.violation(image := cone.K.matvec(point), image * 0 + 1) for cone in self.cones.values())
        return not any(misses) and all(part.project(own := point[part.index]).equal(own) for part in self.region.parts)

    def _value_at(self, x: ndarray, images: dict[int, Tensor]) -> float:
        point, smooth = torch.from_numpy(x), self.composite.smooth
        total = self.region.cost(point) + (smooth.potential(point) if smooth and smooth.potential else 0)
        for number, term in self.terms.items():
            if number not in self.rows:
                total += term.value(images[number])
            elif sigma := self.sigmas[number]:
                updated = self._next_multipliers(number, images[number])
                total += (updated.square() - self.rows[number].square()).sum() / (2 * sigma)
        return total.item() + self.penalty(x)

    def _next_multipliers(self, number: int, image: Tensor) -> Tensor:
        sigma = image.new_tensor(self.sigmas[number])
        return self.terms[number].prox(self.rows[number] + sigma * image, sigma).nan_to_num(0.0)

    def _differentiate(self) -> None:
        point, smooth = torch.from_numpy(self.x), self.composite.smooth
        self.slopes, self.curvatures = dict[int, Tensor](), dict[int, Tensor]()
        for number, term in self.terms.items():
            if number in self.rows:
                self.slopes[number] = y = self._next_multipliers(number, self.images[number])
                self.curvatures[number] = self.sigmas[number] * ((y != 0) | (term.lower == term.upper)).to(y)
            else:
                self.slopes[number], self.curvatures[number] = term.derivatives(self.images[number])
        dual_terms = (term.K.rmatvec(self.slopes[number]) for number, term in self.terms.items())
        self._raw_gradient = flat_host(
            sum(dual_terms, self.region.slope(point) + (smooth.field(point) if smooth else 0))
        )
        self.gradient, self.value = self._symmetric(self._raw_gradient), self._value_at(self.x, self.images)
        self.residual, self.excess = self.penalty.residual(self.x, self.gradient)
        self.first = max(self.first, norm_inf(self.residual))

    def _update_multipliers(self, curvature: float) -> None:
        """Take the augmented Lagrangian's multiplier step, and raise the penalties if the violation fell too little."""
        misses = ((self.images[n] - self.images[n].clamp(self.terms[n].lower, self.terms[n].upper)) for n in self.rows)
        miss = max(norm_inf(flat_host(each)) for each in misses)
        for number in self.rows:
            self.rows[number], sigma = self._next_multipliers(number, self.images[number]), self.sigmas[number]
            first = _FACTOR * curvature / max(self.composite.sizes[number][0].square().max().item(), TINY) * len(self.x)
            self.sigmas[number] = sigma * (_FACTOR if miss > _FORCING * self.miss + self.request.tol**2 else 1) or first
        self.is_stuck &= not miss < self.miss / 2
        self.miss = miss


def _is_costly(H: hessians.WorkingHessian) -> bool:
    """Whether a solve with H takes too many products to be spent on a check or on more digits."""
    return isinstance(H, hessians.Products) and len(H.own) > _FEW
