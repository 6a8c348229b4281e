"""From a posed problem to a `Composite`."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfp.canon.formula import Formula
from torchfp.distributed.sharded import shards_of
from torchfp.distributed.split import split_of
from torchfp.inputs.tensors import to_host
from torchfp.kernels.products import Matrix
from torchfp.problems import CommonSolution, Minimize, NearestPoint, Problem, QuadraticProgram
from torchfp.splitting.composite import Composite, SmoothTerm, Unreadable
from torchfp.splitting.maps import Picking, Stored
from torchfp.splitting.reading.constraints import ReadConstraints, leaves_of
from torchfp.splitting.reading.fields import read_field
from torchfp.splitting.reading.objective import add_squares, read_objective
from torchfp.splitting.reading.reader import Reader
from torchfp.structure.bounds import Bounds
from torchfp.structure.space import Space
from torchfp.utils.devices import moved, widest_dtype


def read(problem: Problem, x: Tensor, precision: torch.dtype | None = None) -> tuple[Composite, ReadConstraints]:
    """The problem as a `Composite`, traced near x, and its constraints. Raises `Unreadable` if it has no such form.

    `precision` is by default the device's best. With shards, every rank must make the call.
    """
    if isinstance(problem, CommonSolution) or split_of(problem.operator):
        raise Unreadable(f"a {type(problem).__name__} of this kind is no sum of terms over one x")
    space, leaves = Space(x, precision or widest_dtype(x.device)), leaves_of(problem)
    reader = Reader(space, Bounds.of([leaf for _, leaf in leaves], space), space.flat(x))
    constraints = ReadConstraints(problem, leaves, reader)
    composite = Composite(constraints.region, reader.bounds.pattern, list(constraints.terms))
    counts = [term.size for term in constraints.terms]
    composite.multipliers = lambda x, y, residual: constraints.multipliers(
        y[: sum(counts)].split(counts) if counts else (), residual, x
    )
    if shards := shards_of(problem.operator):
        composite.team = shards[0].team
    composite.team.jointly(lambda: _read_direction(problem, reader, composite))
    return composite, constraints


def _read_direction(problem: Problem, reader: Reader, composite: Composite) -> None:
    space, zeros, kind = reader.space, torch.zeros_like(reader.point), type(problem).field
    if isinstance(problem, NearestPoint) and kind is NearestPoint.field:
        add_squares(
            composite, Picking(None, space.size), space.flat(moved(problem.point, space.device)), zeros, zeros + 1
        )
    elif isinstance(problem, QuadraticProgram) and kind is QuadraticProgram.field:
        q = problem.sign * space.flat(moved(problem.q, space.device))
        P = moved(problem.P.detach(), space.device)
        if P.ndim == 1 and (problem.sign * P >= 0).all():
            add_squares(composite, Picking(None, space.size), zeros, q, problem.sign * space.flat(P))
        elif P.ndim == 1:
            raise Unreadable("P is not semidefinite")
        else:
            H, sign, composite.region.linear = Stored(Matrix(P)), problem.sign, q
            composite.smooth = SmoothTerm(
                lambda x: sign * H.matvec(x), lambda x: sign * x @ H.matvec(x) / 2, True, (H,)
            )
            if not H.matrix.is_sparse:
                composite.smooth.block = lambda x, own: sign * to_host(P).take(own, 0).take(own, 1).astype(float)
    elif isinstance(problem, Minimize):
        if problem.is_differentiated:
            read_objective(Formula.of(problem.f, space, reader.bounds, reader.x), reader, composite)
        else:
            composite.smooth = SmoothTerm(
                lambda x: space.flat(reader.call(problem.field, x)),
                lambda x: x.new_tensor(reader.call(problem.objective, x)),
            )
    elif not problem.seeks_feasibility:
        read_field(problem, reader, composite)
