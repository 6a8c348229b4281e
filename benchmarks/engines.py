"""The default solver against each engine by name, over the corpus and the everyday works.

    OMP_NUM_THREADS=1 DATA=FOLDER python benchmarks/engines.py [GROUP ...]

Times are CPU seconds. It exits with 1 if the default takes more than twice an engine's time plus 0.1 s.
"""

import importlib
import sys
import time
import warnings
from unittest import mock

import everyday
import torch
from regression.groups import GROUPS

import torchfp as fp

ALLOWANCE, LIMIT = 0.1, 30
solve = fp.solve


def timed(job, solver, limit):
    """Of all solves of a job, or infinity unless they all end with a verdict."""
    statuses = []

    def with_solver(*args, **options):
        if options.get("solver") is not None:
            raise ValueError("the work names its own solver")
        left = max(limit - (time.process_time() - began), 0)
        statuses.append((result := solve(*args, **options | {"solver": solver, "time_limit": left})).status)
        return result

    began = time.process_time()
    with mock.patch.object(fp, "solve", with_solver):
        try:
            job()
        except (AssertionError, ValueError):
            return float("inf")
    is_done = statuses and set(statuses) <= {"solved", "infeasible"}
    return time.process_time() - began if is_done else float("inf")


def jobs(group):
    if group == "everyday":
        torch.set_default_dtype(torch.float64)
        yield from ((work.__name__, work()[0]) for work in everyday.GOALS)
        return
    for name, work in importlib.import_module(f"regression.groups.{group}").works().items():
        data = work.instance()
        yield name, lambda work=work, data=data: work.solve(data, LIMIT)


def main(groups):
    warnings.simplefilter("ignore")
    count, losses = 0, 0
    for group in groups:
        for name, job in jobs(group):
            count, ours = count + 1, timed(job, None, LIMIT)
            ours = min(ours, timed(job, None, LIMIT)) if ALLOWANCE < ours < 2 else ours  # kernels may have been loaded
            for engine in (fp.ActiveCuts(), fp.PrimalDual()) if ALLOWANCE < ours < float("inf") else ():
                if 2 * (theirs := timed(job, engine, (ours - ALLOWANCE) / 2)) + ALLOWANCE < ours:
                    losses += 1
                    print(f"{group}/{name}: {ours:.2f} s, {type(engine).__name__} {theirs:.2f} s", flush=True)
    print(f"{count} works; the default loses {losses}")
    return int(losses > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or [*(group for group in GROUPS if group != "derivatives"), "everyday"]))
