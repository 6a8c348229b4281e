"""The main job, warm, against two yardsticks.

python benchmarks/mnist_job.py [KEY=VALUE ...]

The whole command stands beside importing torch and torchvision, and its solving beside 500 products of one fold's
data with a vector. It needs MNIST and a quiet machine.
"""

import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

SCRIPT = Path(__file__).parents[1] / "scripts" / "run.py"
IMPORTS = "import torch, torchvision"
REPEATS, PRODUCTS = 5, 500
MOST_OVER_IMPORTS, MOST_OVER_PRODUCTS, MOST_GB = 1.6, 1, 1.5


def time_python(*arguments: object) -> float:
    """Seconds on the wall, from the start of the process to its exit."""
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def run_job() -> tuple[float, dict]:
    with tempfile.TemporaryDirectory() as folder:
        keys = ["solver=mescom", "problem=mnist_svm", "problem.fallback=false", f"hydra.run.dir='{folder}'"]
        seconds = time_python(SCRIPT, *keys, *sys.argv[1:])
        return seconds, json.loads(Path(folder, "result.json").read_text())


def time_products(rows: int) -> float:
    features, weights = torch.rand(rows, 784, dtype=torch.float64), torch.rand(784, dtype=torch.float64)
    torch.mv(features, weights)
    started = time.perf_counter()
    for _ in range(PRODUCTS):
        torch.mv(features, weights)
    return time.perf_counter() - started


def main() -> None:
    run_job()  # compiles the kernels, and fills the caches of the disk, of Python and of matplotlib
    time_python("-c", IMPORTS)
    rounds = []
    for _ in range(REPEATS):  # in turns, so that a change in the machine's load meets both sides
        seconds, result = run_job()
        samples, folds = result["data"]["samples"], result["data"]["folds"]
        rows = samples - samples // folds if folds > 1 else samples
        rounds.append((seconds, time_python("-c", IMPORTS), result["seconds"], time_products(rows)))
    whole, imports, solving, products = map(statistics.median, zip(*rounds, strict=True))
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"threads              {torch.get_num_threads()}")
    print(f"accuracy             {result['metrics']['accuracy']:.4f}")
    print(f"the whole command    {whole:.2f} s")
    print(f"the imports          {imports:.2f} s")
    print(f"ratio                {whole / imports:.2f} (target: at most {MOST_OVER_IMPORTS})")
    print(f"solving, all folds   {solving:.2f} s")
    print(f"{PRODUCTS} torch.mv         {products:.2f} s")
    print(f"ratio                {solving / products:.2f} (target: at most {MOST_OVER_PRODUCTS})")
    print(f"peak memory          {peak_bytes / 1e9:.2f} GB (target: under {MOST_GB})")


if __name__ == "__main__":
    main()
