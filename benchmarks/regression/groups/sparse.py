"""Sparse programs: generated ones against PIQP, and those in TORCHFP_TEST_DATA against their listed optima."""

import os
from pathlib import Path

import programs
from generated.programs import FAMILIES, generate
from works import sparse_qp

import torchfp as fp
from regression.work import Work, beyond
from torchfp.io import read_program_data

SEEDS = (*range(32), 34, 35)  # each family at each scaling, but for two that neither PIQP nor torchfp solves
LIMIT = 10  # seconds for the earlier version, whose answer is the reference where PIQP fails


def generated(seed):
    def fault(program, optimum, result):
        x = result.x.numpy()
        excess = 0 if optimum is None else (programs.objective(program, x) - optimum) / max(1, abs(optimum))
        return beyond(objective=(excess, programs.ACCURACY), constraints=(programs.violation(program, x), 1e-6))

    def optimum(program):
        if found := programs.peer(program):
            return found[0]
        result = programs.ours(program, LIMIT)
        return result.objective if result.status == "solved" else None

    return Work(lambda: generate(seed)[1], programs.ours, fault, optimum)


def from_file(path, optimum):
    def fault(program, _, result):
        return beyond(answer=(sparse_qp.error((program,), optimum, result.x.numpy()), programs.ACCURACY))

    return Work(
        lambda: read_program_data(path), lambda program, limit: fp.solve(program.to_problem(), time_limit=limit), fault
    )


def works():
    folder = os.environ.get("TORCHFP_TEST_DATA")
    files = {name: from_file(*pair) for name, pair in sparse_qp.listed(Path(folder) if folder else None)}
    if not files:
        print("The sparse programs from files are left out: TORCHFP_TEST_DATA names no folder with qp/optima.csv.")
    return files | {f"{FAMILIES[seed % len(FAMILIES)].__name__}-{seed}": generated(seed) for seed in SEEDS}
