"""Problems on which a plausible test of optimality or feasibility passes far from the answer."""

from math import inf

import numpy as np
import pytest
import torch

import torchfp as fp


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def likelihood(p):
    return (-3 * p.log() - 7 * (1 - p).log()).sum()


def timid(share):
    return fp.Cutter(lambda x: x + share * (fp.Ball(0, 1)(x) - x))


FAR, CAPACITY = 1e6, tensor(3, 2)
PRODUCT_AT_LEAST_1 = fp.Sublevel(lambda x: -x.log().sum())
ANSWERS = {
    "beside a pole": (fp.Minimize(likelihood, fp.Box(1e-9, 1 - 1e-9)), [1], [0.3]),
    "a queue": (
        fp.Minimize(lambda x: (1 / (CAPACITY - x)).sum(), [fp.Box(0, CAPACITY - 1e-9), fp.Hyperplanes([[1, 1]], 4)]),
        [3, 1],
        [2.5, 1.5],
    ),
    "far from 0": (
        fp.Minimize(lambda x: ((x - FAR) * (x - FAR).log()).sum(), fp.Box(FAR, FAR + 1)),
        [FAR, FAR + 1],
        [FAR + 1 / np.e] * 2,
    ),
    "steep and far from 0": (fp.Minimize(lambda x: (x - 1e8).cosh().sum()), [1e8 + 8, 1e8 - 3], [1e8, 1e8]),
    "beside a large entry": (
        fp.Minimize(lambda x: (x[0] - FAR) ** 2 + (x[1] - 0.5) ** 4, fp.Box(0, [inf, 1])),
        [0, 0],
        [FAR, 0.5],
    ),
    "a big cost": (fp.QuadraticProgram(None, [1e9, -1], fp.Box(0, [1, 1000])), None, [0, 1000]),
    "a big cost on a row": (
        fp.QuadraticProgram(None, [1e11, -1, 0], fp.HalfSpaces([[-1, 0, 0], [0, 1, -1], [0, 0, 1]], [0, 0, 1000])),
        None,
        [0, 1000, 1000],
    ),
    "a small cost": (fp.QuadraticProgram(None, [-1, -1e-8], fp.Box(0, [1, 1e8])), None, [1, 1e8]),
    "a timid cutter": (fp.NearestPoint([3, 4], timid(1e-2)), None, [0.6, 0.8]),
}


@pytest.mark.parametrize(("problem", "start", "expected"), ANSWERS.values(), ids=ANSWERS.keys())
def test_the_answer_is_right(problem, start, expected):
    result = fp.solve(problem, start)
    assert result.status == "solved", result.message
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-6 if max(expected) < 1e6 else 1e-3)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-3), (torch.float32, 1e-4)])
def test_a_pole_at_a_loose_tolerance(dtype, tol):
    result = fp.solve(fp.Minimize(likelihood, fp.Box(1e-6, 1 - 1e-6)), torch.ones(1, dtype=dtype), tol=tol)
    assert result.status == "solved" and result.x.item() == pytest.approx(0.3, abs=tol)


def test_a_weak_cost_can_be_unbounded():
    assert fp.solve(fp.QuadraticProgram(None, [-1, -1e-9], fp.Box(0, [1, inf]))).status == "diverged"


@pytest.mark.parametrize("solver", [fp.ActiveCuts(), fp.ECCM()], ids=["default", "eccm"])
@pytest.mark.parametrize(
    ("constraint", "start", "holds"),
    [
        (fp.Sublevel(lambda x: x.exp().sum() - 3), [400, 0], lambda x: x[0] < 1.1),
        (PRODUCT_AT_LEAST_1, [1e-9, 1e-9], lambda x: x.prod() > 0.9999),
        (fp.Sublevel(lambda x: 1e14 * x[0] ** 2 + x[1] ** 2 - 1), [1, 5], lambda x: x[1] < 1.0001),
        (timid(1e-7), [3, 4], lambda x: x.norm() < 1.0001),
    ],
    ids=["overflow", "steep", "thin", "timid"],
)
def test_a_small_first_order_violation_is_not_enough(constraint, start, holds, solver):
    result = fp.solve(fp.Feasibility(constraint), start, solver=solver, max_iter=60)
    assert result.status != "solved" or holds(result.x)


def test_a_steep_constraint_can_be_infeasible():
    assert fp.solve(fp.Feasibility([PRODUCT_AT_LEAST_1, fp.Box(1e-12, 0.5)], shape=2)).status == "infeasible"


