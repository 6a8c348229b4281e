"""torchfp beside its peers: median time to the same accuracy, peak memory, and the ratio.

    python benchmarks/run.py [--data FOLDER] [--out FOLDER] [WORK ...]

It needs the `bench` extra and a quiet machine. Each contender runs in a process of its own. Work on public data is
left out unless FOLDER holds mnist/MNIST/raw/, svmlight/ and qp/.
"""

import argparse
import dataclasses
import importlib
import json
from pathlib import Path

from harness import Outcome, in_own_process, measure

MODULES = ("dense", "matrices", "svm", "papers", "sparse_qp")


def all_works(folder):
    modules = [importlib.import_module(f"works.{name}") for name in MODULES]
    return {name: work for module in modules for name, work in module.works(folder).items()}


def find_truths(send, folder, name):
    work = all_works(folder)[name]
    send([work.truth(work.instance(seed)) for seed in work.seeds])


def time_contender(send, folder, name, position, truths):
    work = all_works(folder)[name]
    contender = (work.ours, *work.peers)[position]
    try:
        send(measure(work, contender, truths, lambda: send(None)))
    except Exception as error:
        send(Outcome(contender.name, failure=f"{type(error).__name__}: {error}"))


def compare(name, work, arguments):
    truths = in_own_process(find_truths, arguments.data, name, limit=600)
    contenders = [work.ours] if arguments.alone else [work.ours, *work.peers]
    rows = []
    print(f"{name}: {work.title}")
    for position, contender in enumerate(contenders):
        outcome = in_own_process(time_contender, arguments.data, name, position, truths, limit=arguments.limit)
        outcome = outcome or Outcome(contender.name, failure=f"no answer within {arguments.limit:g} s")
        seconds = None if outcome.failure else work.average(outcome.seconds)
        rows.append({**dataclasses.asdict(outcome), "average": seconds})
        figures = outcome.failure or f"{seconds:9.4f} s {outcome.megabytes:7.0f} MB  {outcome.setting}"
        first_call = f"(first call {outcome.first_call:.2f} s)" if outcome.first_call else ""
        print(f"  {contender.name:22}{figures}{first_call}", flush=True)
    ours, *peers = (row["average"] for row in rows)
    ratio = min(filter(None, peers)) / ours if ours and any(peers) else None
    if ratio:
        verdict = f"; target {work.target:.3g}: {'met' if ratio >= work.target else 'MISSED'}" if work.target else ""
        print(f"  {ratio:.3g} times as fast{verdict}")
    return {"title": work.title, "target": work.target, "ratio": ratio, "contenders": rows}


def plot(results, path):
    from matplotlib.figure import Figure

    shown = [
        (result, min((row for row in result["contenders"][1:] if row["average"]), key=lambda row: row["average"]))
        for result in results.values()
        if result["ratio"]
    ]
    shown = sorted((pair for pair in shown if "torchfp" not in pair[1]["contender"]), key=lambda pair: pair[0]["ratio"])
    figure = Figure(figsize=(8, 1 + 0.3 * len(shown)), layout="constrained")
    axes, ratios = figure.subplots(), [result["ratio"] for result, _ in shown]
    labels = [f"{result['title']} ({peer['contender']})" for result, peer in shown]
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    bars = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios], padding=3)
    axes.set(xscale="log", xlabel="the fastest peer's time over torchfp's")
    axes.set_xlim(min([1, *ratios]) / 15, max([1, *ratios]) * 4)
    axes.axvline(1, color="black", linewidth=0.8)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help="a name, or the start of several; all by default")
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), help="for results.json and ratios.png")
    parser.add_argument("--limit", type=float, default=90, help="seconds for one solve")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    works = all_works(arguments.data)
    for start in arguments.works:
        if not any(name.startswith(start) for name in works):
            parser.error(f"no work is named {start}; there are {', '.join(works)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    results = {}
    for name, work in works.items():
        if name.startswith(tuple(arguments.works or [""])):
            results[name] = compare(name, work, arguments)
            (arguments.out / "results.json").write_text(json.dumps({"format_version": 1, "works": results}, indent=1))
    plot(results, arguments.out / "ratios.png")


if __name__ == "__main__":
    main()
