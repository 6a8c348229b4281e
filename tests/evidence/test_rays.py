"""Objectives that fall along a ray, and their neighbours whose minimum is only far away."""

import numpy as np
import pytest
import torch

import torchfp as fp

SIZE = 60
random = np.random.default_rng(0)
B, views = torch.tensor(random.normal(size=(SIZE, 4))), torch.tensor(random.normal(size=SIZE))
RISKS = {"factors": lambda x: (x @ B).square().sum(), "covariance": lambda x: x @ (B @ B.T) @ x}
BUDGET = fp.Hyperplanes(np.ones((1, SIZE)), 1.0)


@pytest.mark.parametrize("risk", RISKS)
def test_a_portfolio_with_a_free_gain_diverges_in_few_steps(risk):
    problem = fp.Minimize(lambda x: RISKS[risk](x) - views @ x + 0.1 * x.abs().sum(), BUDGET)
    assert fp.solve(problem, 0 * views, max_iter=25).status == "diverged"


@pytest.mark.parametrize("risk", RISKS)
def test_a_tiny_ridge_gives_it_a_minimum(risk):
    problem = fp.Minimize(lambda x: RISKS[risk](x) - views @ x + 1e-8 * x @ x)
    result = fp.solve(problem, 0 * views, max_iter=100)
    best = torch.linalg.solve(2 * B @ B.T + 2e-8 * torch.eye(SIZE), views)
    assert result.status != "diverged" and torch.dist(result.x, best) <= 1e-4 * best.norm()


@pytest.mark.parametrize("far", [fp.Box(-1e12, 1e12), fp.Ball(0, 1e12)])
def test_so_does_a_distant_constraint(far):
    problem = fp.Minimize(lambda x: RISKS["factors"](x) - views @ x, far)
    result = fp.solve(problem, 0 * views, max_iter=40)
    assert result.status != "diverged" and result.objective < -1e9