@pytest.mark.parametrize("c", [lambda x: (27 + x[0]).exp() - x[1], lambda x: x[0] - 1e-12 * x[1]])
def test_a_far_feasible_point_is_not_excluded(c):
    assert fp.solve(fp.Feasibility([fp.Sublevel(c), fp.Box([1, -inf], inf)])).status in ("solved", "stalled")


def test_a_subclass_with_its_own_field_is_no_feasibility_problem():
    class Pulled(fp.Feasibility):
        def field(self, x):
            return x - 0.5

    assert fp.solve(Pulled(fp.Box(0, 1)), [0, 0]).x.tolist() == pytest.approx([0.5, 0.5])
    with pytest.raises(TypeError, match="cannot solve this Pulled"):
        fp.solve(Pulled(fp.Box(0, 1)), [0, 0], solver=fp.CyclicCutter())


@pytest.mark.parametrize("constraints", [[], fp.Ball(0, 10), fp.L1Ball(10), fp.HalfSpaces(-np.eye(3), 0)], ids=str)
def test_steps_stay_where_the_objective_is_defined(constraints):
    """The gradient of a logarithm is finite beyond its domain."""
    cost = tensor(1, 3, 10)
    result = fp.solve(fp.Minimize(lambda x: cost @ x - x.log().sum(), constraints), [1, 1, 1])
    assert result.status == "solved" and torch.allclose(result.x, 1 / cost, atol=1e-6)


@pytest.mark.parametrize("order", [2, 3, 4, 6])
@pytest.mark.parametrize("shift", [0.3, 3])
@pytest.mark.parametrize("symmetrise", [lambda X: X, lambda X: (X + X.T) / 2], ids=["plain", "symmetrised"])
def test_log_det_is_not_followed_across_its_pole(order, shift, symmetrise):
    identity = torch.eye(order, dtype=torch.float64)
    problem = fp.Minimize(lambda X: ((identity + shift) * X).sum() - symmetrise(X).logdet(), fp.PSDCone())
    result = fp.solve(problem, identity)
    assert result.status == "solved" and torch.allclose(result.x, (identity + shift).inverse(), atol=1e-6)


@pytest.mark.parametrize(
    ("f", "gradient"),
    [
        (lambda x: (x.detach() - 1).square().sum() + 0.1 * x @ x, None),
        (lambda x: (x - 1).square().sum(), lambda x: 2 * x - 1),
    ],
    ids=["partly detached", "a wrong gradient"],
)
def test_a_gradient_that_is_not_the_objectives_is_refused(f, gradient):
    with pytest.raises(ValueError, match="does not change as its gradient says"):
        fp.solve(fp.Minimize(f, fp.Box(-2, 2), gradient), [0, 0])


@pytest.mark.parametrize("shape", [3, {"w": 3}])
def test_a_missing_start_takes_the_dtype_of_the_function(shape):
    A, B = torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0))

    def plain(x):
        return x["w"] if isinstance(x, dict) else x

    def fit(b):
        return fp.Minimize(lambda x: (A @ plain(x) - b).square().sum(), shape=shape)

    best = torch.linalg.lstsq(A, B).solution.T
    torch.testing.assert_close(plain(fp.solve(fit(B[:, 0])).x), best[0])
    torch.testing.assert_close(plain(fp.solution(fit(B[:, 0]))), best[0])
    torch.testing.assert_close(torch.vmap(lambda b: plain(fp.solution(fit(b))))(B.T), best)
    assert "proved" in fp.explain(fit(B[:, 0]))


def test_mixed_dtypes_in_a_function_are_explained():
    with pytest.raises(TypeError, match="mixes float32 and float64"):
        fp.solve(fp.Minimize(lambda x: torch.ones(2) @ x, fp.Box([0, 0], 1)), torch.zeros(2))


def test_a_large_objective_over_bounds_alone():
    rng = np.random.default_rng(0)
    x, B = tensor(*rng.standard_normal(400)).clamp(-1, 1), torch.tensor(rng.standard_normal((50, 400)))
    pull = -x * (x.abs() == 1)
    result = fp.solve(
        fp.Minimize(lambda z: (z - x).cosh().sum() + (B @ (z - x)).square().sum() + pull @ z, fp.Box(-1, 1)), 0 * x
    )
    assert result.status == "solved" and torch.allclose(result.x, x, atol=1e-6)
