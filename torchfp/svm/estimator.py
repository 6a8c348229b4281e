"""`LinearSVC`: the squared-hinge SVM behind the interface of a scikit-learn estimator."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from torchfp.inputs.tensors import Data, as_matrix, as_tensor, refuse, require_count, require_number, to_host
from torchfp.problems.svm import SupportVectorMachine
from torchfp.solvers import Status, solve
from torchfp.solvers.margin_newton import MarginNewton
from torchfp.utils.devices import HOST, common_device, require_float64

_DTYPES = [np.float64, np.float32]


class LinearSVC(ClassifierMixin, BaseEstimator):
    """Minimise ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ(⟨aᵢ, w⟩ + b))², for each class against the rest.

    The objective and the parameters mean what they do in scikit-learn's `LinearSVC` with its default loss and penalty.

    Args:
        C: The weight of the loss.
        fit_intercept: Whether to add a constant feature, whose weight is penalised like the others.
        intercept_scaling: The value of that feature. A larger one penalises the intercept less.
        class_weight: A dict of factors on C by label, or "balanced".
        tol: The accuracy that `solved` stands for.
        max_iter: The most Newton iterations for each class.
        warm_start: Whether `fit` starts from the last coefficients.

    Attributes:
        classes_: The labels, sorted.
        coef_: A row of weights for each class; with two classes, one row, for the second.
        intercept_: An entry for each row of `coef_`.
        status_: "solved" if every row is, or else the first other status.
        optimality_: The largest `Result.optimality` of the rows.
        n_iter_: The most iterations that a row took.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        fit_intercept: bool = True,
        intercept_scaling: float = 1.0,
        class_weight: dict[Any, float] | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
    ) -> None:
        self.C = C
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Train on the device of a tensor X, or else on torch's default one. The model is kept on the host.

        Args:
            X: A row for each sample, dense or sparse.
            y: The labels, of at least two classes.
            sample_weight: Factors on C. Samples of weight 0 are left out, and so is a class that has no others.
        """
        self._check_parameters()
        device = common_device([X.device if isinstance(X, torch.Tensor) else None, torch.empty(0).device]) or HOST
        require_float64(device)
        X, y, sample_weight = map(_on_host, (X, y, sample_weight))
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_DTYPES, order="C")
        check_classification_targets(y)
        weights = _sample_weights(sample_weight, len(y))
        given = y
        if not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y must have at least two classes among the samples that have weight, but has one class: "
                f"{classes.tolist()[0]!r}"
            )
        factors = self._class_factors(given, classes, np.bincount(codes, weights))
        features, binary = as_matrix(X, "X").to(device), len(classes) == 2
        positives = [1] if binary else range(len(classes))
        starts = self._starts(len(positives), X.shape[1])
        rows, outcomes = [], []
        for k, start in zip(positives, starts, strict=True):
            # As in LIBLINEAR, "the rest" of several classes carry no class weight.
            scaled = weights * np.where(codes == k, factors[k], factors[0] if binary else 1.0)
            row, *outcome = self._fit_one(X, features, np.where(codes == k, 1.0, -1.0), scaled, start)
            rows.append(row)
            outcomes.append(outcome)
        statuses, messages, optimalities, iterations = zip(*outcomes, strict=True)
        model = np.array(rows)
        self.classes_, self.coef_, self.intercept_ = classes, model[:, :-1].copy(), model[:, -1].copy()
        self.n_iter_, self.optimality_ = max(iterations), max(optimalities)
        unsolved = [i for i, status in enumerate(statuses) if status != Status.SOLVED]
        self.status_ = str(statuses[unsolved[0]] if unsolved else Status.SOLVED)
        if unsolved:
            labels = classes[[positives[i] for i in unsolved]].tolist()
            advice = "Raise max_iter." if self.status_ == Status.MAX_ITER else messages[unsolved[0]]
            warnings.warn(
                f"LinearSVC ended with the status {self.status_!r} for the classes {labels}. {advice}",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def decision_function(self, X: Data) -> ndarray:
        """A score for each row of X and each class; with two classes, one score, which is positive for the second."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, _on_host(X), accept_sparse="csr", dtype=_DTYPES, reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Data) -> ndarray:
        """The class with the highest score for each row of X."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of the rows of X that are predicted as in y, weighted by `sample_weight`."""
        return super().score(X, _on_host(y), _on_host(sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit_one(
        self, X: Data, features: torch.Tensor, labels: ndarray, weights: ndarray, start: ndarray | None
    ) -> tuple[ndarray, Status, str, float | None, int]:
        """The weights followed by the intercept, and how the solve ended."""
        if not weights.all():
            features = as_matrix(X[weights > 0], "X").to(features.device)
            labels, weights = labels[weights > 0], weights[weights > 0]
        problem = SupportVectorMachine(features, labels, self.C, self.fit_intercept, weights, self.intercept_scaling)
        # A float64 start gives float64 coefficients while float32 features stay as they are.
        x0 = problem.point.double() if start is None else problem.point_of(start[:-1], start[-1])
        result = solve(problem, x0, solver=MarginNewton(), tol=self.tol, max_iter=self.max_iter)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt  # or a grid search would just go on to its next fit
        row = np.append(to_host(problem.weights(result.x)), problem.intercept(result.x))
        return row, result.status, result.message, result.optimality, result.iterations

    def _starts(self, count: int, width: int) -> list[ndarray | None]:
        if self.warm_start and hasattr(self, "coef_") and self.coef_.shape == (count, width):
            return list(np.column_stack([self.coef_, self.intercept_]))
        return [None] * count

    def _check_parameters(self) -> None:
        require_number(self.C, "C")
        require_number(self.tol, "tol")
        require_count(self.max_iter, "max_iter")
        for name in ("fit_intercept", "warm_start"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, but is {getattr(self, name)!r}")

    def _class_factors(self, y: ndarray, classes: ndarray, totals: ndarray) -> ndarray:
        """A factor for each of the classes that have weight, whose sample weights add up to `totals`."""
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return totals.mean() / totals
        if not (self.class_weight is None or isinstance(self.class_weight, dict)):
            raise ValueError(f"class_weight must be a dict, 'balanced' or None, but is {self.class_weight!r}")
        labels = np.unique(y)
        factors = compute_class_weight(self.class_weight, classes=labels, y=y)[np.isin(labels, classes)]
        for label, factor in zip(classes.tolist(), factors, strict=True):
            if not 0 <= factor < np.inf:
                raise ValueError(f"class_weight[{label!r}] is {factor}, but it must be finite and not negative")
        if not factors.any():
            raise ValueError("class_weight is zero for every class")
        return factors


def _on_host(data: Data) -> Data:
    """The data in host memory, where scikit-learn's checks can read them."""
    if not isinstance(data, torch.Tensor) or data.is_cpu:
        return data
    return to_host(data if data.layout == torch.strided else as_matrix(data, "X"))


def _sample_weights(sample_weight: Data, count: int) -> ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},), but has {weights.shape}")
    given = as_tensor(weights, "sample_weight")
    refuse(given < 0, given, "sample_weight", "it must not be negative")
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample; at least one weight must be positive")
    return weights
