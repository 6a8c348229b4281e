"""One contract for every operator. Each case has its own test of membership, written without the package."""

import copy
import io
import itertools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchfp as fp

SHAPE = (3, 3)
rng = np.random.default_rng(0)
A = rng.standard_normal((6, 9)) * (rng.random((6, 9)) < 0.7)
INSIDE = np.array([[2.0, 0.5, 0.4], [0.5, 0.9, 0.3], [0.4, 0.3, 0.8]])
AT = A @ INSIDE.ravel()
LABELS = np.array([1.0, -1, 1, -1])
SLACK = 1e-9
MEMBERS = {}  # by case, since finding them takes hundreds of steps


class Case(NamedTuple):
    build: object  # takes a function that turns arrays into the dtype under test
    contains: object
    inside: np.ndarray = INSIDE
    is_cutter: bool = True


class Orthant(fp.Operator):
    def forward(self, x):
        return x.clamp(min=0)


class PairSums(fp.Family):
    def find(self, x, limit):
        pairs = torch.combinations(torch.arange(x.numel()))
        rows = torch.nn.functional.one_hot(pairs, x.numel()).sum(1).to(x)
        return fp.Cuts.halfspaces(rows, torch.full((len(rows),), 3.0))


def below(x):
    return (A @ x.ravel() <= AT + 0.5 + SLACK).all()


def in_ball(x):
    return np.linalg.norm(x - INSIDE + 0.1) <= 1 + SLACK


def in_both(x):
    return below(x) and in_ball(x)


def symmetric(x):
    return np.allclose(x, x.T, rtol=0, atol=SLACK)


def metric(x):
    triples = itertools.permutations(range(3))
    return symmetric(x) and all(x[i, j] <= x[i, k] + x[k, j] + SLACK for i, j, k in triples)


def rows(t, **options):
    return fp.HalfSpaces(t(A), t(AT + 0.5), **options)


def ball(t):
    return fp.Ball(t(INSIDE - 0.1), 1.0)


def square(x):
    """The contract also passes x flat."""
    return x.reshape(SHAPE)


