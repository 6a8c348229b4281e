import numpy as np
import pytest
import torch
from plain import dense_instance
from planted import planted

import torchfp as fp


@pytest.mark.parametrize("seed", range(40))  # every objective and operator occurs
def test_planted_solutions_are_found(seed):
    case = planted(seed)
    result = fp.solve(case.problem, case.x0)
    assert result.status == "solved", f"{case.label}: {result.message}"
    assert np.abs(result.x.numpy() - case.solution).max() <= 1e-5 * np.abs(case.solution).max(), case.label
    assert case.problem.violation(result.x) <= 1e-6
    for constraint in case.problem.constraints:
        if isinstance(constraint, fp.Box):
            assert torch.equal(constraint(result.x), result.x)


@pytest.mark.parametrize("seed", range(100, 115))
def test_the_same_constraints_as_a_feasibility_problem(seed):
    case = planted(seed)
    result = fp.solve(fp.Feasibility(case.problem.constraints), case.x0)
    assert result.status == "solved" and case.problem.violation(result.x) <= 1e-6, case.label


def test_multipliers_balance_the_field():
    rng = np.random.default_rng(3)
    A, point = rng.standard_normal((6, 12)), 3 * rng.standard_normal(12)
    constraints = [
        fp.Slabs(A, -0.2, 0.3),
        fp.Box(-0.5, 0.45),
        fp.Cyclic([fp.Ball(0.1, 1.2), fp.Cutter(fp.L1Ball(3.2))]),
        fp.Sublevel(lambda x: torch.stack([7 * (x[:6] @ x[:6] - 0.2), x.sum() - 100])),
    ]
    result = fp.solve(fp.NearestPoint(point, constraints), tol=1e-9)
    x, (rows, bounds, (ball, cutter), sublevel) = result.x.numpy(), result.multipliers
    total = x - point + rows.numpy() @ A + (bounds + ball + cutter).numpy()
    total[:6] += sublevel[0].item() * 14 * x[:6]
    np.testing.assert_allclose(total, 0, atol=1e-7)
    assert sublevel[0] > 0 and sublevel[1] == 0 and rows.min() < 0 < rows.max()
    np.testing.assert_allclose((A @ x)[rows > 1e-9], 0.3)


def test_a_warm_start_reuses_the_working_set_with_the_new_data():
    A, b, point = dense_instance(8000, 40)
    first = fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A, b)))
    rng = np.random.default_rng(1)
    A, b, point = (part * (1 + 0.01 * rng.standard_normal(part.shape)) for part in (A, b, point))
    changed = fp.NearestPoint(point, fp.HalfSpaces(A, b))
    cold, warm = fp.solve(changed), fp.solve(changed, warm_start=first)
    assert warm.status == "solved" and 2 * warm.iterations <= cold.iterations
    assert torch.allclose(warm.x, cold.x, atol=1e-9) and not torch.allclose(warm.x, first.x, atol=1e-4)
    for other in (fp.HalfSpaces(A[:3000], b[:3000]), [fp.Ball(0, 1), fp.HalfSpaces(A, b)]):
        problem = fp.NearestPoint(point, other)
        assert torch.allclose(fp.solve(problem, warm_start=first).x, fp.solve(problem).x, atol=1e-6)


@pytest.mark.parametrize("seed", range(200, 215))
def test_warm_starts_work_over_every_kind(seed):
    case = planted(seed)
    again = fp.solve(case.problem, warm_start=fp.solve(case.problem, case.x0))
    assert again.status == "solved", case.label
    assert np.abs(again.x.numpy() - case.solution).max() <= 1e-5 * np.abs(case.solution).max(), case.label


def test_the_tensor_kernels_give_the_same_answer():
    A, b, point = dense_instance(3000, 20)
    host, device = (fp.solve(fp.NearestPoint(point, fp.HalfSpaces(A, b, backend=name))) for name in ("auto", "tensor"))
    assert device.status == "solved" and torch.allclose(host.x, device.x, atol=1e-10)


def test_a_device_equals_the_cpu(device):
    A, b, point = map(torch.tensor, dense_instance(3000, 20))

    def solve(device):
        constraints = [fp.HalfSpaces(A, b).to(device), fp.Ball(0, 0.2), fp.Sublevel(lambda x: x.logsumexp(0) - 3)]
        return fp.solve(fp.Minimize(lambda x: (x - point.to(device)).cosh().sum(), constraints)).x

    assert torch.allclose(solve(device).cpu(), solve("cpu"), atol=1e-6)
