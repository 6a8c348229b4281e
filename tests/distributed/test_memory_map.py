"""Rows that stay in their file."""

import re
import resource
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from plain import dense_instance
from processes import on_ranks

import torchfp as fp


def solutions(A, b, point, folder):
    problem = fp.NearestPoint(point, fp.HalfSpaces(A, b))
    return [
        fp.solve(problem, solver=solver, max_iter=30, tol=1e-4, checkpoint=folder and folder / f"{position}.pt")
        for position, solver in enumerate([None, fp.MESCoM()])
    ]


def solve_without_room_for_a_copy(folder, b, point):
    mapped = np.load(folder / "A.npy", mmap_mode="r")
    solutions(mapped[:5000], b[:5000], point, None)  # loads the kernels
    used = 1024 * int(re.search(r"VmData:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (used + mapped.nbytes // 2, resource.RLIM_INFINITY))
    with pytest.raises(MemoryError):
        np.array(mapped)
    return solutions(mapped[1000:], b[1000:], point, folder)  # a slice, as a rank would take


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's own memory")
def test_a_matrix_larger_than_the_free_memory_is_solved_in_its_file(tmp_path):
    dtype = np.float32  # the harder case, since the arithmetic is float64
    A, b, point = (array.astype(dtype) for array in dense_instance(100_000, 150))
    np.save(tmp_path / "A.npy", A)
    (results,) = on_ranks(0, solve_without_room_for_a_copy, tmp_path, b, point)
    assert results[0].status == "solved"
    for result, expected in zip(results, solutions(A[1000:], b[1000:], point, None), strict=True):
        assert torch.allclose(result.x, expected.x, atol=1e-6)
