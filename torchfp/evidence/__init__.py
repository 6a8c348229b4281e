"""The verifier: the only code that grants `solved` or `infeasible`. It sees the problem, x and multipliers.

`rules.py` applies the rules with the KKT residuals of `kkt.py`, and `split.py` with the duality gap of `gap.py`. A leaf
is an operator that is no composition, and its `source` is its position among the problem's leaves.
"""

from torchfp.evidence.findings import Evidence

__all__ = ["Evidence"]
