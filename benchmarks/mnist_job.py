"""The main job against its yardstick: 500 products of one fold's data with a vector.

python benchmarks/mnist_job.py [KEY=VALUE ...]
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
REPEATS, PRODUCTS = 3, 500


def run_job() -> dict:
    with tempfile.TemporaryDirectory() as folder:
        keys = ["solver=mescom", "problem=mnist_svm", "problem.fallback=false", f"hydra.run.dir='{folder}'"]
        subprocess.run([sys.executable, SCRIPT, *keys, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "result.json").read_text())


def time_products(rows: int) -> float:
    features, weights = torch.rand(rows, 784, dtype=torch.float64), torch.rand(784, dtype=torch.float64)
    torch.mv(features, weights)
    started = time.perf_counter()
    for _ in range(PRODUCTS):
        torch.mv(features, weights)
    return time.perf_counter() - started


def main() -> None:
    solving, products = [], []
    for _ in range(REPEATS):
        result = run_job()
        samples, folds = result["data"]["samples"], result["data"]["folds"]
        solving.append(result["seconds"])
        products.append(time_products(samples - samples // folds if folds > 1 else samples))
    ours, yardstick = statistics.median(solving), statistics.median(products)
    peak_bytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"threads              {torch.get_num_threads()}")
    print(f"accuracy             {result['metrics']['accuracy']:.4f}")
    print(f"solving, all folds   {ours:.2f} s")
    print(f"{PRODUCTS} torch.mv         {yardstick:.2f} s")
    print(f"ratio                {ours / yardstick:.2f} (target: at most 1)")
    print(f"peak memory          {peak_bytes / 1e9:.2f} GB (target: under 1.5)")


if __name__ == "__main__":
    main()
