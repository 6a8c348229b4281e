"""Parallel-beam tomography as plain functions: a phantom, the scanner's matrix, and two ways back to the image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

import torchfp as fp
from torchfp.experiments.shards import spread
from torchfp.inputs.tensors import csr_tensor, require_count

Shape = int | Sequence[int]  # the side of a square, or height and width

NOISE, WEIGHT = 0.5, 2.0
CELLS_PER_PIXEL = 2
# The Hessian of `roughness` has no eigenvalue above this. Divided by it, the row methods' default steps are stable.
ROUGHNESS_CURVATURE = 16


def phantom(shape: Shape) -> np.ndarray:
    """A skull with a bright and a dark spot, in values from 0 to 1. `shape` is a side, or a height and a width."""
    height, width = _sides(shape)
    down, across = _offsets(height)[:, None] / height, _offsets(width) / width

    def ellipse(x: float, y: float, half_width: float, half_height: float) -> np.ndarray:
        return ((across - x) / half_width) ** 2 + ((down - y) / half_height) ** 2 <= 1

    body = ellipse(0, 0, 0.38, 0.45) - 0.6 * ellipse(0, 0, 0.31, 0.38)
    return body + 0.6 * ellipse(-0.12, -0.12, 0.09, 0.14) - 0.4 * ellipse(0.1, 0.14, 0.12, 0.1)


def ray_starts(shape: Shape, views: int) -> np.ndarray:
    """The first row of each of the `views` in `scan_matrix` for an image of this `shape`, and then the row count."""
    down, across = (_offsets(side)[[0, -1]] for side in _sides(shape))  # the corners cast the outermost shadows
    cells = [int(_shadows(down, across, angle).max()) + CELLS_PER_PIXEL for angle in _angles(views)]
    return np.cumsum([0, *cells])


def scan_matrix(shape: Shape, views: int, dtype: torch.dtype = torch.float64, part: slice = slice(None)) -> Tensor:
    """The scanner as a CSR tensor, with a row for each detector cell of each view and a column for each pixel.

    Each pixel is shared between the two cells nearest to its shadow, so the matrix takes 24 bytes for each pixel
    and view in float64.

    Args:
        shape: The side of a square image, or its height and width.
        views: The number of angles, which are spread over half a turn.
        dtype: That of the entries.
        part: The views whose rows are wanted; by default all.
    """
    height, width = _sides(shape)
    angles, cells = _angles(views)[part], np.diff(ray_starts(shape, views))[part]
    per_view = CELLS_PER_PIXEL * height * width
    entries = per_view * len(angles)
    index = np.int32 if max(entries, per_view) <= np.iinfo(np.int32).max else np.int64
    # Each view is written straight to its place, since stacking them would hold the matrix twice.
    values = np.empty(entries, torch.empty(0, dtype=dtype, device="cpu").numpy().dtype)
    columns, starts = np.empty(entries, index), [np.zeros(1, index)]
    down, across, pixel_starts = _offsets(height), _offsets(width), np.arange(0, per_view + 1, 2, dtype=index)
    for k, (angle, count) in enumerate(zip(angles, cells, strict=True)):
        shadow = _shadows(down, across, angle)
        cell = shadow.astype(index)
        share = shadow - cell
        by_pixel = np.stack([1 - share, share], 1).ravel(), np.stack([cell, cell + 1], 1).ravel(), pixel_starts
        view = sp.csc_array(by_pixel, shape=(count, height * width)).tocsr()
        place = slice(k * per_view, (k + 1) * per_view)
        values[place], columns[place] = view.data, view.indices
        starts.append(view.indptr[1:].astype(index) + place.start)
    indptr, indices, data = map(torch.from_numpy, (np.concatenate(starts), columns, values))
    return csr_tensor(indptr, indices, data, (len(indptr) - 1, height * width))


def noisy_rays(A: Tensor, image: np.ndarray, noise: float = NOISE, seed: int = 0) -> Tensor:
    """The scan of `image` by the matrix A, with normal noise of the deviation `noise`, drawn by `seed`, on each ray."""
    errors = np.random.default_rng(seed).normal(0, noise, A.shape[0])
    return scanned(A, image, errors)


def scanned(A: Tensor, image: np.ndarray, errors: np.ndarray) -> Tensor:
    """The scan of `image` by the matrix A, plus these `errors`."""
    pixels, added = (torch.as_tensor(each.ravel(), dtype=A.dtype, device=A.device) for each in (image, errors))
    return A @ pixels + added


def total_variation(image: Tensor) -> Tensor:
    """The isotropic total variation: the summed lengths of an image's forward differences, which are 0 at the edge."""
    down, across = image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])
    return torch.stack([down, across]).norm(dim=0).sum()


def roughness(image: Tensor) -> Tensor:
    """The sum of the squared differences between neighbouring pixels of an image."""
    return image.diff(dim=0).square().sum() + image.diff(dim=1).square().sum()


def penalty_problem(A: Tensor, rays: Tensor, shape: Shape, weight: float = WEIGHT) -> fp.Minimize:
    """Minimise ½‖Ax − rays‖² + weight·TV(x) over the images x of this `shape` with values in [0, 1]."""
    if not 0 <= weight < math.inf:
        raise ValueError(f"weight must be finite and not negative, got {weight!r}")

    def objective(image: Tensor) -> Tensor:
        misfit = 0.5 * (A @ image.flatten() - rays).square().sum()
        return misfit + weight * total_variation(image) if weight else misfit

    return fp.Minimize(objective, _grey_levels(rays), shape=_sides(shape))


def slab_problem(A: Tensor, rays: Tensor, shape: Shape, margin: float) -> fp.Minimize:
    """Minimise `roughness` / 16 over the images x of this `shape` in [0, 1] with |Ax − rays| <= margin.

    Under torchrun, A and rays are this rank's.
    """
    constraints = [spread(fp.Slabs(A, rays - margin, rays + margin)), _grey_levels(rays)]
    return fp.Minimize(lambda image: roughness(image) / ROUGHNESS_CURVATURE, constraints, shape=_sides(shape))


def _grey_levels(like: Tensor) -> fp.Box:
    """The box [0, 1]. Its bounds tell `solve` the dtype and device, which it cannot see in a function."""
    return fp.Box(like.new_zeros(1), like.new_ones(1))


def _sides(shape: Shape) -> tuple[int, int]:
    sides = shape if isinstance(shape, Sequence) else (shape, shape)
    if len(sides) != 2:
        raise ValueError(f"shape must be a side, or a height and a width, got {shape!r}")
    return require_count(sides[0], "shape", least=1), require_count(sides[1], "shape", least=1)


def _angles(views: int) -> np.ndarray:
    return np.linspace(0, np.pi, require_count(views, "views", least=1), endpoint=False)


def _offsets(side: int) -> np.ndarray:
    return np.arange(side) - (side - 1) / 2


def _shadows(down: np.ndarray, across: np.ndarray, angle: float) -> np.ndarray:
    """Where each pixel falls on the detector, in cells from the first shadow."""
    shadow = (across * np.cos(angle) + down[:, None] * np.sin(angle)).ravel()
    return shadow - shadow.min()
