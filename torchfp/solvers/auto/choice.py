"""Which engine goes first, and which follow. Tests that need no tracing of the problem's functions come first."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from torchfp.atoms import Max, Norm
from torchfp.canon.convexity import obstacle_to_convexity
from torchfp.canon.formula import Formula
from torchfp.canon.readings import Lifting
from torchfp.distributed.leading import is_leading
from torchfp.distributed.sharded import Sharded, shards_of
from torchfp.distributed.split import split_of
from torchfp.evidence.assumptions import bounds_of
from torchfp.evidence.feasibility import count_rows
from torchfp.evidence.split import Split, terms_of
from torchfp.operators import Ball, Box, ConvexSet, L1Ball, Operator, RowBlock, Simplex, Sublevel
from torchfp.operators.cones import PSDCone, SecondOrderCone
from torchfp.operators.pieces import Piece, units_of
from torchfp.problems import CommonSolution, Game, Minimize, Problem, QuadraticProgram
from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.auto.fallback import Fallback
from torchfp.solvers.auto.on_terms import MANY_ENTRIES, count_kinks, interior_point, proximal_newton
from torchfp.solvers.base import Choice, Solver
from torchfp.solvers.primal_dual.matrix_game import MatrixGame
from torchfp.solvers.primal_dual.sizes import FEW_VARIABLES, has_large_epigraph
from torchfp.solvers.primal_dual.solver import PrimalDual, ReadPrimalDual
from torchfp.solvers.threads import single_threaded_blas
from torchfp.splitting.costs import Costs
from torchfp.splitting.reading.constraints import leaves_of
from torchfp.structure.field import field_of, potential_of
from torchfp.structure.space import Space
from torchfp.trace import operations
from torchfp.trace.graph import ancestors
from torchfp.utils.devices import has_float64

_DENSE_SIZE = 1500  # variables, up to which Newton steps are quick whatever the structure
_PROGRAM_SIZE = 20_000  # the same for a program of matrices, which ActiveCuts hands to an interior method whole
_TALL = 10  # rows for each variable: then few of them matter, which is what a working set is for
_MANY_KINKS = 100  # with fewer, their epigraphs are cheap to factor
_QUICK_STEP = 0.5  # estimated seconds. InteriorPoint cannot stop within a step, so a slower one gets no turn
_MANY_ROWS = 1000  # with fewer constraints, Newton steps on a smooth function need only products too
_STEPS_AT_KINKS, _STEPS = 500, 5000  # that PrimalDual takes when it goes well; otherwise Newton steps finish its run

Reading = Callable[[Lifting | None], Split | None]  # the problem's terms in this form, or in any


def choose(problem: Problem, x: Tensor, goes_on: bool) -> Choice:
    """The engine and the reason for it. `goes_on` means that the warm start is from a run of PrimalDual."""
    read = cache(partial(_read, problem, x))
    if not goes_on and (found := _on_terms(problem, x, read)):
        return Choice(Fallback(found.engine, lambda: _others(problem, x, read), found.reason), found.reason)
    split, reason = _general(problem, x, goes_on, read)
    if split is not None:
        return Choice(ReadPrimalDual(split=split), reason)
    return Choice(Fallback(ActiveCuts(), lambda: _after_active_cuts(problem, x, read), reason), reason)


def _on_terms(problem: Problem, x: Tensor, read: Reading) -> Choice | None:
    """ProximalNewton or InteriorPoint, if one suits: for a convex objective on the CPU that is not small."""
    size = x.numel()
    if not x.is_cpu or shards_of(problem.operator) or not _may_suit(problem, x):
        return None
    is_lifted = any(map(_may_become_rows, units_of(problem.operator)))
    if (split := read(Lifting.CONSTRAINTS if is_lifted else Lifting.PLAIN)) is None:
        return None
    costs, variables = Costs(split.composite), _counted(size, "variable")
    kinks = count_kinks(split.composite)
    interior = interior_point(split, costs) if kinks > _MANY_KINKS else None
    reason = f"the epigraphs of {kinks:,} kinks in {variables} can be eliminated"
    formula = potential_of(split.problem, split.space, bounds := split.constraints.bounds, split.flat(x))
    mirror = bounds.mirror if formula and _has_barrier(problem, formula) else None
    newton = proximal_newton(split, costs, mirror) if size > FEW_VARIABLES or mirror is not None else None
    newton = newton if split.space.size == size else None
    if newton and not (interior and interior.expected_work < newton.expected_work):
        return Choice(newton, f"the loss is smooth, and all else acts on single entries or groups of the {variables}")
    is_light = all(each.matrix.is_light for each in split.composite.products)
    if interior and (newton or interior.expected_work < costs.least_newton / 2):
        return Choice(interior, reason)
    if interior and kinks > size and interior.expected_work < _STEPS * costs.step:
        return None if is_light and costs.newton <= interior.expected_work else Choice(interior, reason)
    return None


def _may_suit(problem: Problem, x: Tensor) -> bool:
    """Whether `_on_terms` may find an engine, by what is known before the terms are read."""
    is_tall = sum(map(count_rows, units_of(problem.operator))) > _TALL * x.numel()
    if is_tall or not isinstance(problem, Minimize | QuadraticProgram):
        return False
    bounds = bounds_of(problem, space := Space(x))
    if isinstance(problem, QuadraticProgram):
        is_dense = problem.P.ndim == 2 and problem.P.layout == torch.strided and problem.P.numel() > MANY_ENTRIES
        return (
            is_dense and bounds.exist and getattr(field_of(problem, space, bounds, space.flat(x)), "is_proved", False)
        )
    formula = potential_of(problem, space, bounds, space.flat(x))
    if not (formula and formula.is_exact):
        return False
    sites = [node for node in formula.composition.kinks if type(node.op) is not Max or node.args[0].shape[-1] == 2]
    kinks = sum(node.args[0].numel for node in sites)
    entries = sum(own.numel for node in formula.composition.nodes if node.name in ("mv", "mm") for own in node.operands)
    if _has_barrier(problem, formula):
        suits = kinks > _MANY_KINKS or x.numel() > FEW_VARIABLES
    else:
        is_large = kinks > _MANY_KINKS or (x.numel() > FEW_VARIABLES and (kinks > 0 or entries > MANY_ENTRIES))
        suits = entries > 0 and is_large and not formula.may_hide_poles
    return suits and not obstacle_to_convexity(formula, space.flat(x))


def _may_become_rows(unit: Operator) -> bool:
    return isinstance(_stated(unit), Sublevel | L1Ball)


def _has_barrier(problem: Problem, formula: Formula) -> bool:
    """Whether the only sets besides rows and bounds are semidefinite cones, which a log det of x may keep inactive."""
    kinds = {type(_stated(unit)) for unit in units_of(problem.operator) if not count_rows(_stated(unit))}
    arguments = ancestors(node.args[0] for node in formula.composition.nodes if node.name == "logdet")
    names = {node.name for node in arguments if node.varies}
    return kinds - {Box} == {PSDCone} and names - operations.GATHERING == {"input"}


def _others(problem: Problem, x: Tensor, read: Reading) -> list[Solver]:
    split = _general(problem, x, False, read)[0]
    return [ReadPrimalDual(split=split)] if split else [ActiveCuts(), *_after_active_cuts(problem, x, read)]


def _after_active_cuts(problem: Problem, x: Tensor, read: Reading) -> list[Solver]:
    # Each of PrimalDual's many steps in a game would follow and differentiate all the costs.
    if isinstance(problem, Game) or x.numel() <= FEW_VARIABLES or shards_of(problem.operator):
        return []
    leaves = [leaf for _, leaf in leaves_of(problem)]
    if not _is_made_of_terms(problem, leaves):
        return []
    split = read(Lifting.PLAIN) if x.is_cpu else None
    interior = split and interior_point(split, Costs(split.composite))
    is_tall = sum(map(count_rows, leaves)) > _TALL * x.numel()
    engines: list[Solver] = [interior] if interior and interior.step_work < _QUICK_STEP else []
    return engines if is_tall else [*engines, PrimalDual(newton=False)]


def _general(problem: Problem, x: Tensor, goes_on: bool, read: Reading) -> tuple[Split | None, str]:
    """The problem's terms if PrimalDual goes before ActiveCuts, or else None; and the reason."""
    size = x.numel()
    variables = _counted(size, "variable")
    newton_is_cheap = None, f"Newton steps in {variables} are cheap"
    if not has_float64(x.device):
        return read(Lifting.PLAIN), f"the device {x.device.type} has no float64"
    if has_large_epigraph(problem, x) and (split := read(Lifting.PLAIN)):
        return split, "a sum of sorted values with many weights has a cheap prox, but a large epigraph"
    if size <= FEW_VARIABLES and not goes_on:
        return newton_is_cheap
    if is_leading() and shards_of(problem.operator):
        return None, "the other ranks are only answering for their shards"
    leaves = [leaf for _, leaf in leaves_of(problem)]
    if not _is_made_of_terms(problem, leaves):
        return None, "a constraint is known only by its cuts"
    rows = sum(map(count_rows, leaves))
    if rows > _TALL * size and not goes_on:
        return None, f"few of {rows:,} rows can matter to {variables}"
    is_game = all(isinstance(_stated(unit), Simplex) for unit in units_of(problem.operator)) and bool(leaves)
    is_program = (problem.data() or problem.seeks_feasibility) and all(
        isinstance(leaf, RowBlock | Box | Simplex) for leaf in leaves
    )
    is_small = size <= (_PROGRAM_SIZE if is_program else _DENSE_SIZE)
    has_cones = not (is_program or goes_on) and x.is_cpu and _has_cones(problem, x)
    if is_small and x.is_cpu and not (goes_on or has_cones or (is_game and not problem.data())):
        return newton_is_cheap
    if (split := read(None if goes_on else Lifting.PLAIN)) is None:
        return None, "the objective is no sum of simple terms"
    if goes_on:
        return split, "it goes on from an earlier run of its own"
    if not x.is_cpu:
        return split, f"it keeps all {variables} on the device"
    if MatrixGame.of(split.composite):
        return split, "this is a matrix game"
    costs = Costs(split.composite)
    if has_cones and costs.conic > _STEPS_AT_KINKS * costs.step:
        return split, f"factoring dense rows under cones in {variables} would cost more than products"
    return newton_is_cheap if is_small else _by_costs(split, costs, variables, rows)


