"""model.csv: what a run folder needs, beside the weights in solution.npy, to predict later."""

import csv
import json
import zlib
from pathlib import Path
from typing import Any, get_args

import numpy as np

from torchfp.io.arrays import numpy_files
from torchfp.io.errors import FilePath, naming, note
from torchfp.io.learning.classifier import Classifier, TrainingFormat
from torchfp.io.learning.features import Encoding, Kind, feature_names
from torchfp.io.learning.missing import MissingValues
from torchfp.io.learning.preparation import Preparation

FORMAT_VERSION = 1
HEADER = ("entry", "name", "value")
_STEPS = ("fill", "centre", "scale")


def mean_weights(solution: np.ndarray, classes: int) -> np.ndarray:
    """A row for each classifier, from a solution that may have an axis for folds."""
    return solution.reshape(-1, classes if classes > 2 else 1, solution.shape[-1]).mean(axis=0, dtype=np.float64)


def model_rows(classifier: Classifier, solution: np.ndarray) -> list[tuple[str, str, Any]]:
    """The rows of model.csv, with a checksum of the `solution` that they belong to."""
    layout, preparation = classifier.layout, classifier.preparation
    rows: list[tuple[str, str, Any]] = []
    for encoding in layout.encodings:
        rows.append((encoding.kind, encoding.name or "", ""))
        rows += [("value", encoding.name or "", value) for value in encoding.values]
    rows += [("class", "", name) for name in classifier.classes]
    rows += [("known label", "", name) for name in layout.labels if layout.labels != classifier.classes]
    for step in _STEPS:
        if (values := getattr(preparation, step)) is not None:
            rows += [(step, name, value) for name, value in zip(layout.feature_names(), values.tolist(), strict=True)]
    settings = {
        "features": layout.width,
        "missing": layout.missing.policy,
        "missing_marks": json.dumps(layout.missing.marks),
        "zero_based": int(layout.zero_based),
        "unit_norm": int(preparation.unit_norm),
        "solution_crc32": _checksum(solution),
        "format_version": FORMAT_VERSION,
    }
    return rows + [("setting", name, value) for name, value in settings.items()]


def read_classifier(folder: FilePath) -> Classifier:
    """The classifier that `torchfp problem=svm` left in a run `folder`. With folds, it has their mean weights."""
    run = Path(folder).expanduser()
    if not run.is_dir():
        raise FileNotFoundError(f"there is no run folder {run}")
    if not (run / "model.csv").is_file():
        raise FileNotFoundError(
            f"{run} holds no model.csv; if it is a run of problem=svm, `torchfp resume={run}` writes it"
        )
    with naming(run / "solution.npy"):
        solution = np.array(numpy_files.read_npy(run / "solution.npy"))
    with naming(run / "model.csv"), (run / "model.csv").open(encoding="utf-8-sig", newline="") as file:
        try:
            rows = [[cell.removeprefix("'") for cell in row] for row in csv.reader(file) if row]
            classifier = _classifier(rows[1:], solution)
        except (LookupError, csv.Error, UnicodeError) as error:
            raise ValueError(
                f"it is damaged or cut short ({error!r}); `torchfp resume={run}` writes it again"
            ) from error
    with naming(run / "result.json"):
        if (run / "result.json").is_file() and (
            status := json.loads((run / "result.json").read_bytes()).get("status")
        ) != "solved":
            note(f"training ended with the status {status!r}, so the weights are not known to be optimal")
    return classifier


def _classifier(rows: list[list[str]], solution: np.ndarray) -> Classifier:
    def values(entry: str) -> list[str]:
        return [row[2] for row in rows if row[0] == entry]

    settings = {row[1]: row[2] for row in rows if row[0] == "setting"}
    if int(settings["format_version"]) > FORMAT_VERSION:
        raise ValueError(f"it has format_version {settings['format_version']}; a newer torchfp is needed to read it")
    if int(settings["solution_crc32"]) != _checksum(solution):
        raise ValueError("it belongs to other weights than those in solution.npy; a later run may have used the folder")
    columns: list[tuple[str, Any, list[str]]] = []
    for row in rows:
        if row[0] in get_args(Kind):
            columns.append((row[1], row[0], []))
        elif row[0] == "value":
            columns[-1][2].append(row[2])
    classes = tuple(values("class"))
    policy: Any = settings["missing"]
    layout = TrainingFormat(
        int(settings["features"]),
        tuple(values("known label")) or classes,
        tuple(Encoding(name or None, kind, tuple(found)) for name, kind, found in columns),
        MissingValues(policy, json.loads(settings["missing_marks"])),
        settings["zero_based"] == "1",
    )
    fill, centre, scale = steps = [np.array(values(step), float) if values(step) else None for step in _STEPS]
    lengths = [len(each) for each in (*steps, feature_names(layout.encodings) or None) if each is not None]
    if set(lengths) - {layout.width} or solution.shape[-1] - layout.width not in (0, 1) or len(classes) < 2:
        raise LookupError("rows are missing")
    preparation = Preparation(fill, centre, scale, settings["unit_norm"] == "1")
    return Classifier(layout, preparation, classes, mean_weights(solution, len(classes)))


def _checksum(solution: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(solution, dtype="<f8").tobytes())
