"""Seeded random data, written in a random style and read back exactly."""

import csv
import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from torchfp.io import read_labelled, read_matrix, read_program_data

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")
SEEDS = range(80)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def as_saved(rng, text):
    text = text.replace("\n", pick(rng, "\n", "\r\n", "\r", "\n\n"))
    data = text.encode(pick(rng, "utf-8", "utf-8-sig", "utf-16"))
    return pick(rng, data, gzip.compress(data))


def sparse_quarters(rng, *shape):
    """Sums of these are exact, and they fit a fixed field."""
    return rng.integers(-40, 40, shape) / 4 * (rng.random(shape) < 0.6)


def mps_text(rng, fixed, names, rows, P, q, A, row_bounds, bounds, constant):
    def record(kind, first, second="", value=""):
        return f" {kind:2} {first:8}  {second:8}  {value:>12}" if fixed else f" {kind} {first} {second} {value}"

    group = pick(rng, "", "SET", "1")
    kinds, rhs, ranges = [], [], []
    for row, (low, high) in zip(rows, row_bounds, strict=True):
        kind = "L" if low == -np.inf else "G" if high == np.inf else pick(rng, "L", "G", "E")
        from_top = kind == "L" or (kind == "E" and pick(rng, True, False))
        kinds.append(record(kind, row))
        rhs.append(record("", group, row, high if from_top else low))
        if np.isfinite(high - low):
            ranges.append(record("", group, row, low - high if from_top else high - low))
    kinds.insert(rng.integers(len(rows) + 1), record("N", "*OBJ*"))
    lines = ["NAME", "ROWS", *kinds, "COLUMNS"]
    for j, name in enumerate(names):
        lines += [record("", name, "*OBJ*", q[j])]
        lines += [record("", name, row, A[i, j]) for i, row in enumerate(rows) if A[i, j]]
    lines += ["RHS", *rhs, record("", group, "*OBJ*", -constant), "RANGES", *ranges, "BOUNDS"]
    for name, (low, high) in zip(names, bounds, strict=True):
        lines += [record("MI", group, name) if low == -np.inf else record("LO", group, name, low)]
        lines += [record("UP", group, name, min(high, 1e30))]
    section, listed = pick(rng, ("QMATRIX", P), ("QUADOBJ", np.tril(P)), ("QSECTION", np.triu(P)))
    lines += [section, *(record("", names[i], names[j], P[i, j]) for i, j in np.argwhere(listed))]
    return "\n".join([*lines, "ENDATA"])


def random_bounds(rng, size):
    bounds = np.sort(sparse_quarters(rng, size, 2))
    side = rng.integers(3, size=size)
    bounds[side == 0, 0], bounds[side == 1, 1] = -np.inf, np.inf
    return bounds


def test_mps(saved):
    for rng in map(np.random.default_rng, SEEDS):
        fixed, m, n = pick(rng, True, False), rng.integers(5), rng.integers(1, 6)
        pool = ["1", "2", "3", "RHS", "ROWS", "x(1)", "é", "$a", "*b", *(["A 1", "1 2"] if fixed else ["n" * 40])]
        names, rows = rng.permutation(pool)[:n].tolist(), rng.permutation(pool)[:m].tolist()
        P, q, A = sparse_quarters(rng, n, n), sparse_quarters(rng, n), sparse_quarters(rng, m, n)
        P, row_bounds, bounds = P + P.T, random_bounds(rng, m), random_bounds(rng, n)
        text = mps_text(rng, fixed, names, rows, P, q, A, row_bounds, bounds, 2.5)
        data = read_program_data(saved(as_saved(rng, text), "a.qps"))
        assert (data.names, data.row_names, data.constant) == (names, rows, 2.5), text
        assert_array_equal(np.zeros((n, n)) if data.P is None else data.P.toarray(), P, text)
        assert_array_equal(data.A.toarray(), A, text)
        assert_array_equal([data.q, data.lower, data.upper], [q, *bounds.T], text)
        assert_array_equal([data.row_lower, data.row_upper], row_bounds.T, text)


def test_tables(saved):
    for rng in map(np.random.default_rng, SEEDS):
        m, n = rng.integers(2, 8), rng.integers(2, 5)
        X = rng.normal(size=(m, n)) * 10.0 ** rng.integers(-20, 20, (m, n))
        delimiter, decimal = pick(rng, ",", ";", "\t", "|"), pick(rng, ".", ",")
        classes = pick(rng, [0, 1], [-1, 1], ["a b", "c,d"], ["ä;1", 'say "no"'], ["class 1", "class 2"])
        labels = [classes[i % 2] for i in range(m)]
        rows = [[f"x{j}" for j in range(n)]] + [[repr(v).replace(".", decimal) for v in row] for row in X.tolist()]
        title, quoting = (
            pick(rng, "", "Trial 7\n", "Trial 7, May 2024\n\n"),
            pick(rng, csv.QUOTE_ALL, csv.QUOTE_MINIMAL),
        )

        def written(rows, style=(rng, title, delimiter, quoting)):
            rng, title, delimiter, quoting = style
            text = io.StringIO()
            csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
            return saved(as_saved(rng, title + text.getvalue()))

        assert_array_equal(read_matrix(written(rows[rng.integers(2) :])), X)
        place = rng.integers(n + 1)
        for row, label in zip(rows, ["label", *labels], strict=True):
            row.insert(place, label)
        data = read_labelled(written(rows))
        assert_array_equal(data.features, X)
        assert (data.labels.tolist(), data.feature_names) == (labels, [f"x{j}" for j in range(n)])


def test_matrix_market_as_scipy_writes_it(saved):
    for rng in map(np.random.default_rng, SEEDS):
        m, n = rng.integers(1, 6, 2)
        S, R = sparse_quarters(rng, n, n), rng.normal(size=(m, n))
        symmetry, matrix = pick(rng, ("general", R), ("symmetric", S + S.T), ("skew-symmetric", S - S.T))
        text = io.BytesIO()
        scipy.io.mmwrite(text, pick(rng, matrix, sp.coo_array(matrix)), symmetry=symmetry, precision=17)
        read = read_matrix(saved(as_saved(rng, text.getvalue().decode()), "a.mtx"))
        assert_array_equal(sp.coo_array(read).toarray(), matrix)
