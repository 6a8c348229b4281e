"""Data from NumPy with a point on a device, with and without float64. The CPU gives the answers."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from processes import on_ranks

import torchfp as fp
from torchfp.svm import LinearSVC

rng = np.random.default_rng(0)
A, b, q = rng.standard_normal((12, 4)), 0.1 + rng.random(12), 3 * rng.standard_normal(4)
P, LABELS = np.eye(4) + 0.1, np.sign(A[:, 0])


def constraints():
    return [fp.HalfSpaces(A, b), fp.Box(-np.ones(4), 1)]


def nearest():
    return fp.NearestPoint(q, constraints())


def svm():
    return fp.SupportVectorMachine(sp.csr_array(A), LABELS, fit_intercept=True)


RUNS = {
    "cyclic": (nearest, fp.ESCoM(stop=fp.StopWhen(distance=1e-9, solution=q))),
    "shuffled": (lambda: fp.QuadraticProgram(P, q, constraints()), fp.MESCoM(order="shuffled")),
    "simultaneous": (lambda: fp.Feasibility(constraints()), fp.ECCM(order="simultaneous")),
    "strings": (lambda: fp.AffineEquilibrium(P, P / 2, q, constraints()), fp.SECM(order="strings")),
    "one row": (nearest, fp.Halpern()),
    "projecting": (lambda: fp.CommonSolution(lambda x: x - 2, constraints(), lambda x: x / 2), fp.InertialTseng()),
    "svm": (svm, fp.MESCoM()),
    "parts": (lambda: fp.NearestPoint(q, fp.On(lambda x: x.cumsum(0), constraints())), fp.MESCoM()),
}


def both_ends(run, device, dtype):
    make, solver = RUNS[run]
    start = torch.ones(make().shape, dtype=torch.float64)
    there, here = (fp.solve(make(), x, solver=solver, max_iter=2).x for x in (start.to(dtype).to(device), start))
    assert (there.device, there.dtype) == (device, dtype)
    return there.cpu(), here


@pytest.mark.parametrize("run", RUNS)
def test_the_papers_methods(device, run):
    np.testing.assert_allclose(*both_ends(run, device, torch.float64), rtol=0, atol=1e-10)


@pytest.mark.parametrize("run", RUNS)
def test_the_papers_methods_without_float64(device_without_float64, run):
    np.testing.assert_allclose(*both_ends(run, device_without_float64, torch.float32), rtol=0, atol=1e-4)


@pytest.mark.parametrize("make", [nearest, svm])
def test_the_default_solver_and_verify(device, make):
    problem = make()
    result = fp.solve(problem, torch.zeros(problem.shape, device=device), tol=1e-9)
    assert result.status == "solved" and result.x.device == device
    np.testing.assert_allclose(result.x.cpu(), fp.solve(problem, tol=1e-9).x, rtol=0, atol=1e-8)
    assert fp.verify(problem, result.x, result.multipliers).is_solved
    assert problem.operator.data_device == torch.device("cpu")


def test_one_constraint_on_a_device_takes_the_others_there(device):
    rows, box = constraints()
    assert fp.solve(fp.NearestPoint(q, [rows, box.to(device)]), solver=fp.MESCoM(), max_iter=1).x.device == device


def test_data_travel_once(simulated):
    totals, start = [], torch.zeros(4, device="sim")
    fp.solve(nearest(), start, solver=fp.MESCoM(), max_iter=3, callbacks=lambda _: totals.append(+simulated.counts))
    assert totals[0]["to device"] == totals[2]["to device"] > 0


def projection_and_gradient(device):
    bound = torch.tensor(b, dtype=torch.float32, requires_grad=True)
    x = fp.project(torch.tensor(q, dtype=torch.float32).to(device), fp.HalfSpaces(A.astype(np.float32), bound))
    assert x.device == device
    return x.detach().cpu(), torch.autograd.grad(x.sum(), bound)


@pytest.mark.parametrize("kind", ["device", "device_without_float64"])
def test_project_passes_gradients_to_data_on_the_host(device, request, kind):
    torch.testing.assert_close(*map(projection_and_gradient, (request.getfixturevalue(kind), torch.device("cpu"))))


def test_project_works_on_the_host_under_a_default_device_without_float64(device_without_float64):
    with device_without_float64:
        x = fp.project(torch.tensor([3.0, 4.0]), fp.Sublevel(lambda x: x @ x - 1))
    assert x.device == device_without_float64 and x.tolist() == pytest.approx([0.6, 0.8], abs=1e-5)


def test_linear_svc(device):
    features, labels = (torch.tensor(each, device=device) for each in (A, LABELS))
    expected, given = LinearSVC().fit(A, LABELS), LinearSVC().fit(features, labels)
    with device:
        by_default = LinearSVC().fit(A, LABELS)
    for model in given, by_default:
        np.testing.assert_allclose(model.coef_, expected.coef_, rtol=0, atol=1e-8)
    assert given.score(features, labels) == expected.score(A, LABELS)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: fp.solve(nearest(), x, solver=fp.ActiveCuts()),
        lambda x: fp.verify(fp.NearestPoint(q, fp.Sublevel(lambda x: x.exp().sum() - 3)), x),
        lambda x: fp.solve(svm(), x.new_zeros(svm().shape)),
        lambda x: LinearSVC().fit(x.reshape(2, 2), [0, 1]),
    ],
)
def test_what_needs_float64_is_refused(device_without_float64, call):
    with pytest.raises(ValueError, match="compute in float64, which the device sim lacks"):
        call(torch.ones(4, device=device_without_float64))


def reduce_on_a_rank(rows_by_rank):
    import simulated_device  # noqa: F401

    own = rows_by_rank[fp.distributed.rank()]
    shard = fp.Sharded([] if own is None else fp.HalfSpaces(A[own], b[own]).to("sim"))
    devices, all_reduce = [], dist.all_reduce

    def on_either_device(tensor, *arguments, **options):
        devices.append(tensor.device.type)
        all_reduce(on_host := tensor.cpu(), *arguments, **options)
        tensor.copy_(on_host)

    with mock.patch.multiple(dist, all_reduce=on_either_device, get_backend_config=lambda *_: "cpu:gloo,sim:gloo"):
        x = fp.solve(fp.NearestPoint(q, shard), solver=fp.MESCoM(), max_iter=2).x
    return devices, x.cpu().numpy()


def reduce_with_and_without_an_empty_shard():
    return [reduce_on_a_rank(rows) for rows in ([slice(12), None], [slice(6), slice(6, 12)])]


def test_all_ranks_reduce_on_one_backend():
    empty, full = zip(*on_ranks(2, reduce_with_and_without_an_empty_shard), strict=True)
    for ranks, strings in (
        (empty, [fp.HalfSpaces(A, b), []]),
        (full, [fp.HalfSpaces(A[s], b[s]) for s in np.s_[:6, 6:]]),
    ):
        expected = fp.solve(fp.NearestPoint(q, fp.StringAveraging(strings)), solver=fp.MESCoM(), max_iter=2).x
        assert ranks[0][0] == ranks[1][0]
        for _, x in ranks:
            np.testing.assert_allclose(x, expected, rtol=0, atol=1e-12)
    assert "sim" in full[0][0]
