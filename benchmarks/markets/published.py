"""Each problem twice: as torchfp's user states it, and as a variational inequality in NumPy that checks any answer.

"Seeded" means the published family with our own random data. Some data were typed from memory of the source named, and
are confirmed only by agreeing with the known solution.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

import torchfp as fp

ALL = {}


@dataclass
class Case:
    """F over lower <= x <= upper, Gx <= h and Ex = d."""

    state: Callable  # () -> the problem for torchfp, with its start
    F: Callable
    x0: np.ndarray
    lower: object = 0.0
    upper: object = np.inf
    G: object = None
    h: object = None
    E: object = None
    d: object = None
    J: Callable | None = None  # for the peers, which else take complex steps
    known: Callable | None = None  # x -> its distance from the published answer
    digits: float = 1e-5
    residual: Callable | None = None  # x -> in place of the natural residual
    linear: tuple | None = None  # (M, q) of a linear complementarity problem
    payoffs: tuple | None = None  # of a bimatrix game
    costs: Callable | None = None  # NumPy's namespace or JAX's -> a cost function for each player
    sizes: list | None = None  # of the players' variables
    friction: float | None = None  # x lies in cones with this coefficient

    def error(self, x, y=None):
        """y has the multipliers of G and then of E."""
        if self.residual:
            return float(self.residual(x))
        field, parts, count = self.F(x), [], 0 if self.G is None else len(self.h)
        if self.G is not None:
            field, parts = field + self.G.T @ y[:count], [np.minimum(y[:count], self.h - self.G @ x)]
        if self.E is not None:
            field, parts = field + self.E.T @ y[count:], [*parts, self.E @ x - self.d]
        return float(np.abs(np.concatenate([np.clip(field, x - self.upper, x - self.lower), *parts])).max())

    def is_answer(self, x, y=None):
        return self.error(x, y) <= 1e-5 and (self.known is None or self.known(x) <= self.digits)


def case(make):
    ALL[make.__name__] = make
    return make


def near(*points):
    return lambda x: min(np.abs(x - np.asarray(point)).max() for point in points)


def floats(*values):
    return np.array(values, dtype=float)


def nonlinear(entries, x0, lower=0.0, upper=np.inf, **more):
    def state():
        return fp.Complementarity(lambda x: torch.stack(entries(*x)), lower, upper), x0

    return Case(state, lambda x: np.array(entries(*x)), x0, lower, upper, **more)


def affine(state, M, q, x0=None, **more):
    return Case(state, lambda x: M @ x + q, np.zeros(len(q)) if x0 is None else x0, J=lambda x: M, **more)


def linear(M, q, x0=None, lower=0.0, upper=np.inf, **more):
    def state():
        return fp.Complementarity((M, q), lower, upper), x0

    pair = (M, q + M @ (lower + 0 * q)) if np.isinf(upper).all() else None
    return affine(state, M, q, x0, lower=lower, upper=upper, linear=pair, **more)


# MCPLIB: Dirkse and Ferris 1995


def _four_quadratics(a, b, c):
    return lambda p, q, r, s: [
        3 * p * p + 2 * p * q + 2 * q * q + r + 3 * s - 6,
        2 * p * p + p + q * q + a * r + 2 * s - 2,
        3 * p * p + p * q + 2 * q * q + 2 * r + b * s - c,
        p * p + 3 * q * q + 2 * r + 3 * s - 3,
    ]


@case
def kojima_shindo():
    """Kojima and Shindo 1986: not monotone, with two solutions of which one is degenerate."""
    return nonlinear(_four_quadratics(10, 9, 9), np.zeros(4), known=near([6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0]))


@case
def josephy():
    """Josephy 1979."""
    return nonlinear(_four_quadratics(3, 3, 1), np.full(4, 100.0), known=near([6**0.5 / 2, 0, 0, 0.5]))


@case
def billups():
    """Billups 1995: every merit function has a false minimum beside the start."""
    return nonlinear(lambda x: [(x - 1) ** 2 - 1.01], np.zeros(1), known=near([1 + 1.01**0.5]))


@case
def mathiesen():
    """Mathiesen 1987, a Walrasian equilibrium: an activity and three prices, with labour as the numeraire."""

    def entries(y, good, labour, capital):
        income = labour + 0.5 * capital
        return [labour + capital - good, y - 0.75 * income / good, 1 - y - 0.25 * income / labour, 0.5 - y]

    bounds = floats(0, 0, 1, 0), floats(np.inf, np.inf, 1, np.inf)
    return nonlinear(entries, np.ones(4), *bounds, known=near([0.5, 3, 1, 2]))


def _obstacle(size=100):
    line, t = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)), np.arange(1, size + 1) / (size + 1)
    s = np.outer(np.sin(9.2 * t), np.sin(9.3 * t)).ravel()
    M, q = sp.csr_array(sp.kronsum(line, line)), np.full(size**2, -1 / (size + 1) ** 2)
    return M, q, np.maximum(s**3, 0), s**3, s**2 + 0.02


@case
def obstacle():
    """Case B of Moré and Toraldo 1991, on 100 × 100 points."""
    return linear(*_obstacle())


@case
def obstacle_qp():
    M, q, x0, lower, upper = _obstacle()
    return affine(lambda: (fp.QuadraticProgram(M, q, fp.Box(lower, upper)), x0), M, q, x0, lower=lower, upper=upper)


@case
def murty(size=500):
    """Murty 1978: exponential for Lemke's method."""
    return linear(np.eye(size) + 2 * np.triu(np.ones((size, size)), 1), -np.ones(size), known=near(np.eye(size)[-1]))


