"""The convex functions that a formula is reduced to. Each module here registers its own spellings."""

from importlib import import_module
from pkgutil import iter_modules

from torchfp.atoms.base import Atom
from torchfp.atoms.entropy import Entropy
from torchfp.atoms.huber import Huber
from torchfp.atoms.maximum import Abs, Hinge, Max
from torchfp.atoms.norm import Norm
from torchfp.atoms.ranked import Eigenvalues, Ranked, SingularValues, Sorted
from torchfp.trace import spellings as spellings

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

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
