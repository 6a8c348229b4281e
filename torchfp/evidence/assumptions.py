"""Checks of what every verdict presumes: that the problem is convex, and that its functions are what was traced."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfp.canon.convexity import obstacle_to_convexity
from torchfp.canon.formula import Formula
from torchfp.distributed.sharded import Sharded
from torchfp.evidence import tolerances
from torchfp.evidence.convexity import lies_above_a_chord
from torchfp.evidence.counterexamples import probes
from torchfp.evidence.monotonicity import is_not_monotone
from torchfp.operators import Family, Operator, Sublevel
from torchfp.operators.pieces import Piece, matrix_free_leaves, units_of
from torchfp.operators.views import View
from torchfp.problems import CommonSolution, Game, Minimize, Problem, SupportVectorMachine
from torchfp.structure.bounds import Bounds
from torchfp.structure.domain import excusing
from torchfp.structure.field import Field, QuadraticField, field_of, formula_of
from torchfp.structure.quadratic import is_proved_semidefinite
from torchfp.structure.space import Space, runs_user_code
from torchfp.structure.sublevel import SublevelFunction
from torchfp.trace.cache import known
from torchfp.trace.operations import STEPS, Degree
from torchfp.utils.devices import has_float64, widest_dtype

Convexity = Literal["proved", "assumed", "refuted"]

_PARTS = 4  # into which a segment is divided; also the most step functions that are bisected


class Assumption(NamedTuple):
    """What is known of a problem's convexity.

    Attributes:
        reason: What kept convexity from being proved, or what refutes it.
        jumps: Whether a function is discontinuous, so that stationarity shows nothing.
    """

    convexity: Convexity
    reason: str = ""
    jumps: bool = False

    @property
    def objection(self) -> str:
        """A sentence that takes `solved` back if a function jumps, or else nothing."""
        return f"x is stationary, but that shows nothing: {self.reason}." if self.jumps else ""

    @property
    def caveat(self) -> str:
        """A sentence on refuted convexity, for the message of a point that is not solved."""
        return f"Note that {self.reason}." if self.convexity == "refuted" else ""

    def bound(self, problem: Problem, least: float | None) -> float | None:
        """`Result.bound` from a lower bound on what is minimised: signed for `maximize`, and None without convexity."""
        return None if least is None or self.convexity != "proved" else getattr(problem, "sign", 1) * least

    @property
    def remark(self) -> str:
        """A sentence on convexity that is not proved, for the message of a solved point."""
        if self.convexity == "refuted":
            return f"But {self.reason}, so there may be other and better solutions."
        return f"Convexity is assumed: {self.reason}." if self.reason else ""


def assumption_at(problem: Problem, x: Tensor, searches: bool = True) -> Assumption:
    """The convexity of a posed problem. If it `searches`, what no formula proves is probed around x."""
    found = [each for each in _assumptions(problem, x, searches) if each.convexity != "proved"]
    return max(found, key=lambda each: (each.jumps, each.convexity == "refuted"), default=Assumption("proved"))


def is_replayed(problem: Problem, x: Tensor, objective: float | None = None) -> bool:
    """Whether each traced function of a posed problem agrees with its graph at x. `objective` is f(x), if known."""
    if isinstance(problem, SupportVectorMachine):
        return True
    owners = [
        getattr(problem, "f", None),
        problem.field,
        *(own.c for own in _leaves(problem.operator) if isinstance(own, Sublevel)),
    ]
    formulas = [each for owner in owners for each in known(owner) if isinstance(each, Formula)]
    is_followed = not isinstance(problem, Game) or problem.players.is_replayed_at(x)
    f = problem.f if isinstance(problem, Minimize) else None
    return is_followed and all(each.is_replayed_at(x, objective if each.function is f else None) for each in formulas)


def bounds_of(problem: Problem, space: Space) -> Bounds:
    return Bounds.of(list(matrix_free_leaves(problem.operator)), space)


def _leaves(operator: Operator) -> list[Operator]:
    """The operator's leaves, except that a set on an affine part of x stays whole, which spares building a matrix."""
    units = units_of(operator)
    return [own for unit in units for own in (unit.leaves() if _holds_function(unit) else [unit])]


def _holds_function(unit: Operator) -> bool:
    return not isinstance(unit, Piece) or isinstance(unit.parts[0], Sublevel)


def _assumptions(problem: Problem, x: Tensor, searches: bool) -> Iterator[Assumption]:
    if isinstance(problem, SupportVectorMachine):
        return
    if isinstance(problem, CommonSolution):
        yield Assumption("assumed", "T is a black box")
        return
    space = Space(x, widest_dtype(x.device))
    bounds = bounds_of(problem, space)
    point, searches = bounds.clip(space.flat(x)), searches and has_float64(x.device)
    if not problem.seeks_feasibility:
        yield _of_field(problem, space, bounds, point, searches)
    for number, leaf in ((i, own) for i, constraint in enumerate(problem.constraints) for own in _leaves(constraint)):
        if isinstance(leaf, Piece) and leaf.view.index is None and leaf.view.graph is None:
            yield _of_part(f"Constraint {number}", leaf.view, space, point)
        if isinstance(leaf, Sublevel):
            yield _of_sublevel(f"Constraint {number}", leaf, space, bounds, point, searches)
        elif isinstance(leaf, Sharded):
            yield Assumption("proved") if leaf.holds_rows else Assumption("assumed", "a shard holds more than rows")
        else:
            own = leaf.parts[0] if isinstance(leaf, Piece) else leaf
            if runs_user_code(own) and not isinstance(own, Family):
                yield Assumption("assumed", f"a {type(own).__name__} is a black box")


