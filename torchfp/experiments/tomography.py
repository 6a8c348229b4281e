"""Tomography: an image is scanned with noise, and then found again from its rays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from torch import Tensor

import torchfp as fp
from torchfp.distributed import share
from torchfp.experiments import scans
from torchfp.experiments.base import Case, Experiment, Metrics, Report, Setup, Study, require, to_numpy
from torchfp.experiments.reading import reading
from torchfp.io.images import read_image
from torchfp.solvers.papers.orders import CutterMethod

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Form = Literal["penalty", "slabs", "least_norm", "feasibility"]

SMALLEST_SIZE = 3  # the phantom has no bright pixel below it
UNIFORM_REACH = math.sqrt(3)  # the half-width of uniform noise of deviation 1


@dataclass(frozen=True)
class Tomography(Experiment):
    """`size` is the longer side, and `noise` the deviation on each ray. Without `form`, the solver decides it."""

    size: int | None = 128
    views: int = 60
    image: Path | None = None
    noise: float = scans.NOISE
    weight: float = scans.WEIGHT
    form: Form | None = None

    def __post_init__(self) -> None:
        require(self.size is not None or self.image is not None, "size", "a number if there is no image", self.size)
        require(self.size is None or self.size >= SMALLEST_SIZE, "size", f"at least {SMALLEST_SIZE}", self.size)
        require(self.views >= 1, "views", "at least 1", self.views)
        require(0 <= self.noise < math.inf, "noise", "finite and not negative", self.noise)
        require(0 <= self.weight < math.inf, "weight", "finite and not negative", self.weight)

    def load(self, setup: Setup) -> Study:
        truth, data = self._truth()
        form, starts = self.form or _form_for(setup.solvers), scans.ray_starts(truth.shape, self.views)
        build = self._penalty(truth, setup) if form == "penalty" else self._slabs(truth, setup, starts, form)

        def measure(problem: fp.Problem, x: Tensor) -> Metrics:
            return {"image_error": float(np.linalg.norm(to_numpy(x) - truth) / np.linalg.norm(truth))}

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            x = to_numpy(result.x)
            figures = {"comparison": lambda figure: _draw(figure, truth, x)}
            return Report(x, measure(problem, result.x), figures=figures, images={"reconstruction": x})

        case = Case(build, setup.tensor(np.zeros_like(truth)), report, measure, preview=to_numpy)
        height, width = truth.shape
        return Study.single(case, **data, height=height, width=width, rays=int(starts[-1]), form=form)

    def _truth(self) -> tuple[np.ndarray, dict[str, Any]]:
        if self.image is None:
            assert self.size is not None
            return scans.phantom(self.size), {"source": "phantom"}
        with reading(self, Path(self.image), "image") as data:
            truth = read_image(self.image, self.size)
        return truth, data

    def _penalty(self, truth: np.ndarray, setup: Setup) -> Callable[[], fp.Problem]:
        A = setup.placed(scans.scan_matrix(truth.shape, self.views, setup.dtype))
        rays = scans.noisy_rays(A, truth, self.noise, setup.seed)
        return lambda: scans.penalty_problem(A, rays, truth.shape, self.weight)

    def _slabs(self, truth: np.ndarray, setup: Setup, starts: np.ndarray, form: Form) -> Callable[[], fp.Problem]:
        """The noise is uniform, since no slab is sure to hold the truth under normal noise."""
        own, margin = share(self.views), UNIFORM_REACH * self.noise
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
    """The row methods need rows to sweep, and some take only a point to project, or no objective at all."""
    sweeping = [solver for solver in solvers if isinstance(solver, CutterMethod)]
    if not sweeping:
        return "penalty"
    kinds: dict[Form, fp.Problem] = {"slabs": fp.Minimize(scans.roughness), "least_norm": fp.NearestPoint([0.0])}
    return next((form for form, kind in kinds.items() if all(each.solves(kind) for each in sweeping)), "feasibility")


def _draw(figure: Figure, truth: np.ndarray, x: np.ndarray) -> None:
    figure.set_size_inches(11, 3.6)
    left, middle, right = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    for axes, title, image in (left, "Truth", truth), (middle, "Reconstruction", x):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
    reach = np.abs(x - truth).max() or 1
    figure.colorbar(right.imshow(x - truth, cmap="RdBu_r", vmin=-reach, vmax=reach))
    right.set_title("Error")
