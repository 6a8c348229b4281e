# An affine bifunction over half-spaces (Promsinchai and Nimana 2022).
_target_: torchfp.experiments.affine_equilibrium.RandomEquilibrium
rows: 100
columns: 200
operators: metric  # metric or subgradient projections
start: ones        # ones, or unit: the same point scaled to length 1
planted: false     # true: a solution away from 0
