"""The projection on an intersection as a batched, differentiable layer."""

from torchfp.layer.projection import ProjectionError, project

__all__ = ["ProjectionError", "project"]
