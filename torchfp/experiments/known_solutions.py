"""What the papers' synthetic problems share: a known solution, which may be planted away from 0."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share
from torchfp.distributed.team import Team
from torchfp.experiments.base import Case
from torchfp.experiments.shards import uniform_share


def plant_rows(A: np.ndarray, rows: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Slacks b - Ax* that are 0 for some rows, and Aᵀy for positive multipliers y of those rows.

    A is this rank's share of `rows` rows.
    """
    active = random.choice(rows, max(1, min(rows, A.shape[1]) // 4), replace=False) - share(rows).start
    slack = np.sqrt(np.einsum("ij,ij->i", A, A)) * uniform_share(random, 0.1, 1, rows, 1)[:, 0]
    is_own = (active >= 0) & (active < len(A))
    slack[active[is_own]] = 0
    normal = random.uniform(0.5, 1, len(active))[is_own] @ A[active[is_own]]
    return slack, Team().total(torch.from_numpy(normal)).numpy()


def known_case(build: Callable[[], fp.Problem], x0: Tensor, solution: Tensor | None) -> Case:
    """A case that reports its distance from the solution, if it has one."""
    if solution is None:
        return Case(build, x0)
    return Case(build, x0, measure=lambda problem, x: {"distance_to_solution": x.dist(solution).item()})
