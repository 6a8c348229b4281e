"""Two methods that need no monotonicity, on the KKT conditions as a smooth system of equations.

With the projection P on the bounds of the variables and rows, (x, s) = P(w) and the multipliers are (z, y) = w - P(w).
The equations are F(x) + z + Aᵀy = 0 and Ax = s: the normal map of Robinson (1992). P is smoothed, so x stays inside its
bounds. One method follows a homotopy by predictor and corrector steps, and the other minimises the squared residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy import ndarray

from torchfp.linalg.arrays import dense, norm_inf
from torchfp.solvers.active_cuts.inner.subproblem import Solution, Subproblem

_SMOOTHING = 0.1  # of x's length, where the path begins
_END = math.log(1e-15)  # the logarithm of the homotopy parameter, `share`, at which the path ends
_RIDGE = 1e-8  # for rows that depend on each other
_STEPS, _CORRECTIONS = 400, 7
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.1, 1e-9, 3.0
_ON_PATH = 1e-3  # of the step, or of the smoothing if that is less
_ROUNDING = 1e-13
_CONTRACTION, _STRAYED = 0.6, 0.5  # of a correction beside the last one, and of the first beside the step
_EASY = 4  # corrections, after which the next step is longer
_FAR = 1e8  # times x's length
_DESCENT_LEVELS = np.log([1e-1, 1e-3, 1e-7, 1e-14])  # of the smoothing
_DESCENT_STEPS = 40  # for each


class NormalMap:
    """The smoothed normal map over a subproblem's constraints, but in x and not in the move.

    w is in units of `length`.
    """

    def __init__(
        self,
        sub: Subproblem,
        field: Callable[[ndarray], ndarray],
        jacobian: Callable[[ndarray], ndarray],
        start: ndarray,
    ) -> None:
        self.field, self.jacobian, self.A, self.size = field, jacobian, dense(sub.A), sub.size
        self.length, center = norm_inf(start) or 1.0, np.r_[sub.center, self.A @ sub.center]
        self.lower = (np.r_[sub.floor, sub.lower] + center) / self.length
        self.upper = (np.r_[sub.ceiling, sub.upper] + center) / self.length
        self.start = np.r_[start, self.A @ start] / self.length
        first = self.length * self._projected(self.start, 1.0)[0][: self.size]
        self.field_scale = (
            max(norm_inf(field(first)), self.length * float(np.median(np.abs(jacobian(first)).max(1)))) or 1.0
        )
        self.offset = np.zeros(len(self.start))
        self.offset = self._equations(self.start, 1.0, 1.0)

    def follow(self) -> Solution | None:
        """Follow the solutions of (1 - t)F(x) + t(x - start) from t = 1 to 0, by arc length; None if the path is lost.

        For almost every start the path is smooth and does not end, so over a bounded set it arrives.
        """
        point, step = np.r_[self.start, 0.0], _FIRST_STEP  # its last entry is the logarithm of the share
        derivative = self._derivative(point, self._scaled_jacobian(point[:-1], 1.0))
        tangent, orientation = self._tangent(derivative, -np.eye(len(point))[-1])
        for _ in range(_STEPS):
            arc = step * max(1.0, norm_inf(point[:-1]))
            ahead = point + arc * tangent
            jacobian = self._scaled_jacobian(ahead[:-1], _share(ahead))  # costly, so the corrections share it
            found, corrections = self._corrected(ahead, tangent, arc, jacobian)
            turned = None if found is None else self._tangent(self._derivative(found, jacobian), tangent)
            if found is None or turned is None or turned[1] != orientation:  # or it has jumped to another branch
                step /= 2
            else:
                point, tangent = found, turned[0]
                step = min(step * (2 if corrections <= _EASY else 1), _LONGEST_STEP)
            if point[-1] <= _END or step < _SHORTEST_STEP or norm_inf(point) > _FAR:
                break
        return self._solution(point[:-1], math.exp(point[-1])) if point[-1] < _END / 2 else None

    def descend(self) -> Solution | None:
        """Minimise the squared residual while the smoothing shrinks.

        This also finds solutions that no path leads to.
        """
        w = self.start
        for share in np.exp(_DESCENT_LEVELS):
            try:
                w = scipy.optimize.least_squares(
                    lambda w, share=share: self._equations(w, share, 0.0),
                    w,
                    lambda w, share=share: self._slopes(w, share, 0.0, self._scaled_jacobian(w, share))[0],
                    x_scale="jac",
                    xtol=_ROUNDING,
                    gtol=None,
                    max_nfev=_DESCENT_STEPS,
                ).x
            except ValueError:  # outside the domain
                return None
        return self._solution(w, share)

    def _solution(self, w: ndarray, share: float) -> Solution:
        inside = self._projected(w, share)[0]
        multipliers = self.field_scale * (w - np.clip(w, self.lower, self.upper))
        return Solution(self.length * inside[: self.size], multipliers[self.size :], multipliers[: self.size])

    def _corrected(self, point: ndarray, tangent: ndarray, arc: float, jacobian: ndarray) -> tuple[ndarray | None, int]:
        last = _STRAYED * arc / _CONTRACTION
        for corrections in range(1, _CORRECTIONS + 1):
            share = _share(point)
            residual = self._equations(point[:-1], share, share)
            if not np.isfinite(residual).all():
                break
            system = np.r_[self._derivative(point, jacobian), [tangent]]
            change = scipy.linalg.lapack.dgesv(system, np.r_[-residual, 0.0])[2]
            size, point = norm_inf(change), point + change
            if norm_inf(change[:-1]) <= _ON_PATH * min(arc, share) + _ROUNDING * norm_inf(point) and size <= last:
                return point, corrections
            if not size <= _CONTRACTION * last:
                return (point if norm_inf(residual) <= _ROUNDING and size <= arc else None), corrections
            last = size
        return None, _CORRECTIONS

    def _tangent(self, derivative: ndarray, last: ndarray) -> tuple[ndarray, float]:
        """The path's unit tangent on the side of `last`, and the determinant's sign, which is constant on a branch."""
        lu, pivots, tangent, _ = scipy.linalg.lapack.dgesv(np.r_[derivative, [last]], np.eye(len(last))[-1])
        sign = np.sign(lu.diagonal()).prod() * (-1) ** np.count_nonzero(pivots != np.arange(len(last)))
        return tangent / np.linalg.norm(tangent), float(sign)

    def _derivative(self, point: ndarray, jacobian: ndarray) -> ndarray:
        share = _share(point)
        in_w, in_share = self._slopes(point[:-1], share, share, jacobian)
        return np.c_[in_w, share * in_share]

    def _scaled_jacobian(self, w: ndarray, smoothing: float) -> ndarray:
        """The field's Jacobian at P(w), in the units of the equations."""
        return (
            self.length / self.field_scale * self.jacobian(self.length * self._projected(w, smoothing)[0][: self.size])
        )

    def _equations(self, w: ndarray, smoothing: float, share: float) -> ndarray:
        inside, size = self._projected(w, smoothing)[0], self.size
        x, multipliers = inside[:size], w - inside
        field = (1 - share) * self.field(self.length * x) / self.field_scale + share * (x - self.start[:size])
        rows = self.A @ x - inside[size:] - _RIDGE * share * multipliers[size:]
        return np.r_[field + multipliers[:size] + self.A.T @ multipliers[size:], rows] - share * self.offset

    def _slopes(self, w: ndarray, smoothing: float, share: float, jacobian: ndarray) -> tuple[ndarray, ndarray]:
        """The derivatives of the equations in w, and in the share when the smoothing equals it."""
        (inside, slopes, in_smoothing), size, count = self._projected(w, smoothing), self.size, len(self.A)
        x = inside[:size]
        field = (1 - share) * jacobian + share * np.eye(size)
        in_inside = np.block([[field, np.zeros((size, count))], [self.A, -np.eye(count)]])
        in_multipliers = np.block([[np.eye(size), self.A.T], [0 * self.A, -_RIDGE * share * np.eye(count)]])
        own = np.r_[
            x - self.start[:size] - self.field(self.length * x) / self.field_scale, _RIDGE * (inside - w)[size:]
        ]
        return in_inside * slopes + in_multipliers * (1 - slopes), own - self.offset + (
            in_inside - in_multipliers
        ) @ in_smoothing

    def _projected(self, w: ndarray, smoothing: float) -> tuple[ndarray, ndarray, ndarray]:
        """The Chen-Harker-Kanzow-Smale smoothing of P at w, with its derivatives in w and in the smoothing."""
        width = _SMOOTHING * smoothing
        inside, slopes, in_smoothing = np.clip(w, self.lower, self.upper), np.ones_like(w), np.zeros_like(w)
        for bound, sign in ((self.lower, 1.0), (self.upper, -1.0)):
            root = np.hypot(w - bound, 2 * width)
            inside = inside + sign * 2 * width**2 / (root + np.abs(w - bound))
            gap = np.where(np.isfinite(bound), w - bound, 0.0)
            slopes -= np.isfinite(bound) * (1 - sign * gap / root) / 2
            in_smoothing += sign * 2 * width * _SMOOTHING / root
        return np.clip(inside, self.lower, self.upper), slopes, in_smoothing


def _share(point: ndarray) -> float:
    return math.exp(min(point[-1], 1.0))
