import io
import os
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from torchfp.io import FileFormatError, FileFormatWarning, read_matrix, read_program_data

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
INF = np.inf
P, q = np.array([[2, 1], [1, 4]]), np.array([1, -3])
A = np.array([[1.0, 2], [3, 4]])
# Each is: first row <= 5, second row = 6, x >= 0.
LAYOUTS = {
    "osqp": {"P": P, "q": q, "A": A, "l": [-1e20, 6], "u": [5, 6], "lb": 0, "n": 2, "m": 2},
    "cvxopt": {"P": P, "q": q, "G": A[:1], "h": 5, "A": A[1:], "b": 6, "lb": [0, 0]},
    "quadprog": {"H": P, "f": q, "A": A[:1], "b": 5, "Aeq": A[1], "beq": 6, "lb": [0, 0], "ub": []},
    "linprog": {"Q": P, "c": q, "A_ub": A[:1], "b_ub": 5, "A_eq": A[1:], "b_eq": 6, "l": 0},
    "qpoases": {"H": P, "g": q, "A": A, "lbA": [-INF, 6], "ubA": [5, 6], "lb": 0, "ub": 9.999999999999998e19},
}


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def save(folder, kind, arrays):
    if kind == "npz":
        np.savez_compressed(folder / "p.npz", **arrays)
    elif kind == "mat":
        sparse = {name: sp.csc_array(value) for name, value in arrays.items() if np.ndim(value) == 2}
        scipy.io.savemat(folder / "p.mat", arrays | sparse, do_compression=True)
    else:
        for name, value in arrays.items():
            if np.size(value) and kind == "csv":
                np.savetxt(folder / f"{name}.csv", np.atleast_1d(value), delimiter=",")
            elif np.size(value) and kind == "mtx":
                scipy.io.mmwrite(folder / f"{name}.mtx", sp.coo_array(np.atleast_2d(value)))
            else:
                np.save(folder / f"{name}.npy", value)
        return folder
    return folder / f"p.{kind}"


@pytest.mark.parametrize("kind", ["npz", "mat", "npy", "csv", "mtx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout, kind):
    data = read_program_data(save(tmp_path, kind, LAYOUTS[layout] | {"r": 7}))
    assert_array_equal([dense(data.P), dense(data.A)], [P, A])
    assert_array_equal([data.row_lower, data.row_upper], [[-INF, 6], [5, 6]])
    assert_array_equal([data.q, data.lower, data.upper], [q, [0, 0], [INF, INF]])
    assert data.constant == 7


@pytest.mark.parametrize(("kind", "dtype"), [("npz", str), ("mat", str), ("mat", object)])
def test_names_sense_and_a_diagonal(tmp_path, kind, dtype):
    arrays = {"P": [-1, -2], "maximize": True, "names": np.array(["a", "long name"], dtype)}
    data = read_program_data(save(tmp_path, kind, arrays))
    assert (data.names, data.maximize, data.P.tolist(), data.A.shape) == (["a", "long name"], True, [-1, -2], (0, 2))


def test_a_mapping_mixes_files_and_arrays(saved):
    data = read_program_data({"A": saved("wheat;rye\n1,5;2\n"), "u": [4], "q": q, "P": None})
    assert (data.names, data.A.tolist(), data.row_upper, data.P) == (["wheat", "rye"], [[1.5, 2]], 4, None)
    data = read_program_data({"A": saved("a,b\n1,2\n"), "u": 1, "q": saved("b,a\n1,2\n", "q.csv")})
    assert (data.names, data.q.tolist()) == (["a", "b"], [2, 1])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"q": q, "A": A, "b": q}, "read as A x <= b"),
        ({"q": q, "Lb": q}, "ignored.*Lb"),
        ({"c": q, "A_ub": A, "b_ub": q}, "variables are free"),
    ],
)
def test_assumptions_are_announced(tmp_path, arrays, message):
    with pytest.warns(FileFormatWarning, match=message):
        read_program_data(save(tmp_path, "npz", arrays))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": A}, "expected arrays such as P.*found X"),
        ({"q": q, "f": q}, "q and f both stand for q"),
        ({"q": q, "A": A}, "A has no bounds"),
        ({"q": q, "h": q}, "its matrix G is not"),
        ({"c": q, "A": A, "b": q}, "may be equalities or inequalities"),
        ({"q": q, "A": np.ones((2, 3)), "u": q}, r"A has shape \(2, 3\)"),
        ({"q": q, "A": A, "u": [1, 2, 3]}, "u has shape.*each row of A"),
        ({"q": q, "P": np.eye(3)}, "P has shape"),
        ({"q": q, "lb": [0, np.nan]}, r"lb\[1\] is NaN"),
        ({"q": q, "lb": 3, "ub": [4, 2]}, "variable 1 has the impossible bounds"),
        ({"q": q * 1j}, "real numbers"),
        ({"q": q, "r": q}, "r must be one finite number"),
        ({"q": q, "names": ["a"]}, "names has 1 entries"),
    ],
)
@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_bad_problems(tmp_path, kind, arrays, message):
    with pytest.raises(FileFormatError, match=message):
        read_program_data(save(tmp_path, kind, arrays))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_npy_is_mapped_and_the_file_is_safe(tmp_path, dtype):
    data = read_program_data(save(tmp_path, "npy", {"A": A.astype(dtype), "u": q.astype(dtype)}))
    assert isinstance(data.A, np.memmap)
    assert data.A.dtype == data.q.dtype == data.lower.dtype == dtype
    data.A[0, 0] = 99
    assert_array_equal(np.load(tmp_path / "A.npy"), A)


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path, saved):
    trace = LeavesATrace(tmp_path / "trace")
    np.save(tmp_path / "a.npy", np.array([trace]))
    np.savez(tmp_path / "a.npz", P=np.array([trace]))
    for read, path in [
        (read_matrix, tmp_path / "a.npy"),
        (read_matrix, tmp_path / "a.npz"),
        (read_matrix, saved(pickle.dumps(trace), "b.npy")),
        (read_program_data, tmp_path / "a.npz"),
    ]:
        with pytest.raises(FileFormatError, match="pickle"):
            read(path)
    assert not trace.path.exists()


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_a_file_cut_short_is_refused(tmp_path, saved, kind):
    whole = save(tmp_path, kind, LAYOUTS["cvxopt"]).read_bytes()
    for size in (0, 5, 100, 140, len(whole) - 9):
        with pytest.raises(FileFormatError):
            read_program_data(saved(whole[:size], f"cut.{kind}"))


