"""A linear or quadratic program from a user's file."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share, world_size
from torchfp.experiments.base import Case, Experiment, Report, Setup, Study, Table, plain_report, to_numpy
from torchfp.experiments.reading import reading
from torchfp.experiments.shards import spread
from torchfp.inputs.tensors import as_matrix
from torchfp.io import ProgramData, conflicting_rows
from torchfp.io.conflict import Conflict
from torchfp.io.errors import naming
from torchfp.io.programs.sources import load_program
from torchfp.io.tables.options import TextOptions
from torchfp.utils.quoting import shown

MOST_TOLD = 12  # more would not fit a few lines of the summary


@dataclass(frozen=True)
class ProgramFile(TextOptions, Experiment):
    """Whatever `read_problem` reads at `path`."""

    path: Path

    def load(self, setup: Setup) -> Study:
        with reading(self, "path") as data:
            if self.path.suffix == ".py":
                raise ValueError(f"{self.path} is Python code: run it with problem=custom")
            program = load_program(self.path, self)
            with naming(self.path):
                problem = _problem(program, setup)
        data |= {
            "variables": len(program.q),
            "rows": len(program.row_lower),
            "sense": "maximize" if program.maximize else "minimize",
        }

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            plain = plain_report(problem, result, program.names)
            if program.row_names and world_size() == 1:
                plain.tables["rows"] = _rows_table(program, result)
            if result.certificate is not None:
                plain.tables.update(_name_conflict(program, result, data))
            return plain

        case = Case(lambda: problem, report=report)
        return Study(lambda _: case, data)


def _name_conflict(program: ProgramData, result: fp.Result, data: dict[str, Any]) -> dict[str, Table]:
    """The table of conflict.csv. The job's warning names it too, since no table is shown without an answer."""
    try:
        conflict = conflicting_rows(program, result.certificate)
    except ValueError as error:  # the verdict stands, and must not be lost over its explanation
        told, tables = f"the conflicting rows cannot be named: {error}", {}
    else:
        parts = [f"{each.kind} {shown(each.name)} {each.relation} {each.bound:.10g}" for each in conflict]
        more = f" and {len(parts) - MOST_TOLD:,} more" if len(parts) > MOST_TOLD else ""
        told = f"these cannot all hold: {', '.join(parts[:MOST_TOLD])}{more}; conflict.csv lists them"
        rows = [each._replace(relation="at most" if each.relation == "<=" else "at least") for each in conflict]
        tables = {"conflict": Table(Conflict._fields, rows)}
    data["warning"] = ". ".join(filter(None, (data.get("warning"), told)))
    return tables


def _problem(program: ProgramData, setup: Setup) -> fp.QuadraticProgram:
    """The program in the job's dtype, on its device, and with this rank's rows."""

    def placed(array: Any, name: str) -> Tensor:
        tensor = as_matrix(array, name)
        if isinstance(array, np.memmap) and array.ndim == 2 and tensor.dtype != setup.dtype:
            stored = str(tensor.dtype).removeprefix("torch.")
            warnings.warn(f"{name} is copied into memory; dtype={stored} leaves it on disk", stacklevel=2)
        return setup.placed(tensor)

    own = share(len(program.row_lower))
    A = program.A[own] if world_size() > 1 else program.A  # a slice of a sparse matrix is a copy
    rows = fp.Slabs(placed(A, "A"), placed(program.row_lower[own], "l"), placed(program.row_upper[own], "u"))
    return fp.QuadraticProgram(
        None if program.P is None else placed(program.P, "P"),
        placed(program.q, "q"),
        [spread(rows), fp.Box(placed(program.lower, "lb"), placed(program.upper, "ub"))],
        program.constant,
        program.maximize,
        program.names,
    )


def _rows_table(program: ProgramData, result: fp.Result) -> Table:
    columns = {
        "row": program.row_names or [],
        "lower": program.row_lower.tolist(),
        "value": (program.A @ to_numpy(result.x)).tolist(),
        "upper": program.row_upper.tolist(),
    }
    if result.status == fp.Status.SOLVED and result.multipliers and torch.is_tensor(result.multipliers[0]):
        # Multipliers belong to the minimised objective. Adding 0 turns -0 into 0.
        sign = 1 if program.maximize else -1
        columns["shadow_price"] = (sign * result.multipliers[0] + 0.0).tolist()
    return Table.of(columns)
