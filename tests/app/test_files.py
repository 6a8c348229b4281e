"""problem=file and problem=svm on files made here."""

import csv
import html
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from omegaconf import OmegaConf
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import confusion_matrix, f1_score
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC
from tensorboard.plugin_util import markdown_to_safe_html

import torchfp as fp
from torchfp.app.cli import config_folder
from torchfp.app.errors import explain
from torchfp.app.settings import load_study
from torchfp.experiments.base import Setup
from torchfp.experiments.program_file import ProgramFile
from torchfp.experiments.svm_file import SvmFile

# Maximise 3a + 2b over a + b <= 4 and a <= 3: the optimum is (3, 1), and the prices are 2 and 1.
PLAN = """NAME plan
OBJSENSE
    MAX
ROWS
 N profit
 L hours
 L @wood
COLUMNS
 {0} profit 3 hours 1
 {0} @wood 1
 {1} profit 2 hours 1
RHS
 rhs hours 4 @wood 3
ENDATA
"""


def table(run, name):
    with (run.folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))


def rendered(run, name):
    (event,) = run.events.Tensors(f"{name}/text_summary")
    return markdown_to_safe_html(event.tensor_proto.string_val[0])


def blobs(classes, rows=60, seed=0):
    random, codes = np.random.default_rng(seed), np.arange(rows) % len(classes)
    return (random.normal(size=(rows, 3)) + 1.5 * np.eye(3)[codes] + 0.5).round(3), np.array(classes)[codes]


def save_table(name, features, labels, columns=("a", "b", "c", "label")):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *([*row, y] for row, y in zip(features, labels, strict=True))])


def peer(features, labels, C=0.5, intercept=False):
    return LinearSVC(C=C, fit_intercept=intercept, tol=1e-12, dual=False).fit(features, labels)


@pytest.fixture
def svm(command):
    def run(path, *keys, **options):
        keys = [f"problem.{key}" for key in (f"path={path}", *keys)]
        return command("problem=svm", "tol=1e-9", *keys, **options)

    return run


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """What the command would print, without the time that Hydra takes."""
    monkeypatch.chdir(tmp_path)

    def run(problem, *keys):
        node = OmegaConf.load(config_folder() / "problem" / f"{problem}.yaml")
        node.merge_with_dotlist(list(keys))
        with pytest.raises((ValueError, OSError)) as caught:
            load_study(OmegaConf.to_container(node), Setup())
        (line,) = explain(caught.value.with_traceback(None)).splitlines()
        return line

    return run


def test_a_program_keeps_its_names_as_text(command):
    names = ["=1+1", "<b>[ä](x)</b>"]
    Path("plan.mps").write_text(PLAN.format(*names), encoding="utf-16")
    run = command("problem=file", "problem.path=plan.mps", "tol=1e-9")
    assert (run.result["status"], run.result["objective"]) == ("solved", pytest.approx(11))
    assert table(run, "solution")[1:] == [["'=1+1", pytest.approx(3)], [names[1], pytest.approx(1)]]
    assert table(run, "rows") == [
        ["row", "lower", "value", "upper", "shadow_price"],
        ["hours", -np.inf, pytest.approx(4), 4, pytest.approx(2)],
        ["'@wood", -np.inf, pytest.approx(3), 3, pytest.approx(1)],
    ]
    page = rendered(run, "solution")
    assert set(re.findall(r"<(\w+)", page)) == {"pre", "code"}
    assert names[1] in html.unescape(page)


def test_shadow_prices_of_a_minimum(command):
    text = PLAN.format("a", "b").replace("MAX", "MIN").replace("profit 3", "profit -3")
    Path("plan.mps").write_text(text.replace("profit 2", "profit -2"))
    run = command("problem=file", "problem.path=plan.mps", "tol=1e-9")
    assert [row[-1] for row in table(run, "rows")[1:]] == pytest.approx([-2, -1])