def test_a_damaged_mat_file_does_not_reach_the_compiled_reader(saved):
    whole = io.BytesIO()
    scipy.io.savemat(whole, {"q": [1.0, 2.0]})
    damaged = bytearray(whole.getvalue())
    damaged[-24] = 200  # the type in the tag of the two numbers
    with pytest.raises(FileFormatError, match="damaged"):
        read_program_data(saved(damaged, "a.mat"))


def test_what_is_not_a_problem_says_what_to_do(tmp_path, saved):
    scipy.io.savemat(tmp_path / "struct.mat", {"problem": {"H": P}})
    for path, advice in [
        (tmp_path / "struct.mat", "save -struct"),
        (saved(b"MATLAB 7.3 MAT-file" + bytes(600), "new.mat"), "-v7"),
        (saved("1,2\n", "A.csv"), "give the folder"),
        (saved("Minimize\n", "a.lp"), "export the model as MPS"),
    ]:
        with pytest.raises(FileFormatError, match=advice):
            read_program_data(path)


def test_sparse_npz(tmp_path):
    sp.save_npz(tmp_path / "A.npz", sp.csc_array(A))
    assert_array_equal(read_matrix(tmp_path / "A.npz").toarray(), A)
    for indices, indptr in [([7], [0, 1, 1]), ([0], [0, 99, 0])]:
        np.savez(tmp_path / "A.npz", format="csr", shape=(2, 2), data=[1.0], indices=indices, indptr=indptr)
        with pytest.raises(FileFormatError, match="not a valid sparse matrix"):
            read_matrix(tmp_path / "A.npz")


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("coordinate real general\n% c\n\n2 2 2\n1 2 +1.5D1\n% c\n2 1 -1\n", [[0, 15], [-1, 0]]),
        ("coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n", [[1, 1], [1, 0]]),
        ("coordinate integer general\n1 1 2\n1 1 2\n1 1 3\n", [[5]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
    ],
)
def test_matrix_market(saved, body, expected):
    assert_array_equal(read_matrix(saved("%%MatrixMarket matrix " + body, "a.txt")).toarray(), expected)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3"),
        ("coordinate real general\n2 2 1\n1 1.5\n", "line 3"),
        ("coordinate real general\n2 2 1\n1 1 nan\n", "line 3"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "indices start at 1"),
        ("coordinate real general\n2 2 9000000000000\n1 1 1\n", "holds 1"),
        ("coordinate real general\n9000000000 2 0\n", "limit is"),
        ("array real general\n90000000 90000000\n1\n", "holds 1"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", r"\(2, 1\) is in both"),
        ("coordinate complex general\n1 1 1\n1 1 1 1\n", "real matrix"),
    ],
)
def test_bad_matrix_market(saved, body, message):
    with pytest.raises(FileFormatError, match=message):
        read_matrix(saved("%%MatrixMarket matrix " + body, "a.mtx"))