def _has_cones(problem: Problem, x: Tensor) -> bool:
    """Whether a convex objective has a Euclidean norm, or a constraint is a ball or a second-order cone."""
    space = Space(x)
    formula = isinstance(problem, Minimize) and potential_of(problem, space, bounds_of(problem, space), space.flat(x))
    if not (formula and formula.is_exact):
        return False
    has_set = any(isinstance(_stated(unit), Ball | SecondOrderCone) for unit in units_of(problem.operator))
    has_norm = any(isinstance(node.op, Norm) for node in formula.composition.kinks)
    return (has_set or has_norm) and not obstacle_to_convexity(formula, space.flat(x))


def _by_costs(split: Split, costs: Costs, variables: str, rows: int) -> tuple[Split | None, str]:
    composite = split.composite
    kinks = sum(term.size // term.width for term in composite.terms if term.is_kinked)
    mapped = sum(term.size for term in composite.terms if term.is_constraint and not term.is_spread)
    parts = sum(len(part.index) for part in composite.region.parts if part.index.ndim > 1)
    rows, is_kinked = max(rows, mapped + parts), any(term.is_kinked for term in composite.terms)
    if not is_kinked and rows < _MANY_ROWS:
        return None, "the problem is smooth, and has few constraints"
    if any(term.is_spread for term in composite.terms):
        return split, f"a working set of many of the {rows:,} sharded rows would all be on one rank"
    what = _counted(kinks, "kink") if is_kinked else f"{rows:,} constraints"
    if is_kinked:
        budget = _STEPS_AT_KINKS * costs.step
        is_cheaper = costs.least_newton < budget and costs.newton < budget and not costs.needs_many_pivots
    else:
        is_cheaper = costs.has_sparse_factors or costs.newton < _STEPS * costs.step
    if is_cheaper:
        return None, f"Newton steps in {variables} with {what} are cheaper than products"
    return split, f"Newton steps in {variables} with {what} would cost more than products"


def _read(problem: Problem, x: Tensor, form: Lifting | None) -> Split | None:
    with single_threaded_blas():
        return terms_of(problem, x, form)


def _is_made_of_terms(problem: Problem, leaves: list[Operator]) -> bool:
    if isinstance(problem, CommonSolution) or split_of(problem.operator):
        return False
    return all(
        leaf.holds_rows if isinstance(leaf, Sharded) else isinstance(leaf, RowBlock | ConvexSet | Piece)
        for leaf in leaves
    )


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _stated(unit: Operator) -> Operator:
    return unit.parts[0] if isinstance(unit, Piece) else unit
