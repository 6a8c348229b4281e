"""A smooth convex function that is a sum over the entries of Kx, and is known only through autograd."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.splitting.maps import Map
from torchfp.splitting.terms import Entrywise, Function, small_step
from torchfp.structure.domain import excusing
from torchfp.trace import autodiff

_NEWTON_STEPS, _TOLERANCE = 12, 1e-12  # an entry that needs more goes on at the next update


class Curved(Entrywise):
    """Such a function as a term. Between calls of `update_model` it is its second-order Taylor model at `lower`."""

    curvature: Tensor
    slope: Tensor

    def __init__(self, K: Map, function: Function, image: Tensor, is_analytic: bool = False) -> None:
        self.function, self.is_analytic = function, is_analytic
        slope, curvature = derivatives(function, image)
        super().__init__(K, image, image, slope=slope, curvature=curvature.clamp(min=0))
        # The edges of the domain lie between the farthest points that were inside and the nearest that were not.
        self._inside = torch.stack([image, image])
        self._outside = torch.stack([image - torch.inf, image + torch.inf])

    def value(self, image: Tensor) -> Tensor:
        with excusing():
            return self.function(image)
        return image.new_full((), torch.nan)

    def slopes_at(self, image: Tensor) -> Tensor:
        with excusing(), autodiff.recording(image) as leaf:
            return autodiff.vjp(value := self.function(leaf), leaf, torch.ones_like(value))
        return image * torch.nan

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivative in each entry. This also moves the Taylor model to the image."""
        self.slope, curvature = derivatives(self.function, image)
        self.lower, self.upper, self.curvature = image, image, curvature.clamp(min=0)
        return self.slope, self.curvature

    def extent(self, image: Tensor) -> Tensor:
        """The sum of |h'| times the lesser of each entry's distances to 0 and to the minimum of its Taylor model."""
        sizes = self.slope.abs()
        return sizes @ image.abs().minimum((sizes / self.curvature).nan_to_num(0, torch.inf))

    def multiplier_sizes(self, lengths: Tensor, y: Tensor) -> Tensor:
        """A secant caps the Taylor model, whose curvature is huge beside a pole or a smoothed kink."""
        changes = ((self.slopes_at(self.lower + move) - self.slope).abs() for move in (lengths, -lengths))
        return y.abs() + (self.curvature * lengths).fmin(torch.fmax(*changes))

    def gap(self, image: Tensor, tangency: Tensor, y: Tensor) -> Tensor:
        return (self.slopes_at(image) - y).abs() @ (image - tangency).abs()

    def contact(self, image: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        sigma = small_step(image, y)
        self.update_model(y + sigma * image, sigma)
        return self.lower, self.slope

    def update_model(self, v: Tensor, sigma: Tensor) -> bool:
        """Move the model to the s with h'(s) + sigma·s = v, found for every entry by a safeguarded Newton method."""
        s, slope, curvature = self.lower, self.slope, self.curvature
        low = s - torch.inf
        high = s + torch.inf
        tolerance = max(_TOLERANCE, 8 * torch.finfo(s.dtype).eps)
        for _ in range(_NEWTON_STEPS):
            residual = slope + sigma * s - v
            low, high = s.where(residual <= 0, low), s.where(residual >= 0, high)
            trial = s - residual / (curvature + sigma)
            trial = trial.where((low <= trial) & (trial <= high), (low + high) / 2)
            trial = trial.clamp(*(self._inside + self._outside) / 2)
            is_open = residual.abs() > tolerance * (slope.abs() + v.abs())
            is_open &= (trial - s).abs() > tolerance * s.abs().mean()
            if not is_open.any():
                break
            trial = trial.where(is_open, s)
            trial_slope, trial_curvature = derivatives(self.function, trial)
            # Beyond a pole the slope may be finite, but it is not monotone or the curvature is negative.
            is_monotone = (trial_slope - slope) * (trial - s).sign() >= -tolerance * slope.abs()
            is_inside = (trial_slope + trial_curvature).isfinite() & is_monotone & (trial_curvature >= 0)
            self._note(trial, is_inside)
            s = trial.where(is_inside, s)
            slope = trial_slope.where(is_inside, slope)
            curvature = trial_curvature.where(is_inside, curvature)
        self.lower = self.upper = s
        self.slope, self.curvature = slope, curvature
        return True

    def _note(self, trial: Tensor, is_inside: Tensor) -> None:
        least, most = self._inside
        self._inside = torch.stack([least.minimum(trial), most.maximum(trial)]).where(is_inside, self._inside)
        self._outside = trial.where(~is_inside & torch.stack([trial < least, trial > most]), self._outside)


def derivatives(function: Function, image: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and the row sums of the Hessian, which for a separable function are its second derivatives."""
    with autodiff.recording(image) as leaf:
        slope = autodiff.vjp(value := function(leaf), leaf, torch.ones_like(value), create_graph=True)
        curvature = (
            autodiff.vjp(slope, leaf, torch.ones_like(slope)) if slope.requires_grad else torch.zeros_like(slope)
        )
        return slope.detach(), curvature
