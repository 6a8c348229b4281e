# The nearest positive semidefinite matrix with a unit diagonal.
_target_: torchfp.experiments.nearest_matrix.NearestCorrelation
size: 50
noise: 0.3
matrix: null  # your own symmetric matrix, as a file or [[1,0],[0,1]], in place of a random one
# For a text file; null finds them from the file.
encoding: null
delimiter: null  # a character, or comma, semicolon, tab, space, pipe
decimal: null    # point or comma
header: null
row_labels: null  # true: the first column names the rows
