"""The working tree against an earlier commit: status, answer and CPU time of every work of a corpus.

    python benchmarks/corpus.py [COMMIT] [-k PATTERN ...] [--answers] [-v]

It exits with 1 if an answer is wrong, one that was right is lost, or a work is over 15% slower.
"""

import argparse
import fnmatch
import sys

from regression import report, schedule, versions
from regression.groups import GROUPS
from regression.pair import Pair


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("before", nargs="?", default="HEAD", metavar="COMMIT", help="or a folder; HEAD by default")
    parser.add_argument(
        "-k",
        dest="patterns",
        nargs="+",
        default=GROUPS,
        metavar="PATTERN",
        help=f"a group ({', '.join(GROUPS)}), a part of a work's name, or GROUP/START; * and ? are wildcards",
    )
    parser.add_argument("--now", default=versions.CHECKOUT, help="a commit or a folder in place of the working tree")
    parser.add_argument("--answers", action="store_true", help="neither repeat nor judge times")
    parser.add_argument("--limit", type=float, default=10, help="CPU seconds for one solve")
    parser.add_argument("--list", action="store_true", help="only print the names of the works")
    parser.add_argument("-v", "--verbose", action="store_true", help="print every work")
    return parser.parse_args()


def as_glob(pattern):
    return f"{pattern}/*" if pattern in GROUPS else f"{pattern}*" if "/" in pattern else f"*/*{pattern}*"


def chosen(patterns, pair):
    """The names of the works that match."""
    globs, names = [as_glob(pattern) for pattern in patterns], []
    for group in GROUPS:
        if any(fnmatch.fnmatchcase(group, glob.partition("/")[0]) for glob in globs):
            members, notes = pair.names(group)
            names += members
            print(notes, end="")
    for pattern, glob in zip(patterns, globs, strict=True):
        if not fnmatch.filter(names, glob):
            raise SystemExit(f"no work matches {pattern}; --list prints their names")
    return [name for name in names if any(fnmatch.fnmatchcase(name, glob) for glob in globs)]


def main():
    options = parse()
    before, now, is_timed = versions.find(options.before), versions.find(options.now), not options.answers
    pair = Pair(before, now, options.limit, is_timed)

    def show(comparison):
        if options.verbose or comparison.finding in ("wrong", "lost"):
            print(report.line(comparison, is_timed), flush=True)

    try:
        names = chosen(options.patterns, pair)
        if options.list:
            print(*names, sep="\n")
            return False
        print(f"{len(names)} works. Before: {before.label}. Now: {now.label}.", flush=True)
        comparisons = schedule.compare(names, pair, is_timed, show)
    finally:
        pair.stop()
    text, has_failed = report.summary(comparisons, is_timed)
    print(f"\n{text}")
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
