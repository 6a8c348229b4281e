"""`solution` on every kind of problem, against differences of its own values and against closed forms."""

import math
import pickle

import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from derivatives import PROBLEMS, Rows, data, on_ball, slopes, solved
from measuring import peak_bytes
from padding import BEYOND_FACTORING
from scipy.sparse.linalg import minres
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchfp as fp

KINDS = [
    *("entropy", "sparse", "linear", "affine equilibrium", "complementarity", "game by name", "game of one function"),
    *("classifier", "ties that repeat", "largest two", "groups", "nuclear", "spectral", "kinks in the data"),
    *("sublevel with kinks", "kinks that do not press", "family", "named", "map that only picks", "each rows"),
]


@pytest.mark.parametrize("name", KINDS)
def test_derivatives(name):
    found, expected = slopes(solved(name), data())
    assert abs(expected) > 1e-3 and found == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_game_whose_kinks_hold_the_moves_of_others():
    """A kink then acts on its own player alone, so the KKT matrix has two different borders."""

    def equilibrium(c, weight):
        return fp.solution(fp.Game(lambda x: (x - c) ** 2 + weight * (x - x.roll(1) / 2).abs(), shape=6))

    inputs = [torch.randn(6, requires_grad=True), torch.tensor(1.5, requires_grad=True)]
    x = equilibrium(*inputs)
    assert 0 < ((x - x.roll(1) / 2).abs() < 1e-9).sum() < 6
    found, expected = slopes(equilibrium, inputs)
    assert found == pytest.approx(expected, rel=1e-6)


def test_gradcheck():
    assert gradcheck(solved("quadratic"), data(), fast_mode=True)


def among_idle_variables(name):
    def function(*tensors):
        small, size = PROBLEMS[name](*tensors), len(tensors[1])
        constraints, shape = fp.On("x", list(small.constraints)), {"x": size, "idle": BEYOND_FACTORING}
        if isinstance(small, fp.Minimize):
            large = fp.Minimize(lambda v: small.f(v["x"]) + (v["idle"] - 1).square().sum(), constraints, shape=shape)
        else:
            large = fp.VariationalInequality(
                lambda v: {"x": small.F(v["x"]), "idle": v["idle"] - 1}, constraints, shape
            )
        return fp.solution(large)["x"]

    return function


@pytest.mark.parametrize("name", ["lasso", "inequality"])
def test_neither_the_engine_nor_products_nor_float32_change_the_gradient(name):
    def outcome(function, dtype=torch.float64):
        x = function(*(inputs := data(dtype)))
        assert x.dtype == dtype
        return x, *torch.autograd.grad(x.sin().sum(), inputs, materialize_grads=True)

    expected = outcome(solved(name))
    assert_close(outcome(solved(name, solver=fp.PrimalDual())), expected, atol=1e-6, rtol=0)
    assert_close(outcome(solved(name), torch.float32), expected, atol=1e-5, rtol=0, check_dtype=False)
    assert_close(outcome(among_idle_variables(name)), expected, atol=1e-7, rtol=0)


def test_a_wide_lasso_with_a_dense_hessian():
    """As many entries are free as there are samples, which is too ill conditioned for products alone."""
    A, b, weight = torch.randn(100, 1600), torch.randn(100), torch.tensor(0.01, requires_grad=True)
    total = fp.Hyperplanes(torch.ones(1, 1600), 1)
    x = fp.solution(fp.Minimize(lambda x: (A @ x - b).square().sum() / 2 + weight * x.abs().sum(), total))
    free = x.abs() > 1e-9
    system = torch.nn.functional.pad(A[:, free].T @ A[:, free], (0, 1, 0, 1), value=1)
    system[-1, -1] = 0
    slopes = torch.linalg.solve(system, torch.cat([-x[free].sign(), torch.zeros(1)]))[:-1]
    assert_close(torch.autograd.grad(x.square().sum(), weight)[0], 2 * x[free] @ slopes)


def test_a_large_lasso_is_soft_thresholding():
    target, weight = torch.randn(3000, requires_grad=True), torch.tensor(0.5, requires_grad=True)
    problem = fp.Minimize(lambda x: (x - target).square().sum() / 2 + weight * x.abs().sum(), shape=3000)
    seed = torch.randn(3000)

    def with_gradients(x):
        return x, *torch.autograd.grad(x, (target, weight), seed)

    expected = with_gradients(target - target.clamp(-weight, weight))
    assert_close(with_gradients(fp.solution(problem)), expected, atol=1e-6, rtol=0)
    _, peak = peak_bytes(lambda: with_gradients(fp.solution(problem)))
    assert peak < 4 * 3000**2, "half of a dense matrix"


