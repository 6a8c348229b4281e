"""A problem that a user's Python file defines."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfp as fp
from torchfp.experiments.base import Case, Experiment, Metrics, Setup, Study, plain_report
from torchfp.inputs.tensors import as_tensor
from torchfp.problems.base import pose
from torchfp.utils.devices import moved

MODULE_NAME = "torchfp_custom_problem"
# By the name of a function in the file: the kind of problem, and the name of its optional derivative.
KINDS: dict[str, tuple[Any, ...]] = {
    "objective": (fp.Minimize, "gradient"),
    "field": (fp.VariationalInequality,),
    "bifunction": (fp.Equilibrium, "subgradient"),
    "costs": (fp.Game,),
}
EXPECTED = "`problem`, or `constraints` with one of `objective(x)`, `field(x)`, `bifunction(x, y)` and `costs`"


@dataclass(frozen=True)
class Custom(Experiment):
    """The problem that the file at `path` defines. `args` go to its function `problem`, if it has one."""

    path: Path
    args: dict[str, Any] = field(default_factory=dict)

    def load(self, setup: Setup) -> Study:
        with setup.default_device():
            defined = _run_file(self.path, setup)
            made = defined.get("problem")
            if callable(made) and not isinstance(made, fp.Problem):
                made = self._call(made, setup)
            elif self.args:
                raise ValueError(f"problem.args is given, but {self.path} has no function `problem(...)` to take it")
            elif made is None:
                made = self._assemble(defined)
        study = as_study(made, setup, str(self.path), defined)
        study.data.setdefault("source", str(self.path.absolute()))
        return study

    def _call(self, maker: Callable[..., object], setup: Setup) -> object:
        signature = inspect.signature(maker)
        arguments = {name: getattr(setup, name) for name in ("seed", "dtype", "device") if name in signature.parameters}
        try:
            signature.bind(**(arguments := arguments | self.args))
        except TypeError as error:
            raise TypeError(
                f"problem{signature} in {self.path}: {error}; give arguments as problem.args.NAME=VALUE"
            ) from None
        return maker(**arguments)

    def _assemble(self, defined: dict[str, Any]) -> fp.Problem:
        found = [name for name in KINDS if name in defined]
        given = [name for name in found if name != "costs"] or found  # beside another, `costs` is only data
        if len(given) != 1 or "constraints" not in defined:
            raise ValueError(f"{self.path} must define {EXPECTED}; of these it has {', '.join(found) or 'none'}")
        kind, *optional = KINDS[given[0]]
        return kind(defined[given[0]], defined["constraints"], *map(defined.get, optional))


def as_study(made: Any, setup: Setup, origin: str, defined: Mapping[str, Any]) -> Study:
    """Whatever a user hands over as a problem, in the form that the command runs.

    `defined` may have its `x0`, `variable_names` and `metrics`. Messages call the place of both `origin`.
    """
    if isinstance(made, Experiment):
        return made.load(setup)
    problem, x0 = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(problem, fp.Problem):
        raise TypeError(
            f"{origin} must give a problem such as fp.Minimize(f, constraints), or a pair (problem, x0); "
            f"it gave {made!r:.80}"
        )
    x0, variables = _start(defined.get("x0") if x0 is None else x0, setup, f"`x0` in {origin}"), None
    if problem.variables or isinstance(x0, Mapping):  # the command stores x as one tensor
        with setup.default_device():
            posed, x0 = pose(problem, x0)
        problem, variables = copy.copy(posed), posed.variables
        problem.variables = None
    names = defined.get("variable_names", variables and variables.entry_names())

    @torch.no_grad()
    def measure(problem: fp.Problem, x: Tensor) -> Metrics:
        # Checked here, so that the first iteration finds it and no long solve is lost.
        if names is not None and len(names) != x.numel():
            raise ValueError(f"there are {len(names)} `variable_names` for {x.numel()} variables")
        if "metrics" not in defined:
            return {}
        values = defined["metrics"](variables.unpack(x.clone()) if variables else x.clone())
        try:
            return {str(name): float(value) for name, value in values.items()}
        except (AttributeError, TypeError, ValueError, RuntimeError):
            raise TypeError(f"`metrics(x)` must return a dict of single numbers, got {values!r}") from None

    return Study.single(Case(lambda: problem, x0, partial(plain_report, names=names), measure, setup.default_device))


def _start(x0: Any, setup: Setup, origin: str) -> Any:
    """x0 as one tensor or a dict of them, on the job's device. `solve` then moves the problem's data there too."""
    if isinstance(x0, Mapping):
        return {name: _start(value, setup, origin) for name, value in x0.items()}
    if x0 is None or (isinstance(x0, Tensor) and setup.device == "cpu"):
        return x0
    try:
        if isinstance(x0, Tensor) or np.iscomplexobj(x0):  # these keep their own dtype
            return moved(x0 if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0)), torch.device(setup.device))
        return setup.placed(as_tensor(x0, "x0"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{origin} must be a tensor, an array, a list of numbers or a dict of such") from error


def _run_file(path: Path, setup: Setup) -> dict[str, Any]:
    """Run a Python file as a module, and return what it defines."""
    if not path.is_file():
        raise FileNotFoundError(f"problem.path: there is no file {path}")
    if path.suffix != ".py":
        raise ValueError(f"problem.path must be a Python file (.py) for problem=custom, got {path}")
    module = sys.modules[MODULE_NAME] = ModuleType(MODULE_NAME)
    module.__file__ = str(path.absolute())
    # As for a script, the modules beside the file can be imported.
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    except SystemExit:
        raise ValueError(
            f'{path} exits when it is loaded; put its script part under `if __name__ == "__main__":`'
        ) from None
    # The default device does not reach `torch.from_numpy` and `torch.load`, whose tensors the functions would meet.
    for name, value in vars(module).items():
        if isinstance(value, Tensor) and value.is_cpu:
            setattr(module, name, moved(value, torch.device(setup.device)))
    # `from dataclasses import field` or `from sklearn import metrics` defines nothing of ours.
    return {name: value for name, value in vars(module).items() if not _is_imported(name, value)}


def _is_imported(name: str, value: object) -> bool:
    library = (getattr(value, "__module__", None) or "").partition(".")[0]
    from_library = library in ("dataclasses", "numpy", "torch") and getattr(value, "__name__", None) == name
    return isinstance(value, ModuleType) or from_library
