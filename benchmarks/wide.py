"""Many variables and many active constraints: images, a game and a road network, in plain torch with no solver named.

    OMP_NUM_THREADS=1 python benchmarks/wide.py [--alone] [tomography-128 denoising ...]

Each contender runs in a process of its own and counts CPU seconds. Ours include reading the formula and the proof.
NumPy measures each answer. A peer must come within tol of our objective, whose gap is proved to be smaller than that.
"""

import argparse
import time
from collections import namedtuple
from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import torch
from harness import in_own_process, timed_with_memory
from sklearn.datasets import load_sample_image

import torchfp as fp
from torchfp.experiments import assignment, city, scans

# `value` and `violation` are by NumPy. Products with `matrix` are the unit of time, and each peer has its settings.
Wide = namedtuple("Wide", "problem x0 tol value matrix peers violation", defaults=[lambda x: 0.0])
STEPS = (500, 1000, 2000, 4000, 8000, 16000)


def differences(height, width):
    def along(side):
        return sp.diags_array([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], offsets=[0, 1])

    return sp.kron(along(height), sp.eye_array(width)), sp.kron(sp.eye_array(height), along(width))


def variation(x):
    return np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])).sum()


def by_cvxpy(solver, A, data, shape, weight, is_boxed, tol):
    import cvxpy as cp

    x = cp.Variable(np.prod(shape))
    lengths = cp.norm(cp.vstack([D @ x for D in differences(*shape)]), 2, axis=0)
    objective = cp.sum_squares((x if A is None else A @ x) - data) / 2 + weight * cp.sum(lengths)
    options = {"eps": tol} if solver == "SCS" else dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1] if is_boxed else []).solve(solver, **options)
    return (x.value.clip(0, 1) if is_boxed else x.value).reshape(shape)


def tomography(side, views, tol=1e-6, has_peers=False):
    A = scans.scan_matrix(side, views)
    rays = scans.noisy_rays(A, scans.phantom(side))
    S = sp.csr_array((A.values().numpy(), A.col_indices().numpy(), A.crow_indices().numpy()), shape=A.shape)

    def value(x):
        return np.square(S @ x.ravel() - rays.numpy()).sum() / 2 + scans.WEIGHT * variation(x)

    conic = partial(by_cvxpy, A=S, data=rays.numpy(), shape=(side, side), weight=scans.WEIGHT, is_boxed=True)
    peers = {name: (lambda tol, name=name: conic(name.upper(), tol=tol), (1e-6, 1e-7)) for name in ("Clarabel", "SCS")}
    problem = scans.penalty_problem(A, rays, side)
    return Wide(problem, None, tol, value, S, peers if has_peers else {}, lambda x: np.abs(x - x.clip(0, 1)).max())


def denoising(stride=1, weight=0.1):
    clean = load_sample_image("china.jpg").mean(2)[::stride, ::stride] / 255
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    y = torch.tensor(noisy)

    def by_skimage(steps):
        from skimage.restoration import denoise_tv_chambolle

        return denoise_tv_chambolle(noisy, weight, eps=0, max_num_iter=steps)

    def by_pyproximal(steps):
        import pyproximal

        return pyproximal.TV(noisy.shape, weight, niter=steps, rtol=0).prox(noisy.ravel(), 1.0).reshape(noisy.shape)

    peers = {
        "Clarabel": (partial(by_cvxpy, "CLARABEL", None, noisy.ravel(), noisy.shape, weight, False), (1e-6, 1e-7)),
        "scikit-image": (by_skimage, STEPS[3:]),
        "PyProximal": (by_pyproximal, STEPS),
    }
    problem = fp.Minimize(lambda x: (x - y).square().sum() / 2 + weight * scans.total_variation(x))
    return Wide(problem, y, 1e-6, lambda x: np.square(x - noisy).sum() / 2 + weight * variation(x), None, peers)


