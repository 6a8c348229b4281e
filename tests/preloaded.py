"""What the fork server of processes.py loads once, kernels included."""

import pytest  # noqa: F401
from plain import dense_instance

import torchfp as fp
import torchfp.app.cli
import torchfp.app.job

A, b, point = dense_instance(2000, 30)
for problem in fp.NearestPoint(point, fp.HalfSpaces(A, b)), fp.SupportVectorMachine(A, 2 * (b > 9) - 1):
    for solver in None, fp.MESCoM():
        fp.solve(problem, solver=solver, max_iter=3)
