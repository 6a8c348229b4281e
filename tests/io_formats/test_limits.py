"""Memory follows what a file holds, and not what it declares."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from torchfp.experiments.base import Setup
from torchfp.experiments.nearest_matrix import NearestCorrelation
from torchfp.experiments.svm_file import SvmFile
from torchfp.io import FileFormatError, read_labelled, read_matrix, read_problem, read_program_data, read_tntp

HUGE = 10**8
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def assert_refused_in_little_memory(read, source, message):
    tracemalloc.start()
    try:
        with pytest.raises(FileFormatError, match=message):
            read(source)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def one_entry(*shape):
    return sp.coo_array(([1.0], ([0], [0])), shape=shape)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("A.mtx", lambda path: path.write_text(f"{BANNER}{HUGE} {HUGE} 1\n1 1 1\n")),
        ("A.mtx", lambda path: path.write_text(f"{BANNER}1 {HUGE // 10} 0\n")),
        ("A.npz", lambda path: sp.save_npz(path, one_entry(10**12, 2))),
        ("A.npz", lambda path: sp.save_npz(path, one_entry(1, HUGE).tocsr())),
        ("A.npz", lambda path: sp.save_npz(path, sp.dia_array(([[1.0]], [0]), shape=(HUGE, HUGE)))),
        ("A.npy", lambda path: np.save(path, np.zeros((HUGE, 0)))),
        ("A.mat", lambda path: scipy.io.savemat(path, {"A": one_entry(HUGE, 2).tocsc()})),
        ("A.mat", lambda path: scipy.io.savemat(path, {"A": one_entry(HUGE, HUGE)}, format="4")),
    ],
)
def test_a_shape_that_no_entries_fill(tmp_path, name, write):
    write(tmp_path / name)
    assert_refused_in_little_memory(read_matrix, tmp_path / name, "declares the size")
    assert_refused_in_little_memory(read_problem, {"A": tmp_path / name, "u": 1}, "declares the size")


def test_another_part_may_fill_the_shape(saved):
    size = 3_000_000
    row = saved(f"{BANNER}1 {size} 1\n1 1 1\n", "A.mtx")
    assert read_program_data({"A": row, "u": 1, "q": np.ones(size, np.float32)}).A.shape == (1, size)


def npy_header(*shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return header.getvalue()


def test_an_array_without_its_bytes(tmp_path, saved):
    with zipfile.ZipFile(tmp_path / "claims.npz", "w") as archive:
        archive.writestr("A.npy", npy_header(10**7, 10**7))
    for path in (tmp_path / "claims.npz", saved(npy_header(10**7, 10**7), "claims.npy")):
        assert_refused_in_little_memory(read_matrix, path, "cut short")


def test_an_archive_that_declares_too_many_bytes(tmp_path, saved):
    with zipfile.ZipFile(tmp_path / "p.npz", "w") as archive:
        archive.writestr("P.npy", npy_header(10**5, 10**5))
        archive.getinfo("P.npy").file_size = 8 * 10**10
    plain = io.BytesIO()
    scipy.io.savemat(plain, {"P": np.ones((3, 3))})
    head, variable = plain.getvalue()[:128], plain.getvalue()[128:]
    packed = zlib.compress(variable[:4] + struct.pack("=I", 2**32 - 1) + variable[8:])
    for path in (
        tmp_path / "p.npz",
        saved(head + variable.replace(struct.pack("=ii", 3, 3), struct.pack("=ii", 10**5, 10**5)), "shape.mat"),
        saved(head + struct.pack("=II", 15, len(packed)) + packed, "packed.mat"),
    ):
        assert_refused_in_little_memory(read_program_data, path, "unpacks to")


def test_a_matlab_text_without_its_bytes(saved):
    plain = io.BytesIO()
    scipy.io.savemat(plain, {"names": "", "q": [1.0]})
    head, variables = plain.getvalue()[:128], plain.getvalue()[128:]
    variables = variables.replace(struct.pack("=4i", 5, 8, 0, 0), struct.pack("=4i", 5, 8, 1, HUGE))
    assert_refused_in_little_memory(read_program_data, saved(head + variables, "p.mat"), "a text declares the size")


def test_a_sparse_matrix_that_is_needed_in_full(saved):
    path = saved(f"{BANNER}100000 100000 1\n1 1 1\n", "c.mtx")
    assert_refused_in_little_memory(NearestCorrelation(matrix=path).load, Setup(), "needed in full")


def test_an_svmlight_index_that_would_need_a_weight_for_every_smaller_one(saved):
    path = saved(f"1 1:1\n-1 {HUGE}:1\n", "data")
    assert read_labelled(path).features.shape == (2, HUGE)
    assert_refused_in_little_memory(SvmFile(path).load, Setup(), "without n_features=, the largest index")


def test_a_table_of_trips_that_is_nearly_empty(saved):
    pairs = range(1, 12_000, 2)
    saved("".join(f"Origin {k}\n{k + 1} : 1;\n" for k in pairs), "a_trips.tntp")
    links = saved("".join(f"{k} {k + 1} 1 1 1 1 1\n" for k in pairs), "a_net.tntp")
    assert_refused_in_little_memory(read_tntp, links, "6,000 origins by 12,000 nodes")
