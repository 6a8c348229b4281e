"""What is active must not depend on the origin, on units, on other entries, or on kinks that happen to coincide."""

import gradient_search
import numpy as np
import pytest
import torch
from padding import BEYOND_FACTORING
from torch.testing import assert_close

import torchfp as fp


def denoising_gradient(side, mean):
    """Of the squared error in the weight of the total variation, which no mean can change."""
    clean = (torch.arange(side)[:, None] + torch.arange(side) > side).double() + mean
    noisy = clean + 0.2 * torch.from_numpy(np.random.default_rng(0).normal(size=(side, side)))
    weight = torch.tensor(0.15, requires_grad=True)

    def objective(x):
        edges = torch.stack([x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]])
        return (x - noisy).square().sum() / 2 + weight * edges.norm(dim=0).sum()

    (fp.solution(fp.Minimize(objective), noisy) - clean).square().sum().backward()
    return weight.grad.item()


def test_denoising_data_with_a_mean():
    """Differences of Clarabel's answers give -32.79."""
    assert denoising_gradient(32, 20) == pytest.approx(-32.79, rel=0.02)
    assert denoising_gradient(16, 300) == pytest.approx(denoising_gradient(16, 0), rel=1e-6)


def with_gradients(x, *tensors):
    seed = torch.randn(x.shape, generator=torch.Generator().manual_seed(1), dtype=x.dtype)
    return x, *torch.autograd.grad(x, tensors, seed)


@pytest.mark.parametrize("level", [0, 1e4])
def test_a_group_lasso_beside_an_intercept_shrinks_each_group(level):
    y, weight = torch.randn(40, 3, requires_grad=True), torch.tensor(1.5, requires_grad=True)

    def objective(v):
        return ((v["w"] - y).square().sum() + (v["b"] - level) ** 2) / 2 + weight * v["w"].norm(dim=1).sum()

    x = fp.solution(fp.Minimize(objective, shape={"w": (40, 3), "b": ()}))["w"]
    expected = y * (1 - weight / y.norm(dim=1, keepdim=True)).relu()
    assert_close(with_gradients(x, y, weight), with_gradients(expected, y, weight))


@pytest.mark.parametrize("copies", [1, 400])
def test_coinciding_kinks_follow_the_stronger(copies):
    """The l1 fit with a weak total variation returns its data, also where whole numbers repeat."""
    data = torch.tensor([1.0, 1, 2, 2, 2, 5, 5, 3] * copies, requires_grad=True)
    x = fp.solution(fp.Minimize(lambda x: (x - data).abs().sum() + 0.1 * x.diff().abs().sum(), shape=len(data)))
    assert_close(with_gradients(x, data), with_gradients(1 * data, data))


@pytest.mark.parametrize(("weight", "expected"), [(0.5, 1.0), (2.0, 0.0), (0.999, 1.0)])
def test_two_kinks_at_one_point(weight, expected):
    t = torch.zeros((), requires_grad=True)
    problem = fp.Minimize(lambda x: (x - t).abs().sum() + weight * x.abs().sum(), fp.Box(-1, 1), shape=1)
    fp.solution(problem).sum().backward()
    assert t.grad.item() == pytest.approx(expected, abs=1e-9)


def test_kinks_that_coincide_beside_a_large_multiplier():
    t = torch.ones((), requires_grad=True)

    def objective(x):
        return (x[0] - t).abs() + (x[0] - 1).abs() / 2 + 1e6 * x[1]

    fp.solution(fp.Minimize(objective, fp.Box(0), shape=2))[0].backward()
    assert t.grad.item() == pytest.approx(1)


def test_an_equation_prevails_over_rows_that_meet_on_it(project):
    """x[0] is the level, whichever of the two rows holds x[1]."""
    level, limits = torch.ones(1, requires_grad=True), torch.tensor([1.0, 2], requires_grad=True)
    constraints = [fp.Hyperplanes([[1, 0]], level), fp.HalfSpaces([[0, 1], [1, 1]], limits)]
    x = project(torch.tensor([3.0, 3]), constraints)
    assert_close(torch.autograd.grad(x[0], (level, limits)), (torch.ones(1), torch.zeros(2)))


L1_BALLS = {"own": fp.L1Ball, "projector": lambda radius: fp.Projector(fp.L1Ball(radius))}


@pytest.mark.parametrize("ball", L1_BALLS)
@pytest.mark.parametrize("origin", [0, 20, 0.1])
@pytest.mark.parametrize("rest", [[1.0, -1, 1, 1], [1.0, 0.5, -0.3, 0]])
def test_a_set_whose_multiplier_need_not_show_its_face(rest, origin, ball):
    """Two entries on their bounds use up the radius, so x is a vertex and stays there."""
    y, t = (origin + torch.tensor([-3.0, -3, *rest])).requires_grad_(), torch.tensor(0.7, requires_grad=True)
    x = fp.project(y, [fp.On(lambda x: x - origin, L1_BALLS[ball](2 * t)), fp.Box(origin - t)])
    expected = origin - t * (torch.arange(6) < 2) + 0 * y
    assert_close(with_gradients(x, y, t), with_gradients(expected, y, t), atol=1e-6, rtol=0)


