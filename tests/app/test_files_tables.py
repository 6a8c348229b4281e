"""Tables through the command: names, predictions, conflicts and pictures."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import torchfp as fp
from torchfp.app.cli import main
from torchfp.app.run_folder import write_outcome
from torchfp.experiments.base import Setup
from torchfp.experiments.isotonic import Isotonic
from torchfp.experiments.program_file import ProgramFile
from torchfp.experiments.svm_file import SvmFile
from torchfp.io import FileFormatError, FileFormatWarning, read_classifier

TABLES = Path(__file__).parents[1] / "tables"


@pytest.fixture(autouse=True)
def tables_at_hand(tmp_path, monkeypatch):
    shutil.copytree(TABLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def solve(experiment, folder=None):
    """The report and the data, without the time that Hydra and TensorBoard take."""
    study, reports = experiment.load(Setup()), []
    for case in map(study.load_case, range(len(study.names))):
        problem = case.build()
        result = fp.solve(problem, tol=1e-9)
        reports.append(case.report(problem, result))
    report = study.combine(reports)
    if folder:
        Path(folder).mkdir()
        write_outcome(Path(folder), {"status": result.status.value}, report)
    return report, study.data


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def peer(*steps, intercept=False):
    return make_pipeline(*steps, LinearSVC(C=0.5, fit_intercept=intercept, tol=1e-12, dual=False, max_iter=10**5))


def drawn(drawing):
    figure = Figure(layout="constrained")
    canvas = FigureCanvasAgg(figure)
    drawing(figure)
    canvas.draw()
    return figure


@pytest.fixture
def people():
    """Training and new rows with every kind of column, and gaps."""
    pd, random = pytest.importorskip("pandas"), np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.integers(20, 80, 90), "pay": random.lognormal(10, 1, 90)})
    frame["smoker"], frame["town"] = random.random(90) < 0.4, random.choice(["=A1", "'s-Gravenhage", "Köln"], 90)
    frame["risk"] = frame.age / 20 + frame.smoker + (frame.town == "Köln") + random.normal(0, 0.4, 90)
    frame.loc[::7, "pay"] = np.nan
    return frame


@pytest.mark.parametrize("folder", ["series_order", "rows_order"])
def test_a_folder_from_pandas_is_matched_by_name(command, folder):
    run = command("problem=file", f"problem.path={folder}")
    assert (run.result["status"], run.result["objective"], run.err) == ("solved", pytest.approx(-35), "")
    values = {row["name"]: float(row["value"]) for row in rows_of(run.folder / "solution.csv")}
    assert values == pytest.approx({"chairs": 0, "tables": 7}, abs=1e-6)
    assert [row["row"] for row in rows_of(run.folder / "rows.csv")] == ["wood", "time"]


def test_an_infeasible_file_names_its_conflicting_rows(command):
    Path("rows_order/G.csv").write_text(",tables,chairs\nharmless,1,1\norders,-1,0\n")
    Path("rows_order/h.csv").write_text(",h\norders,-8\nharmless,100\n")
    run = command("problem=file", "problem.path=rows_order")
    told = "row 'orders' <= -8, row 'wood' <= 14, variable 'chairs' >= 0"
    assert run.result["status"] == "infeasible" and told in run.out and told in run.result["data"]["warning"]
    assert [row["name"] for row in rows_of(run.folder / "conflict.csv")] == ["orders", "wood", "chairs"]


def test_the_matrix_may_be_a_file(command):
    Path("c.csv").write_text("asset;a;b;=c\n=c;0;1;1\na;1;1;0\nb;1;1;1\n")
    run = command("problem=nearest_correlation", "problem.matrix=c.csv", "problem.decimal=comma", "tol=1e-8")
    first, *_, last = rows_of(run.folder / "matrix.csv")
    assert (first[""], last[""]) == ("a", "'=c")
    assert [float(first[name]) for name in ("a", "b", "'=c")] == pytest.approx([1, 0.76068985, 0.15729811], abs=1e-6)
    np.save("d.npy", [[0, 1, 5], [1, 0, 1], [5, 1, 0]])
    assert command("problem=metric_nearness", "problem.matrix=d.npy").solution[0] == pytest.approx([0, 2, 4], abs=1e-5)


def test_a_wide_matrix_is_cut_on_screen_and_whole_in_its_file(command):
    names = [f"asset{k}" for k in range(30)]
    np.savetxt("c.csv", 0.5 + np.eye(30) / 2, delimiter=",", header=",".join(names), comments="")
    run = command("problem=nearest_correlation", "problem.matrix=c.csv")
    assert "asset29" not in run.out and "22 more columns in matrix.csv" in run.out and "18 more rows" in run.out
    assert float(rows_of(run.folder / "matrix.csv")[0]["asset29"]) == pytest.approx(0.5)


def test_predict_is_a_subcommand(command, capsys):
    with pytest.raises(SystemExit):
        main(["predict", "runs"])
    assert "usage: torchfp predict" in capsys.readouterr().err
    assert "subcommands" in command("predcit").err


@pytest.mark.parametrize(
    ("name", "field", "words"),
    [
        ("bool", "encoded", "smoker as 1 for true"),
        ("categ", "encoded", "sex as a 0/1 feature for each of 'F', 'M'"),
        ("passenger_id", "warning", "'PassengerId' is used as a feature, but seems only to number the rows"),
    ],
)
def test_the_job_says_what_became_of_a_column(name, field, words):
    assert words in SvmFile(Path(f"{name}.csv")).load(Setup()).data[field]


@pytest.mark.parametrize(("name", "line"), [("first_row_missing", 2), ("missing", 5), ("na_label", 5)])
def test_a_missing_value_has_a_line_and_a_remedy(name, line):
    with pytest.raises(FileFormatError, match=rf"line {line}\b") as caught:
        SvmFile(Path(f"{name}.csv")).load(Setup())
    assert "problem.missing=drop" in caught.value.__notes__[0]
    assert f"line {line}" in SvmFile(Path(f"{name}.csv"), missing="drop").load(Setup()).data["warning"]


@pytest.mark.parametrize("classes", [[-1, 1], ["+low", "mid", "高"]])
def test_predictions_now_and_later_are_those_of_a_pipeline(command, people, classes, capsys):
    features = people.drop(columns="risk")
    labels = np.array(classes)[np.digitize(people.risk, [3.2, 4][: len(classes) - 1])]
    features[:70].assign(label=labels[:70]).to_csv("d.csv")
    features[70:].iloc[:, ::-1].to_csv("t.csv")
    keys = ("path=d.csv", "test_path=t.csv", "missing=median", "scaling=standard", "intercept=true")
    run = command("problem=svm", "tol=1e-10", *(f"problem.{key}" for key in keys))
    encoder = make_column_transformer((OneHotEncoder(), ["town"]), remainder=SimpleImputer(strategy="median"))
    expected = peer(encoder, StandardScaler(), intercept=True).fit(features[:70], labels[:70])
    rows = rows_of(run.folder / "predictions.csv")
    assert [row["predicted"].removeprefix("'") for row in rows] == list(map(str, expected.predict(features[70:])))
    scores = [[float(row[name]) for name in row if name.startswith("score")] for row in rows]
    np.testing.assert_allclose(np.squeeze(scores), expected.decision_function(features[70:]), atol=1e-5)
    assert (rows[0]["line"], rows[0]["row"], run.result["data"]["scored_on"]) == ("2", "70", "training set")
    assert {row["predicted"] for row in rows} <= {"-1", "1", "'+low", "mid", "高"}

    Path("d.csv").unlink()
    shutil.move(run.folder, "moved")
    assert "format_version" in Path("moved/model.csv").read_text("utf-8") and "format_version" not in run.out
    assert main(["predict", "moved", "t.csv"]) == 0
    assert rows_of("predictions.csv") == rows
    features[70:].assign(label=labels[70:]).to_csv("t.csv", sep=";", decimal=",")
    assert main(["predict", "moved", "t.csv"]) == 2 and "predictions.csv exists" in capsys.readouterr().err
    assert main(["predict", "moved", "t.csv", "--output", "t.csv"]) == 2
    assert main(["predict", "moved", "t.csv", "--output", "predictions.csv"]) == 0
    assert f"accuracy {expected.score(features[70:], labels[70:]):.6g} on 20" in capsys.readouterr().out


@pytest.mark.parametrize("count", [2, 3])
def test_each_fold_is_prepared_by_its_own_rows(people, count):
    features, labels = people[["age", "pay"]], np.arange(90) % count
    features.assign(label=labels).to_csv("d.csv", index=False)
    report, _ = solve(SvmFile(Path("d.csv"), folds=2, shuffle=False, missing="mean", scaling="standard"), "run")
    first = (np.argsort(np.argsort(labels, kind="stable")) % 2) == 0
    fits = [
        (peer(SimpleImputer(), StandardScaler()).fit(features[~held], labels[~held]), held) for held in (first, ~first)
    ]
    np.testing.assert_allclose(report.solution, [fit[-1].coef_.squeeze() for fit, _ in fits], atol=1e-6)
    assert report.metrics["accuracy"] == pytest.approx(
        np.mean([fit.score(features[held], labels[held]) for fit, held in fits])
    )
    prepared = make_pipeline(SimpleImputer(), StandardScaler()).fit_transform(features)
    with pytest.warns(FileFormatWarning, match="get the training rows' mean"):
        scores = read_classifier("run").predict("d.csv").scores
    np.testing.assert_allclose(scores, prepared @ np.mean([fit[-1].coef_ for fit, _ in fits], axis=0).T, atol=1e-5)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("income,AGE,bmi\n60323,71,21.0\n32428,36,29.1\n", None),
        ("age,bmi,income,outcome\n71,21.0,60323,\n36,29.1,32428,NA\n", None),
        (
            "age,bmi,income,outcome\n71,21.0,60323,sick\n36,29.1,32428,?\n",
            "not scored, as the label is missing: line 3",
        ),
        ("age,bmi,income,outcome\n71,21.0,60323,0\n36,29.1,32428,0\n", "taken for a placeholder"),
        ("who,age,bmi,income\nAl,71,21.0,60323\nBo,36,29.1,32428\n", "no such column: 'who'"),
        ("71,21.0,60323\n36,29.1,32428\n", "no header, so the columns are taken to be 'age', 'bmi', 'income'"),
    ],
    ids=range(6),
)
def test_a_new_file_labelled_or_not(content, warning):
    Path("t.csv").write_text(content)
    report, data = solve(SvmFile(Path("plain.csv"), test_path=Path("t.csv")))
    table = report.tables["predictions"]
    scores = [row[table.columns.index("score")] for row in table.rows]
    assert scores == pytest.approx(np.array([[71, 21, 60323], [36, 29.1, 32428]]) @ report.solution)
    assert [row[1] for row in table.rows] == ["sick", "well"]
    assert warning in data["warning"] if warning else "warning" not in data


def test_a_new_file_with_an_unseen_category_or_a_gap():
    report, _ = solve(SvmFile(Path("categ.csv")), "run")
    Path("t.csv").write_text("sex,age,bmi,income\nX,1,0,0\nF,,0,0\n")
    with pytest.raises(FileFormatError, match="line 3, column 'age': the value is missing"):
        read_classifier("run").predict("t.csv")
    with pytest.warns(FileFormatWarning, match="'X' on line 2, which training never saw|left out.*line 3") as caught:
        predictions = read_classifier("run").predict("t.csv", missing="drop")
    assert (len(caught), predictions.scores.tolist()) == (2, [[report.solution[2]]])


def test_svmlight_without_labels_from_a_run_folder():
    Path("d").write_text("1 1:2 2:1\n-1 2:4\n1 1:6\n-1 3:1\n")
    Path("t").write_text("1:1 9:5\n# remark\n2:1\n")
    solve(SvmFile(Path("d"), scaling="standard"), "run")
    expected = peer(StandardScaler(with_mean=False)).fit([[2, 1, 0], [0, 4, 0], [6, 0, 0], [0, 0, 1]], [1, -1, 1, -1])
    predictions = read_classifier("run").predict("t")
    assert (predictions.labels, predictions.data.lines.tolist()) == (["1", "-1"], [1, 3])
    assert predictions.scores[:, 0] == pytest.approx(expected.decision_function(np.eye(3)[:2]), abs=1e-6)


def test_a_run_folder_that_cannot_predict_says_why():
    solve(SvmFile(Path("plain.csv"), scaling="standard"), "run")
    model = Path("run/model.csv").read_text()
    for text, message in [
        (model.replace('"format_version",1', '"format_version",2'), "a newer torchfp"),
        (model[: len(model) // 2], "damaged or cut short"),
        (model.replace('"scale","age"', '"x","age"'), "damaged or cut short"),
    ]:
        Path("run/model.csv").write_text(text)
        with pytest.raises(FileFormatError, match=message):
            read_classifier("run")
    Path("run/model.csv").write_text(model)
    Path("run/result.json").write_text(json.dumps({"status": "max_iter"}))
    with pytest.warns(FileFormatWarning, match="status 'max_iter'"):
        read_classifier("run")
    np.save("run/solution.npy", np.ones(3))
    with pytest.raises(FileFormatError, match="other weights"):
        read_classifier("run")
    with pytest.raises(FileNotFoundError, match=r"holds no model\.csv"):
        read_classifier("rows_order")


@pytest.mark.parametrize("classes", [["$\\ab$", "$\\no$"], "abc"])
def test_weights_are_drawn_by_name(classes):
    rows = [
        f"{k % len(classes) + k % 5 / 9},{k * 7 % 11 / 9},{k * 5 % 7},{classes[k % len(classes)]}" for k in range(30)
    ]
    Path("d.csv").write_text("\n".join(["$\\no$,größe,Ω,label", *rows]), encoding="utf-8")
    report, _ = solve(SvmFile(Path("d.csv")))
    texts = [label.get_text() for label in drawn(report.figures["weights"]).axes[0].get_yticklabels()]
    order = np.argsort(-np.abs(np.atleast_2d(report.solution)).max(axis=0))
    assert texts == [["$\\no$", "größe", "Ω"][j] for j in order]


def test_variables_are_drawn_by_name():
    axes = drawn(solve(ProgramFile(Path("rows_order")))[0].figures["solution"]).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["tables", "chairs"]
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([7, 0], abs=1e-6)


def test_a_fit_does_not_hide_the_observations_that_it_runs_through():
    figure = drawn(solve(Isotonic(size=400, noise=0))[0].figures["fit"])
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)
    grey, blue = (np.abs(pixels - 179).max(axis=2) < 3).sum(), (pixels[..., 2] - pixels[..., 0] > 80).sum()
    assert grey > blue > 500
