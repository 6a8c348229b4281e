"""Tolls that are learned through a traffic equilibrium: each driver takes the cheapest way, and the city saves time.

python examples/tolls.py
"""

import itertools

import torch
from matplotlib.figure import Figure

import torchfp as fp

torch.set_default_dtype(torch.float64)

crossings = list(itertools.product(range(4), range(3)))
roads = [(a, b) for a in crossings for b in crossings if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1]
is_main = torch.tensor([a[1] == b[1] == 1 for a, b in roads])  # the middle street is fast but narrow
empty_time, capacity = torch.where(is_main, 2.0, 5.0), torch.where(is_main, 1.0, 2.0)
trips = {((0, 0), (3, 2)): 1.0, ((0, 2), (3, 0)): 0.8, ((0, 1), (3, 1)): 0.9, ((3, 1), (0, 0)): 1.6}  # thousands

arrivals = torch.tensor([[(b == place) - (a == place) for a, b in roads] for place in crossings]).double()
staying = torch.tensor(
    [[cars * ((b == place) - (a == place)) for place in crossings] for (a, b), cars in trips.items()]
)
journeys = [fp.Each(fp.Hyperplanes(arrivals, staying)), fp.Box(0)]  # on flows with a row for each kind of trip


def minutes(volume):
    return empty_time * (1 + 0.5 * (volume / capacity) ** 2)


def total_time(flows):
    return flows.sum(0) @ minutes(flows.sum(0))


def equilibrium(tolls, start):
    """No driver can lower their time plus tolls by taking another way."""
    costs = fp.VariationalInequality(lambda flows: (minutes(flows.sum(0)) + tolls).expand_as(flows), journeys)
    return fp.solution(costs, start)


def main(picture="tolls.png", steps=8):
    tolls = torch.zeros(len(roads), requires_grad=True)
    optimizer, flows, times = torch.optim.SGD([tolls], lr=0.3), torch.zeros(len(trips), len(roads)), []
    for _ in range(steps):
        flows = equilibrium(tolls, flows.detach())
        # The ways of single trips are not unique, but the roads' volumes are, and the loss sees only those.
        loss = total_time(flows)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        tolls.data.clamp_(min=0)
        times.append(loss.item())
    best = fp.solve(fp.Minimize(total_time, journeys), flows.detach()).objective  # if drivers could be told their way
    print(f"Total time: {times[0]:.2f} without tolls, {times[-1]:.2f} with them, {best:.2f} at best.")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    city, progress = figure.subplots(1, 2)
    for (a, b), volume, toll in zip(roads, flows.sum(0).tolist(), tolls.tolist(), strict=True):
        side = 0.06 * (b[1] - a[1]), -0.06 * (b[0] - a[0])
        ends = [a[0] + side[0], b[0] + side[0]], [a[1] + side[1], b[1] + side[1]]
        city.plot(*ends, linewidth=0.5 + 6 * volume, color=(toll / tolls.max().item(), 0.3, 0.5), solid_capstyle="butt")
    city.set(title="volumes, and tolls in red", xticks=[], yticks=[])
    progress.plot(times, label="equilibrium")
    progress.axhline(best, color="gray", linestyle="--", label="system optimum")
    progress.set(xlabel="step", ylabel="thousand minutes")
    progress.legend()
    figure.savefig(picture)
    return times, best


if __name__ == "__main__":
    main()
