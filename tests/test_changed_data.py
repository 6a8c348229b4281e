"""Data that change after an operator or a problem was made. The answers come from closed forms."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose

import torchfp as fp

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* support is in beta")

A = np.array([[1.0, 2, 0], [0, 1, 3]])
P = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
b, POINT = np.array([1.0, 2]), np.array([5.0, 4, 6])


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def on_planes(A, b, point=POINT):
    return point - A.T @ np.linalg.solve(A @ A.T, A @ point - b)


def double(data):
    data *= 2


def double_list(data):
    data[:] = (2 * np.array(data)).tolist()


def double_entries(data):
    data[data.nonzero()] = 2 * data.toarray()[data.nonzero()]


def replace_values(data):
    data.data = 2 * data.data


def double_frame(data):
    data.iloc[:] = 2 * data.to_numpy()


def spaced(array):
    return np.stack([array, array], axis=-1)[..., 0]


DENSE = {
    "shared": (np.array, double),
    "integer": (lambda a: a.astype(int), double),
    "Fortran": (lambda a: np.array(a, order="F"), double),
    "strided": (spaced, double),
    "reversed": (lambda a: a[::-1].copy()[::-1], double),
    "big-endian": (lambda a: a.astype(">f8"), double),
    "objects": (lambda a: a.astype(object), double),
    "list": (np.ndarray.tolist, double_list),
    "pandas": (lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a.astype(int)), double_frame),
    "transposed tensor": (lambda a: tensor(a.T.copy()).t(), double),
    "integer tensor through NumPy": (lambda a: tensor(a).long(), lambda data: double(data.numpy())),
    "bfloat16": (lambda a: tensor(a).bfloat16(), lambda data: double(data.data)),
    "torch COO": (lambda a: tensor(a).to_sparse(), lambda data: data.mul_(2)),
}
MATRICES = DENSE | {
    "CSC": (sp.csc_array, double),
    "COO": (sp.coo_matrix, double),
    "LIL": (sp.lil_array, double_entries),
    "integer CSR": (lambda a: sp.csr_array(a.astype(int)), double),
    "CSR with a new array": (sp.csr_array, replace_values),
    "torch CSC": (lambda a: tensor(a).to_sparse_csc(), lambda data: double(data.values())),
}


@pytest.mark.parametrize(("make", "edit"), MATRICES.values(), ids=MATRICES)
def test_every_form_of_a_matrix(make, edit):
    data = make(A)
    rows = fp.Hyperplanes(data, b)
    problem = fp.NearestPoint(POINT, rows)
    assert_allclose(fp.solve(problem).x, on_planes(A, b), atol=1e-6)
    edit(data)
    assert_allclose(fp.solve(problem).x, on_planes(2 * A, b), atol=1e-6)
    edit(data)
    assert fp.verify(problem, on_planes(4 * A, b)).is_solved
    edit(data)
    assert_allclose(fp.project(POINT, rows), on_planes(8 * A, b), atol=1e-6)
    edit(data)
    assert_allclose(fp.solution(problem), on_planes(16 * A, b), atol=1e-6)


@pytest.mark.parametrize(("make", "edit"), DENSE.values(), ids=DENSE)
def test_every_form_of_a_vector(make, edit):
    upper, point = make(np.array([1.0, 7, 2])), make(POINT)
    problem = fp.NearestPoint(point, fp.Box(None, upper))
    edit(upper)
    assert_allclose(fp.solve(problem).x, [2, 4, 4], atol=1e-6)
    edit(point)
    assert_allclose(fp.solve(problem).x, [2, 8, 4], atol=1e-6)


def nearest(constraints):
    return fp.NearestPoint(POINT, constraints)


def ridge(X, y, C):
    """The weights of a classifier with every sample inside its margin, and then the slacks."""
    w = np.linalg.solve(np.eye(X.shape[1]) + 2 * X.T * C @ X, 2 * X.T @ (C * y))
    assert (y * (X @ w) < 1).all()
    return np.r_[w, (1 - y * (X @ w)) * np.sqrt(2 * C)]


Y = np.array([1.0, -1])
HOLDERS = {
    "bound": (b, lambda d: nearest(fp.Slabs(A, d, d)), lambda d: on_planes(A, d)),
    "center": ([1, 1, 0], lambda d: nearest(fp.Ball(d, 1)), lambda d: d + (POINT - d) / np.linalg.norm(POINT - d)),
    "radius": (1, lambda d: nearest(fp.L1Ball(d)), lambda d: [0.5, 0, 1.5]),
    "total": (1, lambda d: nearest(fp.Simplex(d)), lambda d: [0.5, 0, 1.5]),
    "P": (P, lambda d: fp.QuadraticProgram(d, -POINT), lambda d: np.linalg.solve(d, POINT)),
    "q": (POINT, lambda d: fp.QuadraticProgram(P, d), lambda d: np.linalg.solve(P, -d)),
    "M": (P, lambda d: fp.Complementarity((d, -POINT)), lambda d: np.linalg.solve(d, POINT)),
    "q of M": (-POINT, lambda d: fp.Complementarity((P, d)), lambda d: np.linalg.solve(P, -d)),
    "B": (P, lambda d: fp.AffineEquilibrium(3 * P, d, -POINT), lambda d: np.linalg.solve(3 * P + d, POINT)),
    "features": (A, lambda d: fp.SupportVectorMachine(d, Y), lambda d: ridge(d, Y, 0.5)),
    "weights": (b, lambda d: fp.SupportVectorMachine(A, Y, sample_weight=d), lambda d: ridge(A, Y, d / 2)),
    "composed": (A, lambda d: nearest(fp.StringAveraging([fp.Hyperplanes(d, b)])), lambda d: on_planes(d, b)),
    "Each": (
        A,
        lambda d: fp.NearestPoint([POINT, POINT], fp.Each(fp.Hyperplanes(d, b))),
        lambda d: [on_planes(d, b)] * 2,
    ),
    "On": (b, lambda d: nearest(fp.On(lambda x: tensor(A) @ x, fp.Box(d, d))), lambda d: on_planes(A, d)),
}


@pytest.mark.parametrize("dtype", [int, float])
@pytest.mark.parametrize(("values", "make", "answer"), HOLDERS.values(), ids=HOLDERS)
def test_every_holder(values, make, answer, dtype):
    data = np.array(values, dtype=dtype)
    problem = make(data)
    data *= 2
    assert_allclose(fp.solve(problem, tol=1e-8).x, answer(data), atol=1e-6)


def test_a_named_point():
    point = {"u": np.ones(2), "v": np.ones(1)}
    problem = fp.NearestPoint(point, fp.On("u", fp.Box(0, 3)))
    point["u"] += [1, 5]
    assert_allclose(fp.solve(problem).x["u"], [2, 3], atol=1e-6)


def test_the_map_of_a_common_solution():
    lower = np.zeros(1, dtype=int)
    problem = fp.CommonSolution(lambda x: 0 * x, None, fp.Box(lower, None))
    lower += 3
    assert fp.verify(problem, [1.0]).violation == 2


def step_in_place(W):
    torch.optim.SGD([W], lr=0.01).step()


def step_on_data(W):
    W.data -= 0.01 * W.grad


def step_to_new_memory(W):
    W.data = (W.data - 0.01 * W.grad).T.contiguous().T


@pytest.mark.parametrize("step", [step_in_place, step_on_data, step_to_new_memory])
@pytest.mark.parametrize(
    "view", [lambda W: W.T[:2], lambda W: W[1:], lambda W: W.chunk(2)[0]], ids=["T", "row", "chunk"]
)
@pytest.mark.parametrize("call", [lambda rows: fp.project(POINT, rows), lambda rows: fp.solution(nearest(rows))])
def test_training_a_view_of_a_parameter(call, view, step):
    W = torch.nn.Parameter(tensor(P))
    rows = fp.Hyperplanes(view(W), b)
    for _ in range(3):
        M, W.grad = view(W), None
        expected = tensor(POINT) - M.T @ torch.linalg.solve(M @ M.T, M @ tensor(POINT) - tensor(b))
        with torch.inference_mode():
            assert_allclose(fp.solve(nearest(rows)).x, expected.detach(), atol=1e-6)
        call(rows).square().sum().backward()
        assert_allclose(W.grad, torch.autograd.grad(expected.square().sum(), W)[0], atol=1e-5)
        step(W)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize(
    "make",
    [
        lambda M: fp.QuadraticProgram(M, -POINT),
        lambda M: fp.Complementarity((M, -POINT)),
        lambda M: fp.Feasibility(fp.Hyperplanes(M, POINT)),
    ],
)
def test_a_sparse_matrix_gets_one_gradient_after_another(make, layout):
    M = tensor(P).to_sparse(layout=layout).requires_grad_()
    problem = make(M)
    for scale, factor in ((1, 1), (1, 2), (2, 1)):
        x = np.linalg.solve(scale * P, POINT)
        (gradient,) = torch.autograd.grad(fp.solution(problem, tol=1e-9).sum(), M)
        assert (gradient.to_dense() * tensor(scale * P)).sum().item() == pytest.approx(-x.sum(), abs=1e-6)
        M.detach().values().mul_(factor)


def test_a_learned_penalty_of_a_classifier():
    C = torch.nn.Parameter(tensor(0.5))
    problem = fp.SupportVectorMachine(A, Y, C)
    for value in (0.5, 0.5, 2.0):
        C.data.fill_(value)
        slope = (ridge(A, Y, value + 1e-6) - ridge(A, Y, value - 1e-6))[0] / 2e-6
        assert torch.autograd.grad(fp.solution(problem, tol=1e-9)[0], C)[0].item() == pytest.approx(slope, rel=1e-4)


def test_under_torch_func():
    data = np.array(A, order="F")
    rows = fp.Hyperplanes(data, b)
    data[0, 2] = 5
    jacobian = torch.func.jacrev(lambda point: fp.project(point, rows))(tensor(POINT))
    assert_allclose(jacobian, np.eye(3) - np.linalg.pinv(data) @ data, atol=1e-8)
    data *= 2
    assert_allclose(torch.vmap(lambda point: fp.project(point, rows))(tensor([POINT]))[0], on_planes(data, b))


def test_a_direct_call_sees_what_torch_changes_and_refresh_the_rest():
    W, upper = torch.ones(2, 2, dtype=torch.float64), torch.ones(2, dtype=torch.int64)
    rows, box, x = fp.HalfSpaces(W.T, 4), fp.Box(None, upper), tensor([9, 9])
    W *= 2
    upper *= 2
    assert_allclose([rows(x), box(x)], [[1, 1], [2, 2]])
    double(W.numpy())
    rows.refresh()
    assert_allclose(rows(x), [0.5, 0.5])


def test_a_model_follows_its_weights_after_to_and_loading():
    def model(matrix):
        layer = torch.nn.Module()
        layer.W = torch.nn.Parameter(torch.tensor(matrix.T.copy(), dtype=torch.float32))
        layer.rows = fp.Hyperplanes(layer.W.T, b)
        return layer.double()

    layer = model(A)
    layer.load_state_dict(model(3 * A).state_dict())
    assert_allclose(fp.project(POINT, layer.rows).detach(), on_planes(3 * A, b))
    with torch.no_grad():
        layer.W += 0.1
    assert_allclose(layer.state_dict()["rows.entries"], 3 * A + 0.1)
    x = fp.project(POINT, layer.rows)
    assert_allclose(x.detach(), on_planes(3 * A + 0.1, b))
    assert torch.autograd.grad(x.sum(), layer.W)[0].any()


def test_to_keeps_its_dtype_and_device(device):
    data = A.copy()
    rows = fp.Hyperplanes(data, b).to(device, torch.float32)
    data *= 2
    x = fp.project(POINT.astype(np.float32), rows)
    assert (x.device, x.dtype) == (device, torch.float32)
    assert_allclose(x.cpu(), on_planes(2 * A, b), atol=1e-5)


def test_data_on_the_host_are_read_before_they_follow_x(device):
    data, point = sp.csc_array(A), POINT.astype(int)
    problem = fp.NearestPoint(point, fp.Hyperplanes(data, b))
    data *= 2
    point *= 3
    assert_allclose(fp.solve(problem, torch.zeros(3, device=device)).x.cpu(), on_planes(2 * A, b, point), atol=1e-6)


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: rows.load_state_dict(fp.Hyperplanes(A, 5 * b).state_dict()),
        lambda rows: setattr(rows, "b", tensor(5 * b)),
        lambda rows: rows.b.data.mul_(5),
    ],
)
def test_what_is_written_into_the_operator_stays(write):
    data = A.astype(int)
    rows = fp.Hyperplanes(data, b.tolist())
    write(rows)
    data *= 2
    assert_allclose(fp.solve(nearest(rows)).x, on_planes(2 * A, 5 * b), atol=1e-6)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_copy_has_the_values_of_its_time(duplicate):
    data, point = sp.csc_array(A), POINT.astype(int)
    problem = fp.NearestPoint(point, fp.Hyperplanes(data, b))
    data *= 2
    point *= 2
    twin = duplicate(problem)
    data *= 2
    assert_allclose(fp.solve(twin).x, on_planes(2 * A, b, point), atol=1e-6)


def test_pandas_data_are_followed_by_their_labels():
    frame, bound = pd.DataFrame(A, index=["r", "s"], columns=list("xyz")), pd.Series({"s": 2.0, "r": 1.0})
    problem = nearest(fp.Hyperplanes(frame, bound))
    bound["r"] = 7
    frame["x"] = frame.pop("x")
    frame["note"] = "text"
    assert_allclose(fp.solve(problem).x, on_planes(A, [7, 2]), atol=1e-6)
    del bound["r"]
    with pytest.raises(ValueError, match="b lacks labels"):
        fp.solve(problem)


def test_a_square_frame_with_labels_on_one_side():
    frame = pd.DataFrame(P.copy(), columns=list("xyz"))
    problem = fp.QuadraticProgram(frame, pd.Series(-POINT, list("xyz")), names=list("zxy"))
    frame.loc[2, "z"] = 3
    assert_allclose(fp.solve(problem).x, np.linalg.solve(frame, POINT)[[2, 0, 1]], atol=1e-6)


def test_a_new_entry_of_a_sparse_matrix():
    data = sp.csr_array(A)
    rows = fp.Hyperplanes(data, b)
    with pytest.warns(sp.SparseEfficiencyWarning):
        data[0, 2] = 4
    assert_allclose(fp.solve(nearest(rows)).x, on_planes(data.toarray(), b), atol=1e-6)


def test_a_bad_edit_is_refused_each_time():
    bound, matrix = [1, 2], P.astype(int)
    rows, program = fp.Hyperplanes(A, bound), fp.QuadraticProgram(matrix, POINT)
    bound.append(3)
    matrix[0, 1] = 9
    for problem, message in 2 * [(nearest(rows), "b must have an entry for each"), (program, "P must be symmetric")]:
        with pytest.raises(ValueError, match=message):
            fp.solve(problem)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_usable_data_are_neither_copied_nor_summed(store, monkeypatch):
    monkeypatch.setattr("torchfp.inputs.sources.xxh3_64_intdigest", lambda data: pytest.fail("a checksum was taken"))
    data = store(A)
    rows = fp.Hyperplanes(data, b)
    fp.solve(fp.QuadraticProgram(store(P), POINT, rows))
    assert np.shares_memory(rows.entries.numpy(), data.data if sp.issparse(data) else data)


@pytest.mark.parametrize(("entry", "value", "message"), [((0, 1), 1.0, "symmetric"), ((1, 1), -1.0, "semidefinite")])
def test_a_p_that_is_spoilt_in_place_is_refused(entry, value, message):
    P = np.eye(2)
    problem = fp.QuadraticProgram(P, [1.0, -1.0], fp.Box(-9, 9))
    P[entry] = value
    with pytest.raises(ValueError, match=message):
        fp.solve(problem)
