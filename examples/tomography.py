"""Tomography from a sparse system: the smoothest image with values in [0, 1] that explains every ray.

python examples/tomography.py
"""

import numpy as np
import scipy.sparse as sp
import torch
from matplotlib.figure import Figure

import torchfp as fp
from torchfp.experiments.scans import phantom, roughness, scan_matrix

SIZE, VIEWS, NOISE = 24, 10, 0.05


def main(picture="tomography.png"):
    truth = phantom(SIZE)
    scan = scan_matrix(SIZE, VIEWS)  # a row for each ray
    A = sp.csr_array((scan.values().numpy(), scan.col_indices().numpy(), scan.crow_indices().numpy()), scan.shape)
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
