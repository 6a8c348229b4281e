"""The constraints of a support vector machine, read straight from its data."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import Data, refuse
from torchfp.kernels.storage import Storage
from torchfp.operators.rows import RowBlock
from torchfp.utils.devices import moved


class Margins(RowBlock):
    """`labels[i]·(features[i]·w + bias·v) >= 1 - softness[i]·ξ[i]`, on x = (w, v, ξ); without a bias, (w, ξ).

    Row i is kept as `features[i]·w + bias·v + labels[i]·softness[i]·ξ[i]`, at least 1 for a positive label and at
    most -1 for a negative one. So the features are read as they are and the constraint matrix is never built.

    Args:
        features: A dense or sparse matrix with a row for each sample.
        labels: +1 or -1 for each sample.
        softness: A positive number for each sample, or one for all.
        bias: The constant feature whose weight is v, or 0 for none.
        screening, backend: As for `RowBlock`.
    """

    _matrix_name = "features"
    labels: Tensor
    softness: Tensor

    def __init__(
        self,
        features: Data,
        labels: Data,
        softness: Data = 1.0,
        bias: float = 0.0,
        *,
        screening: bool = True,
        backend: str = "auto",
    ) -> None:
        self.bias = float(bias)
        super().__init__(features, labels=labels, softness=softness, screening=screening, backend=backend)

    def take_softness(self, source: Source) -> None:
        """Replace `softness` by one that is computed from other data, and follows their changes."""
        self._hold(softness=moved(source.tensor, self.entries.device))
        self._follow(softness=source)

    def _check_vectors(self) -> None:
        refuse(self.labels.abs() != 1, self.labels, "labels", "a label must be +1 or -1")
        usable = (self.softness > 0) & self.softness.isfinite()
        refuse(~usable, self.softness, "softness", "it must be positive and finite")

    def bounds(self) -> tuple[Tensor, Tensor]:
        # Dividing by 0 gives each label its infinite bound, several times faster than `where` would.
        return self.labels / self.labels.clamp(min=0), self.labels / (-self.labels).clamp(min=0)

    def storage(self) -> Storage:
        return Storage(self.A.detach(), self.bias, (self.labels * self.softness).detach().expand(self.count))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width + (self.bias != 0) + self.count,)

    @property
    def data_dtype(self) -> torch.dtype:
        return self.entries.dtype