def _of_field(problem: Problem, space: Space, bounds: Bounds, x: Tensor, searches: bool) -> Assumption:
    if not has_float64(x.device):
        formula = formula_of(problem, space, bounds, x) if isinstance(problem, Minimize) else None
        is_proved = formula is not None and not obstacle_to_convexity(formula, x)
        return Assumption("proved") if is_proved else Assumption("assumed", f"{x.device.type} has no float64")
    field = field_of(problem, space, bounds, x)
    if isinstance(field, QuadraticField):
        if field.shift or not field.is_convex:
            return Assumption("refuted", "P is not semidefinite")
        return Assumption("proved") if field.is_proved else Assumption("assumed", "P is too large to factor")
    if field.is_gradient:
        obstacle = obstacle_to_convexity(field.formula, x) if field.formula else "gradient="
        reason = f"f cannot be proved convex at {obstacle}" if obstacle else ""
    else:
        H = field.curvature(x, field(x), takes_factor=True) if field.is_affine and searches else None
        is_smooth = field.potential is None or field.potential.degree <= Degree.SMOOTH  # autograd does not see a jump
        reason = "" if H and is_smooth and is_proved_semidefinite(H) else "the field cannot be proved monotone"
    if not (reason and searches):
        return Assumption("assumed" if reason else "proved", reason)
    with excusing(ArithmeticError, RuntimeError, ValueError):  # a probe must not turn a result into an error
        ends = probes(bounds, x)
        if step := field.potential and _jump(field.potential, x, ends):
            return Assumption("refuted", f"the function jumps at {step}", jumps=True)
        if field.is_gradient and any(_lies_above_a_secant(field, x, end) for end in ends[2:]):
            return Assumption("refuted", "f is not convex")
        if (field.is_affine or not field.is_gradient) and is_not_monotone(field, [x]):
            return Assumption("refuted", "f is not convex" if field.is_gradient else "the field is not monotone")
    return Assumption("assumed", reason)


def _of_part(title: str, view: View, space: Space, x: Tensor) -> Assumption:
    """A part that only samples have shown to be affine must have at x the value that its slopes at 0 predict."""
    weights = space.flat(np.random.default_rng(0).uniform(1, 2, view.size))
    predicted = torch.cat([view.pulled_back(weights[None])[0] * x, weights * view.offset.detach()])
    terms = torch.cat([predicted, -weights * space.flat(view(x))])
    if terms.sum().abs() > math.sqrt(space.data_eps) * terms.abs().sum():
        return Assumption("refuted", f"the part of {title} is not affine at x", jumps=True)
    return Assumption("assumed", f"the part of {title} cannot be proved affine")


def _of_sublevel(title: str, leaf: Sublevel, space: Space, bounds: Bounds, x: Tensor, searches: bool) -> Assumption:
    obstacle = "gradient=" if leaf.gradient else obstacle_to_convexity(Formula.of(leaf.c, space, bounds, x), x)
    if obstacle and searches:
        with excusing(ArithmeticError, RuntimeError, ValueError):
            if lies_above_a_chord(SublevelFunction(leaf, space, bounds, x), [x, *probes(bounds, x)[2:-2]]):
                return Assumption("refuted", f"{title} is not convex")
    return Assumption("assumed", f"{title} cannot be proved convex at {obstacle}") if obstacle else Assumption("proved")


def _lies_above_a_secant(field: Field, x: Tensor, end: Tensor) -> bool:
    """Whether f lies above a secant between x and `end`. Short secants near the end find a drop that long ones miss."""
    shares = [*(share / _PARTS for share in range(_PARTS)), 1 - 2 / tolerances.FAR, 1 - 1 / tolerances.FAR, 1.0]
    points = [x.lerp(end, share) for share in shares]
    values = list(itertools.takewhile(math.isfinite, (field.level(x, point) or 0.0 for point in points)))
    allowed = math.sqrt(field.space.data_eps) * max(map(abs, values), default=0.0)
    for i in range(1, len(values) - 1):
        share = (shares[i] - shares[i - 1]) / (shares[i + 1] - shares[i - 1])
        if values[i] - (1 - share) * values[i - 1] - share * values[i + 1] > allowed:
            return not field.leaves_domain(x, points[i + 1])
    return False


def _jump(formula: Formula, x: Tensor, ends: list[Tensor]) -> str:
    """The name of a call at which the formula jumps between x and one of the ends, found by bisection, or ""."""
    steps = [node for node in formula.composition.nodes if node.name in STEPS] if formula.graph else []
    if not (steps and formula.graph):
        return ""
    graph = formula.graph.of(*steps)

    def at(z: Tensor) -> list[Tensor]:
        points = [x] * (len(graph.inputs) - 1) + [z]
        values = graph.values(*points)
        return [*(values[node] for node in graph.outputs), torch.as_tensor(formula(*points))]

    for far, (number, step) in itertools.product(ends, enumerate(steps[:_PARTS])):
        near, at_near, at_far = x, at(x), at(far)
        allowed = math.sqrt(formula.space.eps) * (abs(at_near[-1]) + abs(at_far[-1]))
        for _ in range(0 if at_near[number].equal(at_far[number]) else tolerances.STEPS):
            at_middle = at(middle := (near + far) / 2)
            if at_middle[number].equal(at_near[number]):
                near, at_near = middle, at_middle
            else:
                far, at_far = middle, at_middle
            if not (at_near[-1] - at_far[-1]).abs() > allowed:
                break
        else:
            if not at_near[number].equal(at_far[number]) and (at_near[-1] - at_far[-1]).isfinite():
                return step.spelling
    return ""
