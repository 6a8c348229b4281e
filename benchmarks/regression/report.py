"""Comparisons as text."""

from collections import Counter, defaultdict

from regression.comparison import FAILURES, mean_ratio, typical

TIMED = ("slower", "faster")


def finding(comparison, is_timed):
    word = comparison.finding
    return "same" if word in TIMED and not is_timed else word


def line(comparison, is_timed):
    before, now = typical(comparison.before), typical(comparison.now)
    start = f"{finding(comparison, is_timed):8}{comparison.name:46}"
    if times := comparison.times:
        ratio, runs = times[1] / times[0], len(comparison.now)
        return f"{start}{now.status:11}{times[0]:7.3f} s ->{times[1]:7.3f} s {ratio:6.2f}  ({runs} of each)"
    was, became = (("wrongly " if run.is_right is False else "") + run.status for run in (before, now))
    return f"{start}{was} -> {became}" + (f": {now.detail}" if now.detail else "")


def summary(comparisons, is_timed):
    """The text, and whether anything was wrong, lost or slower."""
    groups = defaultdict(list)
    for each in comparisons:
        groups[each.name.partition("/")[0]].append(each)
    differing = [each for each in comparisons if finding(each, is_timed) != "same"]
    differing.sort(key=lambda each: (*FAILURES, "changed", "gained", "faster").index(each.finding))
    lines = [line(each, is_timed) for each in differing]
    lines += ["", f"{'':12}{'works':>6}{'right before':>14}{'now':>5}{'s before':>10}{'now':>7}{'mean ratio':>12}"]
    lines += [_row(name, members, is_timed) for name, members in (*groups.items(), ("all", comparisons))]
    lines += ["", _counts(differing, is_timed) or "No difference."]
    return "\n".join(lines), any(each.finding in FAILURES for each in differing)


def _row(name, members, is_timed):
    right = [sum(bool(typical(getattr(each, side)).is_right) for each in members) for side in ("before", "now")]
    seconds, mean = [sum(each.times[k] for each in members if each.times) for k in (0, 1)], mean_ratio(members)
    figures = f"{right[0]:14}{right[1]:5}{seconds[0]:10.2f}{seconds[1]:7.2f}{f'{mean:.2f}' if mean else '-':>12}"
    return f"{name:12}{len(members):6}{figures}  {_counts(members, is_timed)}".rstrip()


def _counts(comparisons, is_timed):
    counts = Counter(finding(each, is_timed) for each in comparisons)
    return ", ".join(f"{count} {word}" for word, count in counts.items() if word != "same")
