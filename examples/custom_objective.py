"""A custom objective: the least informative distribution with a given mean and a limited tail.

python examples/custom_objective.py
"""

import numpy as np
import torch
from matplotlib.figure import Figure

import torchfp as fp

minutes = np.arange(41)  # of delay
late = minutes >= 20


def main(picture="custom_objective.png"):
    constraints = [
        fp.Simplex(),  # probabilities; the objective is undefined outside it
        fp.Hyperplanes(minutes[None], [10.0]),  # the mean delay
        fp.HalfSpaces(late[None], [0.05]),  # the chance of 20 minutes or more
    ]
    result = fp.solve(fp.Minimize(lambda p: torch.xlogy(p, p).sum(), constraints), tol=1e-8)
    print(result.message)

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes, p = figure.subplots(), result.x.numpy()
    axes.bar(minutes[~late], p[~late], label="under 20 minutes")
    axes.bar(minutes[late], p[late], label=f"late: {p[late].sum():.1%} in all")
    axes.set(title="Largest entropy with a mean delay of 10 minutes", xlabel="minutes", ylabel="probability")
    axes.legend()
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main()
