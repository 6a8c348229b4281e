"""`explain`: how a problem is read, before it is solved."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfp.atoms import Ranked
from torchfp.canon.form import StandardForm
from torchfp.canon.formula import Formula
from torchfp.canon.summands import Summands
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.assumptions import assumption_at, bounds_of
from torchfp.inputs.tensors import Data
from torchfp.operators import Operator, RowBlock, Sublevel
from torchfp.operators.pieces import Piece, units_of
from torchfp.problems import CommonSolution, Minimize, Problem, SupportVectorMachine
from torchfp.problems.base import from_start, pose
from torchfp.solvers.auto import Auto
from torchfp.solvers.base import Solver, require_problem
from torchfp.structure.bounds import Bounds
from torchfp.structure.domain import excusing
from torchfp.structure.field import formula_of, potential_of
from torchfp.structure.space import Space, runs_user_code
from torchfp.trace import autodiff, operations
from torchfp.trace.cache import cached
from torchfp.trace.graph import Node, ancestors
from torchfp.trace.operations import Degree
from torchfp.utils.devices import widest_dtype

_MAPS = {"cumsum": "a running sum", "convolution": "a convolution", "sum": "sums"} | dict.fromkeys(
    ("_fft_r2c", "_fft_c2r", "_fft_c2c"), "an FFT"
)
_ENTRYWISE = operations.GATHERING | operations.names("add sub neg mul div input constant complex _conj")


def explain(problem: Problem, x0: Data = None, *, solver: Solver | None = None) -> str:
    """A text with the terms of each function, what stays a black box and at which call, convexity, and the engine.

    Args:
        problem: Any `Problem`. With `Sharded` constraints every rank must make the call.
        x0: The start, as for `solve`. The functions are traced beside it.
        solver: The solver whose choice of engine is told; by default `Auto()`.
    """
    require_problem(problem)
    return from_start(lambda x: _explained(problem, x, solver), problem, x0)


def _explained(problem: Problem, x0: Data, solver: Solver | None) -> str:
    posed, x0 = pose(problem, x0)
    with torch.no_grad(), autodiff.without_autocast(), cached():
        x = posed.start(x0)
        for shard in shards_of(posed.operator):
            shard.begin(x.dtype)
        with excusing():
            posed.objective(x)  # a function that cannot be called is an error, as in `solve`
        space = Space(x, widest_dtype(x.device))
        bounds = bounds_of(posed, space)
        point = bounds.clip(space.flat(x))
        lines = [f"{type(problem).__name__} in {x.numel():,} variable{'s' * (x.numel() != 1)}"]
        lines += _of_field(posed, space, bounds, point)
        for position, constraint in enumerate(posed.constraints):
            for unit in units_of(constraint):
                lines += _of_constraint(f"constraints[{position}]", unit, space, bounds, point)
        found, (engine, reason) = assumption_at(posed, x), (solver or Auto()).for_problem(posed).choose(posed, x, None)
    lines.append(f"Convexity: {found.convexity}{_since(found.reason)}")
    return "\n".join([*lines, f"Engine: {engine.title}{_since(reason)}"])


def _since(reason: str) -> str:
    return f", since {reason}" if reason else ""


def _of_field(problem: Problem, space: Space, bounds: Bounds, x: Tensor) -> list[str]:
    if isinstance(problem, SupportVectorMachine) or problem.seeks_feasibility:
        return []
    problem = problem.inequality if isinstance(problem, CommonSolution) else problem
    potential, formula = potential_of(problem, space, bounds, x), formula_of(problem, space, bounds, x)
    if isinstance(problem, Minimize):
        return _of_function("f", formula, is_sum=True)
    if formula is None:
        return [
            "The field is given by matrices" if problem.data() else "The field: a black box, called for each player"
        ]
    has_kinks = potential is not None and potential.graph is not None and potential.composition.kinks
    return _of_function("The field", formula) + (_of_function("f(x, ·)", potential) if has_kinks else [])


def _of_constraint(title: str, unit: Operator, space: Space, bounds: Bounds, x: Tensor) -> list[str]:
    op = unit.parts[0] if isinstance(unit, Piece) else unit
    title = f"{title}, a {type(op).__name__}"
    if isinstance(op, Sublevel) and isinstance(leaf := next(unit.leaves()), Sublevel):
        return _of_function(title, None if leaf.gradient else Formula.of(leaf.c, space, bounds, x))
    rows = f" with {op.count:,} row{'s' * (op.count != 1)}" if isinstance(op, RowBlock) else ""
    part = ""
    if isinstance(unit, Piece):
        graph = None if unit.view.index is not None else Formula.of(unit.view, space, bounds, x).graph
        part = f" on {_entries(unit.view.size)} of {_map(graph.outputs[-1]) if graph else 'x'}"
    return [f"{title}{rows}{part}{': a black box' if runs_user_code(op) else ''}"]


def _of_function(title: str, formula: Formula | None, is_sum: bool = False) -> list[str]:
    if formula is None or formula.graph is None:
        return [f"{title}: a black box, at {formula.black_box if formula else 'gradient='}"]
    kinds = {Degree.AFFINE: "affine", Degree.QUADRATIC: "quadratic", Degree.SMOOTH: "smooth"}
    kind = kinds.get(formula.degree, "not smooth")
    head = f"{title}: {kind if formula.is_exact else f'a black box, at {formula.black_box}'}"
    terms = Counter(_terms(StandardForm(formula, bool, eager=not is_sum, expands=False), is_sum and formula.is_exact))
    return [head, *(f"  {term} ({n} times)" if n > 1 else f"  {term}" for term, n in sorted(terms.items()))]


def _terms(form: StandardForm, is_sum: bool) -> Iterator[str]:
    for kink in form.kinks:
        atom = kink.atom
        counts = f", summed up to {', '.join(map(str, atom.counts or ()))}" if isinstance(atom, Ranked) else ""
        groups = f" in groups of {' × '.join(map(str, kink.shape))}" if kink.shape else ""
        yield f"{type(atom).__name__} of {_argument(kink.argument, form)}{groups}{counts}"
    yield from (f"a kink or jump at {name}, which gets no variable" for name in {node.spelling for node in form.left})
    if not is_sum or form.graph.outputs[-1].numel != 1:
        return
    summands = Summands(form.graph.of(form.graph.outputs[-1]))
    if summands.slope(form.graph.inputs[0]).any():
        yield "a linear cost"
    for root, function in summands.separable.items():
        yield f"{'Squares' if function.is_quadratic else _calls(function.graph.nodes)} of {_argument(root, form)}"
    if summands.rest:
        yield f"{_calls(ancestors(summands.rest))}, which couples entries"


def _calls(nodes: list[Node]) -> str:
    nonlinear = {
        type(node.op).__name__ if node.name == "atom" else node.name
        for node in nodes
        if node.operands and not node.is_linear
    }
    return " and ".join(sorted(nonlinear))


def _argument(node: Node, form: StandardForm) -> str:
    is_nested = any(each.name == "input" and each not in form.tight.inputs for each in ancestors([node]))
    kind = "a curved function" if node.degree > Degree.AFFINE else "other atoms" if is_nested else _map(node)
    return f"{_entries(node.numel)} of {kind}"


def _map(node: Node) -> str:
    """The operations of an affine node, besides those that pick, add and scale entries."""
    nodes = [each for each in ancestors([node]) if each.varies and each.name not in _ENTRYWISE]
    kinds = {
        _product(each) if each.name in ("mv", "mm", "bmm") else _MAPS.get(each.name, each.spelling) for each in nodes
    }
    return f"x after {' and '.join(sorted(kinds))}" if kinds else "x"


def _product(node: Node) -> str:
    A = next(each for each in node.operands if not each.varies)
    return f"a {'dense' if A.value.layout == torch.strided else 'sparse'} {' × '.join(map(str, A.shape))} matrix"


def _entries(count: int) -> str:
    return f"{count:,} entr{'y' if count == 1 else 'ies'}"
