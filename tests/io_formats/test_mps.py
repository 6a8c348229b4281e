import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from torchfp.io import FileFormatError, FileFormatWarning, read_matrix, read_program_data

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
INF = np.inf
SMALL = """\
NAME small
ROWS
 N cost
 L cap
COLUMNS
 x cost 1 cap 2
 y cost -3 cap 4
RHS
 rhs cap 5
BOUNDS
 UP bnd x 6
QUADOBJ
 x x 2
 x y 1
 y y 4
ENDATA
"""


@pytest.fixture
def read(saved):
    def read_changed(old="", new=""):
        assert old in SMALL
        return read_program_data(saved(SMALL.replace(old, new), "small.mps"))

    return read_changed


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("\n ", "\n"),
        ("\n", "\n  "),
        (" ", "\t"),
        ("\n", " $ a remark\n"),
        ("\n", "\n* a remark\n\n"),
        ("NAME small\n", ""),
        ("COLUMNS", "columns"),
        (" rhs cap", " cap"),
        (" bnd x", " x"),
        ("cap 5", "cap 0.5D+1"),
        (" x y 1", " y x 1"),
        (" x x 2\n x y 1", " x x 2 y 1"),
        ("QUADOBJ", "QSECTION cost"),
        ("QUADOBJ", "QSECTION cost\n y x 1"),
        ("QUADOBJ", "QMATRIX\n y x 1"),
        ("QUADOBJ", "ENDATA\nNAME small\nQUADOBJ"),
        ("ENDATA", "ENDATA\nwritten by a modelling tool"),
        ("ROWS\n", "OBJNAME\n cost\nROWS\n N other\n"),
        (" L cap\n", " N other\nLAZYCONS\n L cap\n"),
        (" x cost 1 cap 2\n y cost -3 cap 4", " x cost 1\n y cost -3 cap 4\n x cap 2"),
        (" x cost", " M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\n x cost"),
        ("cap", "*cap*"),
        ("cost", "$cost"),
    ],
)
def test_spellings_of_one_problem(read, old, new):
    data = read(old, new)
    assert_array_equal(data.P.toarray(), [[2, 1], [1, 4]])
    assert_array_equal(data.A.toarray(), [[2, 4]])
    assert_array_equal([data.q, data.lower, data.upper], [[1, -3], [0, 0], [6, INF]])
    assert (data.row_lower, data.row_upper, data.constant) == (-INF, 5, 0)
    assert (data.names, data.maximize) == (["x", "y"], False)


@pytest.mark.parametrize("name", ["RHS", "NAME", "ENDATA", "OBJSENSE", "QSECTION", "7"])
@pytest.mark.parametrize("indent", [" ", ""])
def test_columns_named_like_sections(saved, name, indent):
    data = read_program_data(saved(SMALL.replace(" x", f" {name}").replace("\n ", f"\n{indent}"), "a.mps"))
    assert data.names == [name, "y"]
    assert_array_equal(data.P.toarray(), [[2, 1], [1, 4]])


@pytest.mark.parametrize("start", ["OBJSENSE MAX\n", "OBJSENSE\n  MAXIMIZE\n", "OBJSENSE\nMAX\n", "*SENSE:Maximize\n"])
def test_maximisation_keeps_the_sign(read, start):
    data = read("NAME small\n", start + "NAME small\n")
    assert data.maximize
    assert_array_equal(data.q, [1, -3])


@pytest.mark.parametrize(
    ("kind", "width", "expected"),
    [
        *[("L", 2, (3, 5)), ("L", -2, (3, 5)), ("G", 2, (5, 7)), ("G", -2, (5, 7)), ("L", 0, (5, 5))],
        *[("E", 2, (5, 7)), ("E", -2, (3, 5)), ("L", 1e20, (-INF, 5)), ("E", 1e30, (5, INF))],
    ],
)
def test_ranges(saved, kind, width, expected):
    text = SMALL.replace(" L ", f" {kind} ").replace("BOUNDS", f"RANGES\n rng cap {width}\nBOUNDS")
    data = read_program_data(saved(text, "a.mps"))
    assert (data.row_lower, data.row_upper) == expected


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ("FR bnd x", (-INF, INF)),
        ("FR x", (-INF, INF)),
        ("FR bnd x 0", (-INF, INF)),
        ("MI bnd x", (-INF, INF)),
        ("MI x\n UP x -1", (-INF, -1)),
        ("PL bnd x", (0, INF)),
        ("FX bnd x -2", (-2, -2)),
        ("UP bnd x 0", (0, 0)),
        ("UP bnd x -1\n LO bnd x -4", (-4, -1)),
        ("LO bnd x -1e30\n UP bnd x Infinity", (-INF, INF)),
    ],
)
def test_bounds(read, records, expected):
    data = read("UP bnd x 6", records)
    assert (data.lower[0], data.upper[0]) == expected


