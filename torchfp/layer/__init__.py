"""Derivatives of answers: the projection as a batched layer, and the solution of any problem."""

from torchfp.layer.answers import SolutionError, solution
from torchfp.layer.projection import ProjectionError, project

__all__ = ["ProjectionError", "SolutionError", "project", "solution"]
