"""What the problems share. Each takes T, which turns an array into a tensor of the dtype under test."""

from collections import namedtuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from sklearn import datasets

# `reference` is CVXPY's problem. `check` uses NumPy alone, and gives the objective and the violation at a point.
Case = namedtuple("Case", "problem x0 reference check")
CASES = {}
norm = np.linalg.norm


def case(f):
    CASES[f.__name__] = f
    return f


def converter(dtype):
    """T for this dtype, which also becomes torch's default."""
    torch.set_default_dtype(dtype)
    plain = np.float32 if dtype == torch.float32 else np.float64
    return lambda a: a.astype(plain) if sp.issparse(a) else torch.tensor(np.ascontiguousarray(a), dtype=dtype)


def rng(seed=0):
    return np.random.default_rng(seed)


def over(*excesses):
    return max(0.0, *(float(np.max(e)) for e in excesses))


def simplex_gap(x):
    return over(-x, abs(x.sum() - 1))


def cvx(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def standard(X):
    return (X - X.mean(0)) / np.where(X.std(0) > 0, X.std(0), 1)


def with_ones(X):
    return np.c_[X, np.ones(len(X))]


def diabetes():
    X, y = datasets.load_diabetes(return_X_y=True)
    return X, y - y.mean()


def diabetes_raw():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return with_ones(X), y


def cancer(scaled=True):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return standard(X) if scaled else X, 2.0 * y - 1


def photo():
    return datasets.load_sample_image("china.jpg").mean(2) / 255


def returns(m, n):
    r = rng()
    return (
        r.uniform(0, 1e-3, n) + 0.005 * r.standard_t(5, (m, 3)) @ r.normal(0.5, 0.5, (3, n)) + r.normal(0, 0.01, (m, n))
    )


def factor_model(n=500, k=20):
    r = rng()
    return r.normal(0.05, 0.03, n), r.normal(0, 0.05, (n, k)), r.uniform(0.01, 0.09, n)


def graph(n, p):
    W = np.triu(rng().random((n, n)) < p, 1).astype(float)
    return W + W.T


def psd_gap(X):
    return over(-np.linalg.eigvalsh((X + X.T) / 2), abs(X - X.T))
