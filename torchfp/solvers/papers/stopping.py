"""The papers' stopping rules. None of them says how far x is from an unknown solution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchfp.inputs.tensors import Data, as_tensor, norm, require_finite, require_number
from torchfp.inputs.variables import Variables
from torchfp.utils.devices import moved


@dataclass(frozen=True)
class StopWhen:
    """Ends a run as `stopped` once any rule that is given holds.

    Args:
        step: ‖xₖ₊₁ - xₖ‖ < step (Rakjarungkiat and Nimana 2024).
        relative_step: ‖xₖ₊₁ - xₖ‖ / (‖xₖ‖ + 1) <= relative_step (Promsinchai and Nimana 2022).
        distance: ‖xₖ₊₁ - solution‖ <= distance (Prangprakhon and Nimana 2021; Abbas and Iqbal 2020).
        solution: The known solution that `distance` is measured from: a point like x, or one number for all entries.
    """

    step: float | None = None
    relative_step: float | None = None
    distance: float | None = None
    solution: Data = 0.0
    _target: Tensor = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for name in ("step", "relative_step", "distance"):
            if getattr(self, name) is not None:
                require_number(getattr(self, name), name)
        solution = self.solution
        if isinstance(solution, Mapping):
            solution = Variables.of(solution, "solution").pack_finite(solution, "solution")
        object.__setattr__(self, "_target", require_finite(as_tensor(solution, "solution"), "solution"))

    def in_order_of(self, variables: Variables) -> StopWhen:
        """This rule, with a solution that is a dict packed in the order of these variables."""
        is_named = isinstance(self.solution, Mapping)
        return replace(self, solution=variables.pack(self.solution, "stop.solution")) if is_named else self

    def check_shape(self, x: Tensor) -> None:
        if self._target.ndim and self._target.shape != x.shape:
            raise ValueError(f"stop.solution has shape {tuple(self._target.shape)}, but x has shape {tuple(x.shape)}")

    def reason(
        self, x: Tensor, previous: Tensor, step: float, lengths: tuple[float, float] | None = None
    ) -> str | None:
        if self.step is not None and step < self.step:
            return f"The step fell below {self.step:g}"
        if self.relative_step is not None:
            size = norm(previous) if lengths is None else lengths[1]
            if step / (size + 1) <= self.relative_step:
                return f"The relative step fell to {self.relative_step:g}"
        if self.distance is not None and norm(x - moved(self._target, x.device)) <= self.distance:
            return f"x came within {self.distance:g} of the given solution"
        return None
