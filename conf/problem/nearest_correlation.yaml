# The nearest positive semidefinite matrix with a unit diagonal.
_target_: torchfp.experiments.nearest_matrix.NearestCorrelation
size: 50
noise: 0.3
matrix: null  # your own symmetric matrix, in place of a random one
