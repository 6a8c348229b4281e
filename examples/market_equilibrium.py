"""A market equilibrium from a bifunction: four generators sell through one line of limited capacity.

python examples/market_equilibrium.py
"""

import numpy as np
import torch
from matplotlib.figure import Figure

import torchfp as fp

plants = ["hydro", "coal", "gas", "oil"]
unit_cost = torch.tensor([5.0, 20.0, 35.0, 60.0], dtype=torch.float64)
capacity = torch.tensor([30.0, 80.0, 80.0, 80.0], dtype=torch.float64)


def profits(own, x):
    """What each firm earns with the output `own` while its rivals keep to x."""
    price = 120 - 0.6 * (x.sum() - x + own)
    return (price - unit_cost) * own - 0.1 * own**2


def regret(x, y):
    """Nikaido and Isoda's bifunction. At an equilibrium x it is at least 0 for every feasible y."""
    return (profits(x, x) - profits(y, x)).sum()


def main(picture="market_equilibrium.png"):
    limits, line = fp.Box(0, capacity), fp.HalfSpaces(torch.ones(1, 4), [90.0])
    free = fp.solve(fp.Equilibrium(regret, limits))
    congested = fp.solve(fp.Equilibrium(regret, [limits, line]), warm_start=free)
    toll = congested.multipliers[1].item()  # the fee a unit that would make the firms respect the line
    print(congested.message, f"The line is worth {toll:.2f} a MWh.")

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes, places = figure.subplots(), np.arange(4)
    axes.bar(places - 0.2, free.x.numpy(), 0.4, label=f"no limit: {free.x.sum():.0f} MW")
    axes.bar(places + 0.2, congested.x.numpy(), 0.4, label=f"a line of 90 MW, worth {toll:.2f} a MWh")
    axes.set(title="Cournot equilibrium", xticks=places, xticklabels=plants, ylabel="output, MW", ylim=(0, 58))
    axes.legend()
    figure.savefig(picture)
    return free, congested


if __name__ == "__main__":
    main()
