"""Proofs of convexity from a formula: the composition rule, with tests for quadratic forms and for log det."""

from __future__ import annotations

import contextlib

import numpy as np
import torch
from torch import Tensor

from torchfp.canon.composition import CONCAVE, CONVEX, NEITHER, CurvatureSign
from torchfp.canon.formula import Formula
from torchfp.canon.hessian import Hessian, is_symmetric
from torchfp.inputs.tensors import flat_host, to_host
from torchfp.structure.curvature import DENSE_JACOBIAN_LIMIT, Curvature
from torchfp.structure.quadratic import is_proved_semidefinite
from torchfp.trace import autodiff
from torchfp.trace.cache import once
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import FillsIn, Matrices
from torchfp.trace.operations import Degree


def obstacle_to_convexity(formula: Formula, x: Tensor) -> str:
    """The first call at which the proof fails, or "" if every entry of the value is convex within the bounds.

    The domain of log det is taken to be the positive definite matrices, so the flat x must lie there.
    """
    return once(formula, "obstacle", lambda: _obstacle(formula, x))


def _obstacle(formula: Formula, x: Tensor) -> str:
    graph = formula.graph
    if graph is None or not formula.is_exact:
        return formula.black_box
    output, has_failed = graph.outputs[-1], False

    def pattern(node: Node) -> CurvatureSign:
        nonlocal has_failed  # after one failure, only the whole can still be a convex quadratic
        if node.name == "logdet":
            return CONCAVE if _is_definite(graph.of(node.args[0]), formula, x) else NEITHER
        if node.name == "sqrt" and node.numel == 1 and node.args[0].degree == Degree.QUADRATIC:
            return CONVEX if _is_sum_of_squares(graph.of(node.args[0]), formula, x) else NEITHER
        if (
            node.degree == Degree.QUADRATIC
            and node.size == 1
            and (node is output or (node.name in ("sum", "select") and not has_failed))
        ):
            found = _of_quadratic(graph.of(node), formula, x)
            has_failed |= found == NEITHER
            return found
        return NEITHER

    curvatures = formula.composition.curvatures(pattern)
    if curvatures[output].is_convex:
        return ""
    return next((node for node in formula.composition.nodes if curvatures[node] == NEITHER), output).spelling


def _of_quadratic(graph: Graph, formula: Formula, x: Tensor) -> CurvatureSign:
    if (hessian := Hessian(graph, formula.space)).is_explicit:
        H = hessian.curvature(x)
    elif len(x) <= DENSE_JACOBIAN_LIMIT:
        H = Curvature.of_matrix(to_host(torch.func.jacrev(torch.func.grad(lambda x: graph(x).sum()))(x)))
    else:
        return NEITHER
    if is_proved_semidefinite(rest := H.without_factor()):
        return CONVEX
    negated = Curvature(-rest.diagonal, None if rest.matrix is None else -rest.matrix)
    return CONCAVE if H.factor is None and is_proved_semidefinite(negated) else NEITHER


def _is_sum_of_squares(graph: Graph, formula: Formula, x: Tensor) -> bool:
    """Whether a quadratic is semidefinite as a form in (x, 1). Its root is then a norm of an affine function."""
    if len(x) > DENSE_JACOBIAN_LIMIT or not (hessian := Hessian(graph, formula.space)).is_explicit:
        return False
    with autodiff.recording(torch.zeros_like(x)) as leaf:
        slope = flat_host(autodiff.vjp(value := graph(leaf).sum(), leaf, torch.ones_like(value)))
    H = hessian.curvature(x).multiplied_out.to_dense()
    return is_proved_semidefinite(
        Curvature(np.zeros(len(x) + 1), np.block([[H, slope[:, None]], [slope, 2 * value.item()]]))
    )


def _is_definite(graph: Graph, formula: Formula, x: Tensor) -> bool:
    """Whether the matrices are affine in x and symmetric, by their formula or by a constraint, and definite at x."""
    node, mirror = graph.outputs[0], formula.bounds.mirror
    if node.degree != Degree.AFFINE or torch.linalg.cholesky_ex(graph(x)).info.any():
        return False
    with contextlib.suppress(FillsIn):
        K = Matrices({graph.inputs[0]: 0}).of(node, len(x))
        return is_symmetric(graph, K if mirror is None else K + K[:, to_host(mirror)])
    return False
