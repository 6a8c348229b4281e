import bz2

import pytest
from numpy.testing import assert_array_equal

from torchfp.io import FileFormatError, FileFormatWarning, read_labelled

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
SVMLIGHT = "# two features of three\n+1 1:0.5 3:-2\n\n-1 qid:4 2:7 # remark\n-1\n"


@pytest.mark.parametrize(
    "content",
    [SVMLIGHT, SVMLIGHT.encode("utf-16"), SVMLIGHT.replace("\n", "\r"), bz2.compress(SVMLIGHT.encode("utf-8-sig"))],
    ids=["plain", "utf-16", "cr", "bz2"],
)
def test_svmlight(saved, content):
    data = read_labelled(saved(content, "data"))
    assert_array_equal(data.features.toarray(), [[0.5, 0, -2], [0, 7, 0], [0, 0, 0]])
    assert data.labels.tolist() == [1, -1, -1]
    assert data.labels.dtype.kind == "i"


def test_svmlight_files_can_be_made_to_agree(saved):
    data = read_labelled(saved("1 1:5\n", "test"), n_features=3, zero_based=True)
    assert_array_equal(data.features.toarray(), [[0, 5, 0]])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *[(bad, "line 6") for bad in ("1 2:1 1:1", "1 1:0,5", "1,2 1:1", "1 1:", "1 1:1_0", "1 1:nan", "inf 1:1")],
        ("1 99999999999:1", "line 6.*up to 2,147,483,647"),
    ],
)
def test_bad_svmlight(saved, line, message):
    with pytest.raises(FileFormatError, match=message):
        read_labelled(saved(SVMLIGHT + line, "data"))


@pytest.mark.parametrize(
    ("content", "options", "labels"),
    [
        ("a,b,Label\n1.5,2,yes\n3,4.5,no\n", {}, ["yes", "no"]),
        ("a;class;b\n1,5;3;2\n3;8;4,5\n", {}, [3, 8]),
        ("a,y,b\n1.5,+1,2\n3,-1.0,4.5\n", {}, [1, -1]),
        ("x,y,kind\n1.5,2,class 1\n3,4.5,class 2\n", {}, ["class 1", "class 2"]),
        ('1.5,2,"a, b"\n3,4.5,none\n', {}, ["a, b", "none"]),
        ("1.5,2,True\n3,4.5,False\n", {}, ["True", "False"]),
        ("400,410,label\n1.5,2,0\n3,4.5,1\n", {}, [0, 1]),
        ("7,1.5,2\n9,3,4.5\n", {"label": 0}, [7, 9]),
        ("1.5,2,0.5\n3,4.5,1\n", {"label": -1}, [0.5, 1]),
        ("who,Sick,a,b\nAl,1,1.5,2\nBo,0,3,4.5\n", {"label": "sick", "ignore": ["who"]}, [1, 0]),
    ],
)
def test_the_label_column(saved, content, options, labels):
    data = read_labelled(saved(content), **options)
    assert_array_equal(data.features, [[1.5, 2], [3, 4.5]])
    assert data.labels.tolist() == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("7,1.5\n9,2.5\n", "field 1 is taken as the label"),
        ("sick,smokes\n0,1\n1,0\n", "column 'smokes' is taken as the label"),
        ("7,1\n9,2\n7,3\n9,3\n", "field 1 is taken as the label"),
        ("id,a,label\n1,2,0\n2,3,1\n", "'id' is used as a feature"),
        ("a,label\n1,Yes\n2,yes\n", "differ only in case"),
        ("400,kind\n" + "1.5,a\n2.5,b\n" * 4, "if it is the header"),
    ],
)
def test_guesses_are_announced(saved, content, message):
    with pytest.warns(FileFormatWarning, match=message):
        read_labelled(saved(content))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n1.5,2.5\n3.5,4.5\n", {}, "pass label="),
        ("a,sick,note\n1,0,seen\n2,1,seen\n3,0,seen\n", {}, "pass label="),
        ("class,target,a\n1,2,3\n", {}, "may each be the label"),
        ("a,b\n1,2\n", {"label": "c"}, "no columns are named 'c'; the columns are 'a, b'"),
        ("a,b\n1,2\n", {"label": 2}, "no column 2"),
        ("a,label\n1,x\n2,\n3,y\n", {}, "line 3: the label is missing"),
        ("a,label\n1,0\n2,NA\n3,1\n", {}, "line 3: the label is missing"),
        ("a,label\n1,0\n2,l\n3,1\n", {}, "line 3: the label 'l' is the only one"),
        ("a,label\ninf,0\n", {}, "line 2, column 'a': 'inf' is not finite"),
        ("who,a,label\nAl,1,0\n", {}, "column 'who'.*ignore="),
        ("0,1\n3,0\n5,1\n", {}, "the first row is like the header"),
        ("1\n2\n", {}, "at least one other"),
    ],
)
def test_bad_tables(saved, content, options, message):
    with pytest.raises(FileFormatError, match=message):
        read_labelled(saved(content), **options)
