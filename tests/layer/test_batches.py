"""`solution` under vmap, which solves all items together."""

import math

import batch_cases
import cvxpy as cp
import pytest
import torch
from batch_cases import CASES, data, portfolio, solved
from torch.func import grad, jacrev, vmap
from torch.testing import assert_close

import torchfp as fp

DIMS = (0, 0, 0), (0, None, None), (0, None, 0)


def with_gradients(function, inputs):
    leaves = [each.detach().requires_grad_() for each in inputs]
    x = function(*leaves)
    return [x, *torch.autograd.grad(x.sin().sum(), leaves, materialize_grads=True)]


def looped(function, dims=(0, 0, 0)):
    def loop(*inputs):
        items = zip(*(own if dim == 0 else [own] * len(inputs[0]) for own, dim in zip(inputs, dims)))  # noqa: B905
        return torch.stack([function(*item) for item in items])

    return loop


@pytest.mark.parametrize("case", CASES)
def test_a_batch_gives_what_a_loop_gives(case, solves):
    dims = DIMS[CASES.index(case) % len(DIMS)]
    inputs = [each if dim == 0 else each[0] for each, dim in zip(data(4, 2), dims, strict=True)]
    found = with_gradients(vmap(case, dims), inputs)
    assert not solves
    assert_close(found, with_gradients(looped(case, dims), inputs), atol=1e-8, rtol=1e-8)


def test_against_a_peer_and_differences(kernel_only):
    p, A, t = inputs = data(6, 40)
    x, *gradients = with_gradients(vmap(portfolio), inputs)
    for i in range(3):
        w, held = cp.Variable(6), A[i, 0].softmax(0).numpy()
        cost = cp.sum_squares(A[i].numpy() @ w) / 8 - p[i].numpy() @ w + t[i].item() / 4 * cp.norm1(w - held)
        cp.Problem(cp.Minimize(cost), [w >= 0, w <= t[i].item(), cp.sum(w) == 1]).solve("CLARABEL")
        assert_close(x[i], torch.from_numpy(w.value), atol=1e-6, rtol=0)
    assert (x >= 0).all() and (x <= t[:, None]).all()
    moves = [1e-7 * torch.randn_like(each) for each in inputs]
    ahead, behind = (vmap(portfolio)(*(a + s * b for a, b in zip(inputs, moves, strict=True))) for s in (1, -1))
    slopes = sum((a * b).reshape(40, -1).sum(1) for a, b in zip(gradients, moves, strict=True))
    assert_close(1e7 * slopes, 1e7 * (ahead.sin() - behind.sin()).sum(1) / 2, atol=1e-6, rtol=0)


def test_transforms_and_float32(kernel_only):
    (p, A, t), dims = data(4, 3), (0, None, 0)
    x, *expected = with_gradients(vmap(portfolio), (p, A[:1].expand_as(A), t))

    def loss(*inputs):
        return portfolio(*inputs).sin().sum()

    assert_close(list(vmap(grad(loss, (0, 1, 2)), dims)(p, A[0], t)), expected)
    assert_close(jacrev(vmap(loss, dims), 1)(p, A[0], t), expected[1])
    nested = vmap(vmap(portfolio, dims), (None, 0, None))(p, A, t)
    assert_close(nested, torch.stack([vmap(portfolio, dims)(p, own, t) for own in A]))
    with torch.inference_mode():
        assert_close(vmap(portfolio, dims)(p.float(), A[0].float(), t.float()), x.float())


def test_data_are_read_anew(kernel_only):
    p, weights = torch.randn(3, 4), torch.ones(4)
    for fee in 0.5, 0.5, 1.0, 1.0:
        x = vmap(lambda p: solved(lambda x: weights @ x**2 / 2 - p @ x + fee * x.abs().sum(), None, p))(p)  # noqa: B023
        assert_close(x, torch.nn.functional.softshrink(p, fee) / weights)
        weights.numpy()[0] += fee == 1


