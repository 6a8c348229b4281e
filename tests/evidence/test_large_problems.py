"""Faults that hide among many variables: a weak direction, a slope that never ends, one direction that bends down."""

import pytest
import torch

import torchfp as fp


def draws(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def unit_in_null_space(A, seed):
    u = draws(seed, A.shape[1])
    for _ in range(2):
        u -= A.T @ torch.linalg.solve(A @ A.T, A @ u)
    return u / u.norm()


@pytest.mark.parametrize("size", [250, 3000])
def test_a_faint_ridge_on_a_wide_fit_is_not_lost(size, device):
    A, b = 300 + 100 * draws(0, 30, size), 100 * draws(1, 30)
    optimum = A.T @ torch.linalg.solve(A @ A.T + 1e-6 * torch.eye(30, dtype=A.dtype), b)
    elsewhere = optimum + unit_in_null_space(A, 2)
    A, b, optimum, elsewhere = (each.to(device) for each in (A, b, optimum, elsewhere))
    problem = fp.Minimize(lambda x: (A @ x - b).square().sum() + 1e-6 * x @ x)
    assert fp.verify(problem, optimum).is_solved
    assert not fp.verify(problem, elsewhere).is_solved
    result = fp.solve(problem, torch.ones_like(optimum), max_iter=20)
    assert result.status != "solved" or (result.x - optimum).abs().max() <= 1e-5


@pytest.mark.parametrize("size", [250, 1200])
@pytest.mark.parametrize("scale", [1, 300])
def test_a_fit_with_a_faint_endless_slope_is_not_solved(size, scale):
    A, b = scale * draws(0, 30, size), draws(1, 30)
    u = unit_in_null_space(A, 2)
    problem = fp.Minimize(lambda x: (A @ x - b).square().sum() + 1e-7 * u @ x)
    assert fp.solve(problem, torch.ones_like(u), max_iter=20).status != "solved"


@pytest.mark.parametrize("rows", [40, 600])
def test_one_direction_that_bends_down_is_found_among_many(rows):
    A = draws(0, rows, 1100)
    u, center = unit_in_null_space(A, 1), 0.1 * draws(2, 1100)

    def problem(weight):
        def f(x):
            d = x - center
            return (A @ d).square().sum() + d @ d - weight * (u @ d) ** 2

        return fp.Minimize(f, fp.Box(-1, 1))

    assert "not convex" in fp.verify(problem(3), center).message
    assert fp.verify(problem(0.9), center).is_solved
