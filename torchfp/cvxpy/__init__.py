"""torchfp as a solver of CVXPY: `problem.solve(solver=TorchFP())`. Only this package imports CVXPY."""

import importlib.util

if importlib.util.find_spec("cvxpy") is None:
    raise ModuleNotFoundError("torchfp.cvxpy needs CVXPY: pip install cvxpy", name="cvxpy")

from torchfp.cvxpy.interface import TorchFP

__all__ = ["TorchFP"]
