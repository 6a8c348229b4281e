"""The second-order cone and the cone of positive semidefinite matrices."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchfp.inputs.tensors import as_tensor, norm
from torchfp.operators.sets import ConvexSet, Derivative


class SecondOrderCone(ConvexSet):
    """`‖x[1:]‖ <= x[0]`, on the flattened x."""

    def project(self, x: Tensor) -> Tensor:
        flat = x.flatten()
        height, length = flat[0], torch.linalg.vector_norm(flat[1:])
        if length <= height:
            return x.clone()
        if length <= -height:
            return 0 * x
        middle = (height + length) / 2
        return torch.cat([middle[None], flat[1:] * (middle / length)]).reshape(x.shape)

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        flat = x.flatten()
        height, length = flat[0].item(), norm(flat[1:])
        if length <= abs(height):
            return self(x), lambda directions: directions * (height > 0)
        unit, shrink = flat[1:] / length, (1 + height / length) / 2

        def derivative(directions: Tensor) -> Tensor:
            radial = directions[:, 1:] @ unit
            middle = (directions[:, 0] + radial) / 2
            rest = shrink * directions[:, 1:] + torch.outer(middle - shrink * radial, unit)
            return torch.cat([middle[:, None], rest], dim=1)

        return self(x), derivative


class PSDCone(ConvexSet):
    """The symmetric positive semidefinite matrices. x is n × n, or a vector of n² entries."""

    def check_shape(self, shape: tuple[int, ...]) -> None:
        n = math.isqrt(math.prod(shape))
        if tuple(shape) not in ((n, n), (n * n,)):
            raise ValueError(f"PSDCone needs a square matrix, but x has shape {tuple(shape)}")

    def project(self, x: Tensor) -> Tensor:
        return _PSDProjection.apply(x)

    def violation(self, x: Tensor) -> float:
        """The distance to the cone, from the eigenvalues alone, which cost less than half of a projection."""
        x = as_tensor(x, "x").detach()
        self.check_shape(tuple(x.shape))
        matrix = x.reshape(math.isqrt(x.numel()), -1)
        if not matrix.isfinite().all():
            return math.nan
        symmetric = _symmetric(matrix)
        return math.hypot(norm(matrix - symmetric), norm(torch.linalg.eigvalsh(symmetric).clamp(max=0)))

    def linearize(self, x: Tensor) -> tuple[Tensor, Derivative]:
        spectrum = _Spectrum(x)
        return spectrum.positive_part().reshape(x.shape), spectrum.derivative


class _Spectrum:
    """The eigenvalues of x's symmetric part, split into the positive ones and the rest."""

    def __init__(self, x: Tensor) -> None:
        self.n = math.isqrt(x.numel())
        self.matrix = matrix = _symmetric(x.reshape(self.n, self.n))
        self.finite = math.isfinite(matrix.sum())  # eigh raises on NaN, which must reach the solver instead
        self.values, self.vectors = torch.linalg.eigh(matrix if self.finite else torch.zeros_like(matrix))
        self.split = int((self.values <= 0).sum())

    def positive_part(self) -> Tensor:
        kept = self.vectors[:, self.split :]
        result = _symmetric(kept * self.values[self.split :] @ kept.T) if self.split else self.matrix  # zeros stay
        return result if self.finite else result * math.nan

    def derivative(self, directions: Tensor) -> Tensor:
        """The derivative of the projection. Only eigenvalues of opposite sign are divided, so equal ones do no harm."""
        matrices = _symmetric(directions.reshape(-1, self.n, self.n))
        positive, rest = slice(self.split, None), slice(0, self.split)
        mostly_positive = 2 * self.split < self.n  # work with the smaller group, through x = x₊ + x₋
        few, many = (rest, positive) if mostly_positive else (positive, rest)
        own = self.values[few, None]
        weights = own.new_ones(len(own), self.n)
        weights[:, many] = 2 * own / (own - self.values[many])
        basis = self.vectors[:, few]
        change = _symmetric(basis @ (weights * (basis.T @ matrices @ self.vectors) @ self.vectors.T))
        return (matrices - change if mostly_positive else change).reshape(directions.shape)


class _PSDProjection(torch.autograd.Function):
    """The projection with its own gradient, since that of `eigh` is infinite at equal eigenvalues."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.spectrum = _Spectrum(x)
        return ctx.spectrum.positive_part().reshape(x.shape)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return ctx.spectrum.derivative(gradients[0])


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2
