"""What the readers of examples return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchfp.io.learning.features import Encoding


@dataclass(frozen=True)
class LabelledData:
    """Examples to train on. `features` has a row for each label: SciPy CSR from svmlight, an array from a table."""

    features: Any
    labels: np.ndarray
    feature_names: list[str] | None = None
    label_column: str | int | None = None
    zero_based: bool | None = None  # for svmlight, how the indices were counted
    lines: np.ndarray | None = None  # of the file, one for each row
    encodings: tuple[Encoding, ...] = ()  # for a table, what became of each column
    # What tells the rows apart, by name: the table's row labels and its ignored columns.
    identifiers: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class NewData:
    """Rows to predict, with the features of a training file. A label is None where the file gives none."""

    features: Any
    labels: list[str | None]
    lines: np.ndarray
    identifiers: dict[str, list[str]] = field(default_factory=dict)
