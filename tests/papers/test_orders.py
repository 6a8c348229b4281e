import formulas
import numpy as np
import pytest
import scipy.sparse as sp
from formulas import Planted, assert_follows, decay, iterates
from plain import row_projections, sweep_with_sigma

import torchfp as fp

P = Planted()
COUNT = len(P.maps)
X0 = np.array([9.0, 7, -8, 6, -9])


def averaged(strings, weights, extrapolating, maps=P.maps):
    """The mean of the strings' ends, and its σ. A simultaneous step has strings of one member."""

    def T(x, n):
        moves = []
        for string in strings(n):
            end, sigma = sweep_with_sigma([maps[i] for i in string], x)
            moves.append((sigma if extrapolating else 1) * (end - x))
        moves, w = np.array(moves), np.array(weights(n)) / np.sum(weights(n))
        mean = w @ moves
        return x + mean, w @ (moves**2).sum(1) / (mean @ mean) if mean.any() else 1

    return T


def shuffled(x, n):
    random = np.random.default_rng([7, n])
    groups = [P.maps[:-1], P.maps[-1:]]
    maps = [groups[g][i] for g in random.permutation(2) for i in random.permutation(len(groups[g]))]
    return sweep_with_sigma(maps, x)


def singles(n):
    return [[i] for i in range(COUNT)]


def rotating(n):
    return [[(n + i) % COUNT for i in range(4)], [9, 0, 8, 9, 9], list(range(COUNT))[::-1]]


def changing(n):
    return [(n + i) % 3 for i in range(COUNT)]


