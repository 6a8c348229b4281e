"""Solvers, the loop that drives them, and its result."""

from torchfp.solvers.active_cuts import ActiveCuts
from torchfp.solvers.auto import Auto
from torchfp.solvers.base import Request, Solver, State, Verdict
from torchfp.solvers.callbacks import Progress, Record
from torchfp.solvers.checkpoints.file import CheckpointError
from torchfp.solvers.loop import solve
from torchfp.solvers.primal_dual import PrimalDual
from torchfp.solvers.result import Certificate, Result, Status
from torchfp.solvers.schedules import PowerDecay

__all__ = [
    "ActiveCuts",
    "Auto",
    "Certificate",
    "CheckpointError",
    "PowerDecay",
    "PrimalDual",
    "Progress",
    "Record",
    "Request",
    "Result",
    "Solver",
    "State",
    "Status",
    "Verdict",
    "solve",
]
