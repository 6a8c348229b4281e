"""Examples 4.1 and 4.2 of Abbas and Iqbal (2020): a variational inequality and a map on the real line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

import torchfp as fp
from torchfp.experiments.base import Case, Experiment, Setup, Study
from torchfp.experiments.known_solutions import known_case

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class CommonSolutionExample(Experiment):
    """As printed, example 1 has no solution and example 2 has 0. With `planted`, both have the solution 1."""

    example: Literal[1, 2] = 2
    planted: bool = False

    def load(self, setup: Setup) -> Study:
        shift, is_first = float(self.planted), self.example == 1
        C = fp.Box(setup.tensor([-1.0]), setup.tensor([2.0]))

        def build() -> fp.Problem:
            if is_first:
                return fp.CommonSolution(lambda x: 2 * (x - shift), C, _first_map)
            return fp.CommonSolution(
                lambda x: x - shift + torch.sin(x - shift), C, lambda x: shift + _second_map(x - shift)
            )

        x0, source = setup.tensor([0.0 if is_first else 0.5]), f"Example 4.{self.example}"
        if is_first and not self.planted:
            warning = "this example has no solution: the inequality's is 0, and T's fixed point is 1"
            return Study.single(Case(build, x0), source=source, warning=warning)
        return Study.single(known_case(build, x0, setup.tensor([shift])), source=source)


@dataclass(frozen=True)
class OneOverK(fp.PowerDecay):
    """scale / k^exponent, as the examples count."""

    def __call__(self, k: int) -> float:
        return super().__call__(k - 1)


def inertia_map(name: Literal["x", "sin", "mean"]) -> Map:
    """The examples' choices of S: x, sin x, and their mean."""
    maps: dict[str, Map] = {"x": lambda x: x, "sin": torch.sin, "mean": lambda x: (x + x.sin()) / 2}
    return maps[name]


def _first_map(x: Tensor) -> Tensor:
    return torch.where(x <= 1 / 8, (1 - x).abs(), (x + 7) / 8)


def _second_map(x: Tensor) -> Tensor:
    return torch.where(x == 1, 3 / 5, x / 2)