@case
def american_put(size=1000):
    """One implicit step of the Black-Scholes equation, as in Brennan and Schwartz 1977."""
    k, step, rate, variance = np.arange(1.0, size + 1), 0.01, 0.05, 0.09
    bands = [(rate * k - variance * k**2)[1:] / 2, 1 / step + rate + variance * k**2]
    M = step * sp.diags_array([*bands, -(rate * k + variance * k**2)[:-1] / 2], offsets=[-1, 0, 1], format="csr")
    payoff = np.maximum(100 - 300 * k / size, 0)
    return linear(M, -payoff, payoff, lower=payoff)


@case
def spatial_price(size=30):
    """Samuelson 1952, Takayama and Judge 1971, with asymmetric prices as in Nagurney 1999. Seeded."""
    random = np.random.default_rng(0)
    S, D = np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))
    R, B = (np.diag(random.uniform(3, 10, size)) + random.uniform(0, 0.1, (size, size)) for _ in range(2))
    q = S.T @ random.uniform(10, 25, size) - D.T @ random.uniform(150, 650, size) + random.uniform(10, 25, size**2)
    return linear(S.T @ R @ S + D.T @ B @ D, q)


# Games


def _cournot(cost, beta, scale, demand, capacity=None, **more):
    size = len(cost)

    def costs(q, total, cost, beta):
        return cost * q + beta / (1 + beta) * scale ** (1 / beta) * q ** (1 + 1 / beta) - q * price(total)

    def price(total):
        return (demand / total) ** (1 / 1.1)

    def state():
        data = torch.from_numpy(cost), torch.from_numpy(beta)
        limit = [] if capacity is None else [fp.HalfSpaces(np.ones((1, size)), [capacity])]
        return fp.Game(lambda q: costs(q, q.sum(), *data), [fp.Box(0, None), *limit]), np.full(size, 10.0)

    def F(q):
        return cost + (scale * np.maximum(q, 0)) ** (1 / beta) - price(q.sum()) * (1 - q / (1.1 * q.sum()))

    def J(q):
        fall, own = price(q.sum()) / (1.1 * q.sum()), scale / beta * (scale * np.maximum(q, 1e-12)) ** (1 / beta - 1)
        return np.diag(own + fall) + (fall * (1 - (1 + 1 / 1.1) * q / q.sum()))[:, None]

    def for_each(_):
        return [lambda q, i=i: costs(q[i], q.sum(), cost[i], beta[i]) for i in range(size)]

    rows = {} if capacity is None else {"G": np.ones((1, size)), "h": floats(capacity)}
    return Case(state, F, np.full(size, 10.0), J=J, costs=for_each, sizes=[1] * size, **rows, **more)


