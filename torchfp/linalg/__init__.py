"""Matrices on the host, and the solver for KKT systems."""
