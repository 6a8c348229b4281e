import multiprocessing

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from plain import dense_instance, row_projections, svm_matrix, sweep_with_sigma

import torchfp as fp

BACKENDS = pytest.mark.parametrize("backend", ["auto", "tensor"])
STORAGES = pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


def slabs(rows=600, columns=30):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.3)
    A[5] = 0
    A *= 10.0 ** rng.uniform(-3, 3, (rows, 1))
    values, width = A @ rng.standard_normal(columns), np.linalg.norm(A, axis=1) * rng.random(rows)
    lower, upper = values - width, values + width
    lower[::3], upper[1::7], lower[2::50] = -np.inf, np.inf, values[2::50]
    upper[2::50] = values[2::50]
    return A, lower, upper, 5 * rng.standard_normal(columns)


@BACKENDS
@STORAGES
@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_sweep_and_sigma_equal_the_row_loop(backend, store, factor):
    A, lower, upper, x = slabs()
    block, maps = fp.Slabs(store(A), lower, upper, backend=backend), row_projections(A, lower, upper, factor)
    for order in (None, np.random.default_rng(1).integers(len(A), size=400), None):
        expected, sigma = sweep_with_sigma(maps if order is None else [maps[i] for i in order], x)
        point, squared_steps = block.sweep(torch.tensor(x), order, factor)
        np.testing.assert_allclose(point, expected, rtol=0, atol=1e-10)
        assert 0.5 + squared_steps / (2 * np.sum((expected - x) ** 2)) == pytest.approx(sigma, abs=1e-10)


@BACKENDS
@STORAGES
def test_products_and_violation(backend, store):
    A, lower, upper, x = slabs()
    block, weights = fp.Slabs(store(A), lower, upper, backend=backend), np.linspace(-1, 1, len(A))
    np.testing.assert_allclose(block.values(torch.tensor(x)), A @ x, atol=1e-9)
    np.testing.assert_allclose(block.combine(torch.tensor(weights)), weights @ A, atol=1e-9)
    distances = [np.linalg.norm(project(x) - x) for project in row_projections(A, lower, upper)]
    assert block.violation(torch.tensor(x)) == pytest.approx(max(distances))
    assert set(block.cuts(torch.tensor(x), 5).keys) == set(np.argsort(distances)[-5:])


@BACKENDS
@STORAGES
@pytest.mark.parametrize("intercept", [False, True])
def test_margins_equal_the_built_matrix(backend, store, intercept):
    rng = np.random.default_rng(0)
    features, labels = rng.random((300, 7)), rng.choice([-1.0, 1.0], 300)
    A, b = svm_matrix(np.c_[features, np.ones(300)] if intercept else features, labels)
    A, b, x = A[:300], b[:300], rng.standard_normal(A.shape[1])
    margins = fp.Margins(store(features), labels, bias=float(intercept), backend=backend)
    expected, sigma = sweep_with_sigma(row_projections(A, -np.inf, b), x)
    point, found = margins.extrapolate(torch.tensor(x))
    np.testing.assert_allclose(point, x + sigma * (expected - x), rtol=0, atol=1e-10)
    assert found == pytest.approx(sigma, abs=1e-10)
    np.testing.assert_allclose(-labels * margins.values(torch.tensor(x)).numpy(), A @ x, atol=1e-12)
    np.testing.assert_allclose(margins.combine(torch.tensor(-labels)), A.sum(0), atol=1e-10)
    np.testing.assert_array_equal(-labels[:9, None] * margins.members(np.arange(9)).A.toarray(), A[:9])


@STORAGES
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_screening_changes_no_iterate_and_skips_rows(store, dtype):
    A, b, point = (part.astype(dtype) for part in dense_instance(6000, 40))
    blocks = [fp.HalfSpaces(store(A), b, screening=screening) for screening in (True, False)]
    screened, plain = (
        fp.solve(fp.NearestPoint(point, block), solver=fp.MESCoM(), max_iter=150, callbacks=[fp.Record(7)])
        for block in blocks
    )
    np.testing.assert_allclose(screened.x, plain.x, rtol=0, atol=1e-13)
    np.testing.assert_allclose(screened.history["violation"], plain.history["violation"], atol=1e-13)
    assert blocks[0].kernels.rows_read < 150 * len(A) / 3


def test_changed_data_is_seen():
    A, b, point = dense_instance(3000, 20)
    bounds = torch.from_numpy(b)
    block, origin = fp.HalfSpaces(A, bounds), torch.zeros(20, dtype=torch.float64)
    assert block.violation(origin) == 0
    bounds[7] = -np.linalg.norm(A[7])
    assert block.violation(origin) == pytest.approx(1)
    b[9] = -2 * np.linalg.norm(A[9])  # behind torch's back
    assert fp.solve(fp.NearestPoint(point, block), origin, solver=fp.MESCoM(), max_iter=0).violation == pytest.approx(2)


def unsorted(A):
    matrix = sp.csr_array(A)
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        matrix.indices[start:stop], matrix.data[start:stop] = (
            part[start:stop][::-1].copy() for part in (matrix.indices, matrix.data)
        )
    return sp.csr_matrix((matrix.data, matrix.indices, matrix.indptr), shape=A.shape)


