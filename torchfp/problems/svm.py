"""The squared-hinge support vector machine as a nearest-point problem (Rakjarungkiat and Nimana 2024)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchfp.distributed.split import ShardedMargins
from torchfp.inputs.sources import Source
from torchfp.inputs.tensors import Data, as_matrix, as_tensor, refuse, require_number
from torchfp.labels.alignment import match_columns, match_rows
from torchfp.labels.frames import is_frame, with_labels
from torchfp.operators.margins import Margins
from torchfp.operators.sets import Box
from torchfp.problems.quadratic import NearestPoint
from torchfp.utils.devices import moved, moved_like, widened


class SupportVectorMachine(NearestPoint):
    """Minimise ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ⟨aᵢ, w⟩)².

    x is (w, ξ) with ξᵢ the i-th hinge times √(2Csᵢ), so that the objective is ½‖x‖².

    Args:
        features: A dense or sparse matrix with the rows aᵢ.
        labels: The yᵢ, each +1 or -1.
        C: The positive weight of the loss.
        fit_intercept: Whether to add a constant feature, whose weight is penalised like the others.
        sample_weight: The positive sᵢ. None gives 1.
        intercept_scaling: The value of that constant feature.
        sharded: True or a process group, if the data are this rank's samples. x then holds only their slacks, and every
            rank must make each call of `solve`, `objective`, `violation` and `loss`.
    """

    def __init__(
        self,
        features: Data,
        labels: Data,
        C: float = 0.5,
        fit_intercept: bool = False,
        sample_weight: Data = None,
        intercept_scaling: float = 1.0,
        *,
        sharded: Any = False,
    ) -> None:
        self.C = require_number(C, "C")
        matched = match_rows("features", features, labels=labels, sample_weight=sample_weight)["sample_weight"]
        shape = tuple((features if hasattr(features, "shape") else as_matrix(features, "features")).shape)
        if len(shape) != 2:
            raise ValueError(f"features must be a matrix with a row for each sample, but has shape {shape}")
        convert = partial(_softness, shape[0], matched.axes if is_frame(matched) else None)
        softness = Source({"C": C, "sample_weight": sample_weight}, "softness", convert)
        bias = require_number(intercept_scaling, "intercept_scaling") if fit_intercept else 0.0
        self.margins = Margins(features, labels, bias=bias)
        self.margins.take_softness(softness)
        self.first_slack = self.margins.width + bool(fit_intercept)
        origin = self.margins.entries.new_zeros(self.margins.shape)
        lower = origin.clone()
        lower[: self.first_slack] = -math.inf
        self.shard = ShardedMargins(self.margins, None if sharded is True else sharded) if sharded else None
        super().__init__(origin, [self.shard or self.margins, Box(lower, None)])

    def on_device(self, device: torch.device) -> Self:
        twin = super().on_device(device)
        rows: Any = twin.constraints[0]
        twin.margins, twin.shard = (rows.local, rows) if self.shard else (rows, None)
        return twin

    def objective(self, x: Tensor) -> float:
        return super().objective(self.shard.split(x) if self.shard else x)

    def violation(self, x: Tensor) -> float:
        return super().violation(self.shard.split(x) if self.shard else x)

    def weights(self, x: Tensor) -> Tensor:
        """The w in x, without the intercept."""
        return x[: self.margins.width]

    def intercept(self, x: Tensor) -> float:
        """The intercept in x, or 0 if none is fitted."""
        return self.margins.bias * x[self.first_slack - 1].item() if self.margins.bias else 0.0

    def point_of(self, weights: Data, intercept: float = 0.0) -> Tensor:
        """The x, in the device's best precision, that has these weights and the least slacks that they need."""
        margins, weights = self.margins, as_tensor(weights, "weights").detach()
        if weights.shape != (margins.width,):
            raise ValueError(f"weights must have shape ({margins.width},), but has {tuple(weights.shape)}")
        x = widened(margins.entries.new_zeros(margins.shape))
        x[: margins.width] = moved(weights, x.device)
        if margins.bias:
            x[margins.width] = intercept / margins.bias
        x[self.first_slack :] = (1 - margins.labels * margins.values(x)).clamp(min=0) / margins.softness
        return x

    def decision(self, x: Tensor, features: Data) -> Tensor:
        """⟨a, w⟩ + intercept for each row a; positive for the label +1."""
        features = match_columns("features", features, self.margins.variable_labels, "the training features")
        # Checking sparse rows would take them to the host and back, and a product needs no order in them.
        is_ready = isinstance(features, Tensor) and features.layout == torch.sparse_csr and not features.is_cpu
        matrix = features if is_ready else as_matrix(features, "features")
        if matrix.ndim != 2 or matrix.shape[1] != self.margins.width:
            raise ValueError(f"features must have {self.margins.width} columns, but has shape {tuple(matrix.shape)}")
        return moved_like(matrix, x) @ self.weights(x) + self.intercept(x)

    def loss(self, x: Tensor) -> float:
        """The squared-hinge objective of the weights in x, whatever its slacks are."""
        return self.objective(self.point_of(self.weights(x), self.intercept(x)))


def _softness(count: int, axes: Sequence[Any] | None, given: Mapping[str, Data], name: str) -> Tensor:
    """1 / √(2Csᵢ) for each of `count` samples. `axes` are the labels of pandas weights in the order of the samples."""
    C = given["C"]
    weight = 1.0 if given["sample_weight"] is None else given["sample_weight"]
    require_number(C, "C")
    weight = as_tensor(with_labels(weight, axes, "sample_weight") if axes else weight, "sample_weight").cpu().double()
    refuse(~((weight > 0) & (weight < math.inf)), weight, "sample_weight", "it must be positive and finite")
    if weight.shape not in ((), (count,), (count, 1)):
        raise ValueError(
            f"sample_weight must have an entry for each of the {count} rows of features, "
            f"but has shape {tuple(weight.shape)}"
        )
    return (
        2 * (C.cpu() if isinstance(C, Tensor) else float(C)) * (weight.flatten() if weight.ndim else weight)
    ).rsqrt()
