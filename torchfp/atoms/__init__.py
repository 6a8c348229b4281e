"""The convex functions that a formula is reduced to. Importing an atom's module registers its spellings."""

from torchfp.atoms.base import Atom
from torchfp.atoms.entropy import Entropy
from torchfp.atoms.huber import Huber
from torchfp.atoms.maximum import Abs, Hinge, Max
from torchfp.atoms.norm import Norm
from torchfp.atoms.ranked import Eigenvalues, Ranked, SingularValues, Sorted
from torchfp.trace import spellings as spellings

__all__ = [
    "Abs",
    "Atom",
    "Eigenvalues",
    "Entropy",
    "Hinge",
    "Huber",
    "Max",
    "Norm",
    "Ranked",
    "SingularValues",
    "Sorted",
]
