# The point of least norm with Ax <= 0 in a box (Prangprakhon and Nimana 2021).
_target_: torchfp.experiments.min_norm.MinNorm
rows: 1000
columns: 200
box: 1.0            # the bound on each entry; null: none, as in Rakjarungkiat and Nimana (2024)
planted: false      # true: a solution away from 0
feasibility: false  # true: no objective, for solver=cyclic, eccm or mecspm
