"""Metric nearness and the nearest correlation matrix."""

import numpy as np
import scipy.sparse as sp
from harness import Contender, Work

import torchfp as fp
from works.peers import osqp_on, piqp_on, solved

POINTS, ORDER = 100, 500
UPPER = np.triu_indices(POINTS, 1)


def distances(seed):
    matrix = np.triu(np.random.default_rng(seed).random((POINTS, POINTS)), 1)
    return matrix + matrix.T


def triangle_rows(i, j, k):
    pair = np.zeros((POINTS, POINTS), dtype=int)
    pair[UPPER] = range(len(UPPER[0]))
    pair += pair.T
    columns = np.stack([pair[i, j], pair[i, k], pair[j, k]], axis=1).ravel()
    values, starts = np.tile([1.0, -1, -1], len(i)), np.arange(0, len(columns) + 1, 3)
    return sp.csr_array((values, columns, starts), shape=(len(i), len(UPPER[0])))


def written_out(matrix):
    i, j, k = np.indices((POINTS,) * 3).reshape(3, -1)
    distinct = (i < j) & (k != i) & (k != j)
    A = triangle_rows(i[distinct], j[distinct], k[distinct])
    return sp.eye_array(A.shape[1]), -matrix[UPPER], A, np.zeros(A.shape[0])


def metric_problem(matrix):
    return fp.NearestPoint(matrix, fp.TriangleInequalities(POINTS))


def nearest_metric(matrix, **options):
    return solved(metric_problem(matrix), **options)


def least_distance(matrix):
    """The dual objective at any non-negative multipliers is a lower bound."""
    keys, values = (part.numpy() for part in nearest_metric(matrix, tol=1e-9).multipliers[0])
    normal = triangle_rows(*np.unravel_index(keys, (POINTS,) * 3)).T @ (values.clip(min=0) / 2)
    return normal @ matrix[UPPER] - normal @ normal / 2


def metric_error(matrix, least, x):
    objective = np.sum((x - matrix[UPPER]) ** 2) / 2
    return max(abs(objective / least - 1), (written_out(matrix)[2] @ x).max())


def almost_correlations(seed, order=ORDER):
    matrix = np.triu(np.random.default_rng(seed).uniform(-1, 1, (order, order)), 1)
    return matrix + matrix.T + np.eye(order)


def correlation_problem(matrix):
    order = len(matrix)
    diagonal = sp.csr_array((np.ones(order), (range(order), range(0, order**2, order + 1))))
    return fp.NearestPoint(matrix, [fp.PSDCone(), fp.Hyperplanes(diagonal, 1)])


def nearest_correlation(matrix, **options):
    return solved(correlation_problem(matrix), **options)


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    kept = vectors[:, values > 0] * values[values > 0] ** 0.5
    return kept @ kept.T


def exact_correlation(matrix):
    """The positive part of the matrix less any diagonal is the answer, if its own diagonal is 1."""
    x = positive_part(matrix - np.diag(nearest_correlation(matrix, tol=1e-10).multipliers[1].numpy()))
    assert np.abs(x.diagonal() - 1).max() < 1e-9
    return x


def dykstra(matrix, tolerance):
    x, correction = matrix, 0
    while True:
        shifted = x - correction
        x = positive_part(shifted)
        correction, error = x - shifted, np.abs(x.diagonal() - 1).max()
        np.fill_diagonal(x, 1)
        if error <= tolerance:
            return x


def works(folder):
    return {
        "metric": Work(
            f"metric nearness, {POINTS} points",
            distances,
            least_distance,
            metric_error,
            Contender("torchfp", lambda matrix, _: nearest_metric(matrix).x.numpy()[UPPER]),
            [osqp_on(written_out, (1e-6, 3e-7, 1e-7)), piqp_on(written_out)],
            target=100,
        ),
        "correlation": Work(
            f"nearest correlation matrix, {ORDER} × {ORDER}",
            almost_correlations,
            exact_correlation,
            lambda matrix, exact, x: np.abs(x - exact).max(),
            Contender("torchfp", lambda matrix, _: nearest_correlation(matrix).x.numpy()),
            [Contender("Dykstra in NumPy", dykstra, (1e-5, 3e-6, 1e-6, 1e-7))],
            target=5,
        ),
    }
