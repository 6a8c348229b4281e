"""Methods for the affine subproblem over the working set."""