ORDERS = {
    "shuffled": ({"order": "shuffled", "seed": 7}, lambda extrapolating: shuffled),
    "simultaneous": ({"order": "simultaneous"}, lambda e: averaged(singles, lambda n: [1] * COUNT, e)),
    "changing weights": ({"order": "simultaneous", "weights": changing}, lambda e: averaged(singles, changing, e)),
    "strings": (
        {"order": "strings", "strings": 2, "weights": [1, 3]},
        lambda e: averaged(lambda n: [range(5), range(5, 10)], lambda n: [1, 3], e),
    ),
    "changing strings": (
        {"order": "strings", "strings": rotating, "weights": lambda k: [1, k, 2]},
        lambda e: averaged(rotating, lambda n: [1, n, 2], e),
    ),
}
FIGURE_1 = (1, decay(1, 0.5), decay(1, 0.1))
METHODS = {
    "HSDM": lambda T: formulas.hsdm(P.F, T(False), X0, *FIGURE_1[:2]),
    "HCGM": lambda T: formulas.hcgm(P.F, T(False), X0, *FIGURE_1),
    "HTCGM": lambda T: formulas.hcgm(P.F, T(False), X0, *FIGURE_1, decay(1, 0.1), P.F),
    "ESCoM": lambda T: formulas.escom(P.F, T(True), P.maps[-1], X0, *FIGURE_1, 0.7),
    "MESCoM": lambda T: formulas.mescom(P.F, T(True), X0, 1.9, decay(0.5, 1), decay(0.1, 1), 1),
    "SECM": lambda T: formulas.secm(P.F, T(True), X0, 1, decay(0.5, 0.4), decay(0.9, 0.6)),
    "CyclicCutter": lambda T: formulas.cyclic_cutter(T(False), X0),
    "ECCM": lambda T: formulas.eccm(T(True), X0, 1),
    "MECSPM": lambda T: formulas.eccm(T(True), X0, 1, P.maps[-1]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", METHODS)
def test_every_order_under_every_method(name, order):
    options, T = ORDERS[order]
    solver = getattr(fp, name)(**options)
    problem = P.inequality() if solver.solves(P.inequality()) else fp.Feasibility(P.constraints())
    assert_follows(problem, solver, X0, METHODS[name](T), count=12)


def test_one_operator_a_step_takes_a_mean_as_one_and_shuffles_whole_cycles():
    mean = averaged(singles, lambda n: [1] * COUNT, False)
    formula = formulas.yamada(P.F, [lambda x: mean(x, 0)[0]], X0, decay(1, 1))
    assert_follows(P.inequality(), fp.CyclicHSDM(order="simultaneous"), X0, formula)

    visits = []
    cutters = [fp.Cutter(lambda x, i=i: visits.append(i) or x) for i in range(6)]
    solver, problem = fp.Halpern(order="shuffled"), fp.NearestPoint([1.0], cutters)
    state = solver.init(problem, problem.start())
    for k in range(1, 24):
        state = solver.step(problem, state, k)
    cycles = np.reshape(visits[5:], (3, 6))
    assert (np.sort(cycles) == np.arange(6)).all() and len(np.unique(cycles, axis=0)) == 3


@pytest.mark.parametrize("options", [{}, {"backend": "tensor"}])
@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_simultaneous_order_over_sparse_slabs_with_a_zero_row(options, factor):
    A, upper = np.vstack([P.A, np.zeros(5)]), np.r_[P.b, 0]
    lower = upper - 1.5
    problem = fp.Feasibility(fp.RelaxedRows(fp.Slabs(sp.csr_array(A), lower, upper, **options), factor))
    T = averaged(singles, lambda n: [1] * COUNT, False, row_projections(A, lower, upper, factor))
    assert_follows(problem, fp.ECCM(order="simultaneous"), X0, formulas.eccm(T, X0, 1), count=12)


def test_orders_equal_the_composed_operators():
    halves = [fp.HalfSpaces(P.A[:5], P.b[:5]), [fp.HalfSpaces(P.A[5:], P.b[5:]), fp.Box(-1.5, 1.5)]]
    rows = [fp.HalfSpaces(P.A[[i]], P.b[[i]]) for i in range(9)]
    for operator, order in (
        (fp.StringAveraging(halves), "strings"),
        (fp.Simultaneous([*rows, fp.Box(-1.5, 1.5)]), "simultaneous"),
    ):
        composed = iterates(fp.VariationalInequality(P.field, operator), fp.MESCoM(), X0)
        np.testing.assert_allclose(iterates(P.inequality(), fp.MESCoM(order=order), X0), composed, atol=1e-11)


@pytest.mark.parametrize("order", ["shuffled", "simultaneous", "strings"])
def test_orders_approach_the_solution_also_without_constraints(order):
    solver = fp.MESCoM(order=order)
    np.testing.assert_allclose(fp.solve(P.inequality(), P.x0, solver=solver).x, P.solution, atol=0.03)
    for constraints in (None, fp.HalfSpaces(np.empty((0, 2)), [])):
        free = fp.NearestPoint([1, 2], constraints)
        np.testing.assert_allclose(fp.solve(free, [0, 0], solver=fp.ESCoM(order=order)).x, [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": "random"}, r"order must be one of cyclic, shuffled"),
        ({"strings": 3}, r"strings needs order='strings'"),
        ({"weights": [1]}, r"weights needs order="),
        ({"order": "strings", "strings": 0}, r"strings must be at least 1"),
        ({"order": "strings", "strings": [[0, 1], [10]]}, r"strings\[1\] must list members from 0 to 9"),
        ({"order": "strings", "strings": [[0, 1], range(3, 10)]}, r"member 2 is in no string"),
        ({"order": "strings", "strings": lambda k: [[]]}, r"strings\(1\)\[0\] must list members"),
        ({"order": "simultaneous", "weights": [1, 2]}, r"weights must have 10 entries"),
        ({"order": "strings", "weights": [1, 0]}, r"weights\[1\] is 0"),
        ({"order": "strings", "weights": lambda k: [1, -1]}, r"weights\(1\)\[1\] is -1"),
        ({"order": "strings", "weights": lambda k: [0, 0]}, r"weights\(1\) must have a positive entry"),
    ],
)
def test_bad_orders_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fp.solve(P.inequality(), solver=fp.MESCoM(**options))
