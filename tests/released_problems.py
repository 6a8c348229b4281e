"""The problems behind the stored files. Data come from formulas, so no random generator has to stay the same."""

import numpy as np
import torch

import torchfp as fp

MESCOM_FIRST, MESCOM_LAST = 20, 60


def wave(rows, columns, phase=0.0):
    i, j = np.arange(1, rows + 1)[:, None], np.arange(1, columns + 1)[None]
    return np.round(np.sin(1.7 * i * j + 0.31 * i * i + 0.9 * j * j + phase), 6)


def planted():
    """A, b, the point and its projection: the first six rows are active, with known multipliers."""
    A = wave(300, 12)
    solution = np.linspace(-1, 1, 12)
    slack = np.r_[np.zeros(6), 0.1 + np.abs(wave(294, 1, 2.0)[:, 0])]
    return A, A @ solution + slack, solution + A[:6].T @ np.linspace(1, 3, 6), solution


def projection():
    A, b, point, _ = planted()
    return fp.NearestPoint(point, [fp.HalfSpaces(A, b), fp.Box(-5, 5)])


def quartic():
    """The same solution, since the added term is flat there, but it takes several Newton steps."""
    A, b, point, solution = map(torch.tensor, planted())
    constraints = [fp.HalfSpaces(A, b), fp.Box(-5, 5)]
    return fp.Minimize(lambda x: (x - point).square().sum() / 2 + 50 * (x - solution).pow(4).sum(), constraints)


def samples():
    X = wave(120, 5, 0.5)
    return X, X @ np.array([2.0, -1.0, 0.5, 0.0, 1.0]) + 0.5 * wave(120, 1, 4.0)[:, 0]


def svm():
    X, score = samples()
    return fp.SupportVectorMachine(X, np.where(score > 0.2, 1, -1), C=5.0, fit_intercept=True)


def three_classes():
    X, score = samples()
    return X, np.array(["low", "middle", "high"])[np.digitize(score, [-0.7, 0.7])]


def operators(blank=False):
    """With `blank`, operators of the same shapes over other data, to load a state_dict into."""
    s = 3.0 if blank else 1.0
    A, ones = torch.tensor(wave(5, 4, s)), torch.ones(5, dtype=torch.float64)
    x = ones[:4]
    return torch.nn.ModuleDict(
        {
            "halfspaces": fp.HalfSpaces(A.clone(), 0.3 * s * ones),
            "hyperplanes": fp.Hyperplanes(A[:2].clone(), s * ones[:2]),
            "slabs": fp.Slabs(A.clone(), -0.2 * s * ones, 0.4 * s * ones),
            "sparse": fp.HalfSpaces(A.to_sparse_csr(), 0.1 * s * ones),
            "box": fp.Box(-s * x, 0.5 * s * x),
            "ball": fp.Ball(0.1 * s * x, 1.5 * s),
            "l1ball": fp.L1Ball(2.0 * s),
            "simplex": fp.Simplex(s),
            "cyclic": fp.Cyclic([fp.HalfSpaces(A.clone(), 0.2 * s * ones), fp.Ball(0 * x, s)]),
        }
    )


PROBE = torch.tensor([2.0, -3.0, 1.0, 4.0], dtype=torch.float64)


# Those of the folder a316125. A run is a problem, its start and the settings of `solve`.


def denoising():
    noisy = torch.tensor((np.arange(24) > 9) + 0.2 * wave(24, 24))

    def f(x):
        return (x - noisy).square().sum() / 2 + 0.3 * (x.diff(dim=0).abs().sum() + x.diff(dim=1).abs().sum())

    return fp.Minimize(f, fp.Box(0, 1)), torch.zeros_like(noisy), {"solver": fp.PrimalDual()}


def named_with_kink():
    X, y = map(torch.tensor, samples())

    def f(v):
        return (X @ v["w"] + v["b"] - y).cosh().log().sum() + 4 * v["w"].abs().sum()

    return fp.Minimize(f, fp.On("w", fp.Box(-0.8, 1.5))), {"w": X.new_zeros(5), "b": X.new_zeros(())}, {}


def market():
    costs = torch.linspace(1, 3, 6, dtype=torch.float64)
    game = fp.Game(lambda q: q * (costs - 12 + q.sum()) + q**4, [fp.Box(0), fp.HalfSpaces(np.ones((1, 6)), 5.0)])
    return game, torch.zeros_like(costs), {}


def parts(blank=False):
    s = 3.0 if blank else 1.0
    totals, A = s * torch.tensor([1.0, 2.0]).double(), torch.tensor(wave(3, 4, s))
    return torch.nn.ModuleDict({"each": fp.Each(fp.Simplex(totals)), "on": fp.On(0, fp.HalfSpaces(A, 0.1 * s))})


PROBE_OF_PARTS = torch.tensor(3 * wave(2, 4, 0.3))
