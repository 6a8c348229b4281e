"""ActiveCuts, the default solver.

Scans and users' functions run on the data's device. The working set is small, and is solved on the host in float64.
"""

from torchfp.solvers.active_cuts.solver import ActiveCuts

__all__ = ["ActiveCuts"]
