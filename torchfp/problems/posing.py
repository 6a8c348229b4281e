"""A problem as solvers and the verifier see it: over one tensor x, with every On and Each at its place."""

from __future__ import annotations

import torch

from torchfp import autodiff
from torchfp.devices import HOST, moved
from torchfp.operators.placement import place
from torchfp.operators.views import View
from torchfp.problems.base import Problem
from torchfp.tensors import Data, as_tensor
from torchfp.variables import Variables


def pose(problem: Problem, x0: Data, name: str = "x0") -> tuple[Problem, Data]:
    """The problem and the point themselves, unless there are named variables or parts, or data to move to a device."""
    device, variables = problem.device_with(x0), problem.variables
    variables = variables or Variables.for_point(x0, name)
    is_placed = variables is not None or problem.operator.needs_shape
    if device != HOST or is_placed:
        problem.reread()  # what is made of the data here is made before `start` reads them
    if device != HOST:
        problem = problem.on_device(device)
    if not is_placed:
        return problem, x0
    read = variables.pack_finite if variables else as_tensor
    x = moved(problem.default_start(), device) if x0 is None else read(x0, name)
    if problem.is_posed:
        return problem, x
    x = problem.converted(x)
    with torch.no_grad(), autodiff.without_autocast():
        view = View.whole(x, variables)
        constraints = []
        for position, constraint in enumerate(problem.constraints):
            try:
                constraints.append(place(constraint, view))
            except (TypeError, ValueError) as error:
                if error.args and type(error) in (TypeError, ValueError):
                    error.args = (f"constraints[{position}]: {error.args[0]}", *error.args[1:])
                raise
    return problem.posed(constraints, variables), x