CASES = {
    "HalfSpaces": Case(rows, below, is_cutter=False),
    "HalfSpaces-tensor": Case(lambda t: rows(t, backend="tensor"), below, is_cutter=False),
    "HalfSpaces-sparse": Case(
        lambda t: fp.HalfSpaces(sp.csr_array(t(A).numpy()), t(AT + 0.5)), below, is_cutter=False
    ),
    "Hyperplanes": Case(
        lambda t: fp.Hyperplanes(t(A[:2]), t(AT[:2])),
        lambda x: np.allclose(A[:2] @ x.ravel(), AT[:2], rtol=0, atol=SLACK),
        is_cutter=False,
    ),
    "Slabs": Case(
        lambda t: fp.Slabs(t(A), t(AT - 1), t(AT + 0.5)),
        lambda x: below(x) and (A @ x.ravel() >= AT - 1 - SLACK).all(),
        is_cutter=False,
    ),
    "Margins": Case(
        lambda t: fp.Margins(t(A[:4, :4]), t(LABELS), 2.0, bias=0.5),
        lambda x: (LABELS * (A[:4, :4] @ x.flat[:4] + 0.5 * x.flat[4]) >= 1 - 2 * x.flat[5:] - SLACK).all(),
        inside=np.array([0.1] * 5 + [1.0] * 4).reshape(SHAPE),
        is_cutter=False,
    ),
    "Box": Case(lambda t: fp.Box(t(INSIDE - 0.3), 2.5), lambda x: ((x >= INSIDE - 0.3 - SLACK) & (x <= 2.5)).all()),
    "Ball": Case(ball, in_ball),
    "L1Ball": Case(lambda t: fp.L1Ball(7), lambda x: np.abs(x).sum() <= 7 + SLACK),
    "Simplex": Case(lambda t: fp.Simplex(6.1), lambda x: x.min() >= 0 and abs(x.sum() - 6.1) <= SLACK),
    "SecondOrderCone": Case(lambda t: fp.SecondOrderCone(), lambda x: np.linalg.norm(x.flat[1:]) <= x[0, 0] + SLACK),
    "PSDCone": Case(lambda t: fp.PSDCone(), lambda x: symmetric(x) and np.linalg.eigvalsh(x)[0] >= -SLACK),
    "Sublevel": Case(
        lambda t: fp.Sublevel(lambda x: x.flatten().logsumexp(0) - 3.5),
        lambda x: np.log(np.exp(x).sum()) <= 3.5 + SLACK,
    ),
    "Sublevel-vector": Case(lambda t: fp.Sublevel(lambda x: x**2 - 5), lambda x: (x**2 <= 5 + SLACK).all()),
    "Sublevel-gradient": Case(
        lambda t: fp.Sublevel(lambda x: (x.cpu().numpy() ** 2).sum() - 9, gradient=lambda x: 2 * x),
        lambda x: (x**2).sum() <= 9 + SLACK,
    ),
    "Cutter": Case(lambda t: fp.Cutter(lambda x: x.sub_(x.clamp(max=0) / 2)), lambda x: x.min() >= -SLACK),
    "Projector": Case(lambda t: fp.Projector(lambda x: x.clamp_(min=0)), lambda x: x.min() >= 0),
    "Operator": Case(lambda t: Orthant(), lambda x: x.min() >= 0),
    "Family": Case(lambda t: PairSums(), lambda x: np.sort(x.ravel())[-2:].sum() <= 3 + SLACK, is_cutter=False),
    "TriangleInequalities": Case(lambda t: fp.TriangleInequalities(3), metric, is_cutter=False),
    "Cyclic": Case(lambda t: fp.Cyclic([rows(t), ball(t)]), in_both, is_cutter=False),
    "Simultaneous": Case(lambda t: fp.Simultaneous([fp.Extrapolated(rows(t)), ball(t)], [3, 1]), in_both),
    "StringAveraging": Case(lambda t: fp.StringAveraging([[rows(t), ball(t)], [ball(t)]]), in_both),
    "StringAveraging-plain": Case(
        lambda t: fp.StringAveraging([[rows(t)], [ball(t)]], extrapolate=False), in_both, is_cutter=False
    ),
    "Extrapolated": Case(lambda t: fp.Extrapolated(fp.Cyclic([rows(t), ball(t)])), in_both),
    "Relaxed": Case(lambda t: fp.Relaxed(ball(t), 0.6), in_ball),
    "Relaxed-beyond": Case(lambda t: fp.Relaxed(rows(t), 1.7), below, is_cutter=False),
    "On": Case(
        lambda t: fp.On(square, fp.On(([0, 1, 2], [0, 1, 2]), fp.Ball(t(np.array([2.0, 1, 1])), 1.0))),
        lambda x: np.linalg.norm(x.diagonal() - [2, 1, 1]) <= 1 + SLACK,
    ),
    "On-rows": Case(
        lambda t: fp.On(lambda x: x.flatten()[2:], fp.HalfSpaces(t(A[:, 2:]), t(A[:, 2:] @ INSIDE.flat[2:] + 0.5))),
        lambda x: (A[:, 2:] @ (x - INSIDE).flat[2:] <= 0.5 + SLACK).all(),
        is_cutter=False,
    ),
    "On-affine": Case(
        lambda t: fp.On(lambda x: x.flatten()[:3].cumsum(0) - 2, fp.Box(t(np.array([-1.0, 0, 0])), 1.5)),
        lambda x: (abs(x[0].cumsum() - 2 - [0.25, 0.75, 0.75]) <= np.array([1.25, 0.75, 0.75]) + SLACK).all(),
    ),
    "Each": Case(
        lambda t: fp.On(square, fp.Each(fp.Simplex(t(INSIDE.sum(0))), dim=0)),
        lambda x: x.min() >= 0 and np.allclose(x.sum(0), INSIDE.sum(0), rtol=0, atol=SLACK),
    ),
    "Each-rows": Case(
        lambda t: fp.On(square, fp.Each(fp.HalfSpaces(t(np.array([[1.0, 1, 0], [0, -1, 2]])), t(np.array([3.0, 2]))))),
        lambda x: (x @ [[1, 0], [1, -1], [0, 2]] <= np.array([3, 2]) + SLACK).all(),
        is_cutter=False,
    ),
    "Each-Sublevel": Case(
        lambda t: fp.On(square, fp.Each(fp.Sublevel(lambda row: row.square().sum() - 5))),
        lambda x: ((x**2).sum(1) <= 5 + SLACK).all(),
    ),
    "Each-Projector": Case(
        lambda t: fp.On(square, fp.Each(fp.Projector(lambda row: row - row.mean().clamp(max=0)))),
        lambda x: x.sum(1).min() >= -SLACK,
    ),
}  # fmt: skip


@pytest.fixture(params=CASES.values(), ids=CASES.keys())
def case(request):
    return request.param


def build(case, dtype=torch.float64):
    return case.build(lambda array: torch.tensor(array, dtype=dtype))


def samples(case, count=12):
    draws = np.random.default_rng(1).standard_normal((count, *SHAPE))
    return [torch.tensor(case.inside + 3 * draw) for draw in draws]


def members(case):
    """Points of the set, the boundary included."""
    if case.build in MEMBERS:
        return MEMBERS[case.build]
    operator, found = fp.Extrapolated(build(case)), [torch.tensor(case.inside)]
    for x in samples(case, 6):
        for _ in range(300):
            x = operator(x)
            if case.contains(x.numpy()):
                found.append(x)
                break
    assert len(found) > 3
    MEMBERS[case.build] = found
    return found


