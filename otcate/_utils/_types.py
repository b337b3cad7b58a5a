"""The types of what users pass, and of the base classes from scikit-learn."""

from collections.abc import Hashable, Iterable
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

Label = Hashable
"""One value of a treatment, an outcome or a categorical column."""

ColumnKeys = Hashable | Iterable[Hashable]
"""Columns by name or by position: one, or several."""

Seed = int | np.random.Generator | np.random.RandomState | None


class Estimator(Protocol):
    """Whatever follows scikit-learn's conventions, with its base class or without."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


# scikit-learn ships no types. Under a base class without any, mypy would accept every
# name as a method of ours. So it gets these declarations, and others the real classes.
MYPY = False  # mypy reads this name as true.

if MYPY:

    class TypedEstimator:
        n_features_in_: int
        feature_names_in_: np.ndarray

        def __sklearn_clone__(self) -> Self: ...
        def __sklearn_tags__(self) -> Tags: ...
        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def set_params(self, **params: object) -> Self: ...
        def get_metadata_routing(self) -> Any: ...
        def set_fit_request(self, **requests: bool | str | None) -> Self: ...

        set_predict_request = set_score_request = set_fit_request
        set_transform_request = set_inverse_transform_request = set_fit_request

    class RegressorMixin:
        def score(
            self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
        ) -> float: ...

    class ClassifierMixin(RegressorMixin): ...

    class MetaEstimatorMixin: ...

    class OneToOneFeatureMixin:
        def get_feature_names_out(self, input_features: Any = None) -> np.ndarray: ...

    class TransformerMixin:
        def set_output(self, *, transform: str | None = None) -> Self: ...

else:
    from sklearn.base import BaseEstimator as TypedEstimator
    from sklearn.base import (
        ClassifierMixin,
        MetaEstimatorMixin,
        OneToOneFeatureMixin,
        RegressorMixin,
        TransformerMixin,
    )
