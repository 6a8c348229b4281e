"""A linear support vector classifier for scikit-learn."""

from torchfp.svm.estimator import LinearSVC

__all__ = ["LinearSVC"]