def duplicated(A):
    entries = sp.coo_array(A)
    return sp.coo_array((np.tile(entries.data / 2, 2), np.tile(entries.coords, 2)), shape=A.shape)


def wide_indices(A):
    matrix = sp.csr_array(A)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "unsorted": unsorted,
    "duplicates": duplicated,
    "int64": wide_indices,
    "csc": sp.csc_matrix,
    "lil": sp.lil_array,
    "torch coo": lambda A: torch.sparse_coo_tensor(
        np.array(duplicated(A).coords), duplicated(A).data, A.shape, check_invariants=True
    ),
    "torch csr": lambda A: torch.tensor(A).to_sparse_csr(),
    "torch csc": lambda A: torch.tensor(A).to_sparse_csc(),
    "fortran": np.asfortranarray,
    "reversed": lambda A: A[::-1].copy()[::-1],
    "big-endian": lambda A: A.astype(">f8"),
    "lists": np.ndarray.tolist,
}


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS.keys())
def test_every_form_acts_as_dense(form):
    A, lower, upper, x = slabs(60)
    expected, _ = sweep_with_sigma(row_projections(A, lower, upper), x)
    np.testing.assert_allclose(fp.Slabs(form(A), lower, upper)(torch.tensor(x)), expected, atol=1e-10)


def test_usable_data_is_neither_copied_nor_changed():
    A = slabs()[0].astype(np.float32)
    A.flags.writeable = False
    sparse, shuffled = sp.csr_array(A), unsorted(A)
    indices = shuffled.indices.copy()
    assert np.shares_memory(fp.HalfSpaces(A, 1.0).kernels.rows, A)
    assert np.shares_memory(fp.HalfSpaces(sparse, 1.0).kernels.rows[2], sparse.data)
    assert np.shares_memory(fp.HalfSpaces(sparse, 1.0).kernels.rows[1], sparse.indices)
    assert fp.HalfSpaces(shuffled, 1.0).is_sparse
    np.testing.assert_array_equal(shuffled.indices, indices)


@BACKENDS
def test_no_rows_and_zero_rows(backend):
    x = torch.tensor([3.0, 3.0], dtype=torch.float64)
    empty = fp.HalfSpaces(np.zeros((0, 2)), [], backend=backend)
    assert torch.equal(empty(x), x) and empty.violation(x) == 0
    assert fp.HalfSpaces([[1, 1], [0, 0]], [2, 0], backend=backend)(x).tolist() == pytest.approx([1, 1])
    impossible = fp.HalfSpaces([[1, 1], [0, 0]], [2, -1], backend=backend)
    assert impossible(x).isfinite().all() and impossible.violation(x) == np.inf


def test_a_sweep_is_differentiable_in_x():
    A, lower, upper, x = slabs(20, 6)
    assert torch.autograd.gradcheck(fp.Slabs(A, lower, upper), torch.tensor(x, requires_grad=True))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_kernels_run_in_a_forked_child():
    A, b, x = dense_instance(3000, 100)
    block, context = fp.HalfSpaces(A, b), multiprocessing.get_context("fork")
    answer = context.Value("d", 0.0)

    def measure():
        answer.value = block.values(torch.from_numpy(x))[-1].item()

    child = context.Process(target=measure, daemon=True)
    child.start()
    child.join(60)
    assert answer.value == pytest.approx(A[-1] @ x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.HalfSpaces([[1, 2], [np.nan, 0]], [1, 1]), r"A\[1, 0\] is nan"),
        (lambda: fp.HalfSpaces(sp.csr_array([[1, 2], [0, np.inf]]), [1, 1]), r"A\[1, 1\] is inf"),
        (lambda: fp.HalfSpaces(np.eye(2), [1, np.nan]), r"b\[1\] is nan"),
        (lambda: fp.HalfSpaces(np.eye(2), [-np.inf, 1]), r"b\[0\] is -inf"),
        (lambda: fp.Hyperplanes(np.eye(2), [1, np.inf]), r"b\[1\] is inf"),
        (lambda: fp.HalfSpaces(np.eye(2), [1, 2, 3]), r"b must have an entry for each of the 2 rows"),
        (lambda: fp.HalfSpaces([1, 2], [1]), r"A must be a matrix"),
        (lambda: fp.HalfSpaces([[1, 1], [1e-200, 0]], [1, 1]), r"row 1 of A is too large or too small"),
        (lambda: fp.HalfSpaces(np.eye(2) * 1j, [1, 1]), r"A must hold real numbers"),
        (lambda: fp.Slabs(np.eye(2), [0, 3], [1, 2]), r"lower\[1\] = 3.0 exceeds upper\[1\] = 2.0"),
        (lambda: fp.HalfSpaces(np.eye(2), 1)(torch.ones(3)), r"x has 3 entries"),
        (lambda: fp.HalfSpaces(np.eye(2), 1).sweep(torch.ones(2), [2]), r"order must list rows from 0 to 1"),
        (lambda: fp.HalfSpaces(np.ones((3, 2, 2)), 1)(torch.ones(2)), r"only project\(\)"),
        (lambda: fp.Margins(np.eye(2), [1, 0]), r"labels\[1\] is 0.0"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