@pytest.mark.parametrize("is_learned", [False, True])
def test_only_ties_that_a_learned_tensor_can_break_are_solved_alone(is_learned, solves):
    def tied(p, t):
        return solved(lambda x: (x - p) ** 2 / 2 + (x - t).abs() + x.abs() / 2, fp.Box(-1, 1), p)

    p, t = torch.tensor([0.1, 0.1, 2.0]).requires_grad_(), torch.tensor([0.0, 0.5, 0.0]).requires_grad_(is_learned)
    x = vmap(tied)(p, t)
    x.sum().backward()
    assert len(solves) == is_learned
    assert_close([x, p.grad], [torch.tensor([0.0, 0.5, 0.5]), torch.tensor([0.0, 0, 1])])
    assert not is_learned or t.grad.tolist() == pytest.approx([1, 1, 0])
    assert not is_learned or vmap(grad(tied, 1))(p, t).tolist() == pytest.approx([1, 1, 0])


def test_a_constraint_without_a_multiplier_holds_no_entry_at_its_kink(kernel_only):
    inside = torch.tensor([[0.0, 0, 0.2], [0.1, 0, 0]])
    for op in fp.L1Ball(1), fp.Sublevel(lambda x: x[:2].norm() + x[2].abs() - 1):
        found = with_gradients(vmap(lambda p: fp.solution(fp.NearestPoint(p, op))), [inside])  # noqa: B023
        assert_close(found, [inside, inside.cos()])


def test_black_boxes_and_functions_with_a_state_are_solved_alone():
    p, calls = torch.tensor([[1.0], [-2.0]]), []
    assert_close(vmap(lambda p: solved(lambda x: (x - p) ** 2 if p > 0 else (x + p) ** 2, None, p))(p), p.abs())
    drifting = vmap(lambda p: solved(lambda x: calls.append(0) or (x - p - min(len(calls), 2)) ** 2, None, p))
    assert_close(drifting(p), p + 2)


@pytest.mark.parametrize(
    "problem, values, message",
    [
        (lambda t: fp.NearestPoint([0, 0], [fp.Simplex(), fp.Box(upper=t)]), [1, 0.1, 1], r"\(infeasible\)"),
        (lambda t: fp.Minimize(lambda x: t * (x - 0.3) ** 2, fp.Box(0, 1), shape=1), [1, -1, 1], r"\(stalled\)"),
        (lambda t: fp.QuadraticProgram(1.0, t[None]), [1, math.nan, 1], r"q\[0\] is nan"),
        (lambda t: fp.QuadraticProgram(torch.eye(2) + t * torch.ones(2, 2).tril(), [1, 1]), [0, 1, 0], "symmetric"),
    ],
)
def test_an_item_that_fails_is_named(problem, values, message):
    with pytest.raises(ValueError, match=f"item 1 of {len(values)}: .*{message}") as caught:
        vmap(lambda t: fp.solution(problem(t)))(torch.tensor(values, dtype=torch.float64))
    assert list(getattr(caught.value, "statuses", [1])) == [1]


def test_on_a_device_the_launches_do_not_grow_with_the_batch(simulated, kernel_only):
    inputs, counts = data(3, 2), []
    expected = with_gradients(vmap(batch_cases.program), inputs)
    for copies in 1, 50:
        there = [torch.cat([each] * copies).to(simulated.DEVICE) for each in inputs]
        simulated.counts.clear()
        found = with_gradients(vmap(batch_cases.program), there)
        counts.append(simulated.counts.copy())
        assert_close([each.cpu()[:2] for each in found], expected)
    assert counts[1]["launch"] <= counts[0]["launch"] and not counts[1]["to host"]


@pytest.mark.parametrize("twice", [lambda C: torch.cat([C, C]), lambda C: torch.cat([C, -C])])
def test_items_that_are_solved_alone_count_a_shared_derived_tensor_once(twice, solves):
    def nearest(point, C):
        return fp.solution(fp.NearestPoint(3 * point, fp.HalfSpaces(twice(C), twice(torch.full((3,), 0.1)))))

    points, C = torch.randn(2, 3, 6, generator=torch.Generator().manual_seed(0))
    batched = with_gradients(vmap(nearest, (0, None)), [points, C])
    assert solves
    assert_close(batched, with_gradients(looped(nearest, (0, None)), [points, C]))
