"""MarginNewton, the default solver's method for support vector machines."""

from torchfp.solvers.margin_newton.solver import MarginNewton

__all__ = ["MarginNewton"]
