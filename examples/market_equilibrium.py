"""A market equilibrium from each firm's cost: four generators sell through one line of limited capacity.

python examples/market_equilibrium.py
"""

import numpy as np
import torch
from matplotlib.figure import Figure

import torchfp as fp

plants = ["hydro", "coal", "gas", "oil"]
unit_cost = torch.tensor([5.0, 20.0, 35.0, 60.0], dtype=torch.float64)
capacity = torch.tensor([30.0, 80.0, 80.0, 80.0], dtype=torch.float64)


def losses(output):
    """What each firm pays for its output, less what it earns."""
    price = 120 - 0.6 * output.sum()
    return (unit_cost - price) * output + 0.1 * output**2


def main(picture="market_equilibrium.png"):
    limits, line = fp.Box(0, capacity), fp.HalfSpaces(torch.ones(1, 4), [90.0])
    free = fp.solve(fp.Game(losses, limits))
    congested = fp.solve(fp.Game(losses, [limits, line]), warm_start=free)
    toll = congested.prices[1].item()  # the fee a unit that would make the firms respect the line
    print(congested.message, f"The line is worth {toll:.2f} a MWh.")
    for plant, loss, gain in zip(plants, congested.costs, congested.gains, strict=True):
        print(f"{plant} earns {0 - loss:.0f}, and could gain {gain:.1g} by changing its output alone")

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
