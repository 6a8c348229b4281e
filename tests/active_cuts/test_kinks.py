"""Non-smooth functions in their usual spellings, against CVXPY or a closed form."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchfp as fp

rng = np.random.default_rng(0)
A, b, c = (torch.from_numpy(rng.normal(size=shape)) for shape in ((40, 12), 40, 12))
w = cp.Variable(12)
R, W, near = A.numpy() @ w - b.numpy(), cp.reshape(w, (3, 4), "C"), cp.sum_squares(w - c.numpy())
SYMMETRIC = W.T @ A[:3, :4].numpy() + A[:3, :4].numpy().T @ W
START = torch.zeros(12, dtype=torch.float64)


def residual(x):
    return A @ x - b


def nearness(x):
    return (x - c).square().sum()


def eigenvalues(x):
    product = x.view(3, 4).T @ A[:3, :4]
    return torch.linalg.eigvalsh(product + product.T)


def shrunk(x, by):
    return x.sign() * (x.abs() - by).clamp(min=0)


def by_cvxpy(objective, *constraints):
    cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return torch.tensor(w.value)


def assert_proved(problem, expected, start=START):
    result = fp.solve(problem, start)
    assert result.status == "solved", result.message
    assert_close(result.x, expected, atol=2e-6, rtol=0)
    assert fp.verify(problem, result.x).is_solved
    assert not fp.verify(problem, result.x + 1e-4 * c).is_solved
    return result


TERMS = {
    "l1_loss": (lambda x: F.l1_loss(A @ x, b, reduction="sum"), cp.norm1(R)),
    "huber_loss": (lambda x: F.huber_loss(A @ x, b, "sum", delta=0.1), cp.sum(cp.huber(R, 0.1)) / 2),
    "smooth_l1_loss": (lambda x: 40 * F.smooth_l1_loss(A @ x, b, beta=0.05), cp.sum(cp.huber(R, 0.05)) / 0.1),
    "builtin abs": (lambda x: sum(abs(entry) for entry in x), cp.norm1(w)),
    "infinity norm": (lambda x: 9 * torch.linalg.norm(residual(x), torch.inf), 9 * cp.norm_inf(R)),
    "largest abs": (lambda x: 9 * residual(x).abs().max(), 9 * cp.norm_inf(R)),
    "a norm at its tip": (lambda x: 20 * (x - 1).norm(), 20 * cp.norm(w - 1)),
    "group norms": (lambda x: 3 * x.view(3, 4).norm(dim=0).sum(), 3 * cp.sum(cp.norm(W, 2, 0))),
    "root of squares": (lambda x: 3 * (x.view(3, 4) ** 2).sum(0).sqrt().sum(), 3 * cp.sum(cp.norm(W, 2, 0))),
    "norms in a loop": (
        lambda x: sum(k * (x[k : k + 3] - 1).norm() for k in range(5)) + x[0].abs(),
        sum(k * cp.norm(w[k : k + 3] - 1) for k in range(5)) + cp.abs(w[0]),
    ),
    "least eigenvalue": (lambda x: -5 * eigenvalues(x).min(), -5 * cp.lambda_min(SYMMETRIC)),
    "two largest eigenvalues": (lambda x: 5 * eigenvalues(x)[-2:].sum(), 5 * cp.lambda_sum_largest(SYMMETRIC, 2)),
    "clamp from above": (lambda x: -residual(x).clamp(max=0).sum(), cp.sum(cp.neg(R))),
    "spread": (lambda x: residual(x).max() - residual(x).min(), cp.max(R) - cp.min(R)),
    "max of rows": (lambda x: x.view(3, 4).max(dim=1).values.sum(), cp.sum(cp.max(W, 1))),
    "max of curves": (
        lambda x: 5 * torch.maximum(x @ x, (x + 0.2).square().sum()),
        5 * cp.maximum(cp.sum_squares(w), cp.sum_squares(w + 0.2)),
    ),
    "topk": (lambda x: 10 * residual(x).topk(5)[0].mean(), 2 * cp.sum_largest(R, 5)),
    "sort": (lambda x: residual(x).abs().sort().values[-7:].sum(), cp.sum_largest(cp.abs(R), 7)),
    "nuclear": (lambda x: 3 * torch.linalg.svdvals(x.view(3, 4)).sum(), 3 * cp.normNuc(W)),
    "spectral": (lambda x: 4 * torch.linalg.matrix_norm(x.view(3, 4), 2), 4 * cp.sigma_max(W)),
    "fused": (lambda x: x.diff().abs().sum() + 0.3 * x.norm(1), cp.tv(w) + 0.3 * cp.norm1(w)),
    "nested": (lambda x: (residual(x).abs() - 0.3).relu().sum(), cp.sum(cp.pos(cp.abs(R) - 0.3))),
    "std": (lambda x: 30 * x.std(), 30 * cp.norm(w - cp.mean(w)) / 11**0.5),
    "where": (lambda x: torch.where(x > 0, 2 * x, -x).sum(), cp.sum(cp.maximum(2 * w, -w))),
    "leaky_relu": (lambda x: F.leaky_relu(residual(x), 0.1).sum(), cp.sum(cp.maximum(R, 0.1 * R))),
    "masked topk": (
        lambda x: residual(x).masked_fill(torch.arange(40) < 9, -torch.inf).topk(5)[0].sum(),
        cp.sum_largest(R[9:], 5),
    ),
    "masked max": (lambda x: 9 * residual(x).where(b > 0, -torch.inf).max(), 9 * cp.max(R[(b > 0).numpy()])),
    "largest column": (lambda x: 3 * torch.linalg.matrix_norm(x.view(3, 4), 1), 3 * cp.max(cp.sum(cp.abs(W), 0))),
    "largest row": (lambda x: 3 * torch.linalg.norm(x.view(3, 4), torch.inf), 3 * cp.max(cp.sum(cp.abs(W), 1))),
    "pdist": (lambda x: 2 * torch.pdist(x.view(3, 4)).sum(), 2 * sum(cp.norm(W[i] - W[i - 1]) for i in range(3))),
    "builtin sum": (lambda x: 3 * sum(row**2 for row in x.view(3, 4)).sqrt().sum(), 3 * cp.sum(cp.norm(W, 2, 0))),
    "root of a quotient": (
        lambda x: 6 * ((x.view(3, 4) ** 2).sum(0) / 4).clamp(min=0).sqrt().sum(),
        3 * cp.sum(cp.norm(W, 2, 0)),
    ),
    "guarded root": (
        lambda x: 3 * (x.view(3, 4) ** 2).sum(0).clamp(min=0.01).sqrt().sum(),
        3 * cp.sum(cp.maximum(cp.norm(W, 2, 0), 0.1)),
    ),
    "under a square": (lambda x: 0.2 * x.abs().sum() ** 2, 0.2 * cp.norm1(w) ** 2),
}


@pytest.mark.parametrize("name", TERMS)
def test_in_an_objective(name):
    term, twin = TERMS[name]
    assert_proved(fp.Minimize(lambda x: nearness(x) + term(x)), by_cvxpy(near + twin))


@pytest.mark.parametrize("name", ["l1_loss", "infinity norm", "group norms", "topk", "nuclear", "nested"])
def test_in_a_sublevel(name):
    term, twin = TERMS[name]
    level = term(c / 4).item()
    problem = fp.Minimize(nearness, fp.Sublevel(lambda x: term(x) - level))
    result = assert_proved(problem, by_cvxpy(near, limit := twin <= level))
    assert result.multipliers[0].item() == pytest.approx(limit.dual_value, rel=1e-4)


@pytest.mark.parametrize("name", ["l1_loss", "group norms", "where"])
def test_in_a_bifunction(name):
    term, twin = TERMS[name]
    problem = fp.Equilibrium(lambda x, y: 2 * (x - c) @ (y - x) + term(y) - term(x), fp.Box(-1, 1))
    assert_proved(problem, by_cvxpy(near + twin, cp.abs(w) <= 1))


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_unit_of_a_kinks_argument_does_not_matter(scale):
    assert_proved(fp.Minimize(lambda x: (scale * residual(x)).abs().sum()), by_cvxpy(cp.norm1(R)))


def test_curved_pieces_that_are_far_steeper_at_the_start():
    problem = fp.Minimize(lambda x: torch.maximum((x - 1e3).square().sum(), (x - 1e3 - c).square().sum()))
    assert_proved(problem, 1e3 + c / 2)


def test_float32_data():
    single = c.float()
    result = fp.solve(fp.Minimize(lambda x: (x - single).square().sum() + x.abs().sum()), torch.zeros(12))
    assert result.status == "solved"
    assert_close(result.x, shrunk(single, 0.5))


def test_the_other_constraints_get_their_multipliers():
    constraints = [fp.Simplex(), fp.Box(upper=0.2), fp.HalfSpaces(torch.eye(12).double()[c.argsort()[-2:]], 0.1)]
    result = fp.solve(fp.Minimize(lambda x: nearness(x) + (x + 1).abs().sum(), constraints))
    simplex, box, rows = result.multipliers
    assert result.status == "solved" and box.any() and rows.any()
    assert_close(2 * (result.x - c) + 1, -simplex - box - rows @ constraints[2].A, atol=1e-6, rtol=0)


def test_a_certificate_is_in_the_users_variables():
    constraints = [fp.Box(-5, 5), fp.Sublevel(lambda x: x.abs().sum() - 1), fp.HalfSpaces(-torch.ones(1, 12), -3)]
    proof = (result := fp.solve(fp.NearestPoint(c, constraints))).certificate
    assert result.status == "infeasible" and set(proof.sources.tolist()) == {1, 2}
    assert (proof.weights @ proof.A.to_dense()).abs().max() < 1e-12 and proof.weights @ proof.b < -0.01


def test_a_concave_kink_is_no_minimum():
    problem = fp.Minimize(lambda x: (x - 1).square().sum() - 3 * (x - 1).abs().sum())
    assert not fp.verify(problem, START + 1).is_solved


@pytest.mark.parametrize("given", [False, True])
def test_a_kink_that_cannot_be_read_is_closed_in_on_by_tangents(given):
    def gradient(x):
        return 2 * (x - c[:4]) + x.sign()

    problem = fp.Minimize(
        lambda x: (x - c[:4]).square().sum() + x @ (2 * x).sign(), gradient=gradient if given else None
    )
    result = fp.solve(problem, START[:4] + 1)
    assert result.status == "solved", result.message
    assert_close(result.x, shrunk(c[:4], 0.5), atol=1e-5, rtol=0)


def test_a_jump_in_a_field_keeps_an_honest_status():
    result = fp.solve(fp.VariationalInequality(lambda x: 2 * (x - c) + x.sign()), START + 1)
    assert result.status == "stalled" and "smooth" in result.message


def test_the_message_names_a_kink_that_cannot_be_read():
    problem = fp.Equilibrium(lambda x, y: 2 * (x - c) @ (y - x) + y @ (2 * y).sign() - x @ (2 * x).sign())
    result = fp.solve(problem, START + 1)
    assert result.status == "stalled" and "at sign" in result.message


def test_kinks_that_cancel_each_other():
    labels = (b > 0).double()

    def stable_cross_entropy(x):
        z = A @ x
        return (z.relu() - z * labels + (-z.abs()).exp().log1p()).sum() + nearness(x)

    smooth = fp.Minimize(lambda x: F.binary_cross_entropy_with_logits(A @ x, labels, reduction="sum") + nearness(x))
    assert_proved(fp.Minimize(stable_cross_entropy), fp.solve(smooth, START).x)


@pytest.mark.parametrize(("degree", "loss", "twin"), [(5, torch.max, cp.norm_inf), (6, torch.sum, cp.norm1)])
def test_a_steep_column_does_not_hide_the_others(degree, loss, twin):
    times = torch.linspace(0, 100, 40, dtype=torch.float64)
    powers, y, v = torch.arange(degree + 1), (times / 20).sin() + 0.1 * b, cp.Variable(degree + 1)
    best = cp.Problem(cp.Minimize(twin(((times[:, None] / 100) ** powers).numpy() @ v - y.numpy()))).solve("CLARABEL")
    problem = fp.Minimize(lambda x: loss((times[:, None] ** powers @ x - y).abs()))
    result = fp.solve(problem, START[: degree + 1], max_iter=30)
    assert result.status != "solved" or result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("weight", [1e6, 1e7])
def test_a_heavy_kink_does_not_hide_light_ones(weight):
    problem = fp.Minimize(lambda x: weight * (x[0] - x[1]).abs() + (x[0] - 1).abs() + 2 * (x[1] - 3).abs())
    assert [fp.verify(problem, START[:2] + each).is_solved for each in (1, 2, 3, 100)] == [False, False, True, False]


@pytest.mark.parametrize("f", [lambda x: (x.relu() - 2 * (x - 0.5).relu()).sum(), lambda x: (2 * F.relu6(x) - x).sum()])
def test_a_local_minimum_on_a_kink_is_not_solved(f):
    result = fp.solve(fp.Minimize(f, fp.Box(-1, 100)), START[:1], max_iter=100)
    assert result.status != "solved" or result.x.item() == 100


def test_a_mask_that_selects_nothing():
    assert_proved(fp.Minimize(lambda x: (x - c).abs().sum() + x[c > 9].abs().sum()), c)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_the_weights_of_l1_loss_count(dtype, reduction):
    weights, rows, targets = (each.to(dtype) for each in (b.exp(), A, b))
    problem = fp.Minimize(lambda x: F.l1_loss(rows @ x, targets, weight=weights, reduction=reduction))
    result = fp.solve(problem, START.to(dtype))
    assert result.status == "solved"
    assert_close(result.x.double(), by_cvxpy(b.exp().numpy() @ cp.abs(R)), atol=1e-5, rtol=0)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_ball_on_a_scaled_map(scale):
    result = fp.solve(fp.NearestPoint(c, fp.On(lambda x: scale * x, fp.Ball(0, scale))))
    assert result.status == "solved"
    assert_close(result.x, c / c.norm(), atol=1e-6, rtol=0)
    assert_close(scale * result.multipliers[0], c - result.x, atol=1e-5, rtol=0)


def test_a_kink_around_a_dead_zone():
    """Cut at the outer kink alone, its pieces are not convex."""
    scaled = A[:, :6] * torch.logspace(-1, 1, 6)
    result = fp.solve(fp.Minimize(lambda x: F.softshrink(scaled @ x - b / 1e3, 3e-4).abs().sum()), START[:6])
    loss = cp.sum(cp.pos(cp.abs(scaled.numpy() @ w[:6] - b.numpy()) - 0.3))
    assert result.status == "solved", result.message
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(loss)).solve("CLARABEL") / 1e3, rel=1e-6)


def test_heavy_rows_do_not_make_a_huber_budget_look_linear():
    weights = torch.logspace(-3, 3, 40, dtype=A.dtype)
    M, y = 1e-3 * weights[:, None] * A, weights * b
    budget = 1.02 * F.smooth_l1_loss(M @ torch.linalg.lstsq(M, y).solution, y, reduction="sum", beta=0.01).item()
    limit = fp.Sublevel(lambda x: F.smooth_l1_loss(M @ x, y, reduction="sum", beta=0.01) - budget)
    result = fp.solve(fp.Minimize(lambda x: x.abs().sum(), limit), START)
    twin = cp.sum(cp.huber(M.numpy() @ w - y.numpy(), 0.01)) / 0.02 <= budget
    assert result.status == "solved", result.message
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(cp.norm1(w)), [twin]).solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize(("excess", "passes"), [(0, True), (1e-3, False)])
def test_heavy_pieces_do_not_excuse_a_loss_in_the_largest(excess, passes):
    """Their unit dwarfs the objective, so the variable of the maximum is all but right at either point."""
    rows, levels = torch.tensor([[1e8, 1e8], [1.0, -1], [1, -1]]).double(), torch.tensor([1e8, -1, 1]).double()
    problem = fp.Minimize(lambda x: (rows @ x - levels).norm(torch.inf))
    assert fp.verify(problem, [0.5 + excess, 0.5 - excess]).is_solved == passes


def test_the_edge_of_a_cone_is_no_pole():
    points = torch.from_numpy(np.random.default_rng(2).normal(size=(8, 4)))
    cones = fp.Each(fp.Sublevel(lambda v: v[1:].norm() - v[0]))
    result = fp.solve(fp.Minimize(lambda x: (x - points).square().sum(), cones), 0 * points)
    assert result.status == "solved", result.message
    assert_close(result.x, fp.Each(fp.SecondOrderCone())(points), atol=2e-6, rtol=0)


SHORTFALLS = {  # below 10, each a convex function
    "where": lambda x: torch.where(x < 10, (10 - x) ** 2, 0),
    "index": lambda x: (x - 10)[x < 10].abs(),
    "product": lambda x: (x.detach() < 10) * (x - 10).abs(),
    "branch": lambda x: torch.stack([(each - 10).abs() if each < 10 else 0 * each for each in x]),
}


@pytest.mark.parametrize("name", SHORTFALLS)
def test_a_function_that_branches_is_not_infeasible_for_how_it_was_read(name):
    limit = fp.Sublevel(lambda x: SHORTFALLS[name](x).sum() - 1)

    def with_total(total):
        return fp.solve(fp.Minimize(lambda x: x @ x, [limit, fp.Hyperplanes([[1, 1, 1]], total)]), START[:3])

    result = with_total(90)
    assert result.status == "solved" and (result.x - 30).abs().max() < 1e-6
    assert with_total(9).status == "infeasible"


def test_the_kink_inside_a_handwritten_huber_loss_stays():
    y = b + 100

    def by_hand(x):
        r = (A @ x + 30 * x[0] - y).abs()
        return torch.where(r < 1, r**2 / 2, r - 0.5).sum()

    twin = cp.sum(cp.huber(A.numpy() @ w + 30 * w[0] - y.numpy())) / 2
    budget = 1.2 * cp.Problem(cp.Minimize(twin)).solve("CLARABEL")
    result = fp.solve(fp.Minimize(lambda x: x.abs().sum(), fp.Sublevel(lambda x: by_hand(x) - budget)), START)
    assert result.status == "solved", result.message
    assert_close(result.x, by_cvxpy(cp.norm1(w), twin <= budget), atol=1e-5, rtol=0)


def test_rows_that_form_a_tree_are_factored():
    """Each row of the answer is the projection on a 1-norm ball."""
    points = torch.from_numpy(np.random.default_rng(0).normal(size=(45, 45)))
    bound = fp.Sublevel(lambda x: torch.linalg.matrix_norm(x, torch.inf) - 1)
    result = fp.solve(fp.NearestPoint(points, bound))
    assert result.status == "solved" and "PIQP" in result.method
    assert_close(result.x, fp.Each(fp.L1Ball(1.0))(points), atol=1e-6, rtol=0)
