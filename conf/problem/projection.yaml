# Project a random point on a random dense system Ax <= b.
_target_: torchfp.experiments.projection.Projection
rows: 20000
columns: 200
