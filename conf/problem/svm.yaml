# A linear SVM on an svmlight file, or on a table with a label column.
_target_: torchfp.experiments.svm_file.SvmFile
path: ???
test_path: null  # a second file to predict, and to score on if it has labels
folds: 1         # 1: train on all rows
positive: null   # one label against the rest; null: the greater of two, or each of several in turn
C: 0.5
intercept: false
scaling: none    # standard: each column to mean 0 and deviation 1; unit_norm: each row to length 1
missing: error   # drop: leave out rows with missing values; mean or median: fill them in
shuffle: true    # false: the rows stay in the file's order
# For the reader; null finds them from the file.
label: null      # a column's name, or its position from 0
ignore: []       # columns that are no features
categorical: []  # columns whose numbers are codes of categories
missing_marks: null  # how the file spells a missing value, such as [-999]
n_features: null
zero_based: null
encoding: null
delimiter: null  # a character, or comma, semicolon, tab, space, pipe
decimal: null    # point or comma
header: null
row_labels: null  # true: the first column names the rows
