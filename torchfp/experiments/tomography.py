"""Tomography: an image is scanned with noise, and then found again from its rays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share
from torchfp.experiments import plots, scans
from torchfp.experiments.base import (
    Case,
    Count,
    Experiment,
    Metrics,
    NonNegative,
    Report,
    Setup,
    Study,
    ThreeOrMore,
    require,
    to_numpy,
)
from torchfp.experiments.reading import reading
from torchfp.io.images import read_image
from torchfp.solvers.papers.orders import CutterMethod

Form = Literal["penalty", "slabs", "least_norm", "feasibility"]

UNIFORM_HALF_WIDTH = math.sqrt(3)  # of uniform noise of deviation 1


@dataclass(frozen=True)
class Tomography(Experiment):
    """`size` is the longer side, and `noise` the deviation on each ray. Without `form`, the solver decides it."""

    size: ThreeOrMore | None = 128  # a smaller phantom has no bright pixel
    views: Count = 60
    image: Path | None = None
    noise: NonNegative = scans.NOISE
    weight: NonNegative = scans.WEIGHT
    form: Form | None = None

    def __post_init__(self) -> None:
        require(self.size is not None or self.image is not None, "size", "a number if there is no image", self.size)

    def load(self, setup: Setup) -> Study:
        truth, data = self._truth()
        form, starts = self.form or _form_for(setup.solvers), scans.ray_starts(truth.shape, self.views)
        build = self._penalty(truth, setup) if form == "penalty" else self._slabs(truth, setup, starts, form)

        def measure(problem: fp.Problem, x: Tensor) -> Metrics:
            return {"image_error": float(np.linalg.norm(to_numpy(x) - truth) / np.linalg.norm(truth))}

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            x = to_numpy(result.x)
            figures = {"comparison": plots.comparison(("Truth", "Reconstruction", "Error"), truth, x, (), "gray")}
            return Report(x, figures=figures, images={"reconstruction": x})

        case = Case(build, setup.tensor(np.zeros_like(truth)), report, measure, preview=to_numpy)
        height, width = truth.shape
        return Study.single(case, **data, height=height, width=width, rays=int(starts[-1]), form=form)

    def _truth(self) -> tuple[np.ndarray, dict[str, Any]]:
        if self.image is None:
            assert self.size is not None
            return scans.phantom(self.size), {"source": "phantom"}
        with reading(self, "image") as data:
            return read_image(self.image, self.size), data

    def _penalty(self, truth: np.ndarray, setup: Setup) -> Callable[[], fp.Problem]:
        A = setup.placed(scans.scan_matrix(truth.shape, self.views, setup.dtype))
        rays = scans.noisy_rays(A, truth, self.noise, setup.seed)
        return lambda: scans.penalty_problem(A, rays, truth.shape, self.weight)

    def _slabs(self, truth: np.ndarray, setup: Setup, starts: np.ndarray, form: Form) -> Callable[[], fp.Problem]:
        """Builds a form with slabs. Its noise is uniform, since under normal noise no slab need hold the truth."""
        own, margin = share(self.views), UNIFORM_HALF_WIDTH * self.noise
        A = setup.placed(scans.scan_matrix(truth.shape, self.views, setup.dtype, own))
        errors = setup.random().uniform(-margin, margin, starts[-1])
        rays = scans.scanned(A, truth, errors[starts[own.start] : starts[own.stop]])

        def build() -> fp.Problem:
            problem = scans.slab_problem(A, rays, truth.shape, margin)
            if form == "least_norm":
                return fp.NearestPoint(rays.new_zeros(truth.shape), problem.constraints)
            return problem if form == "slabs" else fp.Feasibility(problem.constraints, truth.shape)

        return build


def _form_for(solvers: Sequence[fp.Solver]) -> Form:
    """The form that all these solvers take. Row methods need rows, and some take only a point or no objective."""
    sweeping = [solver for solver in solvers if isinstance(solver, CutterMethod)]
    if not sweeping:
        return "penalty"
    kinds: dict[Form, fp.Problem] = {"slabs": fp.Minimize(scans.roughness), "least_norm": fp.NearestPoint([0.0])}
    return next((form for form, kind in kinds.items() if all(each.solves(kind) for each in sweeping)), "feasibility")