def game(size=2000):
    payoffs = np.random.default_rng(0).normal(size=(size, size))
    A, ones = torch.tensor(payoffs), np.ones(size)

    def by_highs(method, _):
        rows = {"A_ub": np.c_[payoffs, -ones], "b_ub": 0 * ones, "A_eq": np.r_[ones, 0][None], "b_eq": [1]}
        bounds = [(0, None)] * size + [(None, None)]
        return scipy.optimize.linprog(np.r_[0 * ones, 1], **rows, bounds=bounds, method=method).x[:-1]

    def violation(x):
        return max(-x.min(), abs(x.sum() - 1))

    peers = {f"HiGHS, {name}": (partial(by_highs, f"highs-{name}"), (None,)) for name in ("ipm", "ds")}
    problem = fp.Minimize(lambda x: (A @ x).max(), fp.Simplex())
    return Wide(problem, torch.tensor(ones / size), 1e-6, lambda x: 1 + (payoffs @ x).max(), None, peers, violation)


def traffic(origins=40, links=900):
    network = city.generate_network(origins, links)
    A, b = assignment.conservation(network)

    def value(flows):
        return assignment.travel_metrics(network, torch.tensor(flows))["relative_gap"]

    def violation(flows):
        return max(-flows.min(), np.abs(A @ flows.ravel() - b).max()) / np.abs(b).max()

    return Wide(assignment.equilibrium_problem(network), None, 1e-4, value, A, {}, violation)


WORKS = {  # each with a small one of its kind, which loads the kernels, and its target
    "tomography-128": (partial(tomography, 128, 60, has_peers=True), partial(tomography, 48, 12), "20 times as fast"),
    "tomography-256": (partial(tomography, 256, 90), partial(tomography, 48, 12), "2,500 pairs"),
    "tomography-512": (partial(tomography, 512, 180, 1e-4), partial(tomography, 48, 12), "one more copy"),
    "denoising": (denoising, partial(denoising, 8), "20 times as fast as Clarabel"),
    "game": (game, partial(game, 600), "8 times as fast"),
    "traffic": (traffic, traffic, "100,000 pairs"),
}


def pair_seconds(A):
    """With a stored transpose, as anyone would who cares for speed."""
    turned, x, times = sp.csr_array(A.T), np.ones(A.shape[1]), []
    while len(times) < 5 or sum(times) < 0.5:
        began = time.process_time()
        turned @ (A @ x)
        times.append(time.process_time() - began)
    return np.median(times)


def run_ours(send, name):
    make, make_small, _ = WORKS[name]
    small = make_small()
    fp.solve(small.problem, small.x0, max_iter=20)
    work = make()
    seconds, megabytes, result = timed_with_memory(
        lambda: fp.solve(work.problem, work.x0, tol=work.tol), time.process_time
    )
    value = work.value(result.x.numpy())
    line = f"{seconds:.2f} s, {megabytes:.0f} MB: {result.status} by {result.method} in {result.iterations} iterations"
    if (A := work.matrix) is not None:
        pairs, size = seconds / pair_seconds(A), (A.data.nbytes + A.indices.nbytes) / 1e6
        line += f"; {pairs:,.0f} pairs of products with {size:.0f} MB"
    send((seconds, value, f"{line}; NumPy finds {value:.9g}", list(work.peers)))


def run_peer(send, name, peer, ours):
    work = WORKS[name][0]()
    solve, settings = work.peers[peer]
    for setting in settings:
        send(None)  # the time limit starts anew
        seconds, _, x = timed_with_memory(partial(solve, setting), time.process_time)
        error = work.value(x) / ours - 1
        if error <= work.tol:
            break
    send((seconds, error, error <= work.tol))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"of {', '.join(WORKS)}; all by default")
    parser.add_argument("--limit", type=float, default=180, help="seconds for one solve of a peer")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    for name in arguments.works or WORKS:
        seconds, value, line, peers = in_own_process(run_ours, name, limit=900)
        print(f"{name} (target: {WORKS[name][2]})\n  torchfp: {line}", flush=True)
        for peer in () if arguments.alone else peers:
            theirs, error, is_right = in_own_process(run_peer, name, peer, value, limit=arguments.limit) or (0, 0, 0)
            outcome = f"{theirs:.1f} s, objective {error:+.0e}" if theirs else f"no answer in {arguments.limit:g} s"
            ratio = f"{'' if is_right else 'over '}{(theirs or arguments.limit) / seconds:.1f}"
            print(f"  {peer}: {outcome}; {ratio} times our time", flush=True)


if __name__ == "__main__":
    main()
