# The nearest matrix of distances that obeys every triangle inequality.
_target_: torchfp.experiments.nearest_matrix.MetricNearness
points: 100
matrix: null  # your own symmetric matrix, in place of a random one
