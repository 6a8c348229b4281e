"""Problems: constraints together with a direction field."""

from torchfp.problems.base import Feasibility, Problem
from torchfp.problems.equilibria import AffineEquilibrium, CommonSolution
from torchfp.problems.functions import Equilibrium, Minimize, VariationalInequality
from torchfp.problems.quadratic import NearestPoint, QuadraticProgram
from torchfp.problems.svm import SupportVectorMachine

__all__ = [
    "AffineEquilibrium",
    "CommonSolution",
    "Equilibrium",
    "Feasibility",
    "Minimize",
    "NearestPoint",
    "Problem",
    "QuadraticProgram",
    "SupportVectorMachine",
    "VariationalInequality",
]
