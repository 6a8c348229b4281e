"""pandas frames wherever a matrix or vector is taken."""

from decimal import Decimal

import numpy as np
import pytest
import torch

import torchfp as fp
from torchfp.inputs.tensors import as_matrix
from torchfp.svm import LinearSVC

pd = pytest.importorskip("pandas")


def test_a_data_frame_with_mixed_columns():
    frame = pd.DataFrame({"sector": [True], "beta": [1.0]})
    result = fp.solve(fp.NearestPoint([2, 0], fp.HalfSpaces(frame, [1])))
    assert result.status == "solved" and result.x.tolist() == pytest.approx([1.5, -0.5])


@pytest.mark.parametrize("dtype", ["Int64", "UInt8", "Float64", "boolean", "bool", "object", "category", "Sparse[int]"])
def test_any_column_of_numbers(dtype):
    column = pd.Series([1, 0]).astype(dtype)
    frame = pd.DataFrame({"a": column, "b": [0.5, 2], "c": [Decimal("1.5"), True]})
    for given in frame, frame.values:
        assert as_matrix(given, "A").tolist() == [[1, 0.5, 1.5], [0, 2, 1]]
    assert as_matrix(frame[["a", "b"]], "A").tolist() == [[1, 0.5], [0, 2]]
    assert as_matrix(column, "b").tolist() == [1, 0] and as_matrix(column, "b").dtype == torch.float64


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_float32_stays(dtype):
    assert as_matrix(pd.DataFrame(np.eye(2)).astype(dtype), "A").dtype == torch.float32


def test_a_bad_cell_is_named():
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": pd.array([1, None])}, index=["x", "y"])
    with pytest.raises(ValueError, match=r"A\.loc\['y', 'b'\] = <NA> is missing"):
        fp.HalfSpaces(frame, [1, 1])
    with pytest.raises(TypeError, match=r"A\.loc\['x', 'b'\] = 1 is not a number"):
        fp.HalfSpaces(frame.assign(b=["1", "2"]), [1, 1])


def test_the_estimator_takes_the_same_frames():
    frame = pd.DataFrame({"a": [True, False, True, False], "b": [1, 2, 3, 5], "c": [0.5, 1, 0, 2]}).convert_dtypes()
    expected = LinearSVC().fit(frame.to_numpy(float), [0, 1, 0, 1]).coef_
    np.testing.assert_array_equal(LinearSVC().fit(frame, [0, 1, 0, 1]).coef_, expected)
