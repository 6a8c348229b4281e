import numpy as np
import pytest
import torch

import torchfp as fp
from torchfp.io import FileFormatError

PROFIT = """\
OBJSENSE MAX
ROWS
 N profit
 L land
COLUMNS
 wheat profit 4 land 1
 rye profit 6 land 1
RHS
 rhs land 3 profit -10
QUADOBJ
 wheat wheat -2
 rye rye -2
ENDATA
"""


def test_the_problem_has_the_files_objective_constraints_and_names(saved):
    problem = fp.read_problem(saved(PROFIT, "farm.qps"))
    rows, box = problem.constraints
    assert (problem.names, problem.maximize) == (["wheat", "rye"], True)
    assert problem.objective(torch.tensor([1.0, 2.0])) == 4 + 12 - 1 - 4 + 10
    assert rows(torch.tensor([2.0, 3.0])).tolist() == pytest.approx([1, 2])
    assert box(torch.tensor([-1.0, 7.0])).tolist() == [0, 7]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_constraints_use_the_mapped_file_itself(tmp_path, dtype):
    np.save(tmp_path / "A.npy", np.ones((3, 2), dtype))
    data = fp.io.read_program_data({"A": tmp_path / "A.npy", "u": 1})
    assert data.to_problem().constraints[0].A.data_ptr() == data.A.ctypes.data
    assert data.q.dtype == dtype


@pytest.mark.parametrize(
    ("arrays", "message"),
    [({"P": [[2.0, 1.0], [0.0, 2.0]]}, "P must be symmetric"), ({"A": [[1.0, np.nan]], "u": 1}, r"A\[0, 1\]")],
)
def test_faults_that_the_problem_finds_name_the_file(tmp_path, arrays, message):
    np.savez(tmp_path / "mine.npz", **arrays)
    with pytest.raises(FileFormatError, match=rf"mine\.npz: .*{message}"):
        fp.read_problem(tmp_path / "mine.npz")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.mps"):
        fp.read_problem(tmp_path / "absent.mps")
