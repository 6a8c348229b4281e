"""The only code that can grant `solved` or `infeasible`. It knows the problem, x and multipliers, and no solver."""

from torchfp.evidence.findings import Evidence

__all__ = ["Evidence"]
