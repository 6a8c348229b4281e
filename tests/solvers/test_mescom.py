import numpy as np
import pytest
import torch
from plain import dense_instance, row_projections, svm_matrix, sweep_with_sigma

import torchfp as fp


def transcription(gradient, maps, x, count, mu, beta, phi, relaxation):
    d, iterates = -gradient(x), []
    for k in range(1, count + 1):
        bounded = d / max(1, np.linalg.norm(d))
        y = x + mu * beta(k) * bounded
        end, sigma = sweep_with_sigma(maps, y)
        x = y + relaxation * sigma * (end - y)
        d = -gradient(x) + phi(k + 1) * bounded
        iterates.append(x)
    return iterates


def iterates_of(problem, solver, count, x0=None):
    seen = []
    fp.solve(
        problem,
        x0,
        solver=solver,
        max_iter=count,
        callbacks=[lambda progress: seen.append(progress.x.numpy())],
    )
    return seen


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_equals_the_paper_iterate_by_iterate(backend):
    A, b, point = dense_instance(40, 8)
    target = torch.tensor(point)
    problem = fp.Minimize(
        lambda x: 0.5 * (x - target).square().sum() + x.logsumexp(0),
        [fp.HalfSpaces(A, b, backend=backend), fp.Sublevel(lambda x: x @ x - 0.25)],
    )
    maps = [*row_projections(A, -np.inf, b), lambda x: x - max(x @ x - 0.25, 0) / (2 * x @ x) * x]
    settings = {
        "mu": 0.4,
        "beta": lambda k: 0.9 / (k + 1) ** 0.6,
        "phi": lambda k: 0.5 / (k + 1),
        "relaxation": 1.2,
    }
    expected = transcription(lambda x: x - point + np.exp(x) / np.exp(x).sum(), maps, point, 40, **settings)
    solver = fp.MESCoM(**{**settings, "beta": fp.PowerDecay(0.9, 0.6)})
    np.testing.assert_allclose(iterates_of(problem, solver, 40, point), expected, rtol=0, atol=1e-10)


def test_svm_equals_the_papers_built_system():
    rng = np.random.default_rng(0)
    features, labels = rng.standard_normal((30, 4)), rng.choice([-1.0, 1.0], 30)
    A, b = svm_matrix(features, labels)
    schedules = (lambda k: 0.5 / (k + 1), lambda k: 0.1 / (k + 1))
    expected = transcription(
        lambda x: x, row_projections(A, -np.inf, b), np.zeros(34), 30, 1.9, *schedules, 1
    )
    found = iterates_of(fp.SupportVectorMachine(features, labels), fp.MESCoM(), 30)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_approaches_the_nearest_point_and_claims_nothing():
    result = fp.solve(fp.NearestPoint([2, 1], fp.HalfSpaces([[0, 1], [1, 1]], [0, 0])), solver=fp.MESCoM())
    assert result.status == "max_iter" and result.optimality is None
    np.testing.assert_allclose(result.x, [0.5, -0.5], atol=5e-3)


@pytest.mark.parametrize("start", [0.0, 2.00015, 2.0003])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sets_that_do_not_meet_give_no_nan(start, dtype):
    rows = fp.HalfSpaces([[1], [-1]], [2, -2.0003]).to(dtype)
    for problem in (fp.Feasibility(rows), fp.NearestPoint(torch.tensor([start], dtype=dtype), rows)):
        result = fp.solve(problem, torch.tensor([start], dtype=dtype), solver=fp.MESCoM(), max_iter=200)
        assert result.status == "max_iter"
        assert abs(result.x.item() - 2) < 1 and result.violation > 1e-4
