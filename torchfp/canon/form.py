"""The standard form of one function: g(x, t₁, …, tₖ) with tᵢ = hᵢ(uᵢ) for atoms hᵢ, where g grows with each tᵢ.

Each uᵢ is made of x and the earlier t, and mostly affine in them. For a sum of terms g is linear in t, and the form is
g(x) + Σ wᵢ·hᵢ(Kᵢx + bᵢ).
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchfp.atoms import Atom, Huber, Ranked
from torchfp.atoms.definitions import Copy, RunningSum
from torchfp.canon.formula import Formula
from torchfp.trace.graph import Graph, Node, ancestors
from torchfp.trace.operations import Degree
from torchfp.trace.tape import call


class Kink(NamedTuple):
    """A nonsmooth atom in a standard form: `variable` stands for `atom(argument)`, from the formula's node `site`."""

    atom: Atom
    argument: Node
    variable: Node
    site: Node

    @property
    def is_affine(self) -> bool:
        return self.argument.degree <= Degree.AFFINE and not self.argument.is_given

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one argument of the atom."""
        return self.argument.shape[len(self.argument.shape) - self.atom.dims :]


class StandardForm:
    """A formula with its `kinks` replaced by variables. `left` has the nonsmooth nodes that remain.

    `graph` gives the kinks' arguments and then g, from the formula's inputs and then the kinks' variables. `tight`
    gives the atoms' values and then g, from the formula's inputs alone.
    """

    def __init__(
        self,
        formula: Formula,
        is_wanted: Callable[[Node], bool],
        eager: bool = False,
        expands: bool = True,
        defined: Collection[Node] = (),
        keeps_gradients: bool = False,
    ) -> None:
        """
        Args:
            is_wanted: Whether a kink of the formula is to get a variable, if it may have one.
            eager: Whether g may be other than linear in the variables.
            expands: Whether all atoms must have epigraphs.
            defined: Affine nodes that get variables too.
            keeps_gradients: Whether the derivative in the weights of sorted values is needed.
        """
        assert formula.graph is not None
        self.formula, self._expands, self._keeps_gradients = formula, expands, keeps_gradients
        sites = formula.composition.sites(is_wanted, eager)
        self.left = [node for node in formula.composition.rough if node not in sites and not isinstance(node.op, Huber)]
        self.origins: dict[Node, Node] = {}  # the formula's node for each of `graph`
        self.kinks: list[Kink] = []
        inputs, atoms = formula.graph.inputs, []
        tight, cut = ({node: node for node in inputs} for _ in range(2))
        for node in formula.graph.nodes:
            own = node.with_operands(tight.__getitem__)
            is_site = node in sites or node in defined
            tight[node] = stated = self._stated(own, sites.get(node)) if is_site else own
            for each in ancestors([stated], cut):
                cut[each] = each.with_operands(cut.__getitem__)
                if is_site and isinstance(each.op, Atom) and each.serial > own.serial:
                    self.kinks.append(Kink(each.op, cut[each].args[0], Node("input", each), node))
                    cut[each] = self.kinks[-1].variable
                    atoms.append(each)
                self.origins[cut[each]] = node
        value = tight[formula.graph.outputs[-1]]
        self.tight = Graph(inputs, [*atoms, value])
        variables = [kink.variable for kink in self.kinks]
        arguments = [kink.argument for kink in self.kinks]
        self.graph = Graph([*inputs, *variables], [*arguments, cut[value]])

    @property
    def is_nested(self) -> bool:
        """Whether the argument of a kink depends on another kink."""
        inner = ancestors(self.graph.outputs[:-1])
        return not {kink.variable for kink in self.kinks}.isdisjoint(inner)

    def _stated(self, node: Node, atom: Atom | None) -> Node:
        if atom is None and node.name == "cumsum":
            sums = RunningSum().of(call(Tensor.movedim, node.args[0], node.args[1], -1))
            return call(Tensor.movedim, sums, -1, node.args[1])
        if atom is None:
            return Copy().of(node)
        u = node.args[0]
        stated = atom.expanded if self._expands else atom.of
        if not isinstance(atom, Ranked):
            return stated(u)
        sums = stated(u) if atom.counts else u.zeros().new_zeros(atom.shape_of(u.shape))
        means = call(atom.means, u, sums)
        return call(torch.add, means, Node("spread", node, _Spread(atom), (u,))) if self._keeps_gradients else means


class _Spread(NamedTuple):
    """Each ranked value minus the mean of its block. It adds 0 to the formula, but keeps the derivative
    in the weights.
    """

    atom: Ranked

    def __call__(self, u: Tensor) -> Tensor:
        blocks = self.atom.linearized(u).tensor_split(self.atom.counts or (), -1)
        return torch.cat([block - block.mean(-1, keepdim=True) for block in blocks], -1)
