"""The sizes at which a factorisation, or only products, can be afforded."""

from __future__ import annotations

from torch import Tensor

from torchfp.atoms import Ranked
from torchfp.distributed.sharded import shards_of
from torchfp.evidence.assumptions import bounds_of
from torchfp.problems import Minimize, Problem
from torchfp.structure.field import potential_of
from torchfp.structure.space import Space

FEW_VARIABLES = 200  # up to here the distance to a solution is cheap to bound, whatever found the point
MOST_LIFTED = 20_000  # variables and kinks, beyond which a refusal by the gap is final


def has_large_epigraph(problem: Problem, x: Tensor) -> bool:
    """Whether the objective has so many weights on sorted values that only its prox is cheap, however short x is."""
    if not isinstance(problem, Minimize) or shards_of(problem.operator):
        return False
    space = Space(x)
    formula = potential_of(problem, space, bounds_of(problem, space), space.flat(x))
    if not (formula and formula.graph and any(isinstance(node.op, Ranked) for node in formula.composition.kinks)):
        return False
    sites = formula.composition.sites(bool, eager=False)
    return sum(atom.copies * site.args[0].numel for site, atom in sites.items()) > MOST_LIFTED
