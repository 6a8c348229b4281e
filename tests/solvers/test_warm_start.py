"""A warm start reuses what has not changed, and gives the cold answer however the rest has."""

import gc
import pickle

import numpy as np
import pytest
import qdldl
import torch

import torchfp as fp
from torchfp.trace import matrices, reuse

CHANGES = ["new tensor", "in place", "through NumPy", "old one overwritten", "number", "branch", "nothing"]


class Data:
    def __init__(self, random, rows, size):
        self.random, self.weight, self.factor, self.is_other = random, 0.3, -1.0, False
        self.A, self.b = (torch.tensor(random.normal(size=shape)) for shape in ((rows, size), rows))
        self.C, self.d = (torch.tensor(random.normal(size=shape)) for shape in ((3, size), 3))

    def change(self, how):
        name = self.random.choice(["A", "b", "C", "d"])
        old = getattr(self, name)
        noise = self.random.normal(size=old.shape) * self.random.choice([1e-3, 1])
        if how == "new tensor":
            setattr(self, name, old + torch.tensor(noise))
        elif how == "in place":
            old += torch.tensor(noise)
        elif how == "through NumPy":
            old.numpy()[0] += 1 + noise[0]
        elif how == "old one overwritten":
            setattr(self, name, old.clone())
            old.numpy()[:] = noise
        elif how == "number":
            self.weight, self.factor = self.weight * 1.5, self.factor - 1  # Python gives -1 and -2 one hash
        elif how == "branch":
            self.is_other = not self.is_other

    def residual(self, x):
        return self.A @ (x.flip(0) if self.is_other else x) - self.b

    def equations(self):
        return fp.On(lambda x: self.factor * (self.C @ x) + x[:3] - self.d, fp.Box(0, 0))


def quadratic(data):
    return fp.Minimize(
        lambda x: data.residual(x).square().sum() + data.weight * x @ x, [data.equations(), fp.Box(-1, 1)]
    )


def hinges(data):
    return fp.Minimize(lambda x: data.residual(x).relu().sum() + data.weight * x @ x, data.equations())


def lasso(data):
    return fp.Minimize(lambda x: data.residual(x).square().mean() + data.weight / 3 * x.abs().sum())


def matrices_given(data):
    return fp.QuadraticProgram(data.A.T @ data.A, data.A[0] * data.weight, fp.HalfSpaces(data.C, data.d))


@pytest.mark.parametrize(
    ("problem", "rows", "size", "solver", "method"),
    [
        (quadratic, 8, 20, None, "ActiveCuts"),
        (quadratic, 30, 20, fp.PrimalDual(), "PrimalDual"),
        (hinges, 320, 8, None, "InteriorPoint"),
        (lasso, 1200, 220, None, "ProximalNewton"),
        (matrices_given, 330, 310, None, "ActiveCuts"),
    ],
)
def test_every_change_of_the_data_gives_the_cold_answer(problem, rows, size, solver, method):
    data, x0 = Data(np.random.default_rng(rows), rows, size), torch.zeros(size, dtype=torch.float64)
    last = fp.solve(problem(data), x0, solver=solver)
    assert last.method.startswith(method)
    for how in data.random.permutation(2 * CHANGES):
        data.change(how)
        last, cold = fp.solve(problem(data), solver=solver, warm_start=last), fp.solve(problem(data), x0)
        assert last.status == cold.status == "solved", how
        assert last.objective == pytest.approx(cold.objective, rel=2e-6), how
        assert last.violation <= 1e-6 and (solver or last.x.allclose(cold.x, atol=1e-5)), how


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(1) or real(*args, **kwargs))
    return calls


def chain(first):
    """Steps of a given size and limited slope, as near to 0 as may be."""
    steps = fp.On(lambda v: v["x"] - torch.cat([first, v["x"][:-1]]) - v["u"], fp.Box(0, 0))
    constraints = [steps, fp.On("u", fp.Box(-0.1, 0.1))]
    return fp.Minimize(lambda v: v["x"] @ v["x"] + v["u"] @ v["u"], constraints, shape={"x": 400, "u": 400})


def test_new_offsets_build_no_matrix_and_find_no_order(monkeypatch):
    first = torch.tensor([1.0], dtype=torch.float64)
    last = fp.solve(chain(first), warm_start=fp.solve(chain(first)))
    built, ordered = counted(monkeypatch, matrices.Matrices, "_map_of"), counted(monkeypatch, qdldl, "Solver")
    result = fp.solve(chain(first + 0.2), warm_start=last)
    assert (built, ordered, result.iterations) == ([], [], 1)
    assert result.x["x"][:4].tolist() == pytest.approx([1.1, 1.0, 0.9, 0.8])
    fp.solve(chain(first))
    assert built


def test_only_the_latest_results_hold_factorisations():
    problem = fp.NearestPoint([2.0, 1.0], fp.Box(0, 1))
    results = [fp.solve(problem) for _ in range(12)]
    assert id(results[0]) not in reuse._stores and id(results[-1]) in reuse._stores
    assert fp.solve(problem, warm_start=pickle.loads(pickle.dumps(results[-1]))).status == "solved"
    place = id(results.pop())
    gc.collect(0)
    assert place not in reuse._stores


def test_a_problem_of_another_size_starts_cold():
    def problem(size):
        return fp.Minimize(lambda x: (x - 2).square().sum(), fp.Box(0, 1), shape=size)

    result = fp.solve(problem(2), warm_start=fp.solve(problem(3)))
    assert result.status == "solved"
    assert result.x.tolist() == pytest.approx([1, 1])