def test_a_folder_of_tables_needs_and_takes_the_readers_keys(command):
    Path("model").mkdir()
    Path("model/P.csv").write_text("east;west\n1;0\n0;1\n")
    Path("model/q.csv").write_text("-1,500;-2,250\n")
    refused = command("problem=file", "problem.path=model")
    assert (refused.code, refused.folders, refused.err.count("\n")) == (2, [], 1)
    assert "problem.decimal=point or comma" in refused.err
    keys = ("problem.decimal=comma", "problem.delimiter=semicolon", "dtype=float32", "tol=1e-5")
    run = command("problem=file", "problem.path=model", *keys)
    assert table(run, "solution")[1:] == [["east", pytest.approx(1.5)], ["west", pytest.approx(2.25)]]
    assert run.solution.dtype == np.float32


def test_a_warning_is_one_line_and_is_recorded(command):
    np.savez("model.npz", P=np.eye(2), q=[-2.0, -2.0], A=[[1.0, 1.0]], b=[2.0])
    run = command("problem=file", "problem.path=model.npz")
    assert run.solution == pytest.approx([1, 1], abs=1e-5)
    assert run.err == f"warning: {run.result['data']['warning']}\n"
    assert run.err.startswith("warning: model.npz: ")


def test_a_mapped_matrix_stays_on_disk_or_the_copy_is_told(tmp_path):
    np.save(tmp_path / "A.npy", np.ones((3, 2), np.float32))
    np.save(tmp_path / "u.npy", np.ones(3))
    assert "dtype=float32" in ProgramFile(tmp_path).load(Setup()).data["warning"]
    problem = ProgramFile(tmp_path).load(Setup(dtype=torch.float32)).load_case(0).build()
    np.load(tmp_path / "A.npy", mmap_mode="r+")[:] = 7
    assert problem.constraints[0].A.unique().tolist() == [7]


