"""A network whose outputs always obey constraints: it learns a path, and stays inside a safe region.

python examples/constrained_layer.py
"""

import torch
from matplotlib.figure import Figure
from torch.nn.functional import mse_loss

import torchfp as fp


class SafeNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.body = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2))
        walls = fp.HalfSpaces(torch.tensor([[1.0, 1.0], [0.0, -1.0]]), torch.tensor([0.9, 0.6]))
        self.region = torch.nn.ModuleList([walls, fp.Ball(0, 1)])

    def forward(self, time):
        raw = self.body(time)
        return fp.project(raw, self.region), raw


def main(picture="constrained_layer.png"):
    torch.manual_seed(0)
    network, time = SafeNetwork(), torch.linspace(-3, 3, 100)[:, None]
    path = fp.project(torch.cat([1.15 * time.cos(), 0.85 * time.sin()], dim=1), network.region)
    measured = path + 0.05 * torch.randn_like(path)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(200):
        optimizer.zero_grad()
        learned, raw = network(time)
        loss = mse_loss(learned, measured)
        # Beyond a corner the projection is constant. A slight pull keeps outputs from resting there.
        (loss + 0.1 * mse_loss(raw, learned)).backward()
        optimizer.step()
    print(f"mean squared error {loss.item():.4f}, of which the noise is 0.0025")

    with torch.no_grad():
        learned, raw = network(time)
    angles = torch.linspace(0, 2 * torch.pi, 2000)
    outline = fp.project(3 * torch.stack([angles.cos(), angles.sin()], dim=1), network.region)
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.fill(*outline.T, color="0.9", label="safe region")
    axes.plot(*measured.T, ".", color="0.4", label="measurements")
    axes.plot(*raw.T, "--", label="before the layer")
    axes.plot(*learned.T, label="the network's output")
    axes.set(title="A projection as the last layer", aspect="equal")
    figure.legend(loc="outside right center")
    figure.savefig(picture)
    return learned, path


if __name__ == "__main__":
    main()
