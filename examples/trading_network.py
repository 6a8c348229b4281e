"""A network trained through a portfolio with fees: it learns the forecasts that trade best, not those that fit best.

python examples/trading_network.py
"""

import torch
from matplotlib.figure import Figure

import torchfp as fp

ASSETS, SIGNALS, FEE, RISK = 10, 4, 0.05, 2.0

torch.manual_seed(0)
loadings, exposures = 0.2 * torch.randn(SIGNALS, ASSETS), 0.3 * torch.randn(ASSETS, ASSETS)
covariance = exposures.T @ exposures + 0.1 * torch.eye(ASSETS)


def market(days):
    """Signals, the weights held that morning, and the returns that follow."""
    signals, held = torch.randn(days, SIGNALS), torch.randn(days, ASSETS).softmax(1)
    return signals, held, signals @ loadings + 0.1 * torch.randn(days, ASSETS)


def cost(w, returns, held):
    return RISK / 2 * w @ covariance @ w - returns @ w + FEE * (w - held).abs().sum()


def rebalance(forecast, held):
    """One day's problem. Under `torch.vmap` all days are solved and differentiated together."""
    return fp.solution(fp.Minimize(lambda w: cost(w, forecast, held), [fp.Simplex(), fp.Box(upper=0.3)]), held)


def mean_cost(forecasts, held, returns):
    return torch.vmap(cost)(torch.vmap(rebalance)(forecasts, held), returns, held).mean()


def main(picture="trading_network.png"):
    torch.manual_seed(1)
    network = torch.nn.Sequential(torch.nn.Linear(SIGNALS, 16), torch.nn.Tanh(), torch.nn.Linear(16, ASSETS))
    optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.02), []
    for _ in range(50):
        signals, held, returns = market(64)
        optimizer.zero_grad()
        loss = mean_cost(network(signals), held, returns)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())

    signals, held, returns = market(500)
    with torch.no_grad():
        forecasts = {"no forecast": 0 * returns, "the network": network(signals), "the true mean": signals @ loadings}
        costs = {name: mean_cost(each, held, returns).item() for name, each in forecasts.items()}
    print("mean cost on new days, with", ", ".join(f"{name} {value:.4f}" for name, value in costs.items()))

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(costs["the true mean"], costs["no forecast"], color="0.9", label="from no forecast to the true mean")
    axes.plot(losses, label="the network, on each batch")
    axes.set(title="Training through a portfolio with fees", xlabel="step", ylabel="risk and fees less return")
    axes.legend()
    figure.savefig(picture)
    return costs


if __name__ == "__main__":
    main()
