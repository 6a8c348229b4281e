"""Problems: constraints together with a direction field."""

from torchfp.problems.base import Feasibility, Problem
from torchfp.problems.complementarity import Complementarity
from torchfp.problems.equilibria import AffineEquilibrium, CommonSolution
from torchfp.problems.functions import Equilibrium, Minimize, VariationalInequality
from torchfp.problems.game import Game
from torchfp.problems.quadratic import NearestPoint, QuadraticProgram
from torchfp.problems.svm import SupportVectorMachine

__all__ = [
    "AffineEquilibrium",
    "CommonSolution",
    "Complementarity",
    "Equilibrium",
    "Feasibility",
    "Game",
    "Minimize",
    "NearestPoint",
    "Problem",
    "QuadraticProgram",
    "SupportVectorMachine",
    "VariationalInequality",
]
