"""Rakjarungkiat and Nimana (2024), section 4: Figure 1 and Table 1."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import fmean

import torchfp as fp
from torchfp.app.charts import Row, panels
from torchfp.app.reproduce.base import Recipe, Reproduction, Scale, effort, printed
from torchfp.experiments.base import Setup
from torchfp.experiments.classification import SCORES
from torchfp.experiments.min_norm import MinNorm
from torchfp.experiments.mnist_svm import PROTOCOL_ITERATIONS, MnistSvm

MAX_ITER, QUICK_REPEATS = 100_000, 3
PREPARATIONS = {
    "unit norm": MnistSvm(),
    "pixels / 255": MnistSvm(scaling="unit_interval"),
    "raw pixels": MnistSvm(scaling="none"),
    "sorted pixels / 255": MnistSvm(scaling="unit_interval", shuffle=False),
}


def figure_1(scale: Scale) -> Reproduction:
    rows = []
    for m in (100, 200, 300, 400, 500):
        instances = list(scale.instances(MinNorm(m, 100, box=None), QUICK_REPEATS))
        for epsilon in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
            solver = fp.MESCoM(1.9, fp.PowerDecay(1), fp.PowerDecay(1), 1, stop=fp.StopWhen(step=epsilon))
            results = (scale.solve(instance, solver, MAX_ITER) for instance in instances)
            rows.append({"m": m, "epsilon": epsilon, **effort(results)})
    note = (
        "Printed: fewer rows need more iterations at every tolerance. The paper states neither the start nor "
        "the exponents; here they are uniform in (0, 1), and 1."
    )
    return Reproduction(rows, panels(rows, "epsilon", ["iterations", "seconds"], "m", "xy"), note)


def _cross_validate(scale: Scale, data: MnistSvm, solvers: Sequence[fp.Solver]) -> tuple[list[Row], str]:
    """Each solver's mean scores and total seconds over the folds, and any warning about the data."""
    study = data.load(Setup(scale.seed))
    folds: list[list[Row]] = [[] for _ in solvers]
    for case in map(study.load_case, range(len(study.names))):
        problem = case.build()
        for solver, own in zip(solvers, folds, strict=True):
            result = scale.solve((problem, None), solver, PROTOCOL_ITERATIONS)
            own.append({**case.report(problem, result).metrics, "seconds": result.seconds})
    rows = [
        {name: round(fmean(fold[name] for fold in own), 4) for name in SCORES}
        | {"seconds": round(sum(fold["seconds"] for fold in own), 2)}
        for own in folds
    ]
    return rows, study.data.get("warning", "")


def table_1(scale: Scale) -> Reproduction:
    lines = printed("2024-table-1")
    solvers = [fp.MESCoM(1.9, fp.PowerDecay(line["beta"]), fp.PowerDecay(line["phi"])) for line in lines]
    ours, warning = _cross_validate(scale, MnistSvm(), solvers)
    rows = [
        {"beta": line["beta"], "phi": line["phi"]}
        | {key: value for name in own for key, value in ((name, own[name]), (f"printed_{name}", line[name]))}
        for line, own in zip(lines, ours, strict=True)
    ]
    drawing = panels(rows, "beta", ["accuracy"], "phi", against="printed_accuracy")
    return Reproduction(rows, drawing, f"Shuffled images of unit norm; the paper states neither. {warning}")


def preparations(scale: Scale) -> Reproduction:
    rows, accuracy = [], printed("2024-table-1")[0]["accuracy"]
    for name, data in PREPARATIONS.items():
        (scores,), warning = _cross_validate(scale, data, [fp.MESCoM()])
        rows.append({"images": name, **scores, "printed_accuracy": accuracy})
    drawn = [{**row, "images": row["images"].replace(" ", "\n", 1), "method": "MESCoM"} for row in rows]
    drawing = panels(drawn, "images", ["accuracy"], "method", against="printed_accuracy")
    return Reproduction(rows, drawing, f"The first row of Table 1, by preparation of the images. {warning}")


RECIPES: dict[str, Recipe] = {"2024-figure-1": figure_1, "2024-table-1": table_1, "2024-preparations": preparations}
