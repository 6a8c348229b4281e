"""Generated problems with planted answers, some of them infeasible, unbounded or not convex."""

from generated.families import FAMILIES, generate

import torchfp as fp
from regression.work import Work

COUNT = 200


def work(seed):
    return Work(
        lambda: generate(seed)[1],
        lambda case, limit: fp.solve(case.problem, case.start, time_limit=limit),
        lambda case, _, result: "" if case.is_right(result.x) else f"not the known answer of {case.label}",
        is_feasible=lambda case, _: case.is_feasible,
    )


def works():
    return {f"{FAMILIES[seed % len(FAMILIES)].__name__}-{seed}": work(seed) for seed in range(COUNT)}
