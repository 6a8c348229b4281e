"""Piecewise linear-quadratic programs on the host, with the one interior-point method and the one polisher."""
