"""pandas objects are paired by their labels."""

import numpy as np
import pytest

import torchfp as fp

pd = pytest.importorskip("pandas")

NAMES, SHUFFLED = ["oak", "ash", "elm"], ["elm", "oak", "ash"]
A = pd.DataFrame(np.diag([1.0, 2, 4]), index=["wood", "time", "glue"], columns=NAMES)
b = pd.Series({"glue": 12.0, "wood": 1, "time": 4})  # x <= (1, 2, 3)
P = pd.DataFrame([[2.0, 1, 0], [1, 3, 0], [0, 0, 5]], index=NAMES, columns=NAMES)
q = -P @ pd.Series([1.0, 2, 3], index=NAMES)


def is_one_two_three(problem):
    result = fp.solve(problem)
    return result.status == "solved" and result.x.tolist() == pytest.approx([1, 2, 3], abs=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda: fp.HalfSpaces(A, b),
        lambda: fp.HalfSpaces(A, b.to_frame()),
        lambda: fp.HalfSpaces(A, b.rename(str.upper)),
        lambda: fp.Hyperplanes(A, b),
        lambda: fp.Slabs(A, b[::-1] - 1, b),
        lambda: fp.Slabs(A, [0, 0, 0], b),
        lambda: fp.HalfSpaces(A.reset_index(drop=True), b.set_axis([2, 0, 1])),
        lambda: fp.HalfSpaces(A, pd.Series([1, 4, 12])),
        lambda: fp.HalfSpaces(A.set_axis(["cap"] * 3), pd.Series([1, 4, 12], index=["cap"] * 3)),
        lambda: fp.Box(pd.Series(0, index=NAMES), pd.Series([3, 1, 2], index=SHUFFLED)),
    ],
)
def test_bounds_follow_their_labels(constraint):
    assert is_one_two_three(fp.NearestPoint([9, 9, 9], constraint()))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: fp.QuadraticProgram(P, q[SHUFFLED]),
        lambda: fp.QuadraticProgram(P.loc[SHUFFLED], q),
        lambda: fp.QuadraticProgram(P.reset_index(drop=True), q[SHUFFLED]),
        lambda: fp.QuadraticProgram(P.loc[SHUFFLED, SHUFFLED], q[::-1], names=NAMES),
        lambda: fp.QuadraticProgram(pd.Series([2, 3, 5], index=NAMES), pd.Series([-15, -2, -6], index=SHUFFLED)),
        lambda: fp.AffineEquilibrium(P / 2, P.loc[SHUFFLED, SHUFFLED] / 2, q[::-1]),
    ],
)
def test_the_parts_of_an_objective_follow_their_labels(problem):
    assert is_one_two_three(problem()) and problem().variable_labels == (tuple(NAMES),)


def test_both_axes_of_a_box_are_matched():
    box = fp.Box(P - 1, P.loc[SHUFFLED, NAMES[::-1]])
    np.testing.assert_allclose(fp.solve(fp.NearestPoint(P + 1, box)).x, P)
    with pytest.raises(ValueError, match="different orders"):
        fp.NearestPoint(P.loc[SHUFFLED], box)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fp.QuadraticProgram(P, q, fp.HalfSpaces(A[SHUFFLED], b)),
        lambda: fp.QuadraticProgram(None, q, [fp.Box(q[SHUFFLED].to_frame())]),
        lambda: fp.NearestPoint(q, fp.Ball(q[SHUFFLED], 1)),
        lambda: fp.Minimize(sum, [fp.HalfSpaces(A, b), fp.Cyclic([fp.Simplex(), fp.Box(0, -q[SHUFFLED])])]),
        lambda: fp.NearestPoint(q, fp.Sharded(fp.HalfSpaces(A[SHUFFLED], b))),
        lambda: fp.project(P, fp.HalfSpaces(A[SHUFFLED], b)),
    ],
)
def test_variables_in_two_orders_are_refused(build):
    with pytest.raises(ValueError, match="different orders: 'oak', 'ash', 'elm' against 'elm', 'oak', 'ash'"):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fp.HalfSpaces(A, b.rename({"glue": "tape"})), "only in the rows of A: 'glue'; only in b: 'tape'"),
        (lambda: fp.HalfSpaces(A, b.rename({"glue": "wood"})), "'wood' occurs twice in b"),
        (lambda: fp.Slabs(A, [0, 1, 2], b), "order of lower cannot be told"),
        (lambda: fp.Slabs(A.to_numpy(), b[::-1] - 1, b), "order of A cannot be told"),
        (lambda: fp.NearestPoint(q.rename({"elm": "fir"}), fp.HalfSpaces(A, b)), "only in NearestPoint: 'fir'"),
    ],
)
def test_labels_that_cannot_be_matched_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_unrelated_labels_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="share no label"):
        rows = fp.HalfSpaces(A, pd.Series([1, 4, 12], index=list("abc")))
    assert is_one_two_three(fp.NearestPoint([9, 9, 9], rows))


def test_a_classifier_matches_samples_and_features():
    random = np.random.default_rng(0)
    features = pd.DataFrame(random.normal(size=(20, 3)), columns=NAMES)
    labels, weights = np.sign(features.oak + 0.3), pd.Series(random.uniform(1, 9, 20))
    plain = fp.SupportVectorMachine(features.to_numpy(), labels.to_numpy(), sample_weight=weights.to_numpy())
    problem = fp.SupportVectorMachine(features, labels[::-1], sample_weight=weights.sort_values())
    expected = features.to_numpy() @ plain.weights(fp.solve(plain).x).numpy()
    np.testing.assert_allclose(problem.decision(fp.solve(problem).x, features[SHUFFLED]), expected)


def test_a_point_follows_its_labels():
    problem = fp.NearestPoint(pd.Series({"a": 1.0, "b": 2.0}), fp.Box(0, 5))
    assert fp.verify(problem, pd.Series({"b": 2.0, "a": 1.0})).is_solved
    assert not fp.verify(problem, pd.Series({"b": 1.0, "a": 2.0})).is_solved
