"""Rakjarungkiat and Nimana (2024), section 4: Figure 1 and Table 1."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import torchfp as fp
from torchfp.app.charts import Chart, Row
from torchfp.app.process import say
from torchfp.app.reproduce.base import Recipe, Scale
from torchfp.experiments.base import Setup
from torchfp.experiments.classification import SCORES
from torchfp.experiments.min_norm import MinNorm
from torchfp.experiments.mnist_svm import PROTOCOL_ITERATIONS, MnistSvm
from torchfp.experiments.printed import printed

PREPARATIONS = {
    "unit norm": MnistSvm(),
    "pixels / 255": MnistSvm(scaling="unit_interval"),
    "raw pixels": MnistSvm(scaling="none"),
    "sorted pixels / 255": MnistSvm(scaling="unit_interval", shuffle=False),
}


def _by_rows(scale: Scale) -> Iterator[Row]:
    decay, epsilons = fp.PowerDecay(1), [1 / 10**k for k in range(2, 7)]
    solvers = [fp.MESCoM(beta=decay, phi=decay, stop=fp.StopWhen(step=epsilon)) for epsilon in epsilons]
    for m in range(100, 600, 100):
        for epsilon, row in zip(epsilons, scale.efforts(MinNorm(m, 100, box=None), solvers), strict=True):
            yield {"m": m, "epsilon": epsilon} | row


def _cross_validate(scale: Scale, data: MnistSvm, lines: Sequence[Row]) -> Iterator[Row]:
    """For the settings in each line of Table 1, the mean scores and total seconds over the folds beside its own."""
    study = data.load(Setup(scale.seed))
    if "warning" in study.data:
        say(study.data["warning"])
    folds: list[list[Row]] = [[] for _ in lines]
    for case in map(study.load_case, range(len(study.names))):
        problem = case.build()
        for line, own in zip(lines, folds, strict=True):
            solver = fp.MESCoM(beta=fp.PowerDecay(line["beta"]), phi=fp.PowerDecay(line["phi"]))
            result = scale.solve(problem, None, solver, PROTOCOL_ITERATIONS)
            own.append(case.measure(problem, result.x) | {"seconds": result.seconds * len(study.names)})
    for line, own in zip(lines, folds, strict=True):
        row = {"beta": line["beta"], "phi": line["phi"]}
        for name in *SCORES, "seconds":
            row |= {name: round(fmean(fold[name] for fold in own), 4), f"printed_{name}": line[name]}
        yield row


def _by_preparation(scale: Scale) -> Iterator[Row]:
    for name, data in PREPARATIONS.items():
        (row,) = _cross_validate(scale, data, printed("2024-table-1")[:1])
        yield {"images": name} | {key: row[key] for key in (*SCORES, "seconds", "printed_accuracy")}


RECIPES = {
    "2024-figure-1": Recipe(
        _by_rows,
        Chart("epsilon", "iterations seconds", "m = {m}", "xy"),
        "Printed: fewer rows need more iterations at every tolerance. The paper states neither the start nor "
        "the exponents; here they are uniform in (0, 1), and 1.",
    ),
    "2024-table-1": Recipe(
        lambda scale: _cross_validate(scale, MnistSvm(), printed("2024-table-1")),
        Chart("beta", "accuracy", "phi = {phi}", printed="printed_accuracy"),
        "Shuffled images of unit norm; the paper states neither.",
    ),
    "2024-preparations": Recipe(
        _by_preparation,
        Chart("recall", "precision", "{images}"),
        "The first row of Table 1, by preparation of the images.",
    ),
}
