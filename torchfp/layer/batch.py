"""`solution` under `torch.vmap`: all items are solved, verified and differentiated together.

An item is left to the solver for single problems if it cannot be verified, if its answer is not unique, or if a
learned tensor can pull its dependent active constraints apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfp.inputs.tensors import Data, require_number
from torchfp.layer.conic import ConicForm
from torchfp.layer.implicit import attach, new_graph
from torchfp.layer.instances import Instances
from torchfp.layer.matrices import MOST_ENTRIES
from torchfp.layer.parametric import ParametricProblem
from torchfp.layer.polishing import Polished, refusal
from torchfp.layer.transforms import by_item, plain, unwrapped
from torchfp.problems import Problem
from torchfp.problems.base import from_start
from torchfp.trace.autodiff import without_autocast

_MOST_WORK = 2**28  # of the dense linear algebra for one item. Beyond it the solver for single problems is faster


@without_autocast()
def solutions(problem: Problem, x0: Data, tol: float, alone: Callable[[], Any]) -> Any:
    """The answers of all items of a vmap. `alone` solves one item, for those that the batch leaves."""
    try:
        traced = from_start(partial(ParametricProblem, problem), problem, x0)
        form, start, variables = ConicForm.of(traced), traced.start, traced.variables
        if form.size * form.largest > min(_MOST_WORK / form.size, MOST_ENTRIES):
            raise NotImplementedError
        solve = partial(_solved, form, require_number(tol, "tol"))
        x = by_item(solve, [each[None] for each in (start, *traced.parameters)]).reshape(start.shape)
        is_left = traced.differs_at(x)
    except Exception:  # a fault of the problem itself comes again in the loop, with its own message
        is_left = None
    if is_left is None:
        return unwrapped(alone)

    def left() -> Tensor:
        return torch.zeros_like(start) if not is_left else variables.pack(alone(), "x") if variables else alone()

    if plain(is_left).any():
        x = unwrapped(left, is_left, traced.parameters).where(is_left, x)
    return variables.unpack(x) if variables else x


@new_graph()
def _solved(form: ConicForm, tol: float, start: Tensor, *parameters: Tensor) -> Tensor:
    """x for each item, or NaN."""
    wants_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_graph):
        numbers = torch.arange(len(start), device=start.device)
        tensors = [numbers, start.reshape(len(start), -1), *parameters]
        tensors = [each.double() if each.is_floating_point() else each for each in tensors]
        tensors = [each.clone() if each.is_inference() else each for each in tensors]
        size, eps = MOST_ENTRIES // form.size // form.largest, torch.finfo(start.dtype).eps
        solve = partial(_chunk, form, tol, eps, start.is_cpu and not (form.cones or form.is_field))
        chunks = (_chosen(tensors, slice(first, first + size)) for first in range(0, len(start), size))
        return (solve(tensors) if len(start) <= size else torch.cat(list(map(solve, chunks)))).to(start.dtype)


def _chunk(form: ConicForm, tol: float, eps: float, uses_kernel: bool, tensors: list[Tensor]) -> Tensor:
    """The items that the kernel does not solve go to the method of multipliers."""
    answer = Polished(items := Instances(form, *tensors), uses_kernel, tol, eps)
    if answer.is_good.all():
        return answer.attached()
    learned = [each for each in tensors if each.requires_grad]
    x = attach(torch.full_like(tensors[1], math.nan), learned, partial(_no_gradient, items.numbers, len(learned)))
    # The good items are solved again, since the NaN of another would reach the gradients of shared tensors.
    for chosen, by_kernel in (answer.is_good, uses_kernel), (~answer.is_verified & uses_kernel, False):
        if chosen.any():
            x = x.masked_scatter(chosen[:, None], _chunk(form, tol, eps, by_kernel, _chosen(tensors, chosen)))
    return x


def _chosen(tensors: Sequence[Tensor], items: Tensor | slice) -> list[Tensor]:
    return [each if len(each) == 1 else each[items] for each in tensors]


def _no_gradient(numbers: Tensor, count: int, gradient: Tensor) -> list[None]:
    """A backward pass under a transform solves the batch again, and must not lose an item by that."""
    if gradient.any():
        raise refusal(numbers[gradient.any(1)], "it could not be solved a second time")
    return [None] * count
