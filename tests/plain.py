"""Plain NumPy transcriptions of formulas, as independent answers."""

import numpy as np


def row_projections(A, lower, upper, factor=1.0):
    def projection(a, low, high):
        def project(x):
            if not a.any():
                return x
            return x - factor * (a @ x - np.clip(a @ x, low, high)) / (a @ a) * a

        return project

    return [projection(*row) for row in zip(A, *np.broadcast_arrays(lower, upper), strict=True)]


def sweep_with_sigma(maps, x):
    """Tx and σ(x), by the papers' sum of inner products."""
    path = [x]
    for single in maps:
        path.append(single(path[-1]))
    end = path[-1]
    if np.array_equal(end, x):
        return end, 1.0
    total = sum((end - path[i - 1]) @ (path[i] - path[i - 1]) for i in range(1, len(path)))
    return end, total / ((end - x) @ (end - x))


def dense_instance(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.uniform(-5, 5, (rows, columns))
    return A, np.linalg.norm(A, axis=1) * rng.uniform(0.1, 1, rows), 2 * rng.standard_normal(columns)


def svm_matrix(features, labels):
    """The 2m × (n + m) system of Rakjarungkiat and Nimana, built in full."""
    m = len(labels)
    A = np.block([[-labels[:, None] * features, -np.eye(m)], [np.zeros_like(features), -np.eye(m)]])
    return A, np.r_[-np.ones(m), np.zeros(m)]
