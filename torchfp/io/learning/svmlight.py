"""The svmlight format: a label, then index:value pairs."""

import io
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from torchfp.io.errors import FilePath, naming
from torchfp.io.learning.examples import LabelledData
from torchfp.io.learning.label_column import whole_if_possible
from torchfp.io.source import format_suffix, read_utf8
from torchfp.utils.quoting import shown

_LINE = re.compile(rb"^[ \t]*[-+.,\deE]+[ \t]+(qid|\d+):[^\s:;]+(\s|$)", re.MULTILINE)
_LARGEST_INDEX = np.iinfo(np.int32).max  # of scikit-learn's reader
_SUFFIXES = (".svm", ".svmlight", ".libsvm")
_STARTS_WITH_PAIR = re.compile(rb"^(?=[ \t]*(qid|\d+):)", re.MULTILINE)
_INDEX_ZERO = re.compile(
    rb"^[ \t]*([^\s:#]+[ \t]+)?(qid:\S+[ \t]+)?0+:", re.MULTILINE
)  # indices rise, so it is the first
_STARTS_WITH_LABEL = re.compile(rb"^[ \t]*[^\s:#]+(\s|$)", re.MULTILINE)


def is_svmlight(path: FilePath, text: bytes, delimiter: str | None) -> bool:
    return format_suffix(path) in _SUFFIXES or (delimiter is None and _LINE.search(text, 0, 2**20) is not None)


def has_index_zero(path: FilePath, encoding: str | None) -> bool:
    with naming(path) as file:
        return _INDEX_ZERO.search(read_utf8(file, encoding)) is not None


def lacks_labels(text: bytes) -> bool:
    return _STARTS_WITH_PAIR.search(text) is not None and _STARTS_WITH_LABEL.search(text) is None


def with_dummy_labels(text: bytes) -> bytes:
    return _STARTS_WITH_PAIR.sub(b"0 ", text)


class _CountedLines(io.BytesIO):
    """A stream that remembers the line being read, which scikit-learn's errors leave out."""

    number = 0
    line = b""

    def __init__(self, text: bytes) -> None:
        super().__init__(text)
        self.examples: list[int] = []

    def __iter__(self) -> Iterator[bytes]:
        while line := self.readline():
            self.number, self.line = self.number + 1, line
            content = line.partition(b"#")[0]
            if b"_" in content:
                raise ValueError("numbers have no underscores")
            if content.strip():
                self.examples.append(self.number)
            yield line
        self.number = 0


def read_svmlight(text: bytes, n_features: int | None, zero_based: bool | None) -> LabelledData:
    """The examples, by scikit-learn's reader. Indices count from 1 unless `zero_based`, or if a 0 occurs."""
    from sklearn.datasets import load_svmlight_file

    lines = _CountedLines(text)
    try:
        features, labels = load_svmlight_file(lines, zero_based=zero_based is not False)
    except (ValueError, OverflowError) as error:
        if not lines.number:
            raise ValueError(str(error)) from error
        raise ValueError(
            f"line {lines.number}: expected one label, then index:value pairs with rising indices up to "
            f"{_LARGEST_INDEX:,}, found {shown(lines.line.decode().strip())} ({str(error)[:100]})"
        ) from error
    if not len(labels):
        raise ValueError("there are no examples")
    width = features.shape[1]
    if zero_based is None:
        zero_based = not features.indices.all()
        if not zero_based and features.nnz:
            features.indices -= 1
            width -= 1
    if n_features is not None and n_features < width:
        raise ValueError(f"it has {width} features, more than n_features={n_features}")
    features.resize(len(labels), n_features or width)
    entries = np.flatnonzero(~np.isfinite(features.data))
    bad = [*np.flatnonzero(~np.isfinite(labels))[:1], *np.searchsorted(features.indptr, entries[:1], "right") - 1]
    if bad:
        raise ValueError(f"line {lines.examples[min(bad)]} holds NaN or an infinite value")
    if features.nnz < 2**31:  # scikit-learn's own estimators refuse the 64-bit indices of its reader
        features.indices, features.indptr = (features.indices.astype(np.int32), features.indptr.astype(np.int32))
    return LabelledData(
        sp.csr_array(features), whole_if_possible(labels), np.array(lines.examples), zero_based=zero_based
    )
