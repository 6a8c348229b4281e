"""Problems with a known solution, and checks in plain NumPy."""

import numpy as np
import scipy.sparse as sp

import torchfp as fp
from torchfp.solvers.margin_newton import MarginNewton


def solve(problem, x0=None, **options):
    return fp.solve(problem, x0, solver=MarginNewton(), **options)


def noisy(rows, columns, density=1.0, seed=0):
    random = np.random.default_rng(seed)
    features = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < density)
    scores = features @ random.normal(size=columns)
    return features, np.where(scores + 0.5 * scores.std() * random.normal(size=rows) > 0, 1.0, -1.0)


def planted(rows, columns, density=1.0, bias=0.0, C=0.5, seed=0):
    """Features, labels, sample weights and the solution (w, v): multipliers are drawn, and the weights fit them."""
    features, labels = noisy(rows, columns, density, seed)
    signed = labels[:, None] * (np.column_stack([features, np.full(rows, bias)]) if bias else features)
    random = np.random.default_rng(seed + 1)
    multipliers = random.uniform(0.5, 2, rows)
    solution = signed.T @ multipliers
    multipliers, solution = (v * 0.8 / (signed @ solution).max() for v in (multipliers, solution))
    weights = multipliers / (2 * C * (1 - signed @ solution))
    # Rows beyond their margins change nothing, whatever their weights are.
    extra = 8 * noisy(rows // 2, columns, density, seed + 2)[0]
    scores = extra @ solution[:columns] + bias * solution[-1]
    far = np.abs(scores) > 1.01
    assert far.any()
    return (
        np.vstack([features, extra[far]]),
        np.append(labels, np.sign(scores[far])),
        np.append(weights, np.full(far.sum(), weights.mean())),
        solution,
    )


def relative_gap(features, labels, C, weights, multipliers):
    """The textbook duality gap of weights and non-negative multipliers, over the primal objective."""
    features = features.toarray() if sp.issparse(features) else features
    signed = labels[:, None] * features.astype(np.longdouble)
    primal = weights @ weights / 2 + C * np.sum(np.maximum(0, 1 - signed @ weights) ** 2)
    dual = multipliers.sum() - np.sum((multipliers @ signed) ** 2) / 2 - multipliers @ multipliers / (4 * C)
    assert (multipliers >= 0).all()
    return float((primal - dual) / primal)


def gap_of(result, features, labels, C=0.5):
    weights = result.x[: features.shape[1]].double().numpy()
    return relative_gap(features, labels, C, weights, -labels * result.multipliers[0].numpy())
