"""Operators: torch modules whose fixed points are convex sets."""

from torchfp.operators.base import Operator, Sweep
from torchfp.operators.compositions import Cyclic, Extrapolated, Relaxed, Simultaneous, StringAveraging
from torchfp.operators.cones import PSDCone, SecondOrderCone
from torchfp.operators.custom import Cutter, Projector, Sublevel
from torchfp.operators.cuts import Cuts
from torchfp.operators.family import Family
from torchfp.operators.margins import Margins
from torchfp.operators.placement import Each, On
from torchfp.operators.rows import HalfSpaces, Hyperplanes, RowBlock, Slabs
from torchfp.operators.sets import Ball, Box, ConvexSet, L1Ball, Simplex
from torchfp.operators.triangles import TriangleInequalities

__all__ = [
    "Ball", "Box", "ConvexSet", "Cuts", "Cutter", "Cyclic", "Each", "Extrapolated", "Family", "HalfSpaces",
    "Hyperplanes", "L1Ball", "Margins", "On", "Operator", "PSDCone", "Projector", "Relaxed", "RowBlock",
    "SecondOrderCone", "Simplex", "Simultaneous", "Slabs", "StringAveraging", "Sublevel", "Sweep",
    "TriangleInequalities",
]  # fmt: skip
