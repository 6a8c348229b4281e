"""An objective's standard form as terms: its atoms, its sums of squares, and other sums over the entries of Kx."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, reduce

import numpy as np
import scipy.sparse as sp
import torch
from numpy import ndarray
from torch import Tensor

from torchfp.canon.convexity import obstacle_to_convexity
from torchfp.canon.form import StandardForm
from torchfp.canon.formula import Formula
from torchfp.canon.hessian import Coupled
from torchfp.canon.summands import Summands, WeightedSum
from torchfp.splitting.composite import Composite, SmoothTerm, Unreadable
from torchfp.splitting.curved import Curved, derivatives
from torchfp.splitting.maps import Map, Picking
from torchfp.splitting.reading.reader import Reader
from torchfp.splitting.terms import Entrywise, Function
from torchfp.trace import autodiff
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import Matrices
from torchfp.trace.operations import Degree
from torchfp.utils.latest import Latest

_MOST_TERMS = 32  # a formula with more has a loop in Python, and a step over each would be slow


def read_objective(formula: Formula, reader: Reader, composite: Composite) -> None:
    composite.objective = partial(
        Latest[float]().at, function=lambda x: float(autodiff.require_scalar(formula(x), "f"))
    )
    composite.is_proved = lambda: not obstacle_to_convexity(formula, reader.point)
    form = None if formula.graph is None else StandardForm(formula, bool, expands=False)
    kinks = form.kinks if form else []
    if not all(kink.is_affine for kink in kinks) or (form and form.is_nested):
        raise Unreadable("the objective has a kink of something that is not affine in x")
    if kinks and (not formula.is_exact or len(kinks) > _MOST_TERMS):
        raise Unreadable("the objective has kinks, in a formula that cannot be followed")
    if form is None or not formula.is_exact or form.graph.outputs[-1].numel != 1:
        composite.smooth = gradient_term(formula)
        return
    graph = Graph(form.graph.inputs[:1], [])
    summands = Summands(form.graph.of(form.graph.outputs[-1]))
    composite.region.linear += summands.slope(graph.inputs[0])
    rest = summands.rest.copy()
    for root, function in summands.separable.items():
        if len(summands.separable) > _MOST_TERMS or not _add_separable(function, graph.of(root), reader, composite):
            rest |= function.weights
    if rest:
        composite.smooth = _smooth_term(rest, graph, reader)
    for kink in kinks:
        term, cost = kink.atom.term(kink.argument, summands.slope(kink.variable), partial(reader.affine, graph))
        composite.terms.append(term)
        composite.region.linear += cost


def gradient_term(potential: Callable[[Tensor], Tensor]) -> SmoothTerm:
    def field(x: Tensor) -> Tensor:
        with autodiff.recording(x) as leaf:
            return autodiff.gradient(potential(leaf), leaf, "f", "pass gradient=")

    return SmoothTerm(field, lambda x: torch.as_tensor(potential(x)).detach().sum().to(x))


def add_squares(composite: Composite, K: Map, image: Tensor, slope: Tensor, curvature: Tensor) -> None:
    """Add Σ slope·d + curvature·d²/2 for d = Kx - image: to the region where its prox allows, and else as a term."""
    region = composite.region
    if isinstance(K, Picking) and region.group_max(total := region.curvature + K.rmatvec(curvature)).equal(total):
        region.linear = region.linear + K.rmatvec(slope - curvature * image)
        region.curvature = total
    elif curvature.all():
        vertex = image - slope / curvature
        composite.terms.append(Entrywise(K, vertex, vertex, curvature=curvature))
    else:
        composite.terms.append(Entrywise(K, image, image, slope=slope, curvature=curvature))


def _add_separable(function: WeightedSum, root: Graph, reader: Reader, composite: Composite) -> bool:
    """Add a sum over the entries of an affine node. False if it is not convex by itself, and nothing is added."""
    K, offset = reader.affine(root, root.outputs[0])
    image = torch.zeros_like(offset) if function.is_quadratic else K.matvec(reader.point)

    def of_image(image: Tensor) -> Tensor:
        return function(image + offset)

    slope, curvature = derivatives(of_image, image)
    if not (curvature >= 0).all():
        return False
    if function.is_quadratic:
        add_squares(composite, K, image, slope, curvature)
    else:
        composite.terms.append(Curved(K, of_image, image, function.is_analytic))
    return True


def _smooth_term(weights: dict[Node, Tensor], graph: Graph, reader: Reader) -> SmoothTerm:
    """The smooth term Σ weights·node, for nodes that couple the entries of their affine arguments."""
    used = (each for node in graph.of(*weights).nodes if node.degree > Degree.AFFINE for each in node.operands)
    inputs = list({each: None for each in (*used, *weights) if each.degree == Degree.AFFINE})
    if len(inputs) > _MOST_TERMS or any(each.dtype.is_complex for each in inputs):
        inputs = list(graph.inputs)
    function = WeightedSum(inputs, weights)
    maps = [reader.affine(graph, each) for each in inputs]

    def images(x: Tensor) -> list[Tensor]:
        return [K.matvec(x) + offset for K, offset in maps]

    def field(x: Tensor) -> Tensor:
        leaves = images(x)
        with autodiff.recording(x):
            slopes = torch.autograd.grad(
                function(*(each.requires_grad_() for each in leaves)), leaves, materialize_grads=True
            )
        return sum((K.rmatvec(slope) for (K, _), slope in zip(maps, slopes, strict=True)), 0 * x)

    def hessian(x: Tensor) -> Function:
        leaves = images(x)
        with autodiff.recording(x):
            value = function(*(each.requires_grad_() for each in leaves))
            slopes = torch.autograd.grad(value, leaves, create_graph=True, materialize_grads=True)

        def product(vector: Tensor) -> Tensor:
            with autodiff.recording(x):
                along = sum((slope * K.matvec(vector)).sum() for (K, _), slope in zip(maps, slopes, strict=True))
                products = torch.autograd.grad(along, leaves, retain_graph=True, materialize_grads=True)  # type: ignore[arg-type]
            return sum((K.rmatvec(each) for (K, _), each in zip(maps, products, strict=True)), 0 * x)

        return product

    coupled = cache(lambda: Coupled(graph, weights, Matrices({graph.inputs[0]: 0}), reader.space.size))

    def block(x: Tensor, chosen: ndarray) -> ndarray | None:
        if not (coupled().is_explicit and coupled().fits(len(chosen))) or any(map(sp.issparse, coupled().products)):
            return None
        total = reduce(np.add, coupled().parts(x, chosen))
        return (total + total.T) / 2

    own = tuple(K for K, _ in maps)
    return SmoothTerm(
        field, lambda x: function(*images(x)), function.is_quadratic, own, hessian, block, function.is_analytic
    )
