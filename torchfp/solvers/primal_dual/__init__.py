"""PrimalDual, the engine for large and wide problems, which takes only products, projections and proximal maps.

For min g(x) + h(Kx), the primal-dual hybrid gradient (PDHG) step of Chambolle and Pock (2011) is

    x⁺ = prox of τg at x - τKᵀy,    y⁺ = prox of σh* at y + σK(2x⁺ - x).

`splitting/iteration.py` accelerates it by Halpern's iteration with restarts (Lu and Yang, 2024). This package decides
when to verify, to polish and to stop.
"""

from torchfp.solvers.primal_dual.solver import PrimalDual

__all__ = ["PrimalDual"]
