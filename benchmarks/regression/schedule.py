"""The order of runs: every work once, and then whatever seems to differ is run again."""

from regression.comparison import Comparison

SUSPECT = 1.10  # below the limit of a slowdown, so that noise does not hide one in the first pair of runs
FIRST_PAIRS, MOST_PAIRS = 3, 5  # of runs; the last ones in new processes, since a process can be slow throughout
CLEAR = 1.6  # a slowdown that two pairs of runs settle


def compare(names, pair, is_timed, show):
    """A `Comparison` for each work. `show` gets each one after its first round."""
    comparisons, references = [], {}

    def settle(each, most):
        while not each.now or (len(each.now) < most and needs_more(each, is_timed)):
            before, now = pair.run(each.name, references[each.name])
            each.before.append(before)
            each.now.append(now)

    for name in names:
        references[name] = pair.reference(name)
        comparisons.append(each := Comparison(name))
        settle(each, FIRST_PAIRS)
        show(each)
    pair.stop()
    for each in comparisons:
        settle(each, MOST_PAIRS)
    return comparisons


def needs_more(comparison, is_timed):
    finding, count = comparison.finding, len(comparison.now)
    if finding in ("lost", "gained", "changed"):
        # A timed choice of the solver can change a status. A hang is too costly to repeat.
        return count < FIRST_PAIRS and all(run.status != "hung" for run in comparison.before + comparison.now)
    if not is_timed:
        return False
    if finding == "faster" or comparison.change_of_time(CLEAR) == "slower":
        return count < 2
    return comparison.change_of_time(SUSPECT) == "slower"
