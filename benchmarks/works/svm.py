"""The support vector machine against LIBLINEAR, with both objectives within a relative 1e-6 of the optimum."""

import gzip
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from harness import Contender, Work

import torchfp as fp
from torchfp.io import read_labelled
from works.peers import solved

C = 0.5
DUAL, PRIMAL = 1, 2  # LIBLINEAR's two solvers for this objective, as its option -s numbers them


class Case(NamedTuple):
    name: str
    features: Any
    labels: np.ndarray


def load_case(name: str, folder: Path, positive: int | None = None) -> Case:
    """One class against the rest: by default the nines of MNIST, and the class 1 of the others."""
    if name == "mnist":
        raw = Path(folder, "mnist", "MNIST", "raw")
        images, classes = (
            np.frombuffer(gzip.decompress((raw / f"train-{kind}-ubyte.gz").read_bytes()), np.uint8, offset=header)
            for kind, header in (("images-idx3", 16), ("labels-idx1", 8))
        )
        features, default = images.reshape(-1, 784) / 255, 9
    else:
        data = read_labelled(Path(folder, "svmlight", "news20.bz2" if name == "news20" else name))
        features, classes, default = data.features, data.labels, 1
    return Case(name, features, np.where(classes == (default if positive is None else positive), 1.0, -1.0))


def objective(case: Case, weights: np.ndarray) -> float:
    shortfalls = np.maximum(0, 1 - case.labels * (case.features @ weights))
    return weights @ weights / 2 + C * shortfalls @ shortfalls


def lower_bound(case: Case, weights: np.ndarray) -> float:
    """The dual objective at the multipliers that these weights imply. No weights can do better."""
    multipliers = 2 * C * np.maximum(0, 1 - case.labels * (case.features @ weights))
    combined = case.features.T @ (case.labels * multipliers)
    return multipliers.sum() - combined @ combined / 2 - multipliers @ multipliers / (4 * C)


def problem(case):
    return fp.SupportVectorMachine(case.features, case.labels, C=C)


def train(case, _, tol=1e-6):
    machine = problem(case)
    return machine.weights(solved(machine, tol=tol).x).numpy()


def liblinear(solver, loosest):
    def convert(case):
        from liblinear import liblinearutil

        return liblinearutil.problem(case.labels, sp.csr_matrix(case.features))

    def solve(problem, tolerance):
        from liblinear import liblinearutil

        model = liblinearutil.train(problem, f"-s {solver} -c {C} -e {tolerance} -q")
        weights = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return np.r_[weights * model.get_labels()[0], np.zeros(problem.n - model.nr_feature)]

    tolerances = [float(f"{loosest * 10 ** (-k / 3):.1e}") for k in range(20)]
    return Contender(f"LIBLINEAR -s {solver}", solve, tolerances, convert)


def works(folder):
    if folder is None:
        return {}
    both = [liblinear(PRIMAL, 1e-2), liblinear(DUAL, 1e-1)]
    rows = {"mnist": ("MNIST", [liblinear(PRIMAL, 1e-3)], 3), "w8a": ("w8a", both, 1), "news20": ("news20", both, 1)}
    return {
        f"svm-{name}": Work(
            f"support vector machine, {title}",
            partial(load_case, folder=folder),
            lambda case: lower_bound(case, train(case, None, tol=1e-10)),
            lambda case, least, weights: objective(case, weights) / least - 1,
            Contender("torchfp", train),
            peers,
            target,
            seeds=[name],
        )
        for name, (title, peers, target) in rows.items()
    }