@pytest.mark.parametrize(
    ("arguments", "text", "words"),
    [
        ("file path=absent.mps", "", "problem.path: there is no file absent.mps"),
        ("file path=f", "NAME x\nROWS\n N c\n", "f: "),
        ("file path=f delimiter=abc", "", "problem.delimiter must be one character"),
        ("svm path=.", "", "Is a directory"),
        ("svm path=f", "1 1:2\n-1 1:x\n", "f: line 2"),
        ("svm path=f", "1 1:2\n1 1:3\n", "every label is '1'"),
        ("svm path=f n_features=1", "1 1:2\n2 2:3\n", "more than n_features=1"),
        ("svm path=f positive=3", "1 1:2\n2 1:3\n", "no label '3'; it has '1, 2'"),
        ("svm path=f folds=2", "1 1:2\n2 1:3\n", "one class has 1"),
        ("svm path=f folds=2 test_path=f", "", "problem.folds must be 1"),
        ("svm path=f", "a,b,label\nx,1,0\ny,2,1\n", "problem.ignore="),
        ("svm path=f", "a,target\n" + "".join(f"{i},{i}.5\n" for i in range(30)), "30 different labels"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_input_is_one_line(refusal, arguments, text, words):
    Path("f").write_text(text)
    assert words in refusal(*arguments.split())


def test_two_classes_from_a_spreadsheet(svm):
    features, labels = blobs(["$\\no$", "yes"])
    rows = [f"{i};{y};" + ";".join(map(str, features[i])).replace(".", ",") for i, y in enumerate(labels)]
    Path("d.csv").write_bytes("\r\n".join(["id;Ausgang;Größe;=b;c", *rows]).encode("cp1252"))
    keys = ("label=Ausgang", "ignore=id", "encoding=cp1252", "intercept=true", "C=2")
    run, expected = svm("d.csv", *keys, plots=True), peer(features, labels, 2, True)
    names, weights = zip(*table(run, "weights")[1:], strict=True)
    assert names == ("Größe", "'=b", "c", "(intercept)")
    assert weights == pytest.approx([*expected.coef_[0], *expected.intercept_], abs=1e-6)
    assert run.result["metrics"]["accuracy"] == expected.score(features, labels)
    assert (run.result["data"]["positive"], run.err) == ("yes", "")
    assert (run.folder / "confusion.png").exists()


@pytest.mark.parametrize(("classes", "key"), [(["True", "no", "x"], "True"), ([1.0, 2.5, 3.0], "+1")])
def test_one_class_against_the_rest(svm, classes, key):
    features, labels = blobs(classes)
    save_table("d.csv", features, labels)
    run = svm("d.csv", f"positive={key}", "scaling=unit_norm")
    assert run.solution == pytest.approx(peer(normalize(features), labels == classes[0]).coef_[0], abs=1e-6)


def test_several_classes_on_a_test_file_with_its_columns_in_another_order(svm):
    features, labels = blobs(["ant", "bee", "猫"])
    tested, actual = blobs(["ant", "bee", "猫"], 30, seed=1)
    actual[0] = "fly"
    save_table("d.csv", features, labels)
    save_table("t.csv", tested[:, ::-1], actual, ("c", "b", "a", "label"))
    run, expected = svm("d.csv", "test_path=t.csv", "intercept=true"), peer(features, labels, intercept=True)
    predicted, order = expected.predict(tested), [*expected.classes_, "fly"]
    assert run.solution == pytest.approx(np.column_stack([expected.coef_, expected.intercept_]), abs=1e-6)
    assert table(run, "weights")[:2] == [["feature", *expected.classes_], ["a", *run.solution[:, 0]]]
    counts = confusion_matrix(actual, predicted, labels=order)[:, :3]
    assert [row[1:] for row in table(run, "confusion")[1:]] == counts.tolist()
    assert run.result["metrics"]["accuracy"] == expected.score(tested, actual)
    macro = f1_score(actual, predicted, labels=order[:3], average="macro")
    assert run.result["metrics"]["f_measure"] == pytest.approx(macro)
    assert "'fly'; they count as errors" in run.err


@pytest.mark.parametrize("count", [2, 3])
def test_folds_are_scored_on_rows_that_they_did_not_see(svm, count):
    features, labels = blobs(range(count))
    dump_svmlight_file(features, labels, "d", zero_based=False)
    run = svm("d", "folds=2", "shuffle=false")
    first = np.arange(60) // count % 2 == 0
    fits = [(peer(features[~held], labels[~held]), held) for held in (first, ~first)]
    assert run.solution == pytest.approx(np.array([fit.coef_.squeeze() for fit, _ in fits]), abs=1e-6)
    scores = [fit.score(features[held], labels[held]) for fit, held in fits]
    assert run.result["metrics"]["accuracy"] == pytest.approx(np.mean(scores))
    assert [row[0] for row in table(run, "weights")[1:]] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("training", "test"),
    [
        ("1 0:1 2:1\n-1 1:1\n", "-1 1:1\n1 2:1\n"),
        ("1 1:1\n-1 2:1\n", "1 0:-5 1:1\n-1 2:1\n"),
        ("1 1:1\n-1 2:1\n", "1 1:1 9:-5\n-1 2:1\n"),
        ("1 1:1 9:1\n-1 2:1\n", "1 1:1\n-1 2:1\n"),
    ],
)
def test_svmlight_files_agree_on_their_indices(tmp_path, training, test):
    (tmp_path / "d").write_text(training)
    (tmp_path / "t").write_text(test)
    case = SvmFile(tmp_path / "d", test_path=tmp_path / "t").load(Setup()).load_case(0)
    problem = case.build()
    assert case.report(problem, fp.solve(problem)).metrics["accuracy"] == 1


@pytest.mark.parametrize(
    ("test", "words"), [("a,label\n1,0\n2,1\n", "labels that d has not: '0'"), ("b,label\n1,1\n", "column 'a'")]
)
def test_a_test_file_that_does_not_fit_is_refused(refusal, test, words):
    Path("d").write_text("a,label\n1,-1\n2,1\n")
    Path("t").write_text(test)
    assert words in refusal("svm", "path=d", "test_path=t")


@pytest.mark.parametrize("positive", [None, 1])
def test_sparse_data_stays_sparse(tmp_path, positive):
    dump_svmlight_file(sp.eye_array(12, 50, format="csr"), np.arange(12) % 3, str(tmp_path / "d"))
    study = SvmFile(tmp_path / "d", positive=positive, folds=2, scaling="unit_norm").load(Setup())
    assert study.load_case(1).build().margins.entries.numel() == 6
