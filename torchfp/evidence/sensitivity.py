"""How the field changes around x, from its values alone."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.evidence.ruler import ROUNDING, Ruler, peak
from torchfp.structure.field import Field, QuadraticField

_MAGNIFIED = 64  # times the rounding of x, so that the change in the field stands out from its own rounding
_JUMP = 1 / 4  # of the change over the reach: a far shorter move shows so much of it only across a jump
_SHORTER, _TRIES = 1 / 64, 4  # for a probe that leaves the domain


class Sensitivity(NamedTuple):
    slopes: Tensor  # how fast each entry changes within reach of x. Unlike a derivative, this is finite at a pole
    noise: Tensor  # how much of each entry is the rounding of x
    modulus: Tensor | float  # curvature that is certainly there in every direction

    @classmethod
    def of(cls, field: Field, x: Tensor, value: Tensor, ruler: Ruler) -> Sensitivity:
        split = field.split(x) if field.is_affine else None
        if field.is_affine and split is None:
            field.jacobian(x, value)  # this tells whether it is diagonal
        if field.diagonal is not None:
            return cls(field.diagonal.abs(), field.diagonal.abs() * ruler.blur, field.diagonal.clamp(min=0))
        rounding = (_MAGNIFIED * (ruler.blur + ROUNDING * ruler.unit)).clamp_(max=ruler.most_blur)
        reach = rounding.clamp(min=ruler.reach)
        slopes = _change(field, x, value, reach, 0).maximum(_change(field, x, value, reach, 1)) / reach
        near = _change(field, x, value, rounding, 1)
        is_jump = (near > _JUMP * slopes * reach) & (_MAGNIFIED * peak(rounding) < reach)  # a kink lies at x
        noise = near.minimum(slopes * peak(rounding)).div_(_MAGNIFIED).masked_fill_(is_jump, 0.0)
        return cls(
            slopes, noise, 0.0 if split is None or split.rest.diagonal is None else split.rest.diagonal.clamp(min=0)
        )


def _change(field: Field, x: Tensor, value: Tensor, lengths: Tensor, seed: int) -> Tensor:
    """Over a move of about these lengths; 0 if no move stays in the domain."""
    move = field.bounds.pattern(seed) * lengths
    if isinstance(field, QuadraticField):
        return field.times(move).abs_()
    for _ in range(_TRIES):
        change = field(field.bounds.clip(x + field.bounds.inward(x, move))) - value
        if change.isfinite().all():
            return change.abs_()
        move = -_SHORTER * move
    return torch.zeros_like(x)
