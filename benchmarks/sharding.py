"""Two ranks against one, each of one thread, and a cost model that is fitted to them.

python benchmarks/sharding.py [--rows 1400000] [--repeats 3]

For S bytes of rows on p ranks, the model is

    time = passes · S / (p · rate) + serial + (messages · latency + bytes / bandwidth) · log₂ p

`passes` and `serial` are fitted to one rank's times, and `messages` and `bytes` are counted on two ranks. It assumes
that each rank has its shard in memory and a memory channel to itself, and that the number of rounds stays the same.
It leaves out loading, and that rank 0 receives cuts from one rank after another.
"""

import argparse
import math
import os
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
import torch.distributed as dist

import torchfp as fp
from torchfp.distributed import share
from torchfp.distributed.team import Team
from torchfp.experiments.base import Setup
from torchfp.experiments.projection import Projection
from torchfp.experiments.shards import spread

COLUMNS = 200
SOLVERS = {"ActiveCuts": {}, "MESCoM, 100 iterations": {"solver": fp.MESCoM(), "max_iter": 100}}
SIZES = (1 / 256, 1 / 8, 1 / 4, 1 / 2, 1)  # of the rows, for the fit
WORLD = Team()


def timed(work):
    WORLD.sums(0)
    started = time.perf_counter()
    value = work()
    return WORLD.largest(time.perf_counter() - started), value


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def solve(point, A, b, options):
    return fp.solve(fp.NearestPoint(point, spread(fp.HalfSpaces(A, b))), **options)


def measure_solver(point, A, b, options, repeats):
    WORLD.traffic.clear()
    began = time.process_time()
    runs = [timed(lambda: solve(point, A, b, options)) for _ in range(repeats)]
    traffic = {name: WORLD.traffic[name] / repeats for name in ("messages", "bytes")}
    result, busy = runs[0][1], WORLD.largest(time.process_time() - began) / repeats
    seconds = statistics.median(seconds for seconds, _ in runs)
    return {
        "seconds": seconds,
        "cpu": busy,
        "status": result.status,
        "rounds": result.iterations,
        "x": result.x.numpy(),
        **traffic,
    }


def scan_rate(point, A, b):
    block = fp.HalfSpaces(A, b, screening=False)
    return A.nbytes / statistics.median(timed(lambda: block.values(point))[0] for _ in range(3))


def measure_links():
    small, large = torch.zeros(COLUMNS + 2, dtype=torch.float64), torch.zeros(2**21, dtype=torch.float64)
    latency = statistics.median(timed(lambda: [WORLD.total(small) for _ in range(50)])[0] / 50 for _ in range(9))
    return latency, large.nbytes / statistics.median(timed(lambda: WORLD.total(large))[0] for _ in range(9))


def one_rank(rank, size, store, rows, repeats):
    torch.set_num_threads(1)
    if size > 1:
        dist.init_process_group("gloo", store=dist.FileStore(store, size), rank=rank, world_size=size)
    instance, setup = Projection(rows, COLUMNS), Setup()
    point = instance.point(setup)
    for options in SOLVERS.values():  # compilation and imports are not timed
        solve(point, *instance.row_range(setup, 1000 * rank, 1000 * rank + 1000), options)
    figures, before = {}, peak_bytes()
    for count in (round(part * rows) for part in SIZES):
        own = share(count)
        A, b = instance.row_range(setup, own.start, own.stop)
        for name, options in SOLVERS.items():
            figures[name, count] = measure_solver(point, A, b, options, repeats)
        figures |= {"scan rate": scan_rate(point, A, b), "held": WORLD.largest(A.nbytes + b.nbytes)}
        del A, b
    figures["peak"] = WORLD.largest(peak_bytes() - before)
    if size > 1:
        figures["links"] = measure_links()
        dist.destroy_process_group()
    return figures


def launch(size, rows, repeats):
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(size, get_context("spawn")) as pool:
        ranks = [pool.submit(one_rank, rank, size, f"{folder}/store", rows, repeats) for rank in range(size)]
        return [each.result() for each in ranks][0]  # noqa: RUF015


def show_runs(runs, rows):
    data = 8 * rows * (COLUMNS + 1)
    print(f"{rows:,} x {COLUMNS} dense rows, {data / 1e9:.2f} GB; medians, with the set-up of the constraints\n")
    for name in SOLVERS:
        one, two = runs[1][name, rows], runs[2][name, rows]
        print(f"{name}: {one['seconds']:.2f} s on one rank, {two['seconds']:.2f} s on two: ", end="")
        print(f"{one['seconds'] / two['seconds']:.2f} times as fast ({one['status']}, {two['status']})")
        print(f"  CPU time of the busier rank: {one['cpu']:.2f} s and {two['cpu']:.2f} s")
    one, two = (runs[size]["ActiveCuts", rows]["x"] for size in (1, 2))
    print(f"ActiveCuts' answers differ by {np.abs(one - two).max():.1e}")
    print(f"each of two ranks holds {runs[2]['held'] / data:.1%} of the data; ", end="")
    print(f"its peak memory, less the libraries, is {runs[2]['peak'] / data:.1%} of it")


def show_model(runs, rows):
    latency, bandwidth = runs[2]["links"]
    rate, counts = runs[1]["scan rate"], [round(part * rows) for part in SIZES]
    print(f"\nscan rate {rate / 1e9:.1f} GB/s a rank ({runs[2]['scan rate'] / 1e9:.1f} while both scan), ", end="")
    print(f"latency {latency * 1e3:.2f} ms, bandwidth {bandwidth / 1e9:.2f} GB/s")
    for name in SOLVERS:
        seconds = [runs[1][name, count]["seconds"] for count in counts]
        scans = [8 * COLUMNS * count / rate for count in counts]
        passes, serial = np.polyfit(scans, seconds, 1, w=1 / np.array(seconds))  # by relative error
        serial, talk = max(serial, 0.0), runs[2][name, rows]

        def model(count, ranks, passes=passes, serial=serial, talk=talk):
            exchange = talk["messages"] * latency + talk["bytes"] / bandwidth
            return passes * 8 * COLUMNS * count / (ranks * rate) + serial + exchange * math.log2(ranks)

        print(f"\n{name}: passes {passes:.1f}, serial {serial:.2f} s, ", end="")
        print(f"messages {talk['messages']:.0f}, bytes {talk['bytes'] / 1e6:.2f} MB")
        print("| rows | rounds | MB sent | 1 rank, s | model | 2 ranks, s | model |")
        for count in counts:
            one, two = runs[1][name, count], runs[2][name, count]
            times = (one["seconds"], model(count, 1), two["seconds"], model(count, 2))
            print(f"| {count:,} | {two['rounds']} | {two['bytes'] / 1e6:.2f} |", *(f"{t:.2f} |" for t in times))
        print("| rows | data, GB | 1 rank, s | 8 | 64 | 512 | fastest at |")
        for count in (10**power for power in range(4, 10)):
            best = min((2**power for power in range(16)), key=lambda ranks: model(count, ranks))
            cells = (f"{model(count, ranks):.3g} |" for ranks in (1, 8, 64, 512))
            print(f"| {count:,} | {8 * COLUMNS * count / 1e9:g} |", *cells, f"{best:,} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_400_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    runs = {size: launch(size, arguments.rows, arguments.repeats) for size in (1, 2)}
    show_runs(runs, arguments.rows)
    show_model(runs, arguments.rows)


if __name__ == "__main__":
    main()
