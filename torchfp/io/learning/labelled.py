"""Examples with labels: svmlight files, and tables with a label column."""

from dataclasses import replace
from typing import Any

from torchfp.io.errors import FilePath, naming
from torchfp.io.learning import svmlight
from torchfp.io.learning.example_table import read_training_table
from torchfp.io.learning.examples import LabelledData, LabelOptions, as_list
from torchfp.io.learning.preparation import Preparation
from torchfp.io.source import read_utf8


def read_labelled(path: FilePath, **options: Any) -> LabelledData:
    """Read examples with their labels. An svmlight file gives sparse features, and a table dense ones.

    Args:
        path: An svmlight file, or a table with a label column. Either may be compressed.
        options: `encoding`, `delimiter`, `decimal`, `header` and `row_labels`, as for `read_matrix`, and those below.
        label: The table's label column, by name or by position from 0. By default it is found by its name or place.
        ignore: Columns that are no features.
        categorical: Columns whose values are categories, even if they are numbers.
        missing: What becomes of a missing value: an "error"; "drop" its row; fill in the column's "mean" or "median";
            or "keep" it as NaN.
        missing_marks: How the file spells a missing value. Among words they replace the usual spellings, and among
            numbers they add to them.
        n_features: The number of features, so that two svmlight files agree.
        zero_based: Whether svmlight indices count from 0. By default they do if a 0 occurs.
    """
    data = read_unfilled(path, chosen := LabelOptions(**options))
    return replace(data, features=Preparation.of(data.features, chosen.missing).apply(data.features))


def read_unfilled(path: FilePath, options: LabelOptions) -> LabelledData:
    """The work of `read_labelled`, except that a missing number that is to be filled in is still NaN."""
    missing = options.missing_values
    with naming(path) as file:
        text = read_utf8(file, options.encoding)
        if svmlight.is_svmlight(path, text, options.delimiter):
            if (options.label, as_list(options.ignore), as_list(options.categorical)) != (None, [], []):
                raise ValueError("label, ignore and categorical are for tables, and this is an svmlight file")
            return svmlight.read_svmlight(text, options.n_features, options.zero_based)
        data = read_training_table(text, options, missing)
        if options.n_features not in (None, data.features.shape[1]):
            raise ValueError(f"it has {data.features.shape[1]} features, not n_features={options.n_features}")
        return data
