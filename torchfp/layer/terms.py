"""What each operator other than dense rows, boxes and balls adds to one item's linearised optimality conditions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp import autodiff
from torchfp.evidence.multipliers import MemberMultipliers
from torchfp.layer.face import touching
from torchfp.operators import ConvexSet, Cuts, Operator, RowBlock, Sublevel
from torchfp.operators.custom import LocalSublevel
from torchfp.operators.cuts import row_norms
from torchfp.structure.arrays import inverse
from torchfp.structure.batch import Answer, Batch
from torchfp.tensors import flat_host, norm, to_host

LinearMap = Callable[[ndarray], ndarray]  # symmetric, on a batch of flat directions


class Term:
    """An operator at the solution. This base class knows nothing of it, and stands for a black box."""

    is_opaque = True
    curvature: LinearMap | None = None  # its part of the Lagrangian's Hessian
    derivative: LinearMap | None = None  # of the projection on it, at x + force

    def __init__(self, operator: Operator, item: Batch, answer: Answer) -> None:
        self.operator, self.item, self.precision = operator, item, answer.precision[0]
        self.x = item.argument(answer.x)
        self.force = answer.x.new_zeros(item.size)  # its share of point - x
        self.normals = sp.csr_array((0, item.size))  # unit rows that a direction must keep to
        self.residual: Tensor | None = None  # one entry for each normal, or for a set its projection

    def hidden_tensors(self) -> list[Tensor]:
        """Tensors on which the operator depends, but in which this term gives no derivative."""
        if self.residual is not None:
            return []
        tensors = [*self.operator.parameters(), *self.operator.buffers(), *vars(self.operator).values()]
        if self.is_opaque:
            function = self.operator.c if isinstance(self.operator, Sublevel) else self.operator
            tensors.append(function(self.x.clone()))
        return [tensor for tensor in tensors if isinstance(tensor, Tensor) and tensor.requires_grad]

    def grow(self, direction: ndarray) -> bool:
        """Add the active constraints that a direction does not keep to. Returns whether there were any."""
        return False

    def _tensor(self, array: ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.force)

    def _append(self, A: Any) -> ndarray:
        scale = inverse(row_norms(A))
        self.normals = sp.vstack([self.normals, sp.diags_array(scale) @ sp.csr_array(A)], format="csr")
        return scale


class SetTerm(Term):
    """x = P(x + normal) says both that x lies in the set and that the normal is one."""

    is_opaque = False

    def __init__(self, operator: ConvexSet, item: Batch, answer: Answer, normal: Tensor) -> None:
        super().__init__(operator, item, answer)
        self.force = normal.flatten().to(self.force)
        outside = item.argument(answer.x + self.force)
        self.residual = operator(outside).flatten().double()
        with torch.no_grad():
            _, derivative = operator.linearize(outside)
        self.derivative = lambda directions: to_host(derivative(self._tensor(directions).to(item.dtype)).double())


class RowTerm(Term):
    """A block that is too large to be made dense."""

    is_opaque = False

    def __init__(self, operator: RowBlock, item: Batch, answer: Answer, y: Tensor) -> None:
        super().__init__(operator, item, answer)
        y, norms = y.double(), operator.kernels.norms.double()
        scale = torch.where(norms > 0, 1 / norms, 1.0)
        lower, upper = (bound * scale for bound in operator.bounds())
        active, gaps = touching(operator.values(self.x) * scale, lower, upper, y * norms, self.precision)
        self.force, self.residual = operator.combine(y), gaps[active]
        self._append(operator.members(np.flatnonzero(to_host(active))).A)


class FamilyTerm(Term):
    """The members that have a multiplier, and then those without one that x lies on, such as equations."""

    is_opaque = False

    def __init__(self, operator: Operator, item: Batch, answer: Answer, members: Cuts, y: Tensor) -> None:
        super().__init__(operator, item, answer)
        self.force = self._tensor(members.A.T @ flat_host(y))
        self._append(members.A[self._lies_on(members, flat_host(y) * members.norms())])

    def grow(self, direction: ndarray) -> bool:
        peak, count = np.abs(direction).max(), self.normals.shape[0]
        if peak == 0:
            return False
        scale = max(self.x.abs().max().item(), self.item.points.abs().max().item()) or 1.0
        step = max(1e-5, torch.finfo(self.item.dtype).eps ** 0.5) * scale
        for sign in (1, -1):
            probe = self.item.argument(self.x.flatten() + self._tensor(sign * step / peak * direction))
            cuts = self.operator.cuts(probe, max(self.item.size, 50), 0.0)
            crossed = np.abs(cuts.A @ direction) > 1e-6 * peak * cuts.norms()
            self._append(cuts.A[np.flatnonzero(crossed & self._lies_on(cuts, 0.0))])
        return self.normals.shape[0] > count

    def _lies_on(self, cuts: Cuts, y: ndarray | float) -> ndarray:
        values = cuts.A @ flat_host(self.x)
        slacks = np.minimum(cuts.upper - values, values - cuts.lower)
        return slacks <= (np.abs(y) + self.precision.item()) * cuts.norms()


class SublevelTerm(Term):
    """A smooth c, with its gradients and Hessian from autograd. Raises where autograd cannot give them."""

    is_opaque = False

    def __init__(self, operator: Sublevel, item: Batch, answer: Answer, y: Tensor) -> None:
        super().__init__(operator, item, answer)
        self.y = y.flatten()
        local = LocalSublevel(Sublevel(operator.c), self.x)
        pressed = np.flatnonzero(to_host((self.y != 0) | (local.values >= 0)))
        tangents = local.tangents(pressed)
        norms = tangents.norms()
        slacks = -flat_host(local.values)[pressed] * inverse(norms)
        active = np.flatnonzero(slacks <= flat_host(self.y)[pressed] * norms + self.precision.item())
        scale = self._append(tangents.A[active])

        values, slope, _ = self._trace(self.x)
        has_parameters = operator.c(self.x.clone()).requires_grad
        self.force = (slope if has_parameters else slope.detach()).flatten().double()
        if has_parameters:
            self.residual = -values[torch.from_numpy(pressed[active])].double() * self._tensor(scale)
        _, slope, leaf = self._trace(self.x)  # a graph of its own, which the user's backward pass cannot free
        if slope.requires_grad:
            self.curvature = lambda directions: to_host(
                autodiff.pull_back(slope, leaf, self._tensor(directions)).double()
            )
            self.curvature(np.ones((1, item.size)))
        elif norm(self._trace(self.x + 1e-4 * self.force.detach().reshape(item.shape).to(self.x))[1] - slope):
            raise RuntimeError("the gradient of c varies, but has no graph")

    def _trace(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(self.operator, Sublevel)
        with autodiff.recording(x) as leaf:
            values = autodiff.trace(self.operator.c, leaf.clone()).flatten()
            (slope,) = torch.autograd.grad(values, leaf, self.y.to(values), create_graph=True)
        if not math.isfinite(slope.detach().sum()):
            raise FloatingPointError("the gradient of c is not finite")
        return values, slope, leaf


def term_of(operator: Operator, item: Batch, answer: Answer, multiplier: Any) -> Term:
    if isinstance(operator, ConvexSet):
        return SetTerm(operator, item, answer, multiplier)
    if isinstance(operator, RowBlock):
        return RowTerm(operator, item, answer, multiplier)
    if isinstance(operator, Sublevel):
        with contextlib.suppress(RuntimeError, ValueError, FloatingPointError):
            return SublevelTerm(operator, item, answer, multiplier)
    elif isinstance(multiplier, MemberMultipliers):
        members = operator.members(to_host(multiplier.keys))
        if members is not None:
            return FamilyTerm(operator, item, answer, members, multiplier.values)
    return Term(operator, item, answer)
