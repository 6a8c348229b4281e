"""Filling in and scaling features, by figures that are taken from the training rows alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

Scaling = Literal["none", "unit_norm", "standard"]


@dataclass(frozen=True)
class Preparation:
    """A missing number becomes `fill`; then a feature x becomes (x - centre) / scale. None skips a step."""

    fill: np.ndarray | None = None
    centre: np.ndarray | None = None
    scale: np.ndarray | None = None
    unit_norm: bool = False

    @classmethod
    def of(cls, features: Any, missing: str = "error", scaling: Scaling = "none") -> Preparation:
        """The preparation that scikit-learn fits to these features. Sparse ones are not centred, and so stay sparse."""
        fill, is_sparse = None, sp.issparse(features)
        if missing in ("mean", "median") and not is_sparse:
            from sklearn.impute import SimpleImputer

            # A column with no value at all gets 0.
            fill = SimpleImputer(strategy=missing, keep_empty_features=True).fit(features).statistics_
        if scaling != "standard":
            return cls(fill, unit_norm=scaling == "unit_norm")
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler(with_mean=not is_sparse).fit(cls(fill).apply(features))
        return cls(fill, None if is_sparse else scaler.mean_, scaler.scale_)

    def apply(self, features: Any) -> Any:
        """The prepared features. Those given are not changed."""
        if self.fill is not None:
            features = np.where(np.isnan(features), self.fill, features)
        if self.centre is not None:
            features = features - self.centre
        if self.scale is not None and sp.issparse(features):
            features = features.copy()
            features.data /= self.scale[features.indices]
        elif self.scale is not None:
            features = features / self.scale
        if self.unit_norm:
            from sklearn.preprocessing import normalize

            features = normalize(features)
        return features
