"""A problem as f(x) + g(x) + Σ hᵢ(Kᵢx), and the primal-dual method for it, which needs only products and proxes."""
