"""The textbook problems and their variants, against the optimum of CVXPY with Clarabel."""

import cvxpy as cp
import torch
from gallery import ALLOWED, IN_FLOAT32
from textbook import CASES, converter

import torchfp as fp
from regression.work import Work, beyond


def work(name, dtype):
    def fault(case, optimum, result):
        (value, violation), (most_error, most_violation) = case.check(result.x.double().numpy()), ALLOWED[dtype]
        return beyond(objective=(abs(value / optimum - 1), most_error), constraints=(violation, most_violation))

    return Work(
        lambda: CASES[name](converter(dtype)),
        lambda case, limit: fp.solve(case.problem, case.x0, time_limit=limit),
        fault,
        lambda case: float(case.reference.solve(cp.CLARABEL)),
    )


def works():
    single = {f"{name}:f32": work(name, torch.float32) for name in [*IN_FLOAT32.split(), "robust_pca"]}
    return {name: work(name, torch.float64) for name in CASES} | single
