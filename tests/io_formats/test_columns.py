"""Labelled tables: missing values, totals, row numbers, booleans and categories."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchfp.io import FileFormatError, FileFormatWarning, read_labelled

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
TABLES = Path(__file__).parents[1] / "tables"
HEADER, *ROWS = (TABLES / "plain.csv").read_text().splitlines()
NUMBERS = np.loadtxt(ROWS, delimiter=",", usecols=range(3))
LABELS = [row.rpartition(",")[2] for row in ROWS]
SUMS = ",".join(f"{value:.1f}" for value in NUMBERS.sum(axis=0))
MEANS = ",".join(f"{value:.1f}" for value in NUMBERS.mean(axis=0))
MARKS = ["", "NA", "N/A", "n.a.", "NaN", "-nan", "None", "NULL", "<NA>", "NaT", "?", "-", "—", ".", "#N/A", "#DIV/0!"]
MARKS += ["#N/A N/A", "-1.#IND", r"\N", "missing", "unknown", "(blank)", "#NV"]


def text(*rows):
    return "\n".join(rows) + "\n"


def with_first_column(name, values):
    return text(*map("{},{}".format, [name, *values], [HEADER, *ROWS]))


def assert_is_plain(data):
    assert_array_equal(data.features, NUMBERS)
    assert data.labels.tolist() == LABELS


@pytest.mark.parametrize("mark", MARKS)
def test_a_missing_value_is_named_or_its_row_dropped_aloud(saved, mark):
    rows = [f"{mark},{mark},{mark},sick", f"50,{mark},100,well", f"50,20.5,100,{mark}"]
    for place in 0, 3, len(ROWS):
        # A first row might pass for a header. Further down, the marks take the kinds of row in turn.
        for row in [rows[(MARKS.index(mark) + (place == 3)) % 3]] if place else rows:
            path = saved(text(HEADER, *ROWS[:place], row, *ROWS[place:]))
            with pytest.raises(FileFormatError, match=rf"line {place + 2}\b.* is missing.*missing='drop'"):
                read_labelled(path)
            with pytest.warns(FileFormatWarning, match=f"left out.*line {place + 2}$"):
                assert_is_plain(read_labelled(path, missing="drop"))


def test_a_first_row_of_gaps_is_no_header(saved):
    with pytest.raises(FileFormatError, match="line 1, field 1: the value is missing"):
        read_labelled(saved(text("NA,NA,NA,sick", *ROWS)), label=-1)


@pytest.mark.parametrize(("missing", "value"), [("mean", 3), ("median", 2), ("keep", np.nan)])
def test_filling_in(saved, missing, value):
    path = saved("a,c,label\n1,x,0\n-999,,1\n2,y,1\n6.0,x,0\n50,y,\n")
    with pytest.warns(FileFormatWarning) as caught:
        data = read_labelled(path, missing=missing, missing_marks=[-999])
    assert_array_equal(data.features, [[1, 1, 0, 0], [value, 0, 0, 1], [2, 0, 1, 0], [6, 1, 0, 0]])
    assert (data.feature_names, data.lines.tolist()) == (["a", "c=x", "c=y", "c=(missing)"], [2, 3, 4, 5])
    assert "label is missing: line 6" in str(caught[0].message) and "'a', 'c' on line 3" in str(caught[1].message)


def test_words_that_look_missing_can_be_meant(saved):
    regions = saved("a,label\n1.5,NA\n2,EU\n3,AS\n")
    with pytest.raises(FileFormatError, match=r"missing_marks=\[\]"):
        read_labelled(regions)
    assert read_labelled(regions, missing_marks=[]).labels.tolist() == ["NA", "EU", "AS"]
    assert read_labelled(saved("a,label\n1.5,+\n2,-\n")).labels.tolist() == ["+", "-"]
    with pytest.warns(FileFormatWarning, match="'None' is read as a class"):
        assert len(read_labelled(saved("a,label\n" + "1.5,None\n2,mild\n3,severe\n" * 5)).labels) == 15
    with pytest.warns(FileFormatWarning, match="'none' is read as a category"):
        assert read_labelled(saved("c,label\n" + "none,0\nsome,1\n" * 2)).feature_names == ["c=none", "c=some"]


@pytest.mark.parametrize(
    "rows",
    [
        [*ROWS, f"{SUMS},Total"],
        [*ROWS, f"{SUMS},"],
        [*ROWS, f"{SUMS},{''.join(LABELS)}"],
        [*ROWS, f"Summe,{SUMS.partition(',')[2]},"],
        [*ROWS, f"{SUMS},Grand Total", f"{MEANS},Average"],
        [f"{SUMS},All", *ROWS],
    ],
    ids=range(6),
)
def test_totals_are_left_out_aloud(saved, rows):
    with pytest.warns(FileFormatWarning, match="sums up the other rows, and is left out"):
        assert_is_plain(read_labelled(saved(text(HEADER, *rows))))


def test_a_sum_of_labels_is_no_class(saved):
    rows = [row.replace("sick", "1").replace("well", "0") for row in ROWS]
    with pytest.warns(FileFormatWarning, match="line 42 sums up"):
        assert set(read_labelled(saved(text(HEADER, *rows, f"{SUMS},19"))).labels) == {0, 1}


@pytest.mark.parametrize(
    ("row", "message"),
    [("1,2,3,Subtotal", "'Subtotal' on line 42 is read as data"), (f"{SUMS},sick", "line 42 sums up.*read as data")],
)
def test_a_doubtful_total_is_kept_aloud(saved, row, message):
    with pytest.warns(FileFormatWarning) as caught:
        assert len(read_labelled(saved(text(HEADER, *ROWS, row))).labels) == 41
    assert re.search(message, str(caught[0].message))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Teilnehmer", range(1, 41)),
        ("#", range(40)),
        ("case", np.random.default_rng(0).permutation(60)[:40]),
        ("step", range(1000, 1400, 10)),
        ("joined", [*range(20), *range(20)]),
        ("", [*range(20), *range(20)]),
        ("customer_id", np.arange(40) ** 3),
    ],
)
def test_row_numbers_under_any_name(saved, name, values):
    path = saved(with_first_column(name, values))
    with pytest.warns(FileFormatWarning, match="seems only to number the rows; pass ignore="):
        assert read_labelled(path).feature_names[1:] == ["age", "bmi", "income"]
    assert_is_plain(read_labelled(path, ignore=[name]))
    assert_is_plain(read_labelled(path, row_labels=True))


def test_the_row_names_of_write_table_are_no_feature(saved):
    rows = [f'"{k}" {row.replace(",", " ")}' for k, row in enumerate(ROWS, 1)]
    data = read_labelled(saved(text('"age" "bmi" "income" "outcome"', *rows)))
    assert_is_plain(data)
    assert data.identifiers["row"][:2] == ["1", "2"]


@pytest.mark.parametrize("name", ["bool", "categ"])
def test_encoding_agrees_with_pandas(name):
    pd = pytest.importorskip("pandas")
    expected = pd.get_dummies(pd.read_csv(TABLES / f"{name}.csv").drop(columns="outcome"), prefix_sep="=")
    data = read_labelled(TABLES / f"{name}.csv")
    assert sorted(data.feature_names) == sorted(expected) and data.label_column == "outcome"
    assert_array_equal(data.features, expected[data.feature_names].astype(float))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("header", ["hue,wet,label\n", ""])
def test_a_table_without_numbers(saved, delimiter, header):
    content = header + "dark red,yes,a\nblue,No,b\ndark red,no,a\nblue,YES,b\n"
    data = read_labelled(saved(content.replace(",", delimiter)), label=-1)
    assert_array_equal(data.features, [[0, 1, 1], [1, 0, 0], [0, 1, 0], [1, 0, 1]])
    assert data.labels.tolist() == list("abab")


def test_codes_are_categories_on_request(saved):
    data = read_labelled(saved("n,label\n1,a\n3+,b\n1.0,b\n"), categorical="n")
    assert (data.feature_names, data.features.tolist()) == (["n=1", "n=3+"], [[1, 0], [0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1", "2", "abc", "2"] * 10, "line 4, column 'c': 'abc' is not a number"),
        (["x", "y", "7", "x"] * 10, "line 4, column 'c': '7' is a number among words"),
        (["$5", "$6"] * 20, r"'\$5' is not a number"),
        (["5%", "6%"] * 20, "'5%' is not a number"),
        (["2024-01-01", "2024-01-02"] * 20, "'2024-01-01' is not a number"),
        ([f"name {k % 35}" for k in range(40)], "35 different words in 40 rows"),
    ],
)
def test_what_is_no_category(saved, values, message):
    with pytest.raises(FileFormatError, match=f"{message}.*ignore=.*categorical="):
        read_labelled(saved(with_first_column("c", values)))


def test_one_error_names_all_columns_to_ignore(saved):
    with pytest.raises(FileFormatError, match=r"column 'who'.*likewise column 'day'"):
        read_labelled(saved("who,day,a,label\nAl,2024-01-01,1,0\nBo,2024-01-02,2,1\n"))


def test_a_slip_far_down_a_column_of_numbers(saved):
    with pytest.raises(FileFormatError, match="line 122, column 'bmi': '2O' is not a number"):
        read_labelled(saved(text(HEADER, *ROWS * 3, "1,2O,3,sick")))


def test_a_header_of_numbers_is_known_by_its_label(saved):
    assert read_labelled(saved("outcome,0,1\na,1,3\nb,3,2\n")).labels.tolist() == ["a", "b"]


def test_a_repeated_header_is_no_example(saved):
    with pytest.raises(FileFormatError, match="line 4 repeats the header"):
        read_labelled(saved("c,label\nx,a\ny,b\n" * 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,sex,port\n" + "1.5,m,S\n2,f,C\n" * 2, "column 'port' is taken as the label"),
        (text(HEADER, *ROWS, "50,20,100,wel"), "single row.*'wel' on line 42"),
        ("c,label\n" + "red,0\nRed,1\n" * 2, "'Red' and 'red' differ only in case"),
        (",a,label\n" + "x,1.5,0\ny,2,1\n" * 2, "its words repeat; pass row_labels=False"),
    ],
    ids=range(4),
)
def test_doubts_are_told(saved, content, message):
    with pytest.warns(FileFormatWarning, match=message):
        read_labelled(saved(content))


def test_an_accent_written_in_two_ways_is_one_class(saved):
    assert read_labelled(saved("a,label\n1.5,caf\u00e9\n2,cafe\u0301\n")).labels.tolist() == ["café"] * 2
