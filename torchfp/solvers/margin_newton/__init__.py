"""MarginNewton, the default solver's method for support vector machines.

It minimises ½‖w‖² + ½ Σ cᵢ max(0, 1 - ⟨zᵢ, w⟩)², where zᵢ is a sample times its label, by the finite Newton method of
Mangasarian (2002) and Keerthi and DeCoste (2005). 1 - ⟨zᵢ, w⟩ is called the sample's shortfall.
"""

from torchfp.solvers.margin_newton.solver import MarginNewton

__all__ = ["MarginNewton"]
