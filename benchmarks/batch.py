"""Forward and backward through portfolios with fees: `solution` under vmap beside cvxpylayers, on one thread.

    python benchmarks/batch.py [--sizes ASSETSxBATCH ...]

Our time includes stating the problem anew in each step. The layer of cvxpylayers is built outside its time. Moreau is
its solver. Both errors are against DAQP. Then ten times the items are timed against each size.
"""

import argparse
import os
import warnings

os.environ["RAYON_NUM_THREADS"] = "1"  # Moreau's

import numpy as np
import torch
from layer import measure

import torchfp as fp

FEE, GOAL, MOST_GROWTH = 0.05, 0.5, 11
SIZES = ["8x1", "8x32", "20x1", "20x16", "20x32", "20x100", "20x1000", "50x32", "200x1", "200x32"]


class Portfolio:
    def __init__(self, assets, batch):
        torch.manual_seed(0)
        self.P, self.held = (torch.randn(assets, 1000) + torch.randn(1000)).cov(), torch.ones(assets) / assets
        self.views, self.upstream = 0.3 * torch.randn(batch, assets), torch.randn(batch, assets)

    def ours(self, views):
        def one(view):
            def cost(w):
                return w @ self.P @ w / 2 - view @ w + FEE * (w - self.held).abs().sum()

            return fp.solution(fp.Minimize(cost, [fp.Simplex(), fp.Box(upper=0.2)]), self.held)

        return torch.vmap(one)(views)

    def peer(self):
        import cvxpy as cp
        from cvxpylayers.torch import CvxpyLayer

        w, view = cp.Variable(len(self.P)), cp.Parameter(len(self.P))
        cost = cp.quad_form(w, self.P.numpy()) / 2 - view @ w + FEE * cp.norm1(w - self.held.numpy())
        model = cp.Problem(cp.Minimize(cost), [w >= 0, w <= 0.2, cp.sum(w) == 1])
        layer = CvxpyLayer(model, [view], [w], solver="MOREAU")
        return lambda views: layer(views)[0]

    def reference(self):
        """For each item, w = held + bought - sold from DAQP, and the gradient along the assets that can move."""
        import daqp

        P, held, answers, gradients = self.P.numpy(), self.held.numpy(), [], []
        trades = np.hstack([np.eye(len(P)), -np.eye(len(P))])
        for view, seed in zip(self.views.numpy(), self.upstream.numpy(), strict=True):
            limits = np.r_[0.2 - held, held, 0], np.zeros(2 * len(P) + 1)
            linear, total = (P @ held - view) @ trades + FEE, trades.sum(0)[None]
            moves, _, flag, _ = daqp.solve(trades.T @ P @ trades, linear, total, *limits, eps_prox=1e-3, eta_prox=1e-13)
            assert flag == 1
            w, gradient = held + trades @ moves, np.zeros(len(P))
            free = np.flatnonzero(np.minimum.reduce([w, 0.2 - w, abs(w - held)]) > 1e-9)
            system = np.pad(P[np.ix_(free, free)], (0, 1), constant_values=1)
            system[-1, -1] = 0 if len(free) else 1
            gradient[free] = np.linalg.solve(system, np.r_[seed[free], 0])[:-1]
            answers.append(w)
            gradients.append(gradient)
        return torch.tensor(np.array(answers)), torch.tensor(np.array(gradients))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", nargs="+", default=SIZES)
    parser.add_argument("--seconds", type=float, default=0.5, help="for which each layer is repeated")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    print(f"{'size':10} {'layer':12} {'ms':>8} {'error of x':>11} {'of gradient':>12}")
    for size in arguments.sizes:
        assets, batch = map(int, size.split("x"))
        work, larger = Portfolio(assets, batch), Portfolio(assets, 10 * batch)
        outcomes = measure([work.ours, work.peer()], [work.views], work.upstream, work.reference(), arguments.seconds)
        for name, (seconds, of_x, of_gradient) in zip(("torchfp", "cvxpylayers"), outcomes, strict=True):
            print(f"{size:10} {name:12} {1e3 * seconds:8.1f} {of_x:11.1e} {of_gradient:12.1e}")
        unknown = [larger.views] * 2  # only its time counts
        [(longer, *_)] = measure([larger.ours], [larger.views], larger.upstream, unknown, arguments.seconds)
        share, growth = outcomes[0][0] / outcomes[1][0], longer / outcomes[0][0]
        print(f"{'':10} {share:.2f} of the peer's time (target <= {GOAL})", end="; ")
        print(f"ten times the items take {growth:.1f} times as long (target <= {MOST_GROWTH})", flush=True)


if __name__ == "__main__":
    main()
