"""The support vector machine against LIBLINEAR, with both objectives within a relative 1e-6 of the optimum.

    python benchmarks/svm.py DATA_FOLDER [CASE ...]

The folder holds mnist/MNIST/raw/ and svmlight/. Our time includes building the problem and proving the answer, at
default settings. LIBLINEAR gets the loosest tolerance that is accurate enough, and its time leaves out the conversion
of the data to its own format.
"""

import argparse
import gzip
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

import torchfp as fp
from torchfp.io import read_labelled

C, ACCURACY = 0.5, 1e-6
DUAL, PRIMAL = 1, 2  # LIBLINEAR's two solvers for this objective, as its option -s numbers them
PEER_SOLVERS = {"mnist": (PRIMAL,), "w8a": (PRIMAL, DUAL), "news20": (PRIMAL, DUAL)}
TARGETS = {"mnist": 3.0, "w8a": 1.0, "news20": 1.0}
PEER_TOLERANCES = [10 ** (-k / 3) for k in range(3, 28)]


class Case(NamedTuple):
    name: str
    features: Any
    labels: np.ndarray


class Run(NamedTuple):
    seconds: float
    weights: np.ndarray


def load_case(name: str, folder: Path, positive: int | None = None) -> Case:
    """One class against the rest: by default the nines of MNIST, and the class 1 of the others."""
    if name == "mnist":
        raw = Path(folder, "mnist", "MNIST", "raw")
        images, classes = (
            np.frombuffer(
                gzip.decompress((raw / f"train-{kind}-ubyte.gz").read_bytes()), np.uint8, offset=header
            )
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


def run_ours(case: Case, tol: float = 1e-6) -> Run:
    started = time.perf_counter()
    problem = fp.SupportVectorMachine(case.features, case.labels, C=C)
    result = fp.solve(problem, tol=tol)
    seconds = time.perf_counter() - started
    if result.status != "solved":
        raise RuntimeError(f"{case.name}: {result.message}")
    return Run(seconds, problem.weights(result.x).numpy())


def optimum(case: Case) -> float:
    """A lower bound from NumPy alone, which is tight because the weights are nearly exact."""
    return lower_bound(case, run_ours(case, tol=1e-10).weights)


def error(case: Case, run: Run, best: float) -> float:
    return objective(case, run.weights) / best - 1


def peer_problem(case: Case) -> Any:
    from liblinear.liblinearutil import problem

    return problem(case.labels, sp.csr_matrix(case.features))


def run_peer(problem: Any, solver: int, tolerance: float) -> Run:
    from liblinear.liblinearutil import parameter, train

    settings = parameter(f"-s {solver} -c {C} -e {tolerance} -q")
    started = time.perf_counter()
    model = train(problem, settings)
    seconds = time.perf_counter() - started
    return Run(seconds, np.array(model.get_decfun()[0]) * model.get_labels()[0])


def peer_tolerance(case: Case, problem: Any, solver: int, best: float) -> float | None:
    """The loosest of the tolerances at which the peer is accurate enough, by bisection."""
    low, high = 0, len(PEER_TOLERANCES)
    while low < high:
        middle = (low + high) // 2
        accurate = error(case, run_peer(problem, solver, PEER_TOLERANCES[middle]), best) <= ACCURACY
        low, high = (low, middle) if accurate else (middle + 1, high)
    return PEER_TOLERANCES[low] if low < len(PEER_TOLERANCES) else None


def compare(case: Case, repeats: int = 5) -> dict[str, tuple[float, float]]:
    """Median seconds and median error, by solver. Finding the optimum has compiled our kernels by then."""
    best, problem = optimum(case), peer_problem(case)
    runners = {"torchfp": lambda: run_ours(case)}
    for solver in PEER_SOLVERS[case.name]:
        if tolerance := peer_tolerance(case, problem, solver, best):
            name = f"LIBLINEAR -s {solver} -e {tolerance:.1e}"
            runners[name] = lambda solver=solver, tolerance=tolerance: run_peer(problem, solver, tolerance)
    time.sleep(0.5)  # the threads of NumPy's BLAS spin for a while after the checks above
    rounds = [[runner() for runner in runners.values()] for _ in range(repeats)]
    return {
        name: (
            statistics.median(run.seconds for run in runs),
            statistics.median(error(case, run, best) for run in runs),
        )
        for name, runs in zip(runners, zip(*rounds, strict=True), strict=True)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(TARGETS):
        parser.error(f"there is no case {min(unknown)}; choose from {', '.join(TARGETS)}")
    print(f"threads: {torch.get_num_threads()}")
    for name in arguments.cases:
        rows = compare(load_case(name, arguments.folder), arguments.repeats)
        for solver, (seconds, excess) in rows.items():
            print(f"{name:7} {solver:27} {seconds:7.3f} s   objective {excess:+.1e} from the optimum")
        ours, *peers = (seconds for seconds, _ in rows.values())
        print(f"{name:7} {min(peers) / ours:.2f} times as fast (target: {TARGETS[name]:g})")


if __name__ == "__main__":
    main()
