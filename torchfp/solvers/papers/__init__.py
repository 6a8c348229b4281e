"""The methods of four papers, as they state them. docs/methods.md has the table."""

from torchfp.solvers.papers.conjugate import HCGM, HSDM, HTCGM, ESCoM, MESCoM
from torchfp.solvers.papers.extragradient import PGM, SEG, Extragradient, Tseng
from torchfp.solvers.papers.feasibility import ECCM, MECSPM, CyclicCutter
from torchfp.solvers.papers.halpern import CyclicHSDM, Halpern
from torchfp.solvers.papers.hypotheses import HypothesisWarning
from torchfp.solvers.papers.inertial import InertialSEG, InertialTseng
from torchfp.solvers.papers.members import RelaxedRows
from torchfp.solvers.papers.secm import SECM
from torchfp.solvers.papers.stopping import StopWhen

__all__ = [
    "ECCM", "HCGM", "HSDM", "HTCGM", "MECSPM", "PGM", "SECM", "SEG", "CyclicCutter", "CyclicHSDM", "ESCoM",
    "Extragradient", "Halpern", "HypothesisWarning", "InertialSEG", "InertialTseng", "MESCoM", "RelaxedRows",
    "StopWhen", "Tseng",
]  # fmt: skip
