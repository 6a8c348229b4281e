"""What the readers of examples take and return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchfp.io.learning.features import Encoding
from torchfp.io.learning.missing import Mark, Missing, MissingValues
from torchfp.io.tables.options import TextOptions

Key = str | int  # of a column: its name or its position


@dataclass(frozen=True, kw_only=True)
class LabelOptions(TextOptions):
    """The arguments of `read_labelled`, which are also keys of the command."""

    label: Key | None = None
    ignore: Sequence[Key] | Key = ()
    categorical: Sequence[Key] | Key = ()
    missing: Missing = "error"
    missing_marks: Sequence[Mark] | Mark | None = None
    n_features: int | None = None
    zero_based: bool | None = None

    @property
    def missing_values(self) -> MissingValues:
        return MissingValues(self.missing, None if self.missing_marks is None else as_list(self.missing_marks))


@dataclass(frozen=True)
class LabelledData:
    """Examples. `features` has a row for each label: SciPy CSR from svmlight, an array from a table.

    In a file to predict, each label is text, or None where the file gives none.
    """

    features: Any
    labels: Any
    lines: np.ndarray  # of the file, one for each row
    feature_names: list[str] | None = None
    label_column: str | int | None = None
    zero_based: bool | None = None  # for svmlight, how the indices were counted
    encodings: tuple[Encoding, ...] = ()  # for a table, what became of each column
    # What tells the rows apart, by name: the table's row labels and its ignored columns.
    identifiers: dict[str, list[str]] = field(default_factory=dict)


def as_list(value: Sequence[Mark] | Mark) -> list:
    return [value] if isinstance(value, Mark) else list(value)
