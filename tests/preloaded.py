"""What the fork server of processes.py loads once, kernels included."""

import gc
import importlib
import pkgutil

import pytest  # noqa: F401
import shared_kernels  # noqa: F401
from plain import dense_instance

import torchfp as fp

gc.disable()
for module in pkgutil.walk_packages(fp.__path__, "torchfp."):
    if not module.name.startswith(("torchfp.__main__", "torchfp.cvxpy", "torchfp.svm.")):
        importlib.import_module(module.name)

A, b, point = dense_instance(2000, 30)
for problem in fp.NearestPoint(point, fp.HalfSpaces(A, b)), fp.SupportVectorMachine(A, 2 * (b > 9) - 1):
    for solver in None, fp.MESCoM():
        fp.solve(problem, solver=solver, max_iter=3)
gc.freeze()
gc.enable()
