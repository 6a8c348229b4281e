import formulas
import numpy as np
import pytest
import torch
from formulas import Planted, assert_follows, cyclic, decay, iterates
from plain import dense_instance, row_projections, svm_matrix

import torchfp as fp

pytestmark = pytest.mark.filterwarnings("error::torchfp.HypothesisWarning")

P = Planted()
T = cyclic(P.maps)
MU, BETA, PHI = 0.8, fp.PowerDecay(0.9, 0.6), fp.PowerDecay(0.7, 0.5)
PLAIN = (MU, decay(0.9, 0.6), decay(0.7, 0.5))
FAR = np.array([9.0, 7, -8, 6, -9])
IDENTITY = fp.Cutter(lambda x: x)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize(
    ("solver", "formula"),
    [
        (fp.HSDM(MU, BETA), lambda: formulas.hsdm(P.F, T, P.x0, *PLAIN[:2])),
        (fp.HCGM(MU, BETA, PHI), lambda: formulas.hcgm(P.F, T, P.x0, *PLAIN)),
        (fp.HTCGM(MU, BETA, PHI), lambda: formulas.hcgm(P.F, T, P.x0, *PLAIN, decay(1, 0.1), P.F)),
        (
            fp.HTCGM(MU, BETA, PHI, lambda k: 1 / k, torch.sin),
            lambda: formulas.hcgm(P.F, T, P.x0, *PLAIN, lambda n: 1 / n, np.sin),
        ),
        (fp.ESCoM(MU, BETA, PHI, 1.2), lambda: formulas.escom(P.F, T, P.maps[-1], P.x0, *PLAIN, 1.2)),
        (fp.MESCoM(MU, BETA, PHI, 1.2), lambda: formulas.mescom(P.F, T, P.x0, *PLAIN, 1.2)),
        (fp.CyclicHSDM(BETA), lambda: formulas.yamada(P.F, P.maps, P.x0, decay(0.9, 0.6))),
    ],
)
def test_equals_the_paper(solver, formula, backend):
    assert_follows(P.inequality(backend=backend), solver, P.x0, formula())


def test_halpern_equals_the_paper():
    formula = formulas.bauschke(P.solution + P.pull, P.maps, P.x0, decay(1, 1))
    assert_follows(P.projection(), fp.Halpern(), P.x0, formula)


def test_the_last_operator_of_a_block_is_its_last_row():
    problem = fp.VariationalInequality(P.field, P.constraints()[::-1])
    maps = [P.maps[-1], *P.maps[:-1]]
    formula = formulas.escom(P.F, cyclic(maps), maps[-1], P.x0, *PLAIN, 0.6)
    assert_follows(problem, fp.ESCoM(MU, BETA, PHI, 0.6), P.x0, formula)


def test_functional_constraints_and_an_autograd_objective():
    A, b, point = dense_instance(40, 8)
    target = torch.tensor(point)
    problem = fp.Minimize(
        lambda x: 0.5 * (x - target).square().sum() + x.logsumexp(0),
        [fp.HalfSpaces(A, b), fp.Sublevel(lambda x: x @ x - 0.25), fp.Box(-0.2, 0.2)],
    )
    maps = [
        *row_projections(A, -np.inf, b),
        lambda x: x - max(x @ x - 0.25, 0) / (2 * x @ x) * x,
        lambda x: x.clip(-0.2, 0.2),
    ]

    def gradient(x):
        return x - point + np.exp(x) / np.exp(x).sum()

    formula = formulas.escom(gradient, cyclic(maps), maps[-1], point, *PLAIN, 1.2)
    assert_follows(problem, fp.ESCoM(MU, BETA, PHI, 1.2), point, formula)
    formula = formulas.mescom(gradient, cyclic(maps), point, *PLAIN, 1.2)
    assert_follows(problem, fp.MESCoM(MU, BETA, PHI, 1.2), point, formula)


def test_svm_equals_the_papers_built_system():
    rng = np.random.default_rng(0)
    features, labels = rng.standard_normal((30, 4)), rng.choice([-1.0, 1.0], 30)
    A, b = svm_matrix(features, labels)
    rows = cyclic(row_projections(A, -np.inf, b))
    formula = formulas.mescom(lambda x: x, rows, np.zeros(34), 1.9, decay(0.5, 1), decay(0.1, 1), 1)
    assert_follows(fp.SupportVectorMachine(features, labels), fp.MESCoM(), None, formula)


