"""Convex optimization, variational inequalities and equilibria over very many constraints.

Names load on first use, so that the command can answer `--help` without importing torch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfp.distributed import Sharded as Sharded
    from torchfp.evidence import Evidence as Evidence
    from torchfp.io import read_problem as read_problem
    from torchfp.layer.answers import solution as solution
    from torchfp.layer.errors import ProjectionError as ProjectionError
    from torchfp.layer.errors import SolutionError as SolutionError
    from torchfp.layer.projection import project as project
    from torchfp.operators import *  # noqa: F403
    from torchfp.problems import *  # noqa: F403
    from torchfp.solvers import *  # noqa: F403
    from torchfp.solvers.explain import explain as explain
    from torchfp.solvers.papers import *  # noqa: F403
    from torchfp.solvers.verify import verify as verify

__version__ = "0.1.0"

_PACKAGES = ("operators", "problems", "solvers", "solvers.papers")  # all of their `__all__` is public here
_SINGLE_NAMES = {
    "Sharded": "distributed",
    "Evidence": "evidence",
    "verify": "solvers.verify",
    "explain": "solvers.explain",
    "project": "layer.projection",
    "ProjectionError": "layer.errors",
    "solution": "layer.answers",
    "SolutionError": "layer.errors",
    "read_problem": "io",
}
_SUBMODULES = (*_PACKAGES, "cvxpy", "distributed", "evidence", "io", "svm")


def _homes() -> dict[str, str]:
    return _SINGLE_NAMES | {name: package for package in _PACKAGES for name in _load(package).__all__}


def _load(module: str) -> Any:
    return importlib.import_module(f"{__name__}.{module}")


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return sorted(_homes())
    if name in _SUBMODULES:
        return _load(name)
    # Public names are classes or these functions. Anything else is Python looking for a submodule.
    home = _SINGLE_NAMES.get(name) or (_homes().get(name) if name[:1].isupper() or name == "solve" else None)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_load(home), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_homes()})
