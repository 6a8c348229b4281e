"""Matrices with names, and programs whose files or frames list them in different orders."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import torchfp as fp
from torchfp.io import (
    FileFormatError,
    FileFormatWarning,
    ProgramData,
    conflicting_rows,
    read_matrix,
    read_named_matrix,
    read_program_data,
)
from torchfp.io.arrays.symmetric import read_symmetric
from torchfp.io.tables.options import TextOptions

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
PLAN = {
    "A": ",chairs,tables\nwood,1,2\ntime,3,1\n",
    "q": ",cost\nchairs,-1\ntables,-5\n",
    "u": ",cap\nwood,14\ntime,9\n",
}


@pytest.fixture
def plan(saved, tmp_path):
    def read(**changes):
        for name, text in (PLAN | changes).items():
            saved(text, f"{name}.csv")
        return read_program_data(tmp_path)

    return read


def assert_is_the_plan(data):
    assert (data.A.tolist(), data.q.tolist(), data.row_upper.tolist()) == ([[1, 2], [3, 1]], [-1, -5], [14, 9])


@pytest.mark.parametrize(
    "changes",
    [
        {"q": ",0\ntables,-5\nchairs,-1\n"},
        {"q": "product,0\ntables,-5\nchairs,-1\n"},
        {"q": "product,cost\ntables,-5\nchairs,-1\n"},
        {"q": "tables,-5\nchairs,-1\n"},
        {"q": "tables,chairs\n-5,-1\n"},
        {"q": '"","x"\n"Tables ",-5\n"CHAIRS",-1\n'},
        {"q": '"x"\n"tables" -5\n"chairs" -1\n'},
        {"q": "product;cost\ntables;-5,0\nchairs;-1,0\n"},
        {"q": ",0\n0,-1\n1,-5\n", "u": "14\n9\n"},
        {"q": 'Costs\n"","0"\n"tables","-5"\n"chairs","-1"\n'},
        {"q": "0\n-1.0\n-5.0\n", "u": "0\n14\n9\n"},
        {"A": "0,1\n1,2\n3,1\n", "q": "0\n-1\n-5\n"},
        {"u": "resource,cap\ntime,9\nwood,14\n"},
        {"A": "resource,chairs,tables\n7,1,2\n3,3,1\n", "u": "resource,cap\n3,9\n7,14\n"},
        {"A": ",0,1\n0,1,2\n1,3,1\n", "q": ",0\n1,-5\n0,-1\n", "u": ",0\n1,9\n0,14\n"},
        {"A": ",2024,2025\nwood,1,2\ntime,3,1\n", "q": ",cost\n2025,-5\n2024,-1\n"},
        {"A": '"oak.chairs" "X2"\n"wood" 1 2\n"time" 3 1\n', "q": ",cost\n2,-5\noak chairs,-1\n"},
    ],
    ids=str,
)
def test_names_decide_the_order(plan, changes):
    assert_is_the_plan(plan(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": PLAN["u"] + "Total,23\n"}, "'Total' sums up the others in u, and is left out"),
        ({"A": PLAN["A"] + "Sum,4,3\n"}, "'Sum' sums up the others in the rows of A"),
        ({"A": ",chairs,tables,All\nwood,1,2,3\ntime,3,1,4\nAll,4,3,7\n", "q": PLAN["q"] + "All,-6\n"}, "'All'"),
        ({"q": "c1,c2\n-1,-5\n"}, "share no name, so they are matched by position"),
        ({"q": "-1\n-5\n", "A": "resource,2024,2025\nwood,1,2\ntime,3,1\n"}, "'resource', is taken as its header"),
        ({"A": ",chairs,tables\n1,1,2\n0,3,1\n", "u": "14\n9\n"}, "shuffled numbers"),
        ({"q": "cost,product\n-5,tables\n-1,chairs\n"}, "column 'product' is taken as the rows' labels"),
        ({"ub": ",ub\ntable,5\n"}, "labelled 'table', holds for every entry"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_assumed_is_said(plan, changes, message):
    with pytest.warns(FileFormatWarning, match=message):
        assert_is_the_plan(plan(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": ",cap\nwood,14\nsteel,9\n"}, "only in the rows of A: 'time'; only in u: 'steel'"),
        ({"q": PLAN["q"] + "beds,2\n"}, "only in q: 'beds'"),
        ({"u": ",cap\nwood,14\nwood,9\n"}, "'wood' occurs twice in u"),
        ({"ub": ",ub\ntables,5\n"}, "ub has an entry for 'tables', but none for 'chairs'"),
        ({"ub": "tables\n5\n"}, "ub has an entry for 'tables'"),
        ({"q": "tables,chairs\n-5,-1\n", "ub": "3\n4\n"}, "the order of ub cannot be told"),
        ({"A": ",wood,time\nchairs,1,3\ntables,2,1\n"}, "transpose it"),
        ({"u": ",cap\nwood,\ntime,9\n"}, "u.csv: line 2, column 'cap': the value is missing"),
        ({"u": ",cap\nwood,about 14\ntime,9\n"}, "line 2, column 'cap': 'about 14' is not a number"),
        ({"u": 'cap\n""\n9\n'}, "line 2, column 'cap': the value is missing"),
        ({"A": ",chairs,tables\nwood,NA,NA\ntime,3,1\n"}, "line 2, column 'chairs': the value is missing"),
        ({"l": ",least\ntime,10\nwood,0\n"}, "row 'time' has the impossible bounds 10.0 and 9.0"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_names_that_do_not_fit_are_refused(plan, changes, message):
    with pytest.raises(FileFormatError, match=message):
        plan(**changes)


def test_a_first_zero_is_data_where_the_other_parts_have_room_for_it(plan):
    data = plan(A="0,1\n1,1\n", lb="0\n0\n", ub="0\n4\n", P="0,1\n1,0\n")
    assert (data.A.tolist(), data.P.tolist(), data.upper.tolist()) == ([[0, 1], [1, 1]], [[0, 1], [1, 0]], [0, 4])


def test_a_first_zero_that_no_other_part_settles_is_refused(plan):
    with pytest.raises(FileFormatError, match=r"in A, the first row is like the header.*header=True"):
        plan(A="0,1\n1,2\n3,1\n", u="0\n14\n9\n")


def test_a_constraint_that_is_called_total_stays(plan):
    with pytest.warns(FileFormatWarning, match="'total', is read as data"):
        data = plan(A=PLAN["A"] + "total,4,3\n", u=",cap\ntotal,10\ntime,9\nwood,14\n")
    assert (data.row_names, data.row_upper.tolist()) == (["wood", "time", "total"], [14, 9, 10])


def test_a_single_row_is_matched_too(plan):
    with pytest.warns(FileFormatWarning, match="share no name"):
        plan(A=",chairs,tables\nwood,1,2\n", u=",cap\ntime,9\n")


def test_a_list_of_names_orders_the_files_that_have_none(plan):
    data = plan(names="tables\nchairs\n", ub="3\n4\n")
    assert (data.A.tolist(), data.q.tolist(), data.upper.tolist()) == ([[2, 1], [1, 3]], [-5, -1], [3, 4])


@pytest.mark.parametrize("source", ["files", "named index", "frames", "frames read without index_col"])
def test_every_part_shuffled_by_pandas(tmp_path, source):
    pd, random = pytest.importorskip("pandas"), np.random.default_rng(0)
    x, rows = list("abcde"), {"G": ["g1", "g2"], "A": ["r1", "r2", "r3"], "Aeq": ["e1", "e2"]}
    root = random.integers(-3, 4, (5, 5))
    parts = {name: pd.DataFrame(random.integers(-9, 9, (len(own), 5)), own, x) for name, own in rows.items()}
    parts["P"] = pd.DataFrame(root @ root.T, x, x)
    vectors = {"q": x, "lb": x, "ub": x, "h": rows["G"], "l": rows["A"], "u": rows["A"], "beq": rows["Aeq"]}
    parts |= {
        name: pd.Series(random.permutation(9)[: len(own)] + 20 * ("u" in name), own) for name, own in vectors.items()
    }
    shuffled = {name: part.iloc[tuple(map(random.permutation, part.shape))] for name, part in parts.items()}
    for name, part in shuffled.items():
        part.to_csv(tmp_path / f"{name}.csv", index_label="name" if source == "named index" else None)
    if source == "frames read without index_col":
        shuffled = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in parts}
    data = read_program_data(shuffled if source.startswith("frames") else tmp_path)
    assert_array_equal(data.P, parts["P"].loc[data.names, data.names])
    assert_array_equal(data.A, pd.concat([parts[name] for name in rows]).loc[data.row_names, data.names])
    assert_array_equal([data.q, data.lower, data.upper], [parts[name][data.names] for name in ("q", "lb", "ub")])
    assert_array_equal(data.row_upper, pd.concat([parts[name] for name in ("h", "u", "beq")])[data.row_names])
    assert_array_equal(data.row_lower[2:], pd.concat([parts["l"], parts["beq"]])[data.row_names[2:]])


@pytest.mark.parametrize(
    ("content", "options", "labels"),
    [
        ("name,a,b\nx,1,0\ny,2.5,1\n", {}, ["x", "y"]),
        ("day,a,b\n2024-01-01,1,False\n2024-01-02,2.5,TRUE\n", {}, ["2024-01-01", "2024-01-02"]),
        ('"a" "b"\n"1" 1 0\n"2" 2.5 1\n', {}, ["1", "2"]),
        ("a\tb\nx\t1\t0\ny\t2.5\t1\n", {}, ["x", "y"]),
        ("#,a,b\n10,1,0\n20,2.5,1\n", {"row_labels": True}, ["10", "20"]),
        ("Trial 7,May,north\n\nname,a,b\nx,1,0\ny,2.5,1\n", {}, ["x", "y"]),
    ],
)
def test_a_column_of_labels(saved, content, options, labels):
    matrix = read_named_matrix(saved(content), **options)
    assert (matrix.values.tolist(), matrix.row_names, matrix.column_names) == ([[1, 0], [2.5, 1]], labels, ["a", "b"])


@pytest.mark.parametrize("cells", [("$5", "$6"), ("5%", "6%"), ("1/2", "1/3"), ("5 kg", "6 kg"), ("x", "x")])
def test_a_first_column_of_data_is_not_dropped_as_labels(saved, cells):
    with pytest.raises(FileFormatError, match=r"line 2, column 'a': .* is not a number"):
        read_matrix(saved("a,b\n{},1\n{},2\n".format(*cells)))


@pytest.mark.parametrize(
    ("content", "message", "shape"),
    [
        ("k,a\n" + "".join(f"{k},0.5\n" for k in range(1, 7)), "'k' is read as data, but seems only to number", (6, 2)),
        (",a\nx,1\ny,2\nTotal,3\n", "'Total', is read as data, but sums up", (3, 1)),
        ("year,2024,2025\nx,1,2\n", "'year', is read as data", (2, 2)),
        ("a,b\nfirst,second\n1,2\n", "line 2, 'first, second', is skipped", (1, 2)),
        ("a,b\n1,2\n,\n3,4\n5,6\n", "rows of empty cells are skipped: line 3", (3, 2)),
    ],
)
def test_a_matrix_alone_tells_its_doubts(saved, content, message, shape):
    with pytest.warns(FileFormatWarning, match=message):
        assert read_matrix(saved(content)).shape == shape


@pytest.mark.parametrize(
    "content",
    [",a,b\nb,0.5,2\na,1,0.5\n", "a,b\n1,0.5\n0.5000000000000001,2\n", ",a,b\n0,1,0.5\n1,0.5,2\n"],
)
def test_a_symmetric_matrix(saved, content):
    values, names = read_symmetric(saved(content), TextOptions())
    assert names == ["a", "b"] and (values == values.T).all()
    np.testing.assert_allclose(values, [[1, 0.5], [0.5, 2]], rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b\na,1,0.5\nb,0.4,1\n", r"\('a', 'b'\) is 0.5 and the entry \('b', 'a'\) is 0.4"),
        (",a,b\na,1,0.5\nc,0.5,1\n", "only in the rows of the matrix: 'c'"),
        ("1,2,3\n2,1,3\n", r"shape \(2, 3\)"),
        ("0,inf\ninf,0\n", r"\[0, 1\] is inf"),
    ],
)
def test_no_symmetric_matrix(saved, content, message):
    with pytest.raises(FileFormatError, match=message):
        read_symmetric(saved(content), TextOptions())


@pytest.mark.parametrize("seed", range(6))
def test_conflicting_rows_conflict_and_each_is_needed(seed):
    random, n = np.random.default_rng(seed), 4
    A = random.normal(size=(30, n)) * 10.0 ** random.integers(-2, 3, (30, 1))
    A = np.vstack([A, 2 * A])  # the same directions again, with looser bounds
    middle = np.tile(random.normal(size=30) * np.linalg.norm(A[:30], axis=1), 2) * np.repeat([1, 2], 30)
    reach = np.linalg.norm(A, axis=1) * np.repeat([0.8, 5], 30)
    names = [f"x{j}" for j in range(n)], [f"r{i}" for i in range(60)]
    matrix, box = sp.csr_array(A) if seed % 2 else A, np.full(n, 0.5)
    program = ProgramData(np.ones(n), np.zeros(n), matrix, middle - reach, middle + reach, -box, box, 0, False, *names)
    conflict = conflicting_rows(program, fp.solve(program.to_problem()).certificate)
    signs = np.array([1 if each.relation == "<=" else -1 for each in conflict])
    G = signs[:, None] * [(A if each.kind == "row" else np.eye(n))[int(each.name[1:])] for each in conflict]
    h = signs * [each.bound for each in conflict]

    def is_feasible(kept):
        return scipy.optimize.linprog(np.zeros(n), G[kept], h[kept], bounds=(None, None)).status == 0

    assert not is_feasible(slice(None))
    assert all(is_feasible(np.arange(len(h)) != k) for k in range(len(h)))
