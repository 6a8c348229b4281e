"""The norm of a matrix P, in which the projections are quadratic programs."""

from __future__ import annotations

from dataclasses import replace

import torch

from torchfp.inputs.tensors import require_finite
from torchfp.structure.batch import Batch, lengths, whitening_of


def factored(batch: Batch) -> Batch:
    """With P's symmetric part, which is all that the norm sees, and its whitening.

    P is scaled so that no eigenvalue is below 1. That is a constant to autograd, which is exact: it changes no answer.
    """
    assert batch.metric is not None
    P = require_finite(batch.metric, "metric")
    P = P + P.mT
    factor, failed = torch.linalg.cholesky_ex(P.detach())
    if failed.any():
        item = int(failed.nonzero()[0])
        least = torch.linalg.eigvalsh(P[item].detach())[0].item() / 2
        name = "metric" if len(P) == 1 else f"the metric of item {item}"
        raise ValueError(f"{name} must be positive definite, but its least eigenvalue is {least:.3g}")
    whitening = whitening_of(factor)
    root = lengths(whitening.flatten(1))[:, None, None]  # of the inverse's trace
    return replace(batch, metric=P * root**2, whitening=whitening.div_(root))
