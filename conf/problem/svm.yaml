# A linear SVM on an svmlight file, or on a table with a label column.
_target_: torchfp.experiments.svm_file.SvmFile
path: ???
test_path: null  # a second file to score on
folds: 1         # 1: train on all rows
positive: null   # one label against the rest; null: the greater of two, or each of several in turn
C: 0.5
intercept: false
scaling: none    # or unit_norm, which scales each row to length 1
shuffle: true    # false: the rows stay in the file's order
# For the reader; null finds them from the file.
label: null      # a column's name, or its position from 0
ignore: []       # columns that are no features
n_features: null
zero_based: null
encoding: null
delimiter: null  # a character, or comma, semicolon, tab, space, pipe
decimal: null    # point or comma
header: null
