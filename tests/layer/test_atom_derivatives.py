"""The derivative of each atom's dual projection, against differences of that projection."""

import pytest
import torch
from torch.testing import assert_close

from torchfp.atoms import Abs, Eigenvalues, Hinge, Max, Norm, SingularValues, Sorted

ATOMS = [
    (Abs(), ()),
    (Hinge(), ()),
    (Max(), (5,)),
    (Norm(), (3,)),
    *((Sorted(counts), (6,)) for counts in [(2,), (1, 3, 4)]),
    *((Eigenvalues(counts), (4, 4)) for counts in [(1,), (1, 3)]),
    *((SingularValues(counts), shape) for counts in [(1,), (3,), (1, 2)] for shape in [(3, 5), (4, 3)]),
]


@pytest.mark.parametrize(("atom", "shape"), ATOMS, ids=str)
def test_the_derivative_of_the_dual_projection(atom, shape):
    y, directions = torch.randn(30, *shape), torch.randn(2, 30, *shape)
    weights = 0.1 + 3 * torch.rand(atom.shape_of(y.shape))
    ahead, behind = (torch.stack([atom.project_dual(y + h * d, weights) for d in directions]) for h in (1e-6, -1e-6))
    assert_close(atom.dual_derivative(y, weights)(directions), (ahead - behind) / 2e-6, atol=1e-6, rtol=0)
