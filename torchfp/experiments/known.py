"""What the papers' synthetic problems share: a known solution, which may be planted away from 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

import torchfp as fp
from torchfp.experiments.base import Case, Metrics, Report, plain_report


def plant_rows(A: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Slacks b - Ax* that are 0 for some rows, and Aᵀy for positive multipliers y of those rows."""
    rows, columns = A.shape
    active = random.choice(rows, max(1, min(rows, columns) // 4), replace=False)
    slack = np.sqrt(np.einsum("ij,ij->i", A, A)) * random.uniform(0.1, 1, rows)
    slack[active] = 0
    return slack, random.uniform(0.5, 1, len(active)) @ A[active]


def known_case(build: Callable[[], fp.Problem], x0: Tensor, solution: Tensor | None) -> Case:
    """A case that reports its distance from the solution, if it has one."""

    def measure(problem: fp.Problem, x: Tensor) -> Metrics:
        return {} if solution is None else {"distance_to_solution": (x - solution).norm().item()}

    def report(problem: fp.Problem, result: fp.Result) -> Report:
        return replace(plain_report(problem, result), metrics=measure(problem, result.x))

    return Case(build, x0, report, measure)
