"""A problem that a user's Python file defines."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfp as fp
from torchfp.experiments.base import Case, Experiment, Metrics, Report, Setup, Study, plain_report
from torchfp.inputs.tensors import as_tensor
from torchfp.inputs.variables import Variables
from torchfp.problems.base import pose
from torchfp.utils.devices import moved

MODULE_NAME = "torchfp_custom_problem"
# The names in a file, and what the library's messages call them.
FUNCTIONS = {"objective": "f", "field": "F", "bifunction": "f"}
EXPECTED = "`problem`, or `constraints` with one of `objective(x)`, `field(x)`, `bifunction(x, y)` and `costs`"


@dataclass(frozen=True)
class Custom(Experiment):
    """The problem that the file at `path` defines. `args` go to its function `problem`, if it has one."""

    path: Path
    args: dict[str, Any] = field(default_factory=dict)

    def load(self, setup: Setup) -> Study:
        with setup.default_device():
            defined = _run_file(self.path, setup)
            made = self._make(defined, setup)
        data = {"source": str(self.path.absolute())}
        if not isinstance(made, fp.Problem | tuple):
            study = as_study(made, setup, f"`problem` in {self.path}")
            return replace(study, data=data | study.data)

        problem, x0 = _problem_and_start(made, f"`problem` in {self.path}")
        x0 = defined.get("x0") if x0 is None else x0
        problem, x0, variables = _over_one_tensor(problem, _start(x0, setup, f"`x0` in {self.path}"), setup)
        names = defined.get("variable_names", variables and variables.entry_names())

        def measure(problem: fp.Problem, x: Tensor) -> Metrics:
            # Checked here, so that the first iteration finds it and no long solve is lost.
            if names is not None and len(names) != x.numel():
                raise ValueError(f"there are {len(names)} `variable_names` for {x.numel()} variables")
            if "metrics" not in defined:
                return {}
            return self._metrics(variables.taking(defined["metrics"]) if variables else defined["metrics"], x)

        def report(problem: fp.Problem, result: fp.Result) -> Report:
            plain = plain_report(problem, result, names)
            return replace(plain, metrics=plain.metrics | measure(problem, result.x))

        origin = f"in {self.path}"
        if "problem" not in defined:
            origin += "".join(f", {symbol} is `{name}`" for name, symbol in FUNCTIONS.items() if name in defined)
        case = Case(lambda: problem, x0, report, measure, origin=origin, surroundings=setup.default_device)
        return Study.single(case, **data)

    def _make(self, defined: dict[str, Any], setup: Setup) -> object:
        maker = defined.get("problem")
        if callable(maker) and not isinstance(maker, fp.Problem):
            return self._call(maker, setup)
        if self.args:
            raise ValueError(f"problem.args is given, but {self.path} has no function `problem(...)` to take it")
        return self._assemble(defined) if maker is None else maker

    def _call(self, maker: Callable[..., object], setup: Setup) -> object:
        signature = inspect.signature(maker)
        arguments = {name: getattr(setup, name) for name in ("seed", "dtype", "device") if name in signature.parameters}
        try:
            bound = signature.bind(**(arguments | self.args))
        except TypeError as error:
            raise TypeError(
                f"problem{signature} in {self.path}: {error}; give arguments as problem.args.NAME=VALUE"
            ) from None
        return maker(*bound.args, **bound.kwargs)

    def _assemble(self, defined: dict[str, Any]) -> fp.Problem:
        given = [name for name in FUNCTIONS if name in defined]
        given = given or [name for name in ("costs",) if name in defined]  # beside one of those, it is only data
        if len(given) != 1 or "constraints" not in defined:
            found = ", ".join(name for name in (*FUNCTIONS, "costs", "constraints") if name in defined)
            raise ValueError(f"{self.path} must define {EXPECTED}; of these it has {found or 'none'}")
        function, constraints = defined[given[0]], defined["constraints"]
        try:
            if given == ["objective"]:
                return fp.Minimize(function, constraints, gradient=defined.get("gradient"))
            if given == ["costs"]:
                return fp.Game(function, constraints)
            if given == ["field"]:
                return fp.VariationalInequality(function, constraints)
            return fp.Equilibrium(function, constraints, subgradient=defined.get("subgradient"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{given[0]}` and `constraints` in {self.path}: {error}") from error

    def _metrics(self, function: Callable[[Tensor], Any], x: Tensor) -> Metrics:
        with torch.no_grad():
            values = function(x.clone())
        if isinstance(values, Mapping):
            try:
                return {str(name): float(value) for name, value in values.items()}
            except (TypeError, ValueError, RuntimeError):
                pass
        raise TypeError(f"`metrics(x)` must return a dict of single numbers, got {values!r}")


def as_study(made: object, setup: Setup, origin: str) -> Study:
    """Whatever a user may hand over as a problem, in the form that the command runs."""
    if isinstance(made, Experiment):
        return made.load(setup)
    if isinstance(made, Study):
        return made
    if isinstance(made, Case):
        return Study.single(made)
    problem, x0 = _problem_and_start(made, origin)
    problem, x0, _ = _over_one_tensor(problem, _start(x0, setup, f"the x0 of {origin}"), setup)
    return Study.single(Case(lambda: problem, x0, surroundings=setup.default_device))


def _over_one_tensor(problem: fp.Problem, x0: Any, setup: Setup) -> tuple[fp.Problem, Any, Variables | None]:
    """The problem and its start over one tensor, as the command stores x; and the named variables in it, if any."""
    if problem.variables is None and not isinstance(x0, Mapping):
        return problem, x0, None
    with setup.default_device():
        posed, x = pose(problem, x0)
    flat = copy.copy(posed)
    flat.variables = None
    return flat, x, posed.variables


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


def _problem_and_start(made: object, origin: str) -> tuple[fp.Problem, Any]:
    problem, x0 = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(problem, fp.Problem):
        raise TypeError(
            f"{origin} must give a problem such as fp.Minimize(f, constraints), or a pair (problem, x0); "
            f"it gave {'None' if made is None else 'a ' + type(made).__name__}"
        )
    return problem, x0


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
    on_cpu = {name: value for name, value in vars(module).items() if isinstance(value, Tensor) and value.is_cpu}
    vars(module).update({name: moved(value, torch.device(setup.device)) for name, value in on_cpu.items()})
    # `from dataclasses import field` or `from sklearn import metrics` defines nothing of ours.
    return {name: value for name, value in vars(module).items() if not _is_imported(name, value)}


def _is_imported(name: str, value: object) -> bool:
    library = (getattr(value, "__module__", None) or "").partition(".")[0]
    from_library = library in ("dataclasses", "numpy", "torch") and getattr(value, "__name__", None) == name
    return isinstance(value, ModuleType) or from_library
