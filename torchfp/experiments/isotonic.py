"""Isotonic regression: the non-decreasing sequence nearest to noisy observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

import torchfp as fp
from torchfp.distributed import share
from torchfp.experiments.base import (
    Case,
    Experiment,
    NonNegative,
    Report,
    Setup,
    Study,
    TwoOrMore,
    to_numpy,
)
from torchfp.experiments.plots import on_axes
from torchfp.experiments.shards import spread


@dataclass(frozen=True)
class Isotonic(Experiment):
    """The fit to `size` observations of a rising curve with two plateaus, with normal `noise` of this deviation."""

    size: TwoOrMore = 1000
    noise: NonNegative = 0.3

    def load(self, setup: Setup) -> Study:
        phase = np.linspace(0, 4 * np.pi, self.size)
        observed = (phase + np.sin(phase)) / 4 + setup.random().normal(0, self.noise, self.size)
        point = setup.tensor(observed)

        def build() -> fp.Problem:
            drops = scipy.sparse.diags_array(
                [1.0, -1.0], offsets=[0, 1], shape=(self.size - 1, self.size), dtype=to_numpy(point).dtype
            )
            own = drops.tocsr()[share(self.size - 1)]
            rising = fp.HalfSpaces(own, point.new_zeros(own.shape[0]).cpu())
            return fp.NearestPoint(point, spread(rising.to(setup.device)))

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            x = to_numpy(result.x)

            def plot(axes: Any) -> None:
                axes.plot(observed, "o", color="0.7", label="observed")
                axes.plot(x, drawstyle="steps-mid", label="fit")
                axes.legend()

            metrics = {
                "rms_residual": float(np.sqrt(np.mean((x - observed) ** 2))),
                "error_against_scipy": float(np.abs(x - scipy.optimize.isotonic_regression(observed).x).max()),
            }
            return Report(x, metrics, figures={"fit": on_axes(plot, xlabel="position", ylabel="value")})

        return Study.single(Case(build, report=report), source="generated", size=self.size)
