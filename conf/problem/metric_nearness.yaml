# The nearest matrix of distances that obeys every triangle inequality.
_target_: torchfp.experiments.nearest_matrix.MetricNearness
points: 100
matrix: null  # your own symmetric matrix, as a file or [[1,0],[0,1]], in place of a random one
# For a text file; null finds them from the file.
encoding: null
delimiter: null  # a character, or comma, semicolon, tab, space, pipe
decimal: null    # point or comma
header: null
row_labels: null  # true: the first column names the rows
