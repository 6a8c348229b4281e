"""A search for false verdicts over generated problems, each checked against an independent answer.

    python benchmarks/verdicts.py [--count 2000] [--first 0] [--only FAMILY ...]

It exits with 1 if a wrong x was called solved, a feasible problem infeasible or a solvable one diverged, if a bound
lies beyond the optimum, or if the solver raised.
"""

import argparse
import collections
import time

from generated.families import FAMILIES, generate
from generated.scaled import SCALED

import torchfp as fp

_WARM_UP = 5
_ROUNDING = 1e-7  # of an optimum, which is itself computed from rounded data


def outcome(case, time_limit):
    """A word for the result, and its message."""
    try:
        result = fp.solve(case.problem, case.start, time_limit=time_limit)
    except Exception as error:
        is_refusal = case.may_raise and isinstance(error, ValueError)
        return "refused" if is_refusal else "RAISED", f"{type(error).__name__}: {error}"
    if None not in (result.bound, case.optimum) and result.bound > case.optimum + _ROUNDING * abs(case.optimum):
        return "FALSE bound", f"{result.bound} for {case.optimum}. {result.message}"
    is_false = {"infeasible": case.is_feasible, "diverged": case.is_solvable}.get(result.status, False)
    is_false |= result.status == "solved" and not case.is_right(result.x)
    return ("FALSE " if is_false else "") + result.status, result.message


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--limit", type=float, default=10, help="seconds for one solve")
    parser.add_argument("--only", nargs="+", metavar="FAMILY")
    arguments = parser.parse_args()
    families = [each for each in FAMILIES + SCALED if each.__name__ in (arguments.only or [each.__name__])]
    for seed in range(_WARM_UP):  # or the first problems would spend their time limit on compiling
        outcome(generate(seed)[1], arguments.limit)
    counts, solvable, began = collections.defaultdict(collections.Counter), collections.Counter(), time.perf_counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        family, case = generate(seed, families)
        word, message = outcome(case, arguments.limit)
        counts[family][word] += 1
        solvable[word == "solved"] += case.is_solvable
        if word[0].isupper() or (case.is_solvable and word != "solved"):
            print(f"{seed} {family} {case.label}: {word}. {message}", flush=True)
    for family, words in counts.items():
        print(f"{family:16}{', '.join(f'{count} {word}' for word, count in words.most_common())}")
    faults = sum(count for words in counts.values() for word, count in words.items() if word[0].isupper())
    print(f"{faults} faults in {arguments.count} problems, in {time.perf_counter() - began:.0f} s")
    print(f"{solvable[True]} of the {solvable.total()} that have a solution and are convex were solved")
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
