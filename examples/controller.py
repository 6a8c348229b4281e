"""Predictive control of a cart with a limited motor. Each step writes the problem anew, and starts from the last."""

import torch

import torchfp as fp

HORIZON, SECONDS = 20, 0.1
A = torch.tensor([[1, SECONDS], [0, 1]], dtype=torch.float64)  # the state is the position and the speed
B = torch.tensor([[SECONDS**2 / 2], [SECONDS]], dtype=torch.float64)


def plan(state, last):
    def dynamics(v):
        before = torch.cat([state[None], v["x"][:-1]])
        return v["x"] - before @ A.T - v["u"] @ B.T

    def cost(v):
        return v["x"].square().sum() + 0.1 * v["u"].square().sum()

    constraints = [fp.On(dynamics, fp.Box(0, 0)), fp.On("u", fp.Box(-1, 1))]
    return fp.solve(fp.Minimize(cost, constraints, shape={"x": (HORIZON, 2), "u": (HORIZON, 1)}), warm_start=last)


state, result = torch.tensor([2.0, 0.0], dtype=torch.float64), None
for _ in range(60):
    result = plan(state, result)
    assert result.status == "solved", result.message
    state = A @ state + B @ result.x["u"][0]
print(f"solved; after 6 s the cart is at {state[0]:.2f}, with the speed {state[1]:.2f}")
