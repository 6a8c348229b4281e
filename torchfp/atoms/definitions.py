"""Affine atoms. Each gives a value variables of its own, so that sparse equations replace a dense matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchfp.atoms.base import Atom
from torchfp.atoms.epigraphs import Image, LiftedVariables, Maker, rows


@dataclass(frozen=True)
class Copy(Atom):
    """t = u. With such a variable for the mean, x - mean(x) is the identity and one more column."""

    dims: ClassVar[int] = 0

    def __call__(self, u: Tensor) -> Tensor:
        return u

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        return [rows(image.minus(t), 0.0, 0.0)]


@dataclass(frozen=True)
class RunningSum(Atom):
    """tᵢ = tᵢ₋₁ + uᵢ."""

    def __call__(self, u: Tensor) -> Tensor:
        return u.cumsum(-1)

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def epigraph(self, image: Image, shape: tuple[int, ...], t: ndarray, variables: LiftedVariables) -> list[Maker]:
        before = Image.of(np.roll(t, 1)) * (np.arange(len(t)) % shape[-1] > 0)
        return [rows((image + before).minus(t), 0.0, 0.0)]
