"""Named variables: place depots and buy each one's range, so that given customers are reached at least cost.

python examples/named_variables.py
"""

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchfp as fp

generator = torch.Generator().manual_seed(0)
towns = torch.tensor([[-3.0, 0.0], [2.0, 2.5], [2.5, -2.0]], dtype=torch.float64)
customers = towns[:, None] + 0.6 * torch.randn(3, 12, 2, generator=generator, dtype=torch.float64)  # by depot
CABLE_PRICE, LEASH = 0.3, 2.8


def cost(v):
    """The area that each depot covers, and the cables to a hub."""
    return v["range"].square().sum() + CABLE_PRICE * (v["site"] - v["hub"]).square().sum()


def excess_distance(v):
    return (customers - v["site"][:, None]).norm(dim=-1) - v["range"][:, None]


def main(picture="named_variables.png"):
    constraints = [
        fp.Sublevel(excess_distance),  # every customer is in range
        fp.On("site", fp.Each(fp.Ball(0, LEASH))),  # every depot is within the city's limits
        fp.On("hub", fp.Box([-1, 0.5], [1, 1.5])),  # the hub's plot
        fp.On(lambda v: v["range"] - v["range"].mean(), fp.Box(-0.1, 0.1)),  # ranges are nearly equal
    ]
    start = {"site": towns, "range": torch.ones(3), "hub": torch.zeros(2)}
    result = fp.solve(fp.Minimize(cost, constraints), start)
    print(result.message, result.x, sep="\n")

    figure = Figure(figsize=(6, 5.5), layout="constrained")
    axes, hub = figure.subplots(), result.x["hub"].tolist()
    axes.add_patch(Circle((0, 0), LEASH, fill=False, linestyle=":", label="city limits"))
    for i, (site, reach) in enumerate(zip(result.x["site"].tolist(), result.x["range"].tolist(), strict=True)):
        axes.add_patch(Circle(site, reach, alpha=0.2, color=f"C{i}"))
        axes.plot(*customers[i].T, ".", color=f"C{i}")
        axes.plot(*zip(hub, site, strict=True), "s-", color="black")
    axes.set(title="Depots, their ranges and the hub", aspect="equal")
    axes.legend()
    figure.savefig(picture)
    return result


if __name__ == "__main__":
    main()
