"""A power above 1 of an absolute value, which has no kink."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchfp.atoms.base import Atom
from torchfp.atoms.maximum import Abs, is_atom
from torchfp.trace.graph import Node
from torchfp.trace.rewriting import rewrites
from torchfp.trace.spellings import reshaped, unshaped


@dataclass(frozen=True)
class Power(Atom):
    """h(u) = |u|ᵖ with p > 1. At 0, a large curvature stands for an infinite one, so that Newton's method can leave."""

    p: float

    dims: ClassVar[int] = 0
    least: ClassVar[float] = 0.0
    is_even: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True
    has_kinks: ClassVar[bool] = False

    def __call__(self, u: Tensor) -> Tensor:
        at_zero = u.square() * (self.p < 2) / torch.finfo(u.dtype).eps ** 0.5
        return u.abs().where(u != 0, 1).pow(self.p).where(u != 0, at_zero)


@rewrites("pow")
def _power_of_abs(node: Node, u: Any, exponent: Any) -> Node | None:
    inner = unshaped(u)
    if not (isinstance(exponent, int | float) and 1 < exponent != 2 and is_atom(inner, Abs)):
        return None
    return reshaped(Power(exponent).of(inner.args[0]), node.shape)
