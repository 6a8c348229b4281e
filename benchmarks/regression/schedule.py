"""The order of runs: every work once, and then whatever seems to differ is run again."""

from regression.comparison import Comparison

SUSPECT = 1.10  # below the limit of a slowdown, so that noise does not hide one in the first pair of runs
ROUNDS = 3  # each later one in new processes, since a process can be slow throughout
PAIRS = 3  # of runs in a round


def compare(names, pair, is_timed, show):
    """A `Comparison` for each work. `show` gets each one after its first round."""
    comparisons, references = [], {}

    def settle(each):
        for _ in range(PAIRS):
            if each.now and not needs_more(each, is_timed):
                break
            before, now = pair.run(each.name, references[each.name])
            each.before.append(before)
            each.now.append(now)

    for name in names:
        references[name] = pair.reference(name)
        comparisons.append(each := Comparison(name))
        settle(each)
        show(each)
    for _ in range(ROUNDS - 1):
        pair.stop()
        for each in comparisons:
            settle(each)
    return comparisons


def needs_more(comparison, is_timed):
    if comparison.finding in ("lost", "gained", "changed"):
        # A timed choice of the solver can change a status. A hang is too costly to repeat.
        statuses = [run.status for run in comparison.before + comparison.now]
        return len(comparison.now) < PAIRS and "hung" not in statuses
    if not is_timed:
        return False
    word = comparison.change_of_time(SUSPECT)
    return word == "slower" or (word == "faster" and comparison.change_of_time(2) == "same")