def test_a_large_entry_in_a_metric_leaves_the_others_free():
    point = torch.tensor([1e12, 0.01, 1e-4, -0.02], requires_grad=True)
    fp.project(point, fp.Box(0), metric=torch.arange(1.0, 5).diag()).sum().backward()
    assert_close(point.grad, torch.tensor([1.0, 1, 1, 0]))


def test_float32_entries_beside_a_large_one(project):
    """No constraint is near this point, so the projection is the identity."""
    point = torch.tensor([1e6, 0.01, 0.05], dtype=torch.float32, requires_grad=True)
    rows = fp.HalfSpaces(torch.tensor([[0, 1, 1]], dtype=torch.float32), 1.0)
    project(point, [fp.Box(0, None), rows]).sum().backward()
    assert point.grad.tolist() == pytest.approx([1, 1, 1], abs=1e-4)


@pytest.mark.parametrize("idle", [1, 2 * BEYOND_FACTORING])
@pytest.mark.parametrize("largest", [24, 70])
def test_tiny_entries_under_an_entropy(largest, idle):
    """The minimiser is a softmax. The idle variables have a dense Hessian, which only products give."""
    costs = torch.tensor([0.0, 3, 6, 12, largest], requires_grad=True)

    def objective(v):
        return (v["x"] * v["x"].log()).sum() + costs @ v["x"] + v["z"].square().sum() + v["z"].mean() ** 2

    x = fp.solution(fp.Minimize(objective, fp.On("x", fp.Simplex())), {"x": torch.ones(5) / 5, "z": torch.zeros(idle)})
    found, expected = (with_gradients(y, costs) for y in (x["x"].log(), (-costs).log_softmax(0)))
    assert_close(found, expected, atol=1e-6, rtol=0)


PINBALLS = {
    "residual": lambda y, x, tau: torch.where((r := y - x) > 0, tau * r, (tau - 1) * r),
    "comparison": lambda y, x, tau: torch.where(y < x, (1 - tau) * (x - y), (y - x) * tau),
    "mask": lambda y, x, tau: (r := y - x) * (tau - (r < 0).double()),
}


@pytest.mark.parametrize("name", PINBALLS)
def test_a_learned_quantile(name):
    """The prox of the pinball loss moves z toward y, by at most tau upward and 1 - tau downward."""
    z, y, tau = (each.requires_grad_() for each in (torch.randn(30), torch.randn(30), torch.tensor(0.3)))
    x = fp.solution(fp.Minimize(lambda x: (x - z).square().sum() / 2 + PINBALLS[name](y, x, tau).sum(), shape=30))
    assert_close(with_gradients(x, z, y, tau), with_gradients(y.clamp(z + tau - 1, z + tau), z, y, tau))


def test_branches_that_meet_only_for_these_values_are_no_maximum():
    """Any other s makes a jump."""
    s, t = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    x = fp.solution(fp.Minimize(lambda x: ((x - 1.5) ** 2 / 2 + torch.where(x > t, x - s, 0)).sum(), shape=1))
    with pytest.raises(RuntimeError, match="kink that cannot be read"):
        x.sum().backward()


@pytest.mark.parametrize("others", [[], [fp.On("z", fp.Box(0))]], ids=["alone", "beside a box"])
def test_a_projector_on_a_part_far_from_the_origin(others):
    def on_ball(x):
        return 1e5 + (x - 1e5) / (x - 1e5).norm().clamp(min=1)

    y = (1e5 + torch.randn(70)).requires_grad_()
    x = fp.project({"x": y, "z": torch.ones(3)}, [fp.On("x", fp.Projector(on_ball)), *others], batch_dims=0)["x"]
    assert_close(with_gradients(x, y), with_gradients(on_ball(y), y), atol=1e-6, rtol=0)


def test_a_large_correlation_matrix():
    """The cone is too wide for a matrix of its derivative, so only products are used."""
    Y, D, W = torch.randn(3, 40, 40)

    def loss(s):
        constraints = [fp.PSDCone(), fp.On(lambda X: X.diagonal(), fp.Box(1, 1))]
        return (fp.solution(fp.NearestPoint((Y + Y.T) / 4 + s * D, constraints)) * W).sum()

    loss(s := torch.zeros((), requires_grad=True)).backward()
    assert s.grad.item() == pytest.approx((loss(s + 1e-6) - loss(s - 1e-6)).item() / 2e-6, rel=1e-6)


@pytest.mark.parametrize("number", range(0, len(gradient_search.KINDS), 5))
def test_a_sample_of_the_search(number):
    outcome, text = gradient_search.run(number)
    assert outcome not in ("wrong", "raised"), text


def test_the_search_excuses_a_tie_and_no_wrong_gradient(monkeypatch):
    """Both cases have several solutions. Only in the first is the answer another one than that of the differences."""
    assert gradient_search.run(9256)[0] in ("tie", "right")
    solution = fp.solution
    monkeypatch.setattr(fp, "solution", lambda *args, **kw: 2 * (x := solution(*args, **kw)) - x.detach())
    assert gradient_search.run(142)[0] == "wrong"