@pytest.mark.parametrize(
    ("solver", "formula"),
    [
        (fp.CyclicCutter(), lambda x0: formulas.cyclic_cutter(T, x0)),
        (fp.ECCM(0.6), lambda x0: formulas.eccm(T, x0, 0.6)),
        (fp.MECSPM(0.6), lambda x0: formulas.eccm(T, x0, 0.6, P.maps[-1])),
    ],
)
def test_feasibility_methods_equal_the_paper_and_end_feasible(solver, formula):
    problem, x0 = fp.Feasibility(P.constraints()), FAR
    assert_follows(problem, solver, x0, formula(x0), count=12)
    result = fp.solve(problem, x0, solver=solver, tol=1e-9)
    assert result.status == "solved"
    assert (P.A @ result.x.numpy() - P.b).max() < 1e-8 and result.x.abs().max() < 1.5 + 1e-9


def test_kaczmarz_solves_a_linear_system():
    result = fp.solve(fp.Feasibility(fp.Hyperplanes(P.A, P.A @ P.solution)), solver=fp.CyclicCutter())
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, P.solution, atol=1e-5)


@pytest.mark.parametrize("name", ["HSDM", "HCGM", "HTCGM", "ESCoM", "MESCoM", "SECM", "CyclicHSDM", "Halpern"])
def test_defaults_approach_the_solution_and_claim_nothing(name):
    problem, errors = P.projection() if name == "Halpern" else P.inequality(), []
    count = 3000 if name == "SECM" else 1500

    def measure(progress):
        if progress.iteration in (100, count):
            errors.append(np.linalg.norm(progress.x.numpy() - P.solution))

    result = fp.solve(problem, P.x0, solver=getattr(fp, name)(), max_iter=count, callbacks=[measure])
    assert result.status == "max_iter" and result.optimality is None
    assert errors[1] < min(0.05, errors[0] / 2)


def assert_same(first, second):
    np.testing.assert_allclose(iterates(*first), iterates(*second), rtol=0, atol=1e-12)


def test_escom_over_one_projection_is_hcgm_and_then_hsdm():
    problem = fp.VariationalInequality(P.field, fp.Ball(np.ones(5), 1.0))
    assert_same((problem, fp.ESCoM(MU, BETA, PHI, 1), P.x0), (problem, fp.HCGM(MU, BETA, PHI), P.x0))
    assert_same((problem, fp.ESCoM(MU, BETA, 0, 1), P.x0), (problem, fp.HSDM(MU, BETA), P.x0))
    problem = P.inequality()
    assert_same((problem, fp.HTCGM(MU, BETA, PHI, 0), P.x0), (problem, fp.HCGM(MU, BETA, PHI), P.x0))
    assert_same((problem, fp.HCGM(MU, BETA, 0), P.x0), (problem, fp.HSDM(MU, BETA), P.x0))


def test_escom_without_a_field_is_mecspm_and_without_its_last_operator_eccm():
    problem, x0 = fp.Feasibility(P.constraints()), FAR
    assert_same((problem, fp.ESCoM(relaxation=0.6), x0), (problem, fp.MECSPM(0.6), x0))
    ending_in_identity = fp.Feasibility([*P.constraints(), IDENTITY])
    assert_same((ending_in_identity, fp.ESCoM(relaxation=0.6), x0), (problem, fp.ECCM(0.6), x0))


def test_mescom_with_short_directions_is_escom_and_over_one_projection_hcgm():
    def weak(x):
        return 0.05 * P.field(x)

    settings = (MU, BETA, PHI, 1.2)
    problem = fp.VariationalInequality(weak, [*P.constraints(), IDENTITY])
    assert_same((problem, fp.MESCoM(*settings), P.x0), (problem, fp.ESCoM(*settings), P.x0))
    problem = fp.VariationalInequality(weak, fp.Ball(np.ones(5), 1.0))
    assert_same((problem, fp.MESCoM(MU, BETA, PHI, 1), P.x0), (problem, fp.HCGM(MU, BETA, PHI), P.x0))


@pytest.mark.parametrize("start", [0.0, 2.00015, 2.0003])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solver", [fp.MESCoM(), fp.ESCoM(), fp.SECM(), fp.MESCoM(order="simultaneous")])
def test_sets_that_do_not_meet_give_no_nan(start, dtype, solver):
    rows, x0 = fp.HalfSpaces([[1], [-1]], [2, -2.0003]).to(dtype), torch.tensor([start], dtype=dtype)
    for problem in (fp.Feasibility(rows), fp.NearestPoint(x0, rows)):
        result = fp.solve(problem, x0, solver=solver, max_iter=100)
        assert result.status == "max_iter" and result.x.dtype == dtype
        assert abs(result.x.item() - 2) < 1 and result.violation > 1e-4
