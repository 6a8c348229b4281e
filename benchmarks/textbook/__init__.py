"""Textbook convex problems, each in plain torch and in CVXPY. `CASES` maps a name to a function of `converter`'s."""

from textbook import applied, fitting, matrices, variants
from textbook.common import CASES, converter

__all__ = ["CASES", "applied", "converter", "fitting", "matrices", "variants"]