@case
def cournot5():
    """Murphy, Sherali and Soyster 1982."""
    known = near([36.933, 41.818, 43.707, 42.659, 39.179])
    return _cournot(floats(10, 8, 6, 4, 2), floats(1.2, 1.1, 1, 0.9, 0.8), 0.2, 5000, known=known, digits=1e-3)


@case
def cournot_capacity(firms=1000):
    """The same with a shared capacity. Seeded."""
    random = np.random.default_rng(0)
    return _cournot(random.uniform(2, 10, firms), random.uniform(0.8, 1.2, firms), 0.2, 1000 * firms, 20.0 * firms)


@case
def harker():
    """Harker 1991."""

    def costs(_):
        return [lambda x: x[0] * (x[0] + 8 / 3 * x[1] - 34), lambda x: x[1] * (x[1] + 1.25 * x[0] - 24.25)]

    def state():
        named = {name: lambda v, cost=cost: cost([v["a"], v["b"]]) for name, cost in zip("ab", costs(np), strict=True)}
        return fp.Game(named, [fp.Box(0, 10), fp.HalfSpaces([[1, 1]], [15])]), {"a": 0, "b": 0}

    M, rows = floats([2, 8 / 3], [1.25, 2]), {"G": floats([1, 1]), "h": floats(15)}
    return affine(state, M, floats(-34, -24.25), upper=10.0, known=near([5, 9]), costs=costs, sizes=[1, 1], **rows)


@case
def fk_a1():
    """Internet switching, problem A.1 of Facchinei and Kanzow 2010. Its capacity is not reached."""
    lower, upper, x0 = np.r_[0.3, np.full(9, 0.01)], np.r_[0.5, np.full(9, np.inf)], np.r_[0.3, np.full(9, 0.1)]
    G, h = np.ones((1, 10)), floats(1)

    def state():
        return fp.Game(lambda x: x - x / x.sum(), [fp.Box(lower, upper), fp.HalfSpaces(G, h)]), x0

    def costs(_):
        return [lambda x, i=i: x[i] - x[i] / x.sum() for i in range(10)]

    more = {"known": near([0.3] + [0.06943641] * 9), "costs": costs, "sizes": [1] * 10}
    return Case(state, lambda x: 1 - (x.sum() - x) / x.sum() ** 2, x0, lower, upper, G, h, **more)


def _bilinear(A, B, strategies, x0, E, d, **more):
    """The first player maximises xᵀAy, and the second xᵀBy."""
    size = len(A)

    def state():
        first, second = torch.from_numpy(A), torch.from_numpy(B)
        costs = {"x": lambda v: -v["x"] @ first @ v["y"], "y": lambda v: -v["x"] @ second @ v["y"]}
        return fp.Game(costs, strategies()), {"x": x0[:size], "y": x0[size:]}

    def costs(_):
        return [lambda z: -z[:size] @ A @ z[size:], lambda z: -z[:size] @ B @ z[size:]]

    M = np.block([[0 * A, -A], [-B.T, 0 * A]])
    return affine(state, M, np.zeros(2 * size), x0, E=E, d=d, costs=costs, sizes=[size, size], **more)


def _bimatrix(A, B):
    size = len(A)

    def exploitability(z):
        x, y = z[:size], z[size:]
        return max((A @ y).max() + (x @ B).max() - x @ (A + B) @ y, -z.min(), abs(x.sum() - 1), abs(y.sum() - 1))

    def strategies():
        return [fp.On(name, fp.Simplex()) for name in "xy"]

    sums = np.kron(np.eye(2), np.ones(size)), np.ones(2)
    return _bilinear(A, B, strategies, np.full(2 * size, 1 / size), *sums, residual=exploitability, payoffs=(A, B))


@case
def matrix_game(size=500):
    """As in Nemirovski 2004. Seeded."""
    A = np.random.default_rng(0).uniform(-1, 1, (size, size))
    return _bimatrix(A, -A)


@case
def bimatrix30():
    """A general-sum game, whose field is not monotone. Seeded."""
    random = np.random.default_rng(0)
    return _bimatrix(random.uniform(size=(30, 30)), random.uniform(size=(30, 30)))