def test_every_public_operator_has_a_case():
    abstract = {"RowBlock", "ConvexSet", "SweptOperator", "Composition"}
    tested_elsewhere = {"RelaxedRows", "Sharded"}
    classes = {name: kind for name in fp.__all__ if isinstance(kind := getattr(fp, name), type)}
    kinds = {name for name, kind in classes.items() if issubclass(kind, fp.Operator)} - abstract - tested_elsewhere
    assert "Box" in kinds and kinds <= CASES.keys()


def test_cutter_inequality(case):
    operator, inside = build(case), members(case)
    for cutter in [fp.Extrapolated(operator), *([operator] if case.is_cutter else [])]:
        for x in samples(case):
            moved = cutter(x)
            assert max(((x - moved) * (z - moved)).sum() for z in inside) <= 1e-7


def test_squared_steps_bound_the_progress(case):
    operator, inside = build(case), members(case)
    for x in samples(case):
        point, squared_steps = operator.sweep(x)
        for z in inside:
            assert (point - z).square().sum() <= (x - z).square().sum() - squared_steps + 1e-7


def test_fixed_points_are_the_set(case):
    operator = build(case)
    assert case.contains(case.inside)
    for z in members(case):
        assert torch.allclose(operator(z), z, rtol=0, atol=1e-8)
        assert operator.violation(z) <= 1e-8
    outside = [x for x in samples(case) if not case.contains(x.numpy())]
    assert outside
    for x in outside:
        assert (operator(x) - x).norm() > 1e-6
        assert 1e-6 < operator.violation(x) <= min((x - z).norm() for z in members(case)[:1]) + 1e-9


def test_cuts_separate_a_point_from_the_set(case):
    operator, inside = build(case), members(case)
    for x in samples(case):
        cuts = operator.cuts(x, 4)
        assert (len(cuts) == 0) == bool(case.contains(x.numpy()))
        assert (cuts.distances(x.numpy().ravel()) > 0).all()
        assert all((cuts.distances(z.numpy().ravel()) <= 1e-7).all() for z in inside)


def test_dtype_and_shape_follow_the_data(case):
    x = samples(case)[0]
    exact, single = build(case)(x), build(case, torch.float32)
    assert (exact.dtype, exact.shape) == (torch.float64, SHAPE)
    assert single(x.float()).dtype == torch.float32
    assert single(x).dtype == torch.float64
    assert build(case).to(torch.float32)(x.float()).dtype == torch.float32
    assert torch.allclose(single(x.float()).double(), exact, atol=1e-4)
    assert torch.allclose(build(case)(x.flatten()), exact.flatten(), rtol=0, atol=1e-12)
    assert torch.allclose(build(case)(x.T.contiguous().T), exact, rtol=0, atol=1e-12)


def test_inputs_are_untouched(case):
    operator = build(case)
    before = copy.deepcopy(operator.state_dict())
    for x in [torch.tensor(case.inside), *samples(case, 3)]:
        kept = x.clone()
        operator.violation(x), operator.cuts(x, 3)
        operator(x).add_(1)  # the value must not share x's memory either
        assert torch.equal(x, kept)
    assert all(torch.equal(value, before[name]) for name, value in operator.state_dict().items())


def test_state_dict_carries_the_data(case):
    operator, x = build(case), samples(case)[0]
    stored = io.BytesIO()
    torch.save(operator.state_dict(), stored)
    other = case.build(lambda array: torch.tensor(-array if array is LABELS else 0.5 * array))
    other(x)  # fills its caches
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert torch.equal(other(x), operator(x))
    assert torch.equal(copy.deepcopy(operator)(x), operator(x))


def test_nan_is_never_feasible(case):
    x = torch.full(SHAPE, torch.nan, dtype=torch.float64)
    assert build(case)(x).isnan().any()
    assert not build(case).violation(x) <= 1


def test_a_device_equals_the_cpu(case, device):
    x = samples(case)[0]
    for operator in build(case).to(device), build(case):  # data on the host follow x
        value = operator(x.to(device))
        assert value.device == device
        assert torch.allclose(value.cpu(), build(case)(x), atol=1e-10)
    assert operator.violation(x.to(device)) == pytest.approx(operator.violation(x))


def test_a_device_without_float64_equals_the_cpu(case, device_without_float64):
    x = samples(case)[0]
    operator, there = build(case, torch.float32).to(device_without_float64), x.float().to(device_without_float64)
    assert torch.allclose(operator(there).cpu().double(), build(case)(x), atol=1e-4)
    assert operator.violation(there) == pytest.approx(build(case).violation(x), rel=1e-4)
