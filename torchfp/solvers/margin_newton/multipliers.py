"""`verify` for a support vector machine, which finds multipliers for a point from any solver."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchfp.distributed.split import plain
from torchfp.evidence.classifier import examine_classifier
from torchfp.evidence.findings import Evidence
from torchfp.inputs.tensors import as_tensor, require_finite
from torchfp.kernels.krylov import conjugate_gradients
from torchfp.problems import SupportVectorMachine
from torchfp.structure.samples import Samples

_REDUCTION, _PRODUCTS = 1e-8, 2000  # of the residual in the Newton step, and the most that it may take


def verify_classifier(problem: SupportVectorMachine, x: Tensor, given: Sequence[Any] | None, tol: float) -> Evidence:
    """The best evidence among the given multipliers, those that w implies, and those after a Newton step."""
    samples, x = Samples.of(problem), plain(x)
    w = x[: samples.width].double()
    shortfalls = 1 - samples.matvec(w)
    candidates = [samples.costs * shortfalls.clamp(min=0)]
    if given is not None and given[0] is not None:
        signed = require_finite(as_tensor(given[0], "multipliers[0]"), "multipliers[0]").to(shortfalls)
        if signed.shape != shortfalls.shape:
            raise ValueError(f"multipliers[0] must have {len(shortfalls)} entries, but has shape {tuple(signed.shape)}")
        candidates.append((-samples.labels * signed).clamp(min=0))
    found = [examine_classifier(samples, x, shortfalls, each, tol) for each in candidates]
    if not any(evidence.is_solved for evidence in found):
        found.append(examine_classifier(samples, x, shortfalls, _after_newton_step(samples, w, shortfalls), tol))
    return min(found, key=lambda evidence: evidence.optimality)


def _after_newton_step(samples: Samples, w: Tensor, shortfalls: Tensor) -> Tensor:
    """The multipliers after one Newton step from w. Those that w itself implies have its error times the cost."""
    active = samples.where(shortfalls > 0)
    costs = samples.costs[active]
    move, _ = conjugate_gradients(
        lambda v: samples.rmatvec(active, samples.matvec(v, active).mul_(costs)).add_(v),
        samples.rmatvec(active, costs * shortfalls[active]) - w,
        1 + samples.diagonal(active, costs),
        dot=samples.dot,
        reduction=_REDUCTION,
        limit=_PRODUCTS,
        expired=bool,
    )
    return samples.costs * (shortfalls - samples.matvec(samples.common(move))).clamp(min=0)
