"""ActiveCuts, the default solver. `search.py` is one round from top to bottom, and uses three packages:

    inner/        solves the model over the working set
    constraints/  scans all constraints for the cuts that join the working set
    model/        moves the affine model of the field

Scans and users' functions run on the data's device. The working set is small, and is solved on the host in float64.
"""

from torchfp.solvers.active_cuts.solver import ActiveCuts

__all__ = ["ActiveCuts"]
