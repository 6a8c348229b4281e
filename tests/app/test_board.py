"""What TensorBoard makes of a run, and the lines of our own pictures."""

import io
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import api_pb2, metadata

from torchfp.app import monitor
from torchfp.app.charts import Chart
from torchfp.app.overview import Overview
from torchfp.app.pictures import render

SMALL = ("solver=mescom", "problem=projection", "problem.rows=60", "problem.columns=8")
FOLDS = ("solver=mescom", "problem=svm", "problem.path=data.svm", "problem.folds=3")


@pytest.fixture
def samples(tmp_path):
    rows = np.random.default_rng(0).normal(size=(60, 2))
    (tmp_path / "data.svm").write_text("".join(f"{int(u + v**3 > 0)} 1:{u} 2:{v}\n" for u, v in rows))


def curve(events, tag):
    return {point.step: point.value for point in events.Scalars(tag)}


def hparams(events):
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    return metadata.parse_session_start_info_plugin_data(content).hparams


def end_status(events):
    content = events.PluginTagToContent("hparams")[metadata.SESSION_END_INFO_TAG]
    return metadata.parse_session_end_info_plugin_data(content).status


def test_it_opens_on_the_mean_over_the_folds(command, samples):
    run = command(*FOLDS, "max_iter=30", "log_every=2")
    events = run.events
    assert min(events.Tags()["scalars"]) == "Overview/accuracy"  # TensorBoard's order
    for name in "accuracy", "objective":
        folds = [curve(events, f"{name}/fold_0{fold}") for fold in (1, 2, 3)]
        expected = {k: np.mean([fold[k] for fold in folds]) for k in range(2, 31, 2)}
        assert curve(events, f"Overview/{name}") == pytest.approx(expected, rel=1e-6)
    assert curve(events, "Overview/objective")[30] == pytest.approx(run.result["objective"], rel=1e-6)


def test_the_mean_of_a_resumed_run_covers_all_of_it_once(command, samples):
    first = command(*FOLDS, "max_iter=10", "log_every=2")
    command(f"resume={first.folder}", "max_iter=20")
    unbroken = command(*FOLDS, "max_iter=20", "log_every=2")
    assert [point.step for point in first.events.Scalars("Overview/objective")] == list(range(2, 21, 2))
    assert curve(first.events, "Overview/objective") == pytest.approx(curve(unbroken.events, "Overview/objective"))


def test_a_case_that_has_ended_counts_with_its_last_value():
    overview = Overview(["short", "long"])
    for case, k, value in ("short", 1, 4), ("short", 3, 2), ("long", 1, 8), ("long", 2, 5), ("long", 4, 1):
        overview.add("loss", case, k, value)
    assert {k: value for _, k, value in overview.means()} == {1: 6, 2: 4, 3: 2.5, 4: 1.5}


def test_there_is_a_curve_however_much_measuring_costs(command, monkeypatch):
    monkeypatch.setattr(monitor, "COSTLY_ALLOWANCE_SECONDS", -1000)
    events = command(*SMALL, "max_iter=50").events
    assert list(curve(events, "objective")) == [1, 2, 4, 8, 16, 32, 50]
    assert curve(events, "Overview/objective") == curve(events, "objective")


def test_the_released_tags_are_there(command):
    tags = command(*SMALL, "max_iter=3", plots=True).events.Tags()
    final = {f"_result/{name}" for name in ("iterations", "seconds", "objective", "violation", "distance")}
    assert final | {"objective", "violation", "step", "sigma"} <= set(tags["scalars"])
    assert {f"{name}/text_summary" for name in ("config", "status", "data")} <= set(tags["tensors"])
    assert tags["images"] == ["margins"]


def test_a_column_of_numbers_holds_nothing_else(command):
    limited, unlimited, endless = (
        hparams(command(*SMALL, "max_iter=1", f"time_limit={limit}").events) for limit in ("50", "null", "inf")
    )
    assert limited["time_limit"].number_value == 50 and "time_limit" not in {*unlimited, *endless}


@pytest.mark.parametrize(
    ("keys", "status", "has_failed"),
    [
        ("problem=river_basin", "solved", False),
        ("problem=river_basin solver=mescom max_iter=2", "max_iter", False),
        ("problem=cournot max_iter=1", "max_iter", True),
        ("problem=river_basin problem.limits=[-5,-5]", "infeasible", True),
    ],
)
def test_a_failed_run_is_no_success(command, keys, status, has_failed):
    run = command(*keys.split())
    assert run.result["status"] == status and run.events.Scalars("_result/failed")[-1].value == has_failed
    assert end_status(run.events) == (api_pb2.STATUS_FAILURE if has_failed else api_pb2.STATUS_SUCCESS)


def test_a_run_that_raises_is_a_failure(command):
    Path("mine.py").write_text("import torchfp as fp\nconstraints, x0 = fp.Box(0, 1), [0.5]\nfield = lambda x: 1 / 0")
    assert command("problem=custom", "problem.path=mine.py", "hydra.run.dir=out").code == 2
    assert end_status(EventAccumulator("out").Reload()) == api_pb2.STATUS_FAILURE


def test_lines_that_coincide_all_show():
    rows = [{"x": x, "y": x, "method": method} for method in "abc" for x in (0, 1)]

    def draw(figure):
        Chart("x", "y", "{method}").draw(rows, figure)
        figure.legends.clear()

    pixels = imread(io.BytesIO(render(draw)))[..., :3]
    for colour in "C0", "C1", "C2":
        assert (np.abs(pixels - to_rgb(colour)).max(axis=2) < 0.05).sum() > 100
