"""On and Each in the default solver and the verifier. Each answer is planted: x and multipliers that satisfy KKT."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchfp as fp


def T(values):
    return torch.tensor(values, dtype=torch.float64)


X = T([[0.6, 0.8, 0.0], [0.4, 0.2, 1.0]])
K = T([[1, 2, 0, 0, 1, 0], [0, 1, -1, 0, 0, 3], [2, 0, 0, 1, 0, 0], [1, 1, 1, 1, 1, 1]])
KX = K @ X.flatten()
LINEAR = 1e-9  # the error over bounds and rows, which are solved as such and not approached by cuts


class Planted(NamedTuple):
    constraint: object
    multiplier: torch.Tensor
    pushed: object  # what the multiplier weighs, as a function of x
    error: float = 1e-5


def mapped(x):
    return K.to(x) @ x.flatten() + 1


CASES = {
    "box": Planted(fp.On(0, fp.Box(0, 0.8)), T([0, 2, -1]), lambda x: x[0], LINEAR),
    "box-on-one-entry": Planted(fp.On((1, 2), fp.Box(None, 1)), T(3), lambda x: x[1, 2], LINEAR),
    "box-on-mask": Planted(fp.On(X > 0.7, fp.Box(None, [0.8, 2])), T([1, 0]), lambda x: x[X > 0.7], LINEAR),
    "box-on-map": Planted(
        fp.On(mapped, fp.Box(KX + T([1, 0, 0, 0]), KX + T([2, 1, 2, 2]))), T([-1, 2, 0, 0]), mapped, LINEAR
    ),
    "rows": Planted(
        fp.On(np.s_[:, 0], fp.HalfSpaces([[1, 1], [1, 0]], 1)),
        T([2, 0]),
        lambda x: x[:, 0] @ T([[1, 1], [1, 0]]),
        LINEAR,
    ),
    "rows-backwards": Planted(
        fp.On(np.s_[0, ::-1], fp.Hyperplanes(sp.csr_array([[1.0, 1, 0]]), 0.8)),
        T([-2]),
        lambda x: x[0, 1:].sum(),
        LINEAR,
    ),
    "rows-on-map": Planted(
        fp.On(mapped, fp.HalfSpaces([[1, 1, 0, 0]], KX[:2].sum() + 2)),
        T([0.5]),
        lambda x: mapped(x)[:2].sum(),
        LINEAR,
    ),
    "simplex": Planted(fp.On(0, fp.Simplex(1.4)), T([1, 1, -2]), lambda x: x[0], LINEAR),
    "simplex-on-map": Planted(fp.On(lambda x: 2 * x[0], fp.Simplex(2.8)), T([1, 1, -2]), lambda x: 2 * x[0], LINEAR),
    "ball": Planted(fp.On(0, fp.Ball(0, 1)), 2 * X[0], lambda x: x[0]),
    "ball-on-picked": Planted(fp.On(lambda x: x.T[:2, 0], fp.Ball(0, 1)), 2 * X[0, :2], lambda x: x[0, :2]),
    "ball-on-repeats": Planted(
        fp.On(np.s_[0, [0, 0, 1]], fp.Ball(0, 1.36**0.5)), X[0, [0, 0, 1]], lambda x: x[0, [0, 0, 1]]
    ),
    "ball-on-map": Planted(fp.On(mapped, fp.Ball(KX + 1 - T([3, 0, 4, 0]), 5)), T([0.3, 0, 0.4, 0]), mapped),
    "projector": Planted(fp.On(0, fp.Projector(lambda y: y / y.norm().clamp(min=1))), X[0], lambda x: x[0]),
    "cutter": Planted(fp.On(0, fp.Cutter(lambda y: y.clamp(min=0))), T([0, 0, -2]), lambda x: x[0]),
    "sublevel": Planted(fp.On(0, fp.Sublevel(lambda y: y @ y - 1)), T(2), lambda x: x[0] @ x[0]),
    "sublevel-gradient": Planted(
        fp.On(lambda x: 2 * x[0], fp.Sublevel(lambda y: (y.numpy() ** 2).sum() - 4, lambda y: 2 * y)),
        T(2),
        lambda x: 4 * x[0] @ x[0],
    ),
    "each-box": Planted(fp.Each(fp.Box([0, 0.2], [0.8, 1]), dim=0), T([[0, 1, -2], [0, -3, 4]]), lambda x: x, LINEAR),
    "each-simplex": Planted(fp.Each(fp.Simplex(), dim=0), T([[1, -2, -4], [1, -2, 3]]), lambda x: x, LINEAR),
    "each-total": Planted(fp.Each(fp.Simplex([1.4, 1.6])), T([[1, 1, 0.5], [-2, -2, -2]]), lambda x: x, LINEAR),
    "each-rows": Planted(
        fp.Each(fp.HalfSpaces([[1, 1], [0, 1]], 1), dim=0),
        T([[1, 0], [2, 0], [3, 1]]),
        lambda x: x.T @ T([[1, 0], [1, 1]]),
        LINEAR,
    ),
    "each-own-rows": Planted(
        fp.Each(fp.Hyperplanes([[[1, 0, 0]], [[0, 0, 2]]], [[0.6], [2]])),
        T([[1], [-1]]),
        lambda x: torch.stack([x[0, 0], 2 * x[1, 2]]),
        LINEAR,
    ),
    "each-ball": Planted(fp.Each(fp.Ball(0, [1, 2])), X * T([[2], [0]]), lambda x: x),
    "each-l1": Planted(fp.Each(fp.L1Ball(1), dim=0), T([[1, 2, -0.5], [1, 2, 1]]), lambda x: x),
    "each-sublevel": Planted(
        fp.Each(fp.Sublevel(lambda y: y @ y - 1), dim=0), T([0, 0, 2]), lambda x: x.square().sum(0)
    ),
    "each-with-a-pole": Planted(
        fp.Each(fp.Sublevel(lambda y: 1 / (2 - y[2]) - 1)), T([0, 2]), lambda x: 1 / (2 - x[:, 2])
    ),
    "each-branching": Planted(
        fp.Each(fp.Sublevel(lambda y: y[2] - 1 if y[2] > 0 else 0 * y[2] - 1)),
        T([0, 2]),
        lambda x: x[:, 2],
    ),
    "each-on": Planted(fp.Each(fp.On(np.s_[:2], fp.Ball(0, 1))), X[:, :2] * T([[2], [0]]), lambda x: x[:, :2]),
    "each-on-map": Planted(fp.Each(fp.On(lambda y: y.sum(), fp.Box(1.4, 1.6))), T([-1, 2]), lambda x: x.sum(1), LINEAR),
}


def planted_problem(case):
    x = X.clone().requires_grad_()
    (normal,) = torch.autograd.grad((case.pushed(x).flatten() * case.multiplier.flatten()).sum(), x)
    return fp.Minimize(lambda x: (x - X - normal).square().sum() / 2, case.constraint)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES.keys())
def test_the_answer_and_its_multiplier(case):
    problem = planted_problem(case)
    result = fp.solve(problem, torch.zeros_like(X))
    assert result.status == "solved", result.message
    torch.testing.assert_close(result.x, X, rtol=0, atol=case.error)
    torch.testing.assert_close(result.multipliers, [case.multiplier], rtol=0, atol=1e-4)
    evidence = fp.verify(problem, X, [case.multiplier])
    assert evidence.is_solved, evidence.message
    torch.testing.assert_close(evidence.multipliers, [case.multiplier], rtol=0, atol=1e-4)
    assert not fp.verify(problem, X + 1e-3, [case.multiplier]).is_solved


def test_cones_on_a_map_with_more_rows_than_columns():
    """The circle through three points. The forces on its center cancel, so Kᵀ alone does not tell the normals."""
    points = T([[4, 1], [-2, 1], [1, 4.0], [1, 2]])
    cones = fp.On(lambda x: torch.cat([x[2].expand(4, 1), points - x[:2]], dim=1), fp.Each(fp.SecondOrderCone()))
    points[2, 1] = 3.0
    result = fp.solve(fp.Minimize(lambda x: x[2], cones), torch.zeros(3, dtype=torch.float64))
    assert result.status == "solved", result.message
    torch.testing.assert_close(result.x, T([1, 1, 3]), rtol=0, atol=1e-4)
    normals = T([[-0.5, 0.5, 0], [-0.5, -0.5, 0], [0, 0, 0], [0, 0, 0]])
    torch.testing.assert_close(result.multipliers, [normals], rtol=0, atol=1e-3)


def test_a_family_on_a_part_keeps_its_members():
    distances = T([[0, 1, 5], [1, 0, 1], [5, 1, 0]])
    point = torch.stack([distances, distances])
    result = fp.solve(fp.NearestPoint(point, fp.On(1, fp.TriangleInequalities(3))))
    assert result.status == "solved" and len(result.multipliers[0].keys)
    torch.testing.assert_close(result.x, torch.stack([distances, T([[0, 2, 4], [2, 0, 2], [4, 2, 0]])]))


def test_compositions_have_an_entry_for_each_operator_inside():
    inner = fp.On(0, [fp.Simplex(1.4), fp.Ball(0, 9)])
    problem = fp.NearestPoint(X + T([[1, 1, -2], [0, 0, 3]]), [fp.Cyclic([inner, fp.Box(None, 1)]), inner])
    expected = [[T([1, 1, -2]), T([0, 0, 0]), T([[0, 0, 0], [0, 0, 3]])], None]
    assert fp.verify(problem, X, expected).is_solved
    (first, ball, box), (second, _) = fp.solve(problem).multipliers
    torch.testing.assert_close([first + second, ball, box], expected[0], rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match=r"multipliers\[0\]\[0\] must have 3 entries to go with its Simplex"):
        fp.verify(problem, X, [[X, None, None], None])


def test_parts_that_do_not_meet_have_a_certificate():
    constraints = [fp.Box(-9, 9), fp.Each(fp.Simplex()), fp.On(lambda x: x.sum(0), fp.Box(1, None))]
    result = fp.solve(fp.Feasibility(constraints), X)
    assert result.status == "infeasible"
    assert result.certificate.sources.unique().tolist() == [1, 2]


def test_no_rows_constrain_nothing():
    none = fp.HalfSpaces(np.zeros((0, 3)), 0)
    result = fp.solve(fp.NearestPoint(X, [fp.On(0, none), fp.Each(none)]))
    assert torch.equal(result.x, X) and [each.shape for each in result.multipliers] == [(0,), (2, 0)]


def test_one_operator_serves_any_shape():
    each = fp.Each(fp.Simplex())
    for shape in [(2, 4), (3, 1, 2), (5,)]:
        result = fp.solve(fp.NearestPoint(torch.ones(shape), each))
        torch.testing.assert_close(result.x, torch.full(shape, 1 / shape[-1]))


@pytest.mark.parametrize("op", [fp.Box(None, 1), fp.Ball(0, 1), fp.Sublevel(lambda y: y @ y - 1)])
def test_a_formula_over_float32_tensors(op):
    weights = torch.tensor([[0.3, 0.4]])
    result = fp.solve(fp.NearestPoint(torch.tensor([3.0, 4.0]), fp.On(lambda x: weights @ x, op)), tol=1e-5)
    assert result.status == "solved", result.message
    torch.testing.assert_close(result.x, torch.tensor([1.2, 1.6]), rtol=0, atol=1e-4)
    assert result.multipliers[0].dtype == torch.float32


def test_a_tiny_map_does_not_hide_a_violation():
    for op in (fp.Box(None, 0), fp.Ball(0, 1e-9)):
        assert not fp.verify(fp.Feasibility(fp.On(lambda x: 1e-9 * x, op)), [2.0, 0.0]).is_solved


@pytest.mark.parametrize(
    "part",
    [
        torch.abs,
        torch.tanh,
        torch.log,
        lambda x: x.median(),
        lambda x: x.clamp(max=1e8),
        lambda x: x[x > 0],
        lambda x: x[0] * x[1],
    ],
)
def test_a_part_that_is_not_affine_is_refused(part):
    with pytest.raises(ValueError, match=r"constraints\[1\]: On's part (must be (an )?affine|has no entries)"):
        fp.solve(fp.Feasibility([fp.Box(), fp.On(part, fp.Box(0, 1))]), X)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fp.On(1.5, fp.Box()), "part must be a variable's name, .* but is 1.5"),
        (lambda: fp.On(fp.Box(), 0), "part must be"),
        (lambda: fp.On(0, torch.abs), "op must be an operator"),
        (lambda: fp.Each(fp.Box(), dim=0.5), "dim must be an integer"),
        (lambda: fp.On(2, fp.Box()), r"part 2 is no index into shape \(2, 3\)"),
        (lambda: fp.On(slice(0), fp.Box()), "picks no entry"),
        (lambda: fp.On("w", fp.Box()), "give x as a dict"),
        (lambda: fp.On(lambda x: x + x.detach(), fp.Box()), "autograd can follow"),
        (lambda: fp.On(lambda x: [x, x], fp.Box()), "returned a list"),
        (lambda: fp.On(0, fp.Box([0, 0])), r"Box does not fit On's part, of shape \(3,\)"),
        (lambda: fp.On(0, fp.HalfSpaces([[1, 1]], 0)), "HalfSpaces does not fit On's part"),
        (lambda: fp.Each(fp.Ball(0, [1, 2, 3])), r"radius has shape \(3,\), .* broadcast to \(2,\)"),
        (lambda: fp.Each(fp.Box(), dim=2), r"dim is 2, but it acts on a tensor of shape \(2, 3\)"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fp.solve(fp.Feasibility(build()), X)


def test_a_part_that_is_curved_only_near_the_answer_is_not_solved():
    bump = fp.On(lambda x: x + 3 * (-100 * (x - 5) ** 2).exp(), fp.Box(None, 6))
    result = fp.solve(fp.NearestPoint([5.0], bump))
    assert (result.status, result.convexity) == ("stalled", "refuted") and "not affine" in result.message
    assert fp.solve(fp.NearestPoint([1.0], bump)).convexity == "assumed"
