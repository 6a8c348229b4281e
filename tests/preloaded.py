"""What the fork server of processes.py loads once, kernels included."""

import gc
import importlib
from pathlib import Path

import pytest  # noqa: F401
import shared_kernels  # noqa: F401
from plain import dense_instance

import torchfp as fp

gc.disable()
root = Path(fp.__file__).parent
for file in sorted(root.glob("*/**/[!_]*.py")):
    parts = file.relative_to(root).with_suffix("").parts
    if parts[0] not in ("cvxpy", "svm"):  # they load large libraries
        importlib.import_module(".".join(["torchfp", *parts]))

A, b, point = dense_instance(2000, 30)
for problem in fp.NearestPoint(point, fp.HalfSpaces(A, b)), fp.SupportVectorMachine(A, 2 * (b > 9) - 1):
    for solver in None, fp.MESCoM():
        fp.solve(problem, solver=solver, max_iter=3)
gc.freeze()
gc.enable()
