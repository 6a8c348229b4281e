import bz2
import gzip
import importlib
import lzma
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from processes import on_ranks

from torchfp.io import FileFormatError, FileFormatWarning, read_labelled, read_matrix

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
BODY = "1.5,-2000.25,3\n4,5.5,-6\n"
CLEAN = "a,b,größe\n" + BODY
VALUES = [[1.5, -2000.25, 3], [4, 5.5, -6]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "no header": BODY,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "mark before a number": BODY.encode("utf-8-sig"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n \n", ",\n", "\n,,\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", "   ", ", ", " ; ")},
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": '"1,5","-2000,25",3\n4,"5,5",-6\n',
    "thousands points": GERMAN.replace("2000", "2.000"),
    "thousands spaces": GERMAN.replace("2000", "2\u00a0000"),
    "thousands commas": CLEAN.replace("-2000.25", '"-2,000.25"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "title": "Results for 2024\n\n" + CLEAN,
    "title without header": "Results, final\n\n" + BODY,
    "padded title": "Results;;\n;;\n" + GERMAN,
    "export details": "Version,3\nExported,2024-01-02\n" + CLEAN,
    "units": "a,b,c\nkg,m,s\n" + BODY,
    "line break in a name": 'a,"b\n(kg)",c\n' + BODY,
    "separator line": "sep=;\n" + GERMAN,
    "comments": "# 2 rows\n# a,b,c\n1.5,-2000.25,3\n# 7,8,9\n4,5.5,-6\n",
    "margin": ",a,b,c\n,1.5,-2000.25,3\n,4,5.5,-6\n",
    "pandas index": ",0,1,2\n0,1.5,-2000.25,3\n1,4,5.5,-6\n",
    "R row names": '"","a","b","c"\n"r1",1.5,-2000.25,3\n"r2",4,5.5,-6\n',
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("variant", SAVED_AS)
def test_one_matrix_however_saved(saved, variant):
    assert_array_equal(read_matrix(saved(SAVED_AS[variant])), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,\n5,6\n", "line 2 has|line 2, field 2: the value is missing"),
        ("a,b\n1,#N/A\n", "line 2, column 'b': the value is missing"),
        ("1,2\n#N/A,4\n", "line 2, field 1: the value is missing"),
        ("NaN\n1\n2\n", "line 1, field 1: the value is missing"),
        ("about 1,2\n3,4\n", "line 1, field 1: 'about 1' is not a number"),
        ("(1.5)\n2\n", r"line 1, field 1: '\(1.5\)' is not a number"),
        ("1,2\n3,1_0\n", "'1_0' is not a number"),
        ("1,2\n3,4\n5\n", "line 3 has 1 fields"),
        ("1\n2,3\n4,5\n", "line 1 has 1 fields"),
        ("1,2\n" * 200 + "1,2,3\n", "line 201 has 3 fields"),
        ("a,b\n1,5,2,5\n", "line 1 has 2 names for 4 columns"),
        ("a,b,c\n1,2\n", "line 2 has 2 fields"),
        ("1,5;2\n3.5;4\n", "line 2, field 1: '3.5' does not fit the file's decimal mark"),
        ("1;1,234\n2;3\n", "line 1: '1,234' may hold a decimal mark or a thousands separator"),
        ("1;1.234\n2;3\n", "line 1: '1.234' may hold"),
        ("cost\n1,5\n-2,25\n", "line 2 may be two whole numbers or one with a decimal comma"),
        *[(text, "line 1 may be two whole numbers or one") for text in ("1,5\n2,05\n", "1,5\n-0,25\n")],
        ("0,1,2\n1.5,2,3\n", "header=True"),
        *[
            (text, "the first row is like the header")
            for text in ("0\n1.5\n2.5\n", "0\n5\n7\n", "0\nTrue\n", "0,1\n3,4\n")
        ],
        ('1,2\n3,"4\n5,6\n', "line 2: a quote is not closed"),
        ("1,2\n" * 200 + "1,2,,4\n", "line 201 has 4 fields"),
        ("1,2\n" * 200 + '3,"4\n', "line 201: a quote is not closed"),
        ("1,2\n" * 200 + "# a,b,c,d\n\n3,x\n", "line 203, field 2: 'x' is not a number"),
        ("1;2\n" * 200 + "3;1.234\n", "line 201: '1.234' may hold"),
        ("1," * 3000 + "1\n" + "\n" * 10**5, "too much memory"),
        ("a,b\n", "no rows of numbers"),
        (" \n", "empty"),
        ("<!DOCTYPE html><p>404", "web page"),
        (b"PK\x03\x04\0\0", "workbook"),
        (bytes(range(256)), "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_refusals(saved, content, message):
    with pytest.raises(FileFormatError, match=rf"file\.csv: .*({message})"):
        read_matrix(saved(content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1;1,234\n", {"decimal": ","}, [[1, 1.234]]),
        ("1;1,234\n", {"decimal": "."}, [[1, 1234]]),
        ("1;1.234\n", {"decimal": ","}, [[1, 1234]]),
        ("1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,5\n2,05\n", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ('"q"\n1,5\n2,25\n', {"decimal": ","}, [[1.5], [2.25]]),
        ("0,1,2\n3,4,5\n", {"header": True}, [[3, 4, 5]]),
        ("0,1,2\n3,4,5\n", {"header": False}, [[0, 1, 2], [3, 4, 5]]),
        ("0\n1.5\n", {"header": True}, [[1.5]]),
        ("0\n1.5\n", {"header": False}, [[0], [1.5]]),
        ("0.0\n1.5\n", {}, [[0], [1.5]]),
        ("0\n", {}, [[0]]),
        ("1,5 2,5\n", {"decimal": ","}, [[1.5, 2.5]]),
        ("1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("-Inf,∞\n", {}, [[-np.inf, np.inf]]),
        (",b\n1.5,2\n", {}, [[1.5, 2]]),
    ],
)
def test_options_settle_what_is_ambiguous(saved, content, options, expected):
    assert_array_equal(read_matrix(saved(content), **options), expected)


@pytest.mark.parametrize(("cell", "value"), [("1\u00a0234,5", 1234.5), ("−2", -2), ("TRUE", 1)])
def test_a_rare_spelling_far_down_a_long_column(saved, cell, value):
    values = read_matrix(saved("0,25;7\n" * 300_000 + f"{cell};7\n"))
    assert (values[:-1] == [0.25, 7]).all() and values[-1].tolist() == [value, 7]


def test_lines_are_counted_past_comments_blanks_and_cells_of_several_lines(saved):
    rows = 'note,x,label\n"one\n# two",1.5,a\n\n# remark, with, many, commas, in, it\n5" pipe,2.5,b\n'
    data = read_labelled(saved(rows), ignore="note")
    assert (data.lines.tolist(), data.identifiers) == ([2, 6], {"note": ["one\n# two", '5" pipe']})


def test_a_short_row_has_no_missing_value(saved):
    with pytest.raises(FileFormatError, match="line 202 has 2 fields"):
        read_labelled(saved("label,x,y\n" + "a,1.5,2\nb,1,3\n" * 100 + "a,1\n"), missing="mean")


def modules_of_the_main_job():
    importlib.import_module("torchfp.experiments.mnist_svm")  # the process has the command and a classifier already
    return set(sys.modules)


def test_the_libraries_for_tables_load_only_with_a_table():
    (loaded,) = on_ranks(0, modules_of_the_main_job)
    assert "torchfp.app.job" in loaded and not {"pandas", "sklearn", "chardet"} & loaded


def test_a_guessed_code_page_is_announced(saved):
    path = saved("größe,label\n1.5,süß\n2,herb\n".encode("cp1252"))
    with pytest.warns(FileFormatWarning, match="line 1 is not UTF-8.*encoding="):
        assert read_labelled(path).labels.tolist() == ["süß", "herb"]
    with pytest.warns(FileFormatWarning, match="line 2 is not UTF-8.*encoding="):
        assert read_labelled(saved("x,label\n1.5,ねこ\n".encode("cp932"))).features == 1.5
    assert read_labelled(saved("x,label\n1,да\n".encode("koi8-r")), encoding="koi8-r").labels == ["да"]


@pytest.mark.parametrize(
    "row", [f"1.{'5' * 500},tea\n", f"1.5,{'the quick brown fox ' * 25}\n"], ids=["digits", "words"]
)
def test_the_only_accent_may_come_last(saved, row):
    path = saved("x,label\n" + row * 10_000 + "2,café\n" * 2)
    assert read_labelled(path).labels[-1] == "café"


def test_an_archive_that_unpacks_too_far_is_refused(saved):
    with pytest.raises(FileFormatError, match="unpacks to more than"):
        read_matrix(saved(gzip.compress(b"0" * 2**20, mtime=0) * 257))


def test_a_rare_control_character_is_no_other_encoding(saved):
    rows = "1.5,sick,a\n2.5,well,b\n" * 100 + "3.5,\x1b[32msick\x1b[0m,a\n"
    assert read_labelled(saved("x,note,label\n" + rows), ignore="note").features[-1] == 3.5
