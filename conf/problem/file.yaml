# A linear or quadratic program: MPS, QPS, .npz, .mat, or a folder of matrices.
_target_: torchfp.experiments.program_file.ProgramFile
path: ???
# For text files; null finds them from the file.
encoding: null
delimiter: null  # a character, or comma, semicolon, tab, space, pipe
decimal: null    # point or comma
header: null
row_labels: null  # true: the first column names the rows