def test_conventions_are_announced(read):
    with pytest.warns(FileFormatWarning, match="'x' has a negative upper bound"):
        assert read("x 6", "x -6").lower[0] == -INF
    with pytest.warns(FileFormatWarning, match="only the first, 'rhs'"):
        assert read("cap 5", "cap 5\n other cap 9").row_upper == 5


FIXED = """\
NAME          SPACES
ROWS
 N  THE COST
 G  ROW 1     $ a remark
COLUMNS
    X 1       THE COST           1.5                                    00000060
              ROW 1               2.   $ a remark
RHS
              ROW 1               4.   THE COST            7.
BOUNDS
 UP           X 1                 9.
ENDATA
"""


def test_fixed_columns(saved):
    data = read_program_data(saved(gzip.compress(FIXED.encode()), "A.QPS.GZ"))
    assert (data.names, data.row_names) == (["X 1"], ["ROW 1"])
    assert (data.q, data.A.toarray(), data.row_lower, data.upper, data.constant) == (1.5, 2, 4, 9, -7)


def test_a_number_that_overflows_its_fixed_field_is_not_cut(saved):
    with pytest.raises(FileFormatError, match=r"line 11.*fixed columns"):
        read_program_data(saved(FIXED.replace("9.", "987."), "a.mps"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA\n", "", "cut short"),
        ("cap 2", "cap 2,5", "line 6: '2,5' is not a number"),
        ("cap 2", "cap nan", "line 6: 'nan' is not a number"),
        ("cap 2", "cap 1_0", "line 6: '1_0' is not a number"),
        ("cap 2", "cap 1e999", "line 6.*not finite"),
        ("cap 2", "cap", "line 6: expected names, each with a value"),
        ("cap 2", "cup 2", "line 6: row 'cup' is not declared"),
        ("cap 4", "cap 4\n x cap 1", "line 8.*'x' and 'cap' is given twice"),
        ("cap 5", "cap 5 cap 6", "line 9.*two different values"),
        (" L cap", " L cap\n G cap", "line 5.*declared twice"),
        (" L cap", " X cap", "line 4.*N, E, L or G"),
        ("bnd x 6", "bnd z 6", "line 11: column 'z'"),
        ("bnd x 6", "bnd x", "line 11: expected"),
        ("bnd x 6", "bnd x 6\n LO bnd x 7", "variable 'x' has the impossible bounds 7.0 and 6.0"),
        ("UP bnd x 6", "BV bnd x", "'x' is binary"),
        ("UP bnd x 6", "SC bnd x 6", "'x' is semi-continuous"),
        (" y cost", " M 'MARKER' 'INTORG'\n y cost", "'y' is an integer variable"),
        ("QUADOBJ", "QMATRIX", "QMATRIX lists the whole symmetric matrix"),
        ("QUADOBJ", "QUADOBJ\n y x 1", "appear in both orders"),
        ("QUADOBJ", "QSECTION cap", "quadratic constraint"),
        ("QUADOBJ", "QCMATRIX cap", "quadratic constraints"),
        ("QUADOBJ", "SOS", "special ordered sets"),
        ("BOUNDS", "BOUND", "line 10: 'BOUND' is not a section"),
        ("ROWS", "OBJSENSE UP\nROWS", "MIN or MAX"),
        ("ROWS", "OBJNAME cap\nROWS", "not an N row"),
        ("ENDATA\n", "ENDATA\n" + SMALL, "second problem"),
        (SMALL, "NAME\nROWS\nCOLUMNS\nENDATA", "no variables"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, old, new, message):
    with pytest.raises(FileFormatError, match=rf"small\.mps: .*{message}"):
        read(old, new)


def test_repeated_entries_where_scipy_leaves_them_unsummed(read, saved, monkeypatch):
    """As SciPy 1.13.0 does when it builds CSR from coordinates."""
    build = sp.csr_array

    def unsummed(given, shape=None):
        if not isinstance(given, tuple):
            return build(given, shape=shape)
        values, (rows, columns) = given
        order = np.argsort(rows, kind="stable")
        return build((values[order], columns[order], np.searchsorted(rows[order], range(shape[0] + 1))), shape=shape)

    monkeypatch.setattr(sp, "csr_array", unsummed)
    for old, new in ("cap 4", "cap 4\n x cap 1"), (" y y 4", " y y 4\n y y 1"):
        with pytest.raises(FileFormatError, match="given twice"):
            read(old, new)
    market = saved("%%MatrixMarket matrix coordinate real general\n1 1 2\n1 1 2\n1 1 3\n", "a.mtx")
    assert read_matrix(market).data.tolist() == [5]
