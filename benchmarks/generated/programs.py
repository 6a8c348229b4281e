"""Sparse programs after the families of Maros and Mészáros: degenerate, singular, redundant or badly scaled."""

from collections import namedtuple

import numpy as np
import scipy.sparse as sp

Program = namedtuple("Program", "P q A row_lower row_upper lower upper")


def _program(P, q, A, row_lower, row_upper, lower=-np.inf, upper=np.inf):
    rows, columns = (np.ones(count) for count in A.shape)
    return Program(
        sp.csr_array(P), q, sp.csr_array(A), row_lower * rows, row_upper * rows, lower * columns, upper * columns
    )


def _rows(columns, entries, size):
    """With these columns in each row."""
    owners = np.repeat(np.arange(len(columns)), columns.shape[1])
    entries = np.broadcast_to(entries, columns.shape).ravel()
    return sp.csr_array((entries, (owners, columns.ravel())), shape=(len(columns), size))


def _banded(rng, count, size, each, width=15):
    centers = np.linspace(0, size - 1, count).astype(int)[:, None]
    return _rows((centers + rng.integers(-width, width, (count, each))) % size, rng.normal(size=(count, each)), size)


def _incidence(side, dimensions):
    """Of the nodes and the edges of a grid."""
    step, same = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    blocks = []
    for axis in range(dimensions):
        block = sp.eye_array(1)
        for other in range(dimensions):
            block = sp.kron(block, step if other == axis else same)
        blocks.append(block)
    A = sp.csr_array(sp.vstack(blocks).T)
    A.eliminate_zeros()
    return A


def cvxqp(rng, size):
    size = min(size, 1200)  # its factors are nearly full
    i, j = np.arange(1, size + 1), np.arange(1, int(size * rng.choice([0.25, 0.5, 0.75])) + 1)
    B = _rows(np.c_[i - 1, (2 * i - 1) % size, (3 * i - 1) % size], 1.0, size)
    A = _rows(np.c_[j - 1, (4 * j - 1) % size, (5 * j - 1) % size], [1.0, 2.0, 3.0], size)
    return _program(B.T @ sp.diags_array(1.0 * i) @ B, np.zeros(size), A, 6, 6, 0.1, 10)


def cont(rng, size):
    """A temperature that is steered from the boundary, and matters only in the middle."""
    side = int(size**0.5)
    D, (u, v) = _incidence(side, 2), np.mgrid[:side, :side].reshape(2, -1) / (side - 1)
    is_inner, is_watched = (u % 1 > 0) & (v % 1 > 0), np.maximum(abs(u - 0.5), abs(v - 0.5)) < rng.choice([0.25, 0.5])
    weights = np.where(is_inner, is_watched / side**2, rng.choice([0, 0.01]) / side)
    target, source = 3 + 5 * u * (u - 1) * v * (v - 1), 20 / side**2
    A = (D @ D.T)[is_inner]
    return _program(sp.diags_array(weights), -weights * target, A, source, source, 0, np.where(is_inner, 3.5, 10))


def liswet(rng, size):
    t, order = np.linspace(0, 1, size), rng.integers(1, 3)
    D = _rows(np.arange(size - order)[:, None] + np.arange(order + 1), [[-1.0, 1], [1.0, -2, 1]][order - 1], size)
    return _program(sp.eye_array(size), -(t ** rng.choice([0.5, 2, 3])) - 0.1 * np.sin(np.arange(size)), D, 0, np.inf)


def aug(rng, size):
    """Flows on a grid, some of them free of cost."""
    dimensions = rng.integers(2, 4)
    A = _incidence(round((size / dimensions) ** (1 / dimensions)), dimensions)
    weights = 1.0 * (rng.random(A.shape[1]) > 0.2)
    b = A @ (rng.random(A.shape[1]) * (rng.random(A.shape[1]) > 0.5))
    return _program(sp.diags_array(weights), -weights, A, b, b, rng.choice([-np.inf, 0]))


