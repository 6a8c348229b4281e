"""Small problems among so many idle variables that they are treated as large ones."""

import torch

import torchfp as fp

BEYOND_THE_KERNEL = 465  # variables and rows, whose cube exceeds 1e8
BEYOND_FACTORING = 1501  # free variables


def project_among(count, points, constraints, batch_dims, metric=None, idle_constraints=()):
    idle = points.new_zeros(*points.shape[:batch_dims], count)
    every = [fp.On("x", each) for each in (constraints if isinstance(constraints, list) else [constraints])]
    every += [fp.On("idle", each) for each in idle_constraints]
    metric = None if metric is None else torch.block_diag(metric, torch.eye(count))
    return fp.project({"x": points, "idle": idle}, every, metric=metric, batch_dims=batch_dims)["x"]


def project_beyond_the_kernel(points, constraints, metric=None):
    rows = fp.HalfSpaces(torch.eye(BEYOND_THE_KERNEL), 1)
    return project_among(BEYOND_THE_KERNEL, points, constraints, points.ndim - 1, metric, [rows])


def project_beyond_factoring(points, constraints):
    return project_among(BEYOND_FACTORING, points, constraints, batch_dims=1)
