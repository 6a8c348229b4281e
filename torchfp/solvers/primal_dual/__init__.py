"""The engine for large and wide problems, which takes only products, projections and proximal maps."""

from torchfp.solvers.primal_dual.solver import PrimalDual

__all__ = ["PrimalDual"]
