"""What the classifiers share: labels, class weights and predictions."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from torchpdhg._regression import sample_weights
from torchpdhg._tensors import as_parameter
from torchpdhg.linear_model._base import LinearModel
from torchpdhg.linear_model._data import FORMATS, on_host


class Classifier(ClassifierMixin, LinearModel):
    class_weight: Any

    @abstractmethod
    def _targets(self, codes: np.ndarray) -> np.ndarray:
        """Turn the places of the labels in `classes_` into a column for each task."""

    def decision_function(self, X: Any) -> np.ndarray:
        """Return Xw + b: (samples, classes), or for two (samples,), positive for the second."""
        scores = self._linear_function(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Return the label of each sample."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the samples whose label is predicted correctly."""
        predicted, labels = self.predict(X), column_or_1d(on_host(y))
        if predicted.dtype.kind == "f":  # scikit-learn's own score refuses labels such as 0.5.
            check_consistent_length(predicted, labels)
            return float(np.average(predicted == labels, weights=on_host(sample_weight)))
        return super().score(X, labels, on_host(sample_weight))

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix, which is smaller if most of it is zero."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Undo `sparsify`."""
        check_is_fitted(self, "coef_")
        self.coef_ = self.coef_.toarray() if sparse.issparse(self.coef_) else self.coef_
        return self

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, Any]:
        X, y = validate_data(self, X, y, **FORMATS)
        return X, *self.encode_labels(y, sample_weights(sample_weight, len(y)), y, np.asarray)

    def encode_labels(
        self, y: np.ndarray, weights: np.ndarray, labels: np.ndarray, pooled: Callable[[Any], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Internal: set `classes_`, and return the targets with their weights.

        Where other processes hold rows too, `labels` covers theirs, and `pooled` adds their sums.
        """
        # Any two values will do as classes; more must not be continuous.
        if labels.dtype.kind != "f" or len(np.unique(labels)) > 2:
            check_classification_targets(labels)
        classes = np.unique(labels)
        codes = np.searchsorted(classes, y)
        totals = pooled(np.bincount(codes, weights, len(classes)).astype(float))
        if np.count_nonzero(totals) < 2:
            raise ValueError("the samples hold only one class; a classifier needs two or more")
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            weights = weights * totals.mean() / np.where(totals > 0, totals, 1.0)[codes]
        elif self.class_weight is not None:
            factors = compute_class_weight(self.class_weight, classes=classes, y=labels)
            as_parameter(factors, "class_weight", nonnegative=True)
            weights = weights * factors[codes]
        self.classes_ = classes
        return self._targets(codes), weights
