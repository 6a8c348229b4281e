"""Files written by others, against their published optima. PIQP solves, to try the reader alone."""

import csv

import numpy as np
import piqp
import pytest
import scipy.sparse as sp
from published import MPS_OPTIMA

from torchfp.io import FileFormatError, read_labelled, read_program_data

pytestmark = pytest.mark.filterwarnings("error::torchfp.io.FileFormatWarning")


def solve_with_piqp(path):
    data = read_program_data(path)
    n, equal = len(data.q), data.row_lower == data.row_upper
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = 1e-9
    solver.setup(
        *(sp.csc_matrix((n, n) if data.P is None else data.P), data.q),
        *(sp.csc_matrix(data.A[equal]), data.row_lower[equal]),
        *(sp.csc_matrix(data.A[~equal]), data.row_lower[~equal], data.row_upper[~equal]),
        *(data.lower, data.upper),
    )
    return solver.solve(), solver.result.info.primal_obj + data.constant


@pytest.mark.parametrize("name", MPS_OPTIMA)
def test_optimum(outside_data, name):
    status, value = solve_with_piqp(outside_data / "mps" / name)
    assert status == piqp.PIQP_SOLVED
    assert value == pytest.approx(MPS_OPTIMA[name], rel=1e-7, abs=1e-7)


def test_infeasible_and_unbounded(outside_data):
    assert solve_with_piqp(outside_data / "mps/highs_galenet.mps")[0] == piqp.PIQP_PRIMAL_INFEASIBLE
    assert solve_with_piqp(outside_data / "mps/highs_gas11.mps")[0] == piqp.PIQP_DUAL_INFEASIBLE


@pytest.mark.parametrize("name", ["highs_semi-continuous.mps", "qpsreader_milp.mps"])
def test_discrete_variables_are_refused(outside_data, name):
    with pytest.raises(FileFormatError, match="integer"):
        read_program_data(outside_data / "mps" / name)


def test_odd_columns(outside_data):
    silly = read_program_data(outside_data / "mps/highs_silly-names.mps")
    assert silly.names == ["C0", "OBJSENSE", "RANGES", "RHS", "C1"]
    rim = read_program_data(outside_data / "mps/qpsreader_rim_obj.qps")
    assert (rim.names, rim.q.tolist(), rim.constant, rim.A.shape) == (["c1", "c2"], [1.5, -2.1], 4.1, (2, 2))


def test_maros_meszaros_shapes(outside_data):
    listed = list(csv.DictReader((outside_data / "qp/optima.csv").read_text().splitlines()))
    assert listed
    for row in listed:
        data = read_program_data(outside_data / "qp" / f"{row['name']}.qps.gz")
        assert data.A.shape == (int(row["rows"]), int(row["variables"]))


@pytest.mark.parametrize(
    ("name", "shape", "classes"),
    [
        ("heart_scale", (270, 13), [-1, 1]),
        ("a1a", (1605, 119), [-1, 1]),
        ("w8a", (49749, 300), [-1, 1]),
        ("mushrooms", (8124, 112), [1, 2]),
        ("news20.bz2", (15935, 62061), list(range(1, 21))),
    ],
)
def test_svmlight(outside_data, name, shape, classes):
    data = read_labelled(outside_data / "svmlight" / name)
    assert (data.features.shape, np.unique(data.labels).tolist()) == (shape, classes)
