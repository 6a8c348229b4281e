"""How `benchmarks/corpus.py` judges runs, and which it repeats. The times are given, so nothing here is timed."""

import itertools
import math

import pytest
from regression import report, schedule
from regression.comparison import Comparison, Run, mean_ratio
from regression.work import beyond

RIGHT, WRONG = Run("solved", 1.0, True), Run("solved", 1.0, False, "x off by 1")
STALLED, DIVERGED, CRASHED = Run("stalled", 1.0), Run("diverged", 1.0), Run("crashed", detail="exit status -11")


def right(*times):
    return [Run("solved", seconds, True) for seconds in times]


class Scripted:
    """Two sides that answer with these runs, and then with the last of them."""

    def __init__(self, *sides):
        self.runs = zip(*(itertools.chain(runs, itertools.repeat(runs[-1])) for runs in sides), strict=True)

    def reference(self, name):
        return b"reference"

    def run(self, name, reference):
        return next(self.runs)

    def stop(self):
        pass


def compared(before, now, is_timed=True):
    return schedule.compare(["group/work"], Scripted(before, now), is_timed, lambda _: None)[0]


@pytest.mark.parametrize(
    ("before", "now", "finding", "fails"),
    [
        ([RIGHT], [RIGHT], "same", False),
        ([RIGHT], [WRONG], "wrong", True),
        ([WRONG], [WRONG], "wrong", True),
        ([STALLED], [WRONG], "wrong", True),
        ([RIGHT], [STALLED], "lost", True),
        ([RIGHT], [CRASHED], "lost", True),
        ([STALLED], [CRASHED], "lost", True),
        ([Run("infeasible", 1.0, True)], [STALLED], "lost", True),
        ([STALLED], [RIGHT], "gained", False),
        ([WRONG], right(9.0), "gained", False),
        ([STALLED], [DIVERGED], "changed", False),
        ([RIGHT], right(1.2), "slower", True),
        ([RIGHT], right(1.14), "same", False),
        ([RIGHT], right(0.5), "faster", False),
        (right(0.002), right(0.004), "same", False),
        (right(0.002), right(0.02), "slower", True),
        ([STALLED], [Run("stalled", 2.0)], "slower", True),
        ([Run("time_limit", 10.0)], [Run("time_limit", 13.0)], "same", False),
    ],
)
def test_findings(before, now, finding, fails):
    comparison = compared(before, now)
    text, has_failed = report.summary([comparison], is_timed=True)
    assert (comparison.finding, has_failed) == (finding, fails)
    assert text.endswith("No difference." if finding == "same" else f"1 {finding}")


def test_noise_is_no_difference():
    assert compared([RIGHT], right(1.5, 1.4, 1.3, 1.0)).finding == "same"
    assert compared(right(0.7, 1.0), [RIGHT]).finding == "same"
    assert compared([RIGHT], [Run("time_limit", 10.0), RIGHT]).finding == "same"


def test_noise_that_nearly_hides_a_slowdown_is_seen_through():
    assert compared(right(1.16, 1.0), right(1.3)).finding == "slower"


def test_one_wrong_answer_among_right_ones_counts():
    assert compared([RIGHT], [*right(1.3, 1.3), WRONG, RIGHT]).finding == "wrong"


def test_without_timing_a_slowdown_is_neither_repeated_nor_a_failure():
    comparison = compared([RIGHT], right(3.0), is_timed=False)
    assert len(comparison.now) == 1 and not report.summary([comparison], is_timed=False)[1]
    assert report.summary([compared([RIGHT], [STALLED], is_timed=False)], is_timed=False)[1]


def test_the_mean_is_geometric_and_leaves_out_what_is_lost():
    pairs = [([RIGHT], right(8.0)), ([RIGHT], right(0.5)), ([RIGHT], [Run("stalled", 0.001)])]
    assert mean_ratio([Comparison("group/work", *pair) for pair in pairs]) == pytest.approx(2)


def test_nan_is_a_fault():
    assert beyond(x=(1e-7, 1e-6)) == "" and beyond(x=(1e-7, 1e-6), gradient=(math.nan, 1e-6)).startswith("gradient")
