"""One function for all costs, against a call of it for each player."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from measuring import batch_size

import torchfp as fp

N, D = 12, 3
random = np.random.default_rng(0)
A, W, B = (torch.tensor(random.uniform(0.1, 1, shape)) for shape in ((N, N), (N, D), (D, D)))
S, w = A * (A > 0.7), W[:, 0].clone()
first, second, group = (torch.tensor(random.integers(top, size=size)) for top, size in ((N, 40), (N, 40), (4, N)))


def along_edges(x):
    cost = torch.zeros_like(x)
    cost.index_add_(0, first, (x[first] - 2 * x[second]) ** 2)
    cost += x.exp()
    return cost.index_add(0, second, x[first] * x[second])


def with_assignments(x):
    cost = x * x.sum()
    cost[0] = x[0] * x[3]
    cost[4:6] = x[4:6].sin() * x.mean()
    return cost


def with_views(x):
    cost = torch.zeros_like(x)
    head = cost[:6]
    cost += x * x.sum()
    return torch.cat([head, x[6:] ** 2])


def with_reuse(x):
    cost = w * x.sum() + x
    x.mul_(2)
    return cost * x + x * x.roll(1)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(x.detach().numpy() ** 3)

    @staticmethod
    def backward(ctx, slope):
        return 3 * ctx.saved_tensors[0] ** 2 * slope


FOLLOWED = {
    "cournot": (N, lambda x: w * x**1.5 - x * (50 / x.sum()) ** 0.9),
    "rivals": (N, lambda x: x * (x.sum() - x) + x / (1 + w @ x) + (x - x.mean()) ** 2 + x * (x @ x)),
    "dense network": (N, lambda x: x**2 - x * (A @ x) + (x @ A).log() * x),
    "csr network": (N, lambda x: x**2 - x * (S.to_sparse_csr() @ x) + x * x.sum()),
    "coo network": (N, lambda x: x * torch.sparse.mm(S.to_sparse(), x[:, None] ** 2)[:, 0]),
    "two hops": (N, lambda x: x * (S.to_sparse() @ (S.to_sparse() @ x).tanh())),
    "edges": (N, along_edges),
    "groups": (N, lambda x: x / x.new_zeros(4).scatter_add(0, group, x)[group]),
    "ring": (N, lambda x: (x - x.roll(1)) ** 2 + x * F.pad(x[1:], (0, 1), value=2.0) + x.flip(0) * x),
    "pairs": (N, lambda x: (A * (x[:, None] - x) ** 2).sum(1) + torch.outer(x, x).mean(0)),
    "logit": (N, lambda x: -x * torch.softmax(-x, 0) + F.log_softmax(w * x, dim=0) + x * x.logsumexp(0)),
    "spread": (N, lambda x: x * x.var() + x * x.std(correction=0)),
    "kinks": (N, lambda x: torch.where(x > x.mean(), x, -x) * x.sum().clamp(max=90) + torch.max(x, x.roll(2))),
    "order": (N, lambda x: x * x.cumsum(0) + x * x.max() + x.sort().values * x.prod()),
    "assignments": (N, with_assignments),
    "reuse": (N, with_reuse),
    "unpacked": (N, lambda x: torch.stack([each * x[2] + each**3 for each in x])),
    "markets": ((N, D), lambda x: (W * x**2 - x * (9 - B @ x.sum(0))).sum(1) + x @ x.mean(0).exp()),
    "einsum": ((N, D), lambda x: torch.einsum("id,ij,jd->i", x, A, x) + torch.einsum("id,de,ie->i", x, B, x)),
    "products": ((N, D), lambda x: ((A @ x @ B) * x).sum(-1) + F.linear(x * x.sum(0), B, w[:D]).square().sum(1)),
    "sparse columns": ((N, D), lambda x: (x * (S.to_sparse_csr() @ x)).sum(1)),
    "fibres": ((N, D), lambda x: (x - x.mean(0)).norm(dim=1) + (x * x.sum(0)).T.cumsum(0).amax(0) + x.prod(1)),
    "sparse on the right": ((N, D), lambda x: ((x.T @ S.to_sparse_csr()).T * x).sum(1)),
    "both factors": ((N, D), lambda x: (x @ x.T).tanh().sum(1) + (x @ (x.T @ x)).sum(1)),
    "batches": ((N, D), lambda x: torch.bmm(x[:, :, None], (x * x.sum(0))[:, None]).square().sum((1, 2))),
    "running columns": ((N, D), lambda x: (x.cumsum(0) * x.cumsum(1) * x.sum(0, keepdim=True)).sum(1)),
    "middle fibres": ((N, D, 2), lambda x: (x * x.mean(0)).sort(1).values.prod(2).amax(1) + x.sum((0, 2)) @ w[:D]),
    "added to": ((N, D), lambda x: (x * x.sum()).index_add(0, first[:N], W).index_add(0, second[:N], x).norm(dim=1)),
    "small unknown": ((N, D), lambda x: x @ torch.linalg.solve(B + x.T @ x, x.sum(0))),
}
CALLED_FOR_EACH = {
    "vmap": (N, lambda x: x + torch.vmap(lambda own: own * x.sum())(x)),
    "branch": (N, lambda x: x * x.sum() if x.sum() > 12.5 else x**2),
    "mask": (N, lambda x: x * x[x > 1].sum()),
    "views": (N, with_views),
    "own function": (N, lambda x: x * Cube.apply(x.sum(0, keepdim=True))),
}


def alone(cost, x, y):
    return torch.stack([cost(torch.cat([x[:i], y[i : i + 1], x[i + 1 :]]))[i] for i in range(len(x))])


def true_field(cost, x):
    own = x.clone().requires_grad_()
    return torch.autograd.grad(alone(cost, x, own).sum(), own, create_graph=True)[0]


@pytest.mark.parametrize("name", [*FOLLOWED, *CALLED_FOR_EACH])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_deviations_and_field(name):
    (shape, cost), points = (FOLLOWED | CALLED_FOR_EACH)[name], []
    game, draws = fp.Game(lambda x: points.append(batch_size(x)) or cost(x)), np.random.default_rng(1)
    for _ in range(2):  # the second point takes what was read at the first
        x, y = (torch.tensor(draws.uniform(0.5, 1.5, shape)) for _ in range(2))
        changes = alone(cost, x, y) - cost(x.clone())
        one_by_one = torch.stack([game.f(x, torch.cat([x[:i], y[i : i + 1], x[i + 1 :]])) for i in range(N)])
        assert torch.allclose(one_by_one, changes, rtol=1e-10)
        assert torch.allclose(game.f(x, y), changes.sum(), rtol=1e-10)
    points.clear()
    assert torch.allclose(game.field(x), true_field(cost, x), rtol=1e-10)
    assert sum(points) < N or name in CALLED_FOR_EACH


@pytest.mark.parametrize("name", [*FOLLOWED, *CALLED_FOR_EACH])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_the_jacobian_gives_the_derivative_of_an_equilibrium(name):
    """Subsidies make x an equilibrium, and a stiff spring the only one nearby."""
    (shape, cost), draws, spring = (FOLLOWED | CALLED_FOR_EACH)[name], np.random.default_rng(1), 1000
    x, direction = (torch.tensor(draws.uniform(0.5, 1.5, shape)) for _ in range(2))
    true = true_field(cost, leaf := x.clone().requires_grad_())
    subsidies = true.detach().requires_grad_()

    def costs(y):
        return (spring * (y - x) ** 2 / 2 - subsidies * y).reshape(N, -1).sum(1) + cost(y.clone())

    answer = fp.solution(fp.Game(costs, fp.Box(x - 1e-3, x + 1e-3)), x)
    assert torch.allclose(answer, x, rtol=1e-10)
    (adjoint,) = torch.autograd.grad(answer, subsidies, spring * direction)
    assert torch.allclose(spring * (direction - adjoint), torch.autograd.grad(true, leaf, adjoint)[0], rtol=1e-9)


def test_the_field_follows_changed_data():
    rivals, x = torch.arange(N).roll(1), w.clone()
    game = fp.Game(lambda x: x * x[rivals])
    assert torch.equal(game.field(x), x.roll(1))
    rivals.copy_(torch.arange(N))
    assert torch.equal(game.field(x), 2 * x)


def test_an_equilibrium_has_a_graph_to_what_the_costs_close_over():
    def equilibrium(weights, matrix):
        scaled = weights.exp()
        return fp.solution(fp.Game(lambda x: x * (9 * x + matrix @ x - 20) + x / (scaled @ x), fp.Box(0.1, 9)), w)

    inputs = w.clone().requires_grad_(), A.clone().requires_grad_()
    assert torch.autograd.gradcheck(equilibrium, inputs, atol=1e-8, fast_mode=True)


def test_many_players_take_no_call_each():
    count, calls = 50_000, []
    x, rivals = torch.linspace(1, 2, count, dtype=torch.float64), torch.arange(count).roll(7)

    def costs(x):
        calls.append(None)
        return x * x[rivals] + x * x.mean() ** 2

    assert torch.allclose(fp.Game(costs).field(x), x[rivals] + x.mean() ** 2 + 2 * x * x.mean() / count, rtol=1e-12)
    assert len(calls) == 2


def test_a_slow_game_says_why():
    x = torch.linspace(0.99, 1.01, 1600, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="once for each of 1600 players.*cumprod"):
        assert torch.allclose(fp.Game(lambda x: x * x.cumprod(0)).field(x), 2 * x.cumprod(0))
