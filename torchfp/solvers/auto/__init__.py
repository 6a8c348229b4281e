"""The default solver, which chooses an engine."""

from torchfp.solvers.auto.solver import Auto

__all__ = ["Auto"]
