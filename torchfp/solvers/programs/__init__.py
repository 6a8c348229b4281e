"""Piecewise linear-quadratic programs on the host, solved by an interior-point method and block pivoting."""
