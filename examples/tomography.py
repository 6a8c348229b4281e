"""Tomography from a sparse system: the smoothest image with values in [0, 1] that explains every ray.

python examples/tomography.py
"""

import numpy as np
import scipy.sparse as sp
import torch
from matplotlib.figure import Figure

import torchfp as fp

SIZE, VIEWS, NOISE = 24, 10, 0.05
down, across = np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2


def phantom():
    def ellipse(x, y, width, height):
        return ((across / SIZE - x) / width) ** 2 + ((down / SIZE - y) / height) ** 2 <= 1

    body = ellipse(0, 0, 0.38, 0.45) - 0.6 * ellipse(0, 0, 0.31, 0.38)
    return body + 0.6 * ellipse(-0.12, -0.12, 0.09, 0.14) - 0.4 * ellipse(0.1, 0.14, 0.12, 0.1)


def view(angle):
    """A row for each detector cell. A pixel is shared between the two cells nearest to its shadow."""
    shadow = (across * np.cos(angle) + down * np.sin(angle)).ravel()
    cell, share = np.divmod(shadow - shadow.min(), 1)
    places = (np.r_[cell, cell + 1].astype(int), np.tile(np.arange(SIZE**2), 2))
    return sp.csr_array((np.r_[1 - share, share], places))


def roughness(image):
    return image.diff(dim=0).square().sum() + image.diff(dim=1).square().sum()


def main(picture="tomography.png"):
    truth = phantom()
    A = sp.vstack([view(angle) for angle in np.linspace(0, np.pi, VIEWS, endpoint=False)])
    rays = A @ truth.ravel() + np.random.default_rng(0).uniform(-NOISE, NOISE, A.shape[0])
    constraints = [fp.Slabs(A, rays - NOISE, rays + NOISE), fp.Box(0, 1)]
    result = fp.solve(fp.Minimize(roughness, constraints), torch.zeros(SIZE, SIZE))
    print(f"{A.shape[0]} rays, {A.shape[1]} pixels. {result.message}")

    least_squares = sp.linalg.lsqr(A, rays, damp=0.3)[0].reshape(SIZE, SIZE)
    images = {"truth": truth, "damped least squares": least_squares, "with constraints": result.x.numpy()}
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=f"{name}: error {error:.0%}" if error else name, xticks=[], yticks=[])
    figure.savefig(picture)
    return result, images


if __name__ == "__main__":
    main()