@case
def kuhn():
    """Kuhn's poker of 1950 in the sequence form of von Stengel 1996. Its value is -1/18."""
    A, first, second, root = np.zeros((13, 13)), np.zeros((7, 13)), np.zeros((7, 13)), np.eye(7)[0]
    first[0, 0] = second[0, 0] = 1
    for card in range(3):
        k = 1 + 4 * card  # bet, check, check and call, check and fold; against call, fold, bet, check
        first[1 + 2 * card, [0, k, k + 1]] = first[2 + 2 * card, [k + 1, k + 2, k + 3]] = -1, 1, 1
        second[1 + 2 * card, [0, k, k + 1]] = second[2 + 2 * card, [0, k + 2, k + 3]] = -1, 1, 1
        for other in set(range(3)) - {card}:
            j, wins = 1 + 4 * other, np.sign(card - other)
            A[k + np.array([0, 0, 1, 2, 3]), j + np.array([0, 1, 3, 2, 2])] = (
                floats(2 * wins, 1, wins, 2 * wins, -1) / 6
            )

    def strategies():
        return [fp.Box(0, None), fp.On("x", fp.Hyperplanes(first, root)), fp.On("y", fp.Hyperplanes(second, root))]

    rows = sp.block_diag([first, second]).toarray(), np.tile(root, 2)
    return _bilinear(A, -A, strategies, np.zeros(26), *rows, known=lambda z: abs(z[:13] @ A @ z[13:] + 1 / 18))


@case
def fisher(size=100):
    """Eisenberg and Gale 1959: as many buyers as goods, with linear utilities. Seeded."""
    random = np.random.default_rng(0)
    U, budgets = random.uniform(0.01, 1, (size, size)), random.uniform(0.5, 1.5, size)
    supply = sp.csr_array(sp.kron(np.ones((1, size)), sp.eye(size))), np.ones(size)

    def state():
        worth, money = torch.from_numpy(U), torch.from_numpy(budgets)
        constraints = [fp.Box(0, None), fp.Hyperplanes(*supply)]
        return fp.Game(lambda x: -money * (worth * x).sum(1).log(), constraints), np.full((size, size), 1 / size)

    def F(x):
        return (-U * (budgets / (U * x.reshape(U.shape)).sum(1))[:, None]).ravel()

    def J(x):
        blocks = zip(U, budgets, x.reshape(U.shape), strict=True)
        return sp.csr_array(sp.block_diag([np.outer(u, u) * budget / (u @ own) ** 2 for u, budget, own in blocks]))

    def costs(xp):
        return [lambda x, i=i: -budgets[i] * xp.log(U[i] @ x[i * size : (i + 1) * size]) for i in range(size)]

    return Case(state, F, np.full(size**2, 1 / size), E=supply[0], d=supply[1], J=J, costs=costs, sizes=[size] * size)


# Contact


def on_cones(x, friction):
    normal, tangent = x.reshape(-1, 3)[:, :1], x.reshape(-1, 3)[:, 1:]
    length = np.linalg.norm(tangent, axis=1, keepdims=True) + 1e-300
    edge = np.maximum(normal + friction * length, 0) / (1 + friction**2)
    return np.where(
        length <= friction * normal, x.reshape(-1, 3), edge * np.c_[1 + 0 * edge, friction * tangent / length]
    ).ravel()


def _contact(cones):
    """The cone complementarity of Anitescu and Tasora 2010: 200 contacts and a singular Delassus matrix. Seeded."""
    random = np.random.default_rng(0)
    H = random.normal(size=(600, 480)) * (random.uniform(size=(600, 480)) < 0.03)
    H[::3, 0] = 1
    M, q = H @ H.T, H @ random.normal(size=480)

    def state():
        matrix, offset = torch.from_numpy(M), torch.from_numpy(q)
        return fp.VariationalInequality(lambda x: matrix @ x + offset, cones()), np.zeros(600)

    return affine(state, M, q, friction=0.5, residual=lambda x: np.abs(x - on_cones(x - M @ x - q, 0.5)).max())


@case
def friction():
    scales = torch.tensor([0.5, 1, 1], dtype=torch.float64)
    return _contact(lambda: fp.On(lambda x: scales * x.reshape(-1, 3), fp.Each(fp.SecondOrderCone())))


@case
def friction_sublevel():
    return _contact(lambda: fp.Sublevel(lambda x: x.reshape(-1, 3)[:, 1:].norm(dim=1) - 0.5 * x[::3]))
