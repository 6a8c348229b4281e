"""Removing the negative eigenvalues of rounding size that CVXPY lets a semidefinite matrix have."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from cvxpy import settings
from scipy.sparse.csgraph import connected_components

_ACCEPTED = 2 * settings.PSD_NSD_PROJECTION_TOL  # the most that CVXPY allows a matrix, of which P holds twice
_ACCEPTED_SHARE = 1e-6  # of P's largest entry, since the matrix may have a weight. Beyond it, `psd_wrap` was mistaken
_LARGEST_BLOCK = 3000  # variables, up to which a block is decomposed as a dense matrix


def nearest_semidefinite(P: sp.csr_array) -> sp.csr_array:
    """The symmetric P with such eigenvalues set to 0, in each block of variables that it couples.

    Unlike a shift of the diagonal, that leaves the other eigenvalues alone and an unbounded problem unbounded.
    """
    diagonal, sizes = P.diagonal(), abs(P)
    is_suspect = 2 * diagonal < sizes.sum(axis=1)  # by Gershgorin's theorem, a block without such a row is semidefinite
    if not is_suspect.any():
        return P
    least = -_ACCEPTED - _ACCEPTED_SHARE * sizes.max()
    (_, blocks) = connected_components(P, directed=False)
    counts = np.bincount(blocks)
    is_decomposed = (counts > 1) & (counts <= _LARGEST_BLOCK)
    own = np.flatnonzero(~is_decomposed[blocks] & (least <= diagonal) & (diagonal < 0))
    changes = [(-diagonal[own], own, own)]
    for block in np.unique(blocks[is_suspect & is_decomposed[blocks]]):
        own = np.flatnonzero(blocks == block)
        matrix = P[own][:, own].toarray()
        rounding = np.diag(len(own) * np.finfo(float).eps * matrix.diagonal())
        if scipy.linalg.lapack.dpotrf(matrix + rounding)[1]:
            values, vectors = scipy.linalg.eigh(matrix)
            if values[0] >= least:
                factor = vectors * np.sqrt(values.clip(min=0))
                changes.append(((factor @ factor.T - matrix).ravel(), own.repeat(len(own)), np.tile(own, len(own))))
    entries, rows, columns = map(np.concatenate, zip(*changes, strict=True))
    return P + sp.csr_array((entries, (rows, columns)), shape=P.shape)