def ship(rng, size):
    """Transport with tied costs and equations that depend on each other."""
    nodes = size // 8
    sources = np.sort(rng.integers(nodes, size=size))
    A = _rows(np.c_[sources, nodes + (sources + rng.integers(12, size=size)) % nodes], 1.0, 2 * nodes).T
    A = sp.csr_array(A)[np.diff(sp.csr_array(A).indptr) > 0]
    b, B = A @ (rng.integers(50, size=size) * (rng.random(size) < 0.2)), _banded(rng, size // 30, size, 4)
    return _program(10 * B.T @ B, 100.0 * rng.integers(1, 30, size), A, b, b, 0)


def staircase(rng, size, curved=0.05):
    """Around a planted optimum at which many tight constraints have no multiplier."""
    count = 2 * size // 3
    A, B = _banded(rng, count, size, 5), _banded(rng, max(1, int(curved * size)), size, 3) * (curved > 0)
    x = rng.exponential(10, size) * (rng.random(size) < 0.5)
    is_equal, is_tight = rng.random(count) < 0.5, rng.random(count) < 0.6
    y = np.where(is_equal, rng.normal(size=count), rng.random(count) * is_tight * (rng.random(count) < 0.7))
    q = -B.T @ (B @ x) - A.T @ y + rng.random(size) * (x == 0) * (rng.random(size) < 0.7)
    upper = A @ x + rng.random(count) * ~(is_equal | is_tight)
    return _program(B.T @ B, q, A, np.where(is_equal, upper, -np.inf), upper, 0, 1e3)


def linear(rng, size):
    return staircase(rng, size, curved=0)


def stcqp(rng, size):
    B, A = _banded(rng, size, size, 4, width=10), abs(_banded(rng, size // 4, size, 9, width=10)).sign()
    A = sp.vstack([A, A[::3], A[:-1:2] + A[1::2]])
    b = A @ np.ones(size)
    return _program(B.T @ B, rng.normal(size=size), A, b, b, 0.1, 10)


def ubh(rng, size):
    """A double integrator that is brought to rest with bounded controls."""
    steps = size // 3
    h, (now, then) = 1000 / steps, (sp.eye_array(steps - 1, steps, k=k) for k in (0, 1))
    change, mean = then - now, h / 2 * (then + now)
    A = sp.block_array([[change, -mean, None], [None, change, -mean]])
    lower, upper = np.repeat([[-np.inf, -np.inf, -1], [np.inf, np.inf, 1]], steps, axis=1)
    ends = [0, steps, steps - 1, 2 * steps - 1]
    lower[ends] = upper[ends] = [1000, rng.uniform(-10, 10), 0, 0]
    return _program(sp.diags_array(np.repeat([0, 0, 2 * h], steps)), np.zeros(3 * steps), A, 0, 0, lower, upper)


def rescaled(rng, program, decades):
    """The same with each row and column in a unit of its own."""
    P, q, A, row_lower, row_upper, lower, upper = program
    r, c = (10 ** rng.uniform(-decades, decades, count) for count in A.shape)
    R, C = sp.diags_array(r), sp.diags_array(c)
    P = C @ P @ C
    return _program((P + P.T) / 2, c * q, R @ A @ C, r * row_lower, r * row_upper, lower / c, upper / c)


FAMILIES = (cvxqp, cont, liswet, aug, ship, staircase, linear, stcqp, ubh)
SIZES, DECADES = (1000, 3000, 10_000), (0, 0, 1, 3)


def generate(seed):
    """A label and a program."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    size, decades = SIZES[rng.integers(len(SIZES))], DECADES[seed // len(FAMILIES) % len(DECADES)]
    program = family(rng, size)
    label = f"{family.__name__} {len(program.q)}" + f", scales 1e±{decades}" * (decades > 0)
    return label, rescaled(rng, program, decades) if decades else program
