"""The lasso, typed as its formula: a sparse signal from fewer measurements than it has entries.

python examples/lasso.py
"""

import torch
from matplotlib.figure import Figure

import torchfp as fp

generator = torch.Generator().manual_seed(0)
A = torch.randn(60, 120, generator=generator, dtype=torch.float64)
signal = torch.zeros(120, dtype=torch.float64)
signal[[7, 31, 32, 70, 95, 111]] = torch.tensor([2.0, -1.5, 1.0, 3.0, -2.5, 1.5], dtype=torch.float64)
b = A @ signal + 0.3 * torch.randn(60, generator=generator, dtype=torch.float64)
penalty = 0.1


def objective(w):
    return (A @ w - b).square().mean() / 2 + penalty * w.abs().sum()


def main(picture="lasso.png"):
    result = fp.solve(fp.Minimize(objective, shape=120))
    print(result.message, f"{(result.x.abs() > 1e-6).sum()} of 120 entries are not 0.")

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.bar(range(120), (A.pinverse() @ b).numpy(), width=1, color="0.8", label="least squares")
    axes.bar(range(120), result.x.numpy(), width=1, label="lasso")
    axes.plot(signal.nonzero()[:, 0], signal[signal != 0], "ko", fillstyle="none", label="true spikes")
    axes.set(title="120 unknowns from 60 noisy measurements", xlabel="entry", ylabel="value")
    axes.grid(axis="y")
    axes.legend()
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main()
