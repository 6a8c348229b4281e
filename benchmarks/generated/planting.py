"""Problems with a planted solution, and disguises that leave it unchanged.

The solution, the rows and the factors are short binary fractions, so that float32 and a moved origin keep them exact.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

import torchfp as fp

OBJECTIVES = ("quadratic", "ill", "log", "entropy", "root", "pole", "clamped", "poisson", "softmax", "power", "linear")
CURVES = ("ball", "ellipsoid", "logs", "mean", "delay", "norm", "exp")
DISGUISES = ("rows", "objective", "constant", "normal", "origin", "order", "repeat", "stranger")


def grid(random, low, high, size=None):
    return np.round(random.uniform(low, high, size) * 16) / 16


def gradient(function, u):
    leaf = torch.tensor(u, requires_grad=True)
    return torch.autograd.grad(function(leaf, torch.tensor), leaf)[0].numpy()


def objective(random, kind, u):
    """A function of (u, T), where T makes tensors of the dtype in use. It is finite for u in (0, 4)."""
    n, w, B = len(u), grid(random, 0.5, 4, len(u)), grid(random, -1, 1, (len(u) + 2, len(u)))
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0] * np.geomspace(1, 10 ** random.uniform(1, 4), n)
    R = np.round(16 * rotation.T) / 16
    return {
        "quadratic": lambda z, T: (T(B) @ z).square().sum() / 2 + z @ z / 2,
        "ill": lambda z, T: (T(R) @ (z - T(u))).square().sum() / 2 + z @ z / 8,
        "log": lambda z, T: -(T(w) * z.log()).sum(),
        "entropy": lambda z, T: (T(w) * z * z.log()).sum(),
        "root": lambda z, T: -(T(w) * z.sqrt()).sum(),
        "pole": lambda z, T: (T(w) / (4 - z)).sum() + z @ z / 8,
        "clamped": lambda z, T: -(T(w) * z.clamp(min=1e-12).log()).sum(),
        "poisson": lambda z, T: -(T(np.abs(B) + 0.125) @ z).log().sum() + z @ z / 8,
        "softmax": lambda z, T: (T(B) @ z).logsumexp(0) + z @ z / 8,
        "power": lambda z, T: (T(w) * z.abs() ** 1.5).sum(),
        "linear": lambda z, T: 0 * z.sum(),
    }[kind]


def curve(random, kind, u):
    """A convex function, less its value at u."""
    w, B, center = grid(random, 0.5, 2, len(u)), grid(random, -1, 1, (len(u), len(u))), u - grid(random, 0.5, 1, len(u))
    function = {
        "ball": lambda z, T: (z - T(center)).norm(),
        "ellipsoid": lambda z, T: (T(w) * (z - T(center))).square().sum(),
        "logs": lambda z, T: -(T(w) * z.log()).sum(),
        "mean": lambda z, T: -(z.prod() ** (1 / len(u))),
        "delay": lambda z, T: (T(w) / (4 - z)).sum(),
        "norm": lambda z, T: ((T(B) @ z).square().sum() + z @ z).sqrt(),
        "exp": lambda z, T: (T(w) * z).exp().sum().log(),
    }[kind]
    level = function(torch.tensor(u), torch.tensor).item()
    return lambda z, T: function(z, T) - level


@dataclass(frozen=True)
class Planted:
    """Minimise factor·(h(u) + pull·u) + constant + multiple·(the first equation), where u is x undisguised."""

    label: str
    form: str
    u: np.ndarray
    start: np.ndarray
    h: object
    pull: np.ndarray
    skew: np.ndarray
    rows: list  # of (A, lower, upper)
    curves: list
    lower: np.ndarray
    upper: np.ndarray
    factor: float = 1.0
    constant: float = 0.0
    multiple: float = 0.0
    origin: np.ndarray = 0.0
    order: np.ndarray = None
    stranger: tuple = field(default=())  # the size, curvature and slope of an unrelated variable

    def to_x(self, u, stranger=None):
        x = np.r_[u + self.origin, [self.stranger[0] if stranger is None else stranger] if self.stranger else []]
        return x if self.order is None else x[self.order]

    def to_u(self, x):
        return np.asarray(x, dtype=float)[self._back][: len(self.u)] - self.origin

    @property
    def _back(self):
        return slice(None) if self.order is None else np.argsort(self.order)

    def error(self, x):
        """Of the planted variables, beyond the rounding of x."""
        rounding = torch.finfo(x.dtype).eps * np.abs(self.u + self.origin)
        return (np.abs(self.to_u(x) - self.u) - rounding).max()

    def build(self, dtype=torch.float64):
        """The problem and its start."""
        n, kept = len(self.u), {}

        def T(array):
            return kept.setdefault(id(array), (array, torch.tensor(array, dtype=dtype)))[1]

        def split(x):
            x = x[self._back]
            return x[:n] - T(origin), x[n:]

        origin, normal = self.origin + np.zeros(n), self.rows[0][0][0]
        size, bend, slope = self.stranger or (0.0, 0.0, 0.0)

        def f(x):
            u, other = split(x)
            own = self.factor * (self.h(u, T) + T(self.pull) @ u + self.multiple * (T(normal) @ u))
            return own + self.constant + (bend * (other - size).square() / 2 + slope * (other - size)).sum()

        def turn(x):
            u, other = split(x)
            whole = torch.cat([self.factor * (T(self.skew) @ (u - T(self.u))), 0 * other])
            return whole if self.order is None else whole[self.order]

        def F(x):
            with torch.enable_grad():
                leaf = x if x.requires_grad else x.detach().requires_grad_()
                value = f(leaf)
                slopes = torch.autograd.grad(value, leaf, create_graph=True)[0] + 0 * value
            return slopes + turn(x.detach() if self.form == "detached" else x)

        def widened(A):
            A = np.c_[A, np.zeros((len(A), len(self.stranger[:1])))]
            return A if self.order is None else A[:, self.order]

        lower = self.to_x(self.lower, size if slope else -np.inf)
        constraints = [
            fp.Box(T(lower), T(self.to_x(self.upper, np.inf))),
            *(fp.Slabs(T(widened(A)), T(low + A @ origin), T(high + A @ origin)) for A, low, high in self.rows),
            *(fp.Sublevel(lambda x, c=c: c(split(x)[0], T)) for c in self.curves),
        ]
        if self.form == "minimize":
            problem = fp.Minimize(f, constraints)
        elif self.form == "equilibrium":
            problem = fp.Equilibrium(lambda x, y: f(y) - f(x) + turn(x) @ (y - x), constraints)
        else:
            problem = fp.VariationalInequality(F, constraints)
        return problem, T(self.to_x(self.start, 0.0))


def plant(seed, kinds=OBJECTIVES, curves=CURVES):
    random = np.random.default_rng(seed)
    n, kind = int(random.integers(3, 13)), str(random.choice(kinds))
    u, force = grid(random, 0.5, 2.5, n), np.zeros(n)
    equations = grid(random, -1, 1, (1 + n // 6, n))
    equations[:, 0] = 1
    rows, force = [(equations, equations @ u, equations @ u)], grid(random, -1, 1, len(equations)) @ equations
    tight = n + 2 if kind == "linear" else int(random.integers(0, n // 2))
    A = grid(random, -1, 1, (tight + int(random.choice([2, 30, 3000], p=[0.5, 0.4, 0.1])), n))
    slack = np.r_[np.zeros(tight), grid(random, 0.25, 2, len(A) - tight)]
    rows.append((A, np.full(len(A), -np.inf), A @ u + slack))
    force = force + grid(random, 0.25, 2, tight) @ A[:tight]
    side = random.choice([-1, 0, 1], n, p=[0.1, 0.8, 0.1])
    floor = 0.0 if kind == "clamped" or random.random() < 0.6 else -np.inf
    lower, upper = np.where(side < 0, u, floor), np.where(side > 0, u, random.choice([np.inf, 4.0, 16.0]))
    force = force + side * grid(random, 0.25, 2, n)
    names = [str(name) for name in random.choice(curves, int(random.integers(0, 3)) if curves else 0)]
    functions = [curve(random, name, u) for name in names]
    for function in functions:
        normal = gradient(function, u)
        force = force + random.uniform(0.25, 2) * normal / np.abs(normal).max()
    h, S = objective(random, kind, u), grid(random, -1, 1, (n, n))
    form = str(random.choice(["minimize", "field", "detached", "equilibrium"], p=[0.55, 0.2, 0.1, 0.15]))
    form = "minimize" if kind == "clamped" else form
    start = np.clip(grid(random, 0.25, 3.5, n), lower, upper)
    label = f"{seed}: {kind} {form} n={n} {'+'.join(names)}"
    return Planted(label, form, u, start, h, -force - gradient(h, u), S - S.T, rows, functions, lower, upper)


def disguise(planted, name, random, dtype=torch.float64):
    """In float32 the origin moves less far, since the bounds must stay exact."""
    n, is_double = len(planted.u), dtype == torch.float64

    def power(low, high, size=None):
        return 2.0 ** random.integers(low, high + 1, size)

    if name == "rows":
        scaled = [(A, low, high, power(-20, 20, len(A))) for A, low, high in planted.rows[1:]]
        rows = [planted.rows[0], *((A * s[:, None], low * s, high * s) for A, low, high, s in scaled)]
        curves = [lambda z, T, c=c, s=float(power(-20, 20)): s * c(z, T) for c in planted.curves]  # noqa: B008
        change = {"rows": rows, "curves": curves}
    elif name == "repeat":
        change = {"rows": 2 * planted.rows, "curves": 2 * planted.curves}
    elif name == "order":
        change = {"order": random.permutation(n + bool(planted.stranger))}
    elif name == "stranger":
        size = float(power(-10, 40) * random.choice([-1, 1]))
        change = {
            "stranger": (size, float(power(-10, 20)), float(power(0, 40) * (random.random() < 0.5))),
            "order": None,
        }
    else:
        change = {
            "objective": {"factor": float(power(-30, 30))},
            "constant": {"constant": float(power(10, 30) * random.choice([-1, 1]))},
            "normal": {"multiple": float(power(10, 23) * random.choice([-1, 1]))},
            "origin": {"origin": np.round(random.uniform(-1, 1, n) * (power(7, 23) if is_double else 32))},
        }[name]
    return replace(planted, label=f"{planted.label} [{name}]", **change)
