"""The tutorial's portfolio, for `torchfp problem=custom problem.path=examples/portfolio.py`."""

import torch

import torchfp as fp

variable_names = ["cash", "bonds", "property", "shares"]
returns = torch.tensor([0.02, 0.05, 0.08, 0.11])
volatility = torch.tensor([0.03, 0.10, 0.16, 0.25])
covariance = volatility.outer(volatility) * (0.3 + 0.7 * torch.eye(4))


def problem(target=0.06):
    constraints = [fp.Simplex(), fp.Box(upper=0.4), fp.Slabs(returns[None], target, None)]
    return fp.Minimize(lambda x: x @ covariance @ x, constraints)
