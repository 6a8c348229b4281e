import io
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfp as fp
from torchfp.app.targets import instantiate
from torchfp.experiments import scans
from torchfp.experiments.base import Setup
from torchfp.experiments.tomography import Tomography

SMALL = ["problem=tomography", "problem.size=8", "problem.views=5", "problem.noise=0.05"]


def plain_matrix(height, width, views):
    blocks = []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        down, across = np.mgrid[:height, :width]
        shadows = ((across - (width - 1) / 2) * np.cos(angle) + (down - (height - 1) / 2) * np.sin(angle)).ravel()
        shadows -= shadows.min()
        blocks.append(np.maximum(0, 1 - abs(np.arange(math.floor(shadows.max()) + 2)[:, None] - shadows)))
    return np.vstack(blocks)


@pytest.mark.parametrize(("height", "width", "views"), [(6, 6, 4), (5, 9, 7), (1, 3, 1)])
def test_the_matrix_shares_each_pixel_between_two_cells(height, width, views):
    A, starts = scans.scan_matrix((height, width), views), scans.ray_starts((height, width), views)
    np.testing.assert_allclose(A.to_dense(), plain_matrix(height, width, views), atol=1e-14)
    assert A.col_indices().dtype == A.crow_indices().dtype == torch.int32
    later = scans.scan_matrix((height, width), views, torch.float32, slice(1, None))
    assert torch.equal(later.to_dense(), A.to_dense()[starts[1] :].float())


def test_the_penalty_form_matches_cvxpy(command):
    run = command(*SMALL, "problem.weight=0.2", "seed=3")
    A, truth, x = plain_matrix(8, 8, 5), scans.phantom(8), cp.Variable((8, 8))
    rays = A @ truth.ravel() + np.random.default_rng(3).normal(0, 0.05, len(A))
    D = np.vstack([np.diff(np.eye(8), axis=0), np.zeros(8)])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(D @ x, "C"), cp.vec(x @ D.T, "C")]), axis=0))
    peer = cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.vec(x, "C") - rays) / 2 + 0.2 * variation), [x >= 0, x <= 1])
    assert run.result["status"] == "solved" and run.result["data"]["form"] == "penalty"
    assert run.result["objective"] == pytest.approx(peer.solve(cp.CLARABEL), rel=1e-6)
    error = np.linalg.norm(x.value - truth) / np.linalg.norm(truth)
    assert run.result["metrics"]["image_error"] == pytest.approx(error, abs=1e-3)


@pytest.mark.parametrize(
    ("solver", "form", "iterations"),  # Halpern takes a single row in each
    [(fp.ESCoM(), "slabs", 30), (fp.Halpern(), "least_norm", 200), (fp.CyclicCutter(), "feasibility", 30)],
)
def test_a_row_method_gets_slabs_that_hold_the_truth(solver, form, iterations):
    study, truth = Tomography(8, 8, noise=0.05).load(Setup(solvers=(solver,))), torch.from_numpy(scans.phantom(8))
    problem = study.load_case(0).build()
    assert study.data["form"] == form and problem.violation(truth) == 0 < problem.violation(0.9 * truth)
    assert (fp.solve(problem, solver=solver, max_iter=iterations).x - truth).norm() < 0.5 * truth.norm()


def test_a_users_picture_improves_in_tensorboard_and_is_saved(command):
    truth = scans.phantom((6, 10))
    Image.fromarray((1000 * truth).round().astype(np.uint16)).save("mine.png")
    run = command(*SMALL, "problem.image=mine.png", "problem.size=null", "solver=escom", "max_iter=20", plots=True)
    frames = EventAccumulator(str(run.folder), {"images": 0}).Reload().Images("progress")
    first, *_, last = (np.asarray(Image.open(io.BytesIO(frame.encoded_image_string))) / 255 for frame in frames)
    assert 4 <= len(frames) <= 12 and frames[-1].step == 20
    assert np.linalg.norm(last - truth) < np.linalg.norm(first - truth)
    np.testing.assert_allclose(last, run.solution, atol=0.5 / 255)
    np.testing.assert_array_equal(np.asarray(Image.open(run.folder / "reconstruction.png")) / 255, last)
    assert (run.folder / "comparison.png").is_file()


def test_a_resumed_run_keeps_its_form(command):
    slabs = Tomography(8, 5, noise=0.05, form="slabs").load(Setup()).load_case(0).build()
    half = command(*SMALL, "solver=escom", "max_iter=3")
    assert "resuming" in command(f"resume={half.folder}", "max_iter=6").out
    np.testing.assert_allclose(half.solution, fp.solve(slabs, solver=fp.ESCoM(), max_iter=6).x, rtol=0, atol=1e-12)
    assert half.events.Tags()["images"] == []


@pytest.mark.parametrize("form", ["penalty", "slabs"])
def test_on_the_device(device, form):
    answers = []
    for name in "cpu", str(device):
        case = Tomography(6, 3, form=form).load(Setup(device=name)).load_case(0)
        problem = case.build()
        result = fp.solve(problem, case.x0, solver=fp.HSDM(mu=0.01), max_iter=2)
        answers.append(case.report(problem, result).solution)
    assert result.x.device == device and answers[0].any()
    np.testing.assert_allclose(*answers, rtol=0, atol=1e-12)


@pytest.mark.parametrize("keys", [{"size": None}, {"size": 2}, {"views": 0}, {"noise": -1}, {"weight": math.nan}])
def test_a_bad_key_is_named(keys):
    with pytest.raises((TypeError, ValueError), match=f"^problem.{next(iter(keys))} must be"):
        instantiate({"_target_": "torchfp.experiments.tomography.Tomography", **keys}, "problem")