def test_the_graph_does_not_grow_with_the_iterations():
    def count_nodes(tol):
        nodes, problem = [], PROBLEMS["smooth"](*data())
        pending = [fp.solution(problem, solver=fp.PrimalDual(), tol=tol).grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in nodes:
                nodes.append(node)
                pending += [parent for parent, _ in node.next_functions]
        return len(nodes)

    assert count_nodes(1e-4) == count_nodes(1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_and_a_persistent_problem_are_trained(dtype):
    net, upper = torch.nn.Linear(2, 3, dtype=dtype), torch.nn.Parameter(torch.full((3,), 9.0, dtype=dtype))
    features, wanted = torch.tensor([1.0, -2.0], dtype=dtype), torch.tensor([0.3, -0.2, 0.1], dtype=dtype)
    problem = fp.Minimize(lambda x: (x - net(features)).square().sum(), fp.Box(None, upper))
    optimizer = torch.optim.SGD([*net.parameters(), upper], lr=1 / 12)  # which lands in one step
    for _ in range(2):
        optimizer.zero_grad()
        (x := fp.solution(problem)).sub(wanted).square().sum().backward()
        optimizer.step()
    assert_close(x, wanted)
    assert not upper.grad.any()


def test_an_answer_that_is_not_unique():
    total = torch.tensor(2.0, requires_grad=True)
    x = fp.solution(fp.Minimize(lambda x: (x.sum() - total) ** 2, shape=3))
    assert_close(torch.autograd.grad(x.sum(), total, retain_graph=True)[0], torch.tensor(1.0))
    with pytest.raises(RuntimeError, match="not unique"):
        x[0].backward()


def hidden_field(t):
    def field(x):
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad((leaf**4).sum(), leaf)[0] + x - t

    return fp.VariationalInequality(field, shape=2)


@pytest.mark.parametrize(
    "problem, message",
    [
        (hidden_field, "hidden from autograd"),
        (lambda t: fp.NearestPoint(t * torch.ones(2), fp.Cutter(lambda x: on_ball(x, 1))), "lies on a Cutter"),
        (lambda t: fp.NearestPoint([3, 4], Rows(t * torch.eye(2))), "Rows that gives no derivative in its own"),
        (lambda t: fp.Minimize(lambda x: x @ x + 3 * (x - t).cummax(0)[0][-1], shape=2), "kink that cannot be read"),
    ],
)
def test_a_derivative_that_cannot_be_had_is_refused(problem, message):
    x = fp.solution(problem(torch.tensor(2.0, requires_grad=True)))
    with pytest.raises(RuntimeError, match=message):
        x.sum().backward()


def test_a_field_outside_torch():
    problem = fp.VariationalInequality(lambda x: x.numpy() - 2, fp.Box(0, torch.ones(2, requires_grad=True)))
    with pytest.raises(TypeError, match="autograd can follow"):
        fp.solution(problem)
    with torch.no_grad():
        assert_close(fp.solution(problem), torch.ones(2))


def test_a_run_that_is_not_solved_raises():
    with pytest.raises(fp.SolutionError, match="infeasible") as caught:
        fp.solution(fp.Feasibility([fp.Box(0, 1), fp.HalfSpaces(sp.csr_array([[1.0, 1.0]]), -1)]))
    assert pickle.loads(pickle.dumps(caught.value)).result.status == "infeasible"


def test_autograd_modes():
    inputs, function = data(), solved("quadratic")
    x = function(*inputs)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            plain = function(*inputs)
        assert torch.equal(plain, x) and not plain.requires_grad
    assert not function(*(each.detach() for each in inputs)).requires_grad
    assert all(each.grad is None for each in inputs)
    assert torch.autograd.grad(x, inputs[1], x * math.nan, retain_graph=True)[0].isnan().all()
    (first,) = torch.autograd.grad(x.sum(), inputs[1], create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.sum().backward()


@pytest.mark.parametrize("name", ["lasso"])
def test_a_device_matches_the_cpu(name, device):
    outcomes = []
    for place in (torch.device("cpu"), device):
        inputs = [each.detach().to(place).requires_grad_() for each in data()]
        x = solved(name)(*inputs)
        assert x.device == place
        outcomes.append([x, *torch.autograd.grad(x.sum(), inputs)])
    assert_close(*outcomes, check_device=False)


@pytest.mark.parametrize("limit", [4.0, 100.0])
@pytest.mark.parametrize("form", ["outer", "builtin", "bifunction"])
def test_a_choice_between_equal_branches_is_no_kink(form, limit):
    """Each firm's costs take its own move from y and the others' from x, which are the same at the answer."""
    c, ones, own = torch.ones(4).double().requires_grad_(), torch.ones(4, 4).double(), torch.eye(4).bool()
    constraints = [fp.Box(0), fp.HalfSpaces(ones[:1], limit)]

    def costs(q, total):
        return (c - 20 + q / 2 + total) * q

    def changes(x, y):
        return (costs(y, torch.where(own, y, x).sum(1)) - costs(x, x.sum())).sum()

    problem = {
        "outer": fp.Game(lambda q: costs(q, 0) + torch.outer(q, q).sum(1), constraints),
        "builtin": fp.Game(lambda q: costs(q, sum(q)), constraints),
        "bifunction": fp.Equilibrium(changes, constraints),
    }[form]
    fp.solution(problem, ones[0])[0].backward()
    expected = (ones / 4 - 1.0 * own) / 2 if limit == 4 else -torch.linalg.inv(2 * own + ones)
    assert_close(c.grad, expected[0])


@pytest.mark.parametrize(
    ("ranked", "weights"),
    [
        (lambda X: X.diagonal().topk(3).values, (1.0, 1, 1)),
        (lambda X: X.diagonal().topk(3).values, (2.0, 1, 0)),
        (lambda X: torch.linalg.eigvalsh((X + X.T) / 2).flip(0)[:3], (1.0, 1, 1)),
    ],
)
def test_equal_weights_on_ranks_keep_their_own_gradients(ranked, weights):
    """Each weight takes itself off its entry of the diagonal."""
    y, t = torch.tensor([9.0, 6, 3, 0]).double().diag(), torch.tensor(weights).double().requires_grad_()
    x = fp.solution(fp.Minimize(lambda x: (x - y).square().sum() / 2 + ranked(x) @ t), 0 * y)
    (x.diagonal() @ torch.arange(1.0, 5).double()).backward()
    assert t.grad.tolist() == pytest.approx([-1, -2, -3])


def test_equal_weights_on_singular_values_keep_their_own_gradients():
    y, t = torch.tensor([[0.0, 6, 0], [3, 0, 0]]).double(), torch.ones(2).double().requires_grad_()
    x = fp.solution(fp.Minimize(lambda x: (x - y).square().sum() / 2 + torch.linalg.svdvals(x) @ t), y)
    (x[0, 1] + 2 * x[1, 0]).backward()
    assert t.grad.tolist() == pytest.approx([-1, -2])


@pytest.mark.parametrize(("count", "weight"), [(1, 0.3), (1, 6), (2, 3)])
def test_the_largest_eigenvalues_of_a_negative_matrix(count, weight):
    """The larger weights make them tie."""
    Y, D, V = torch.randn(3, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))

    def loss(s):
        def f(X):
            largest = torch.linalg.eigvalsh((X + X.T) / 2)[-count:].sum()
            return (X - Y - s * D + 5 * torch.eye(4)).square().sum() / 2 + (weight + s) * largest

        return (fp.solution(fp.Minimize(f), 0 * Y) * V).sum()

    loss(s := Y.new_zeros(()).requires_grad_()).backward()
    assert s.grad.item() == pytest.approx((loss(1e-4) - loss(-1e-4)).item() / 2e-4, rel=1e-5)


def test_a_long_chain_of_constraints():
    """Isotonic regression on falling data gives their mean."""
    y = torch.linspace(2, 1, 900, dtype=torch.float64, requires_grad=True)
    x = fp.solution(fp.NearestPoint(y, fp.On(torch.diff, fp.Box(0))))
    weights = torch.randn(900, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_close(torch.autograd.grad(x @ weights, y)[0], weights.mean().expand(900), atol=0, rtol=1e-5)


def test_a_long_chain_that_cannot_be_factored_gives_no_wrong_gradient(monkeypatch):
    """MINRES gets fewer steps than the chain has links, as it does on a far longer one."""
    y = torch.linspace(2, 1, 900, dtype=torch.float64, requires_grad=True)
    x = fp.solution(fp.NearestPoint(y, fp.On(torch.diff, fp.Box(0))))
    weights = torch.randn(900, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr("torchfp.layer.kkt.SemismoothSystem._factored", lambda *_: None)
    monkeypatch.setattr(scipy.sparse.linalg, "minres", lambda *args, maxiter, **kw: minres(*args, maxiter=300, **kw))
    with pytest.raises(RuntimeError, match="too ill conditioned"):
        torch.autograd.grad(x @ weights, y)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_slacks_in_another_unit(unit):
    """They state the 1-norm ball."""
    t = torch.tensor([1.0, 0.7, 0.1], dtype=torch.float64, requires_grad=True)
    ball = [fp.Sublevel(lambda v: v["x"].abs() - unit * v["s"]), fp.Sublevel(lambda v: unit * v["s"].sum() - 1)]
    fp.solution(fp.Minimize(lambda v: (v["x"] - t).square().sum(), ball, shape={"x": 3, "s": 3}))["x"][0].backward()
    assert t.grad.tolist() == pytest.approx([0.5, -0.5, 0], abs=1e-9)


def test_rows_that_are_nearly_dependent():
    """The projection on cubic polynomials is its own derivative."""
    y, weights = torch.randn(2, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(torch.vander(torch.linspace(-1, 1, 200, dtype=torch.float64), 4)).Q
    cubic = fp.On(lambda x: x.diff(n=4), fp.Box(0, 0))
    (fp.solution(fp.NearestPoint(y.requires_grad_(), cubic)) @ weights).backward()
    assert_close(y.grad, basis @ (basis.T @ weights), atol=1e-7, rtol=0)
