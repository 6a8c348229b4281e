"""Published complementarity problems and games, beside nashopt, quantecon's Lemke and a semismooth Newton method.

    OMP_NUM_THREADS=1 python benchmarks/equilibria.py [names] [--limit 30] [--peers Newton Lemke nashopt]
    OMP_NUM_THREADS=1 python benchmarks/equilibria.py --firms 10000 100000

Times are CPU seconds, the least of up to three runs, and include stating the problem. An answer counts if its natural
residual, by NumPy, is at most 1e-5 and it has the published digits. Ours must also be `solved`, or the exit code is 1.
"""

import argparse
import math
import signal
import sys
import time
import warnings

import numpy as np
import torch
from harness import in_own_process
from markets import peers
from markets.published import ALL

import torchfp as fp

PEERS = {"Newton": peers.semismooth_newton, "Lemke": peers.lemke, "nashopt": peers.nashopt}
IMPORTING = 60  # seconds, before the limit starts
RUNS, LONG = 3, 2.0  # a run of more seconds than that is not repeated


def ours(case):
    return primal_and_dual(case, fp.solve(*case.state()))


def primal_and_dual(case, result):
    """x, which is NaN unless solved, and the multipliers of the rows, as `case.is_answer` takes them."""
    x = torch.cat([each.flatten() for each in result.x.values()]) if isinstance(result.x, dict) else result.x.flatten()
    has_rows = case.residual is None and (case.G is not None or case.E is not None)
    y = torch.cat(result.multipliers[1:]).numpy() if has_rows and result.multipliers else None
    return x.numpy() * (1 if result.status == "solved" else math.nan), y


def seconds(case, solve):
    """Infinite for a wrong answer."""
    times = []
    while len(times) < RUNS and sum(times) < LONG:
        began = time.process_time()
        with np.errstate(all="ignore"):
            x, y = solve()
            times.append(time.process_time() - began)
            if not (np.isfinite(x).all() and case.is_answer(x, y)):
                return math.inf
    return min(times)


def time_peer(send, name, peer, number, limit):
    warnings.simplefilter("ignore")
    sys.stdout = sys.stderr  # a peer's remarks are no part of the table
    case = ALL[name]()
    solve = PEERS[peer](case)[number]
    signal.setitimer(signal.ITIMER_REAL, limit)  # ends this process; a timer of CPU time would coarsen that clock
    try:
        send(seconds(case, solve))
    except (ValueError, MemoryError):
        send(math.inf)


def cell(name, case, peer, limit):
    """The peer's fastest way."""
    ways = range(len(PEERS[peer](case)))
    times = [in_own_process(time_peer, name, peer, number, limit, limit=IMPORTING + limit) for number in ways]
    best = min((each for each in times if each is not None), default=math.inf)
    return f"{best:.2g}" if best < math.inf else f"> {limit:g}" if None in times else "fails" if times else "-"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(ALL), help=", ".join(ALL))
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--limit", type=float, default=30.0, help="seconds for a peer on one problem")
    parser.add_argument("--firms", type=int, nargs="+", help="time Cournot markets of these sizes instead")
    options, times = parser.parse_args(), []
    torch.set_num_threads(1)
    for name in ("harker", "cournot5", "kuhn"):  # loads the kernels
        ours(ALL[name]())
    if options.firms:
        for firms in options.firms:
            case = ALL["cournot_capacity"](firms)
            times.append(seconds(case, lambda case=case: ours(case)))
            print(f"{firms} firms: {times[-1]:.2f} s, {times[-1] / times[0]:.1f} times the first", flush=True)
        return math.inf in times
    print(
        f"| Problem | Variables | torchfp | {' | '.join(options.peers)} |",
        "|---" * (3 + len(options.peers)) + "|",
        sep="\n",
    )
    for name in options.names:
        case = ALL[name]()
        times.append(seconds(case, lambda case=case: ours(case)))
        cells = ["fails" if times[-1] == math.inf else f"{times[-1]:.2g}"]
        cells += [cell(name, case, peer, options.limit) for peer in options.peers]
        print(f"| `{name}` | {len(case.x0):,} | {' | '.join(cells)} |", flush=True)
    return math.inf in times


if __name__ == "__main__":
    sys.exit(main())
