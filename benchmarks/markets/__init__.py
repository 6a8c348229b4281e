"""Equilibrium problems from the literature, and the peers that benchmarks/equilibria.py times on them."""
