"""What the parts of a reading share: the point at which functions are traced, and the maps of affine nodes."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.canon.formula import Formula
from torchfp.operators.views import View
from torchfp.splitting.maps import Map, Stored, Unstored, map_of
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space
from torchfp.trace.graph import Graph, Node
from torchfp.trace.matrices import Matrices
from torchfp.trace.operations import Degree
from torchfp.trace.products import Product
from torchfp.trace.rewriting import LARGE_ENTRIES
from torchfp.trace.spellings import unshaped


class Reader:
    def __init__(self, space: Space, bounds: Bounds, x: Tensor) -> None:
        self.space, self.bounds, self.x, self.call = space, bounds, x, space.apply
        self.point = bounds.beside(bounds.clip(x))
        self._matrices: dict[Node, Matrices] = {}

    def affine(self, graph: Graph, node: Node) -> tuple[Map, Tensor]:
        """K and b of a node that is Kx + b, where x is the graph's input."""
        x, own = graph.inputs[0], graph.of(node)
        if (
            node.name in ("add", "sub")
            and node.args[0].shape == node.shape
            and not getattr(node.args[1], "varies", False)
        ):
            K, offset = self.affine(graph, node.args[0])
            return K, self.space.flat(Graph(node.args[:1], [node])(offset))
        if (
            node.name == "mv"
            and unshaped(node.args[1]) is x
            and (A := node.args[0]).numel >= LARGE_ENTRIES
            and not A.varies
        ):
            product = node.op if isinstance(node.op, Product) else Product.of(A.value)
            return Stored(product.matrix, product.transposed), self.space.flat(node.zeros())
        K = map_of(own, self._matrices.setdefault(x, Matrices({x: 0})), self.bounds.pattern(1))
        return K, self.space.flat(own(x.zeros()))

    def part(self, view: View) -> tuple[Map, Tensor]:
        """K and b of the affine function in an `On`, which may be a black box."""
        zeros = torch.zeros_like(self.x)
        is_alike = self.x.is_cpu and self.space.precision == torch.float64
        formula = Formula.of(view.graph if is_alike and view.graph else view, self.space, self.bounds, self.x)
        if formula.graph and formula.degree == Degree.AFFINE:
            return self.affine(formula.graph, formula.graph.outputs[-1])
        offset = self.space.flat(view(zeros))
        return Unstored(lambda x: view(x).flatten().to(x.dtype) - offset, zeros), offset
