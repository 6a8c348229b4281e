"""The working tree against an earlier commit: status, answer and CPU time of every work of a corpus.

    python benchmarks/corpus.py [COMMIT] [-k PATTERN ...] [--answers] [-v]

It exits with 1 if an answer is wrong, one that was right is lost, or a work is over 15% slower.
"""

import argparse
import fnmatch
import sys

from regression import report, schedule, versions
from regression.comparison import Run
from regression.groups import GROUPS
from regression.side import Side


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


def chosen(patterns, sides):
    """The names of the works that match. A group that only one side can load fails work by work on the other."""
    globs, names = [as_glob(pattern) for pattern in patterns], []
    for group in GROUPS:
        if any(fnmatch.fnmatchcase(group, glob.partition("/")[0]) for glob in globs):
            for side in sides:
                if not isinstance(found := side.names(group), Run):
                    break
            else:
                raise SystemExit(f"neither side can load the group {group}: {found.detail}")
            names += found[0]
            print(found[1], end="")
    for pattern, glob in zip(patterns, globs, strict=True):
        if not fnmatch.filter(names, glob):
            raise SystemExit(f"no work matches {pattern}; --list prints their names")
    return [name for name in names if any(fnmatch.fnmatchcase(name, glob) for glob in globs)]


def main():
    options = parse()
    before, now = sides = [Side(versions.find(name), options.limit) for name in (options.before, options.now)]
    is_timed = not options.answers

    def show(comparison):
        if options.verbose or comparison.finding in ("wrong", "lost"):
            print(report.line(comparison, is_timed), flush=True)

    try:
        for side in sides:
            side.start()
        names = chosen(options.patterns, sides)
        if options.list:
            print(*names, sep="\n")
            return False
        print(f"{len(names)} works. Before: {before.version.label}. Now: {now.version.label}.", flush=True)
        comparisons = schedule.compare(names, before, now, is_timed, show)
    finally:
        for side in sides:
            side.stop()
    text, has_failed = report.summary(comparisons, is_timed)
    print(f"\n{text}")
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
