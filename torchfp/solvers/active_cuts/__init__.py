"""ActiveCuts: Newton's method over a working set of cutting planes.

At the point x, a round solves the affine variational inequality of F(x) + H(z - x) over the working set, which for a
gradient F is a quadratic program. It then adds the cuts that z violates, or else moves x toward z. This joins the
cutting-plane method of Kelley (1960) to the Newton method of Josephy (1979). `search.py` is the round, and uses:

    inner/        to solve the subproblem over the working set
    constraints/  to scan all constraints for the cuts that join the working set
    model/        to move the affine model of the field

Scans and users' functions run on the data's device. The subproblem is solved on the host in float64.
"""

from torchfp.solvers.active_cuts.solver import ActiveCuts

__all__ = ["ActiveCuts"]
