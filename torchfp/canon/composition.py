"""The composition rule of disciplined convex programming (Grant, Boyd and Ye, 2006), on a graph.

f(g₁, …, gₖ) is convex if f is, and each gᵢ is affine, or convex where f increases in it, or concave where f decreases.
Read from the inputs up, that proves convexity. Read from the output down, it tells which kinks may be given variables.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from enum import Flag, auto
from functools import cached_property
from typing import NamedTuple

import scipy.sparse as sp
from torch import Tensor

from torchfp.atoms import Abs, Atom, Hinge, Max, Ranked
from torchfp.atoms.entropy import Entropy
from torchfp.canon.intervals import INCREASING, Intervals
from torchfp.linalg.arrays import ROUNDING
from torchfp.trace import operations
from torchfp.trace.graph import Graph, Node, ancestors
from torchfp.trace.matrices import FillsIn, Matrices
from torchfp.trace.operations import names

_CONVEX = names("exp expm1 exp2 softplus cosh") | operations.LOG_SUMS
_CONCAVE = names("log log1p log2 log10 sqrt")
_CONCAVE_IF_POSITIVE = names("sigmoid tanh atan asinh erf")
_GUARDS = ("clamp", "clip", "where")  # these may only keep a logarithm's argument positive, and never be reached
_DROP_NAN = names("where fmax fmin")


class Slope(Flag):
    """The signs that the derivatives of one value in another may have."""

    UP = auto()
    DOWN = auto()
    UNKNOWN = auto()

    @classmethod
    def of(cls, is_nonnegative: bool, is_nonpositive: bool) -> Slope:
        return cls.UP if is_nonnegative else cls.DOWN if is_nonpositive else cls.UNKNOWN

    def times(self, other: Slope) -> Slope:
        """The signs of a product of derivatives, as in the chain rule."""
        if Slope.UNKNOWN in self | other:
            return Slope.UNKNOWN
        if other == Slope.UP:
            return self
        if self == Slope.UP:
            return other
        return Slope.UP if self == other == Slope.DOWN else Slope.UP | Slope.DOWN


class CurvatureSign(NamedTuple):
    """Whether a function is proved convex, and whether concave. An affine function is both."""

    is_convex: bool
    is_concave: bool

    def times(self, slope: Slope) -> CurvatureSign:
        """The curvature after a linear function with this slope."""
        if all(self) or slope == Slope.UP:
            return self
        return CurvatureSign(self.is_concave, self.is_convex) if slope == Slope.DOWN else NEITHER

    def __and__(self, other: CurvatureSign) -> CurvatureSign:
        return CurvatureSign(self.is_convex and other.is_convex, self.is_concave and other.is_concave)


AFFINE = CurvatureSign(True, True)
CONVEX = CurvatureSign(True, False)
CONCAVE = CurvatureSign(False, True)
NEITHER = CurvatureSign(False, False)


class Ranks(NamedTuple):
    """How a formula weighs sorted values. The weights change after each of the `counts`.

    `uses` has the last nodes that are linear in the values: UP if the weights decrease, which is convex, and DOWN if
    they increase.
    """

    counts: tuple[int, ...]
    uses: dict[Node, Slope]


class CompositionRule:
    """Curvature and monotonicity of the nodes of a graph, for `floor <= x <= ceiling`."""

    def __init__(self, graph: Graph, floor: Tensor, ceiling: Tensor) -> None:
        self.graph, self.sign = graph, Intervals(graph, floor, ceiling).sign
        self.nodes = [node for node in graph.nodes if node.is_variable]
        self.kinks = [node for node in self.nodes if isinstance(node.op, Atom) and node.op.has_kinks]

    def curvatures(self, pattern: Callable[[Node], CurvatureSign]) -> dict[Node, CurvatureSign]:
        """The curvature of every node that depends on x. `pattern` is asked where the rule proves nothing."""
        curvatures = dict.fromkeys(self.graph.inputs, AFFINE)
        of_ranks = defaultdict[Node, CurvatureSign](lambda: AFFINE)
        for node, slope in (use for ranks in self.ranks.values() for use in ranks.uses.items()):
            of_ranks[node] &= CONVEX.times(slope)
        for node in self.nodes:
            curvature = AFFINE if isinstance(node.op, Ranked) else self._own_curvature(node)
            for operand in (each for each in node.operands if each.is_variable and any(curvature)):
                curvature &= (
                    AFFINE if all(curvatures[operand]) else curvatures[operand].times(self.slope(node, operand))
                )
            curvature &= NEITHER if node in self._masking else of_ranks[node]
            curvatures[node] = curvature if any(curvature) else pattern(node)
        return curvatures

    def sites(self, is_wanted: Callable[[Node], bool], eager: bool) -> dict[Node, Atom]:
        """The wanted atoms that may get epigraph variables: those in which the output increases, linearly unless
        `eager`.

        A kink with the wrong sign is convex only where another cancels it, so then there are none.
        """
        holders, sites = set(self.kinks), dict[Node, Atom]()
        for node in self.nodes:
            if not holders.isdisjoint(node.operands):
                holders.add(node)
        slopes, nonlinear = dict.fromkeys(self.graph.outputs, Slope.UP), set()
        for node in (each for each in reversed(self.nodes) if each in holders):
            slope = slopes[node]
            if isinstance(node.op, Abs | Hinge | Max) and Slope.DOWN in slope and not node.spelling.startswith(_GUARDS):
                return {}
            if isinstance(node.op, Atom) and node.op.has_kinks and (eager or node not in nonlinear) and is_wanted(node):
                if (ranks := self.ranks.get(node)) is None:
                    if slope == Slope.UP:
                        sites[node] = node.op
                elif all(slopes[use].times(own) == Slope.UP for use, own in ranks.uses.items()):
                    sites[node] = replace(node.op, counts=ranks.counts)  # type: ignore[call-arg]
            is_nonlinear = node in nonlinear or not (node in sites or self.is_linear(node))
            for operand in holders.intersection(node.operands):
                own = slope.times(self.slope(node, operand))
                slopes[operand] = slopes.get(operand, own) | own
                if is_nonlinear:
                    nonlinear.add(operand)
        return sites

    @cached_property
    def rough(self) -> list[Node]:
        """The nodes whose own operation may have a kink or a jump."""
        known = operations.SMOOTH | operations.PRODUCTS | {"atom", "opaque"}
        return [*self.kinks, *(node for node in self.nodes if node.name not in known and not self.is_linear(node))]

    @cached_property
    def _masking(self) -> set[Node]:
        """The maxima that were spelled by a call that drops a NaN piece, and have a piece that may be NaN.

        The user's function is finite there, so it is more than the graph shows.
        """
        maxima, undefined = [node for node in self.kinks if node.spelling in _DROP_NAN], set[Node]()
        for node in ancestors(maxima):
            is_partial = node.name in _CONCAVE or node.name == "xlogy" or isinstance(node.op, Entropy)
            is_partial = is_partial or (node.name == "pow" and bool((self._power(node) or (None, 0))[1] % 1))
            is_outside = is_partial and node.varies and not self.sign(node.operands[-1])[0]
            if is_outside or node.name == "logdet" or not undefined.isdisjoint(node.operands):
                undefined.add(node)
        return undefined.intersection(maxima)

    def is_linear(self, node: Node) -> bool:
        """Whether the operation is affine in what depends on x, with any other input held fixed."""
        variable = [each for each in node.operands if each.is_variable]
        if not (node.is_numeric and all(each.is_numeric for each in variable)):
            return False
        is_alone = len(variable) == 1 and (node.name in operations.PRODUCTS or variable[0] is node.args[0])
        return node.name in operations.LINEAR or (
            is_alone and node.name in operations.PRODUCTS | operations.LINEAR_IN_FIRST
        )

    def slope(self, node: Node, operand: Node) -> Slope:
        """The monotonicity of a node's operation in one operand."""
        name, op = node.name, node.op
        if node.dtype.is_complex or operand.dtype.is_complex:
            return Slope.UNKNOWN
        if self.is_linear(node):
            if name in ("sub", "neg"):
                if node.args.count(operand) > 1:
                    return Slope.UNKNOWN
                return Slope.DOWN if node.args[-1] is operand else Slope.UP
            if name in operations.PRODUCTS or name == "div":
                factor = node.args[1 if node.args[0] is operand else 0]
                slope = Slope.of(*self.sign(factor))
                return Slope.UP | Slope.DOWN if slope == Slope.UNKNOWN and not factor.varies else slope
            return Slope.UP if name in operations.MONOTONE else Slope.UNKNOWN
        if name in INCREASING or getattr(op, "is_increasing", False):
            return Slope.UP
        if name == "cosh" or getattr(op, "is_even", False) or _is_norm(node):
            return Slope.of(*self.sign(operand))
        if (power := self._power(node)) is None:
            return Slope.UNKNOWN
        factor, p = power
        if p > 0 and p % 2 == 0:
            return Slope.of(*self.sign(operand))
        is_monotone = (p < 1 and p % 1) or (p > 0 and p % 2 == 1) or self.sign(operand)[0]
        return factor.times(Slope.of(p > 0, p < 0)) if is_monotone else Slope.UNKNOWN

    def _own_curvature(self, node: Node) -> CurvatureSign:
        if self.is_linear(node):
            return AFFINE
        if any(each.dtype.is_complex for each in node.operands):
            return NEITHER
        if node.name in _CONVEX or node.name in _CONCAVE or isinstance(node.op, Atom) or _is_norm(node):
            return CONCAVE if node.name in _CONCAVE else CONVEX
        if node.name in _CONCAVE_IF_POSITIVE:
            return CurvatureSign(*self.sign(node.args[0])[::-1])
        if (power := self._power(node)) is None:
            return NEITHER
        factor, p = power  # a fractional power is defined only where its base is not negative
        is_defined = p % 1 or (p > 0 and p % 2 == 0) or self.sign(node.args[-1 if node.name == "div" else 0])[0]
        return (CONCAVE if 0 < p < 1 else CONVEX).times(factor) if is_defined else NEITHER

    def _power(self, node: Node) -> tuple[Slope, float] | None:
        """The sign of c, and p, if the operation is c·uᵖ."""
        if node.name == "pow" and isinstance(node.args[1], int | float):
            return Slope.UP, node.args[1]
        if node.name == "reciprocal" or (node.name == "div" and not getattr(node.args[0], "is_variable", False)):
            return Slope.UP if node.name == "reciprocal" else Slope.of(*self.sign(node.args[0])), -1
        return None

    @cached_property
    def ranks(self) -> dict[Node, Ranks]:
        ranked = [node for node in self.kinks if isinstance(node.op, Ranked)]
        users = defaultdict(list)
        for node in self.nodes if ranked else ():
            for operand in node.operands:
                users[operand].append(node)
        return {node: self._ranks_of(node, users) for node in ranked}

    def _ranks_of(self, ranked: Node, users: dict[Node, list[Node]]) -> Ranks:
        linear, waiting = {ranked}, [ranked]
        while waiting:
            fresh = {each for each in users[waiting.pop()] if each.is_linear} - linear
            linear.update(fresh)
            waiting += fresh
        order, matrices = ranked.shape[-1], Matrices({ranked: 0})
        kept = order - 1 if ranked.op.has_affine_total else order
        falls = sp.eye_array(order, kept) - sp.eye_array(order, kept, k=-1)
        falls = sp.kron(sp.eye_array(ranked.numel // order), falls, "csr")
        counts = set()
        uses = {}
        for node in (each for each in linear if each in self.graph.outputs or not linear.issuperset(users[each])):
            try:
                weights = sp.csr_array(matrices.of(node, ranked.numel))
            except FillsIn:
                uses[node] = Slope.UNKNOWN
                continue
            own = sp.csr_array(weights @ falls)
            own = sp.coo_array(own * (abs(own) > ROUNDING * abs(weights) @ abs(falls)))
            counts.update((own.col[own.data != 0] % kept + 1).tolist())
            if own.data.any():
                uses[node] = Slope.of(own.data.min() >= 0, own.data.max() <= 0)
        return Ranks(tuple(sorted(counts)), uses)


def _is_norm(node: Node) -> bool:
    return node.name in ("linalg_vector_norm", "norm") and node.args[1] > 1
