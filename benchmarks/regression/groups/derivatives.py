"""Forward and backward through `solution` and `project`.

The earlier version gives x, and the central differences that the gradients must match.
"""

from collections import namedtuple

import derivatives
import layer
import torch

import torchfp as fp
from regression.work import Work, beyond

Answer = namedtuple("Answer", "status message x gradients")
ACCURACY = 1e-5
STEP = 1e-5  # a shorter one would magnify the error of x beyond that accuracy
BY_PRIMAL_DUAL = ("quadratic", "inequality", "lasso", "groups", "nuclear", "game by name", "box on a map")
SETS = {  # for the rows of A as points
    "kernel": lambda A, b, t: [*derivatives.rules(A, b, t), fp.Ball(b / 9, t)],
    "simplex": lambda A, b, t: fp.Simplex(t),
    "l1 ball": lambda A, b, t: [fp.L1Ball(t), fp.Box(-t / 9)],
    **{
        name: lambda A, b, t, name=name: derivatives.PROBLEMS[name](A, b, t).constraints
        for name in ("sublevel", "sublevel with kinks", "projector", "cone", "family", "box on a map", "set on a map")
    },
}


def noise(like, seed):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def moves(inputs):
    return [noise(each, 1 + k) for k, each in enumerate(inputs)]


def work(function, make_inputs):
    def instance():
        torch.set_default_dtype(torch.float64)
        return [each.requires_grad_() for each in make_inputs()]

    def solve(inputs, _):
        x = function(*inputs)  # raises unless solved
        return Answer("solved", "", x.detach(), torch.autograd.grad(x, inputs, noise(x, 0), materialize_grads=True))

    @torch.no_grad()
    def reference(inputs):
        x, ahead, behind = (
            function(*(each + step * move for each, move in zip(inputs, moves(inputs), strict=True)))
            for step in (0, STEP, -STEP)
        )
        return x.numpy(), (noise(x, 0) * (ahead - behind)).sum().item() / (2 * STEP)

    def fault(inputs, expected, answer):
        x, slope = expected
        found = sum((gradient * move).sum() for gradient, move in zip(answer.gradients, moves(inputs), strict=True))
        return beyond(
            x=(abs(answer.x.numpy() - x).max(), ACCURACY),
            gradient=(abs(found.item() - slope) / max(1, abs(slope)), ACCURACY),
        )

    return Work(instance, solve, fault, reference)


def works():
    found = {name: work(derivatives.solved(name), derivatives.data) for name in derivatives.PROBLEMS}
    for name in BY_PRIMAL_DUAL:
        found[f"{name}:primal-dual"] = work(
            lambda *inputs, name=name: derivatives.solved(name, solver=fp.PrimalDual())(*inputs), derivatives.data
        )
    for name, make in SETS.items():
        found[f"project-{name}"] = work(lambda A, b, t, make=make: fp.project(A, make(A, b, t)), derivatives.data)
    for metric in ("none", "shared", "by point"):
        found[f"project-rows-metric-{metric}"] = work(
            layer.torchfp_layer, lambda metric=metric: layer.instance(64, 20, 80, metric)[0]
        )
    return {name.replace(",", "").replace(" ", "_"): each for name, each in found.items()}
