"""Raw pygam models, made to behave as scikit-learn estimators."""

import sys
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from otcate._input import as_table
from otcate._storage import Stored
from otcate._utils._messages import warn
from otcate.exceptions import DataWarning

# pygam hands these to the terms at fit, but its set_params may drop them silently.
_TERM_PARAMETERS = (
    "basis",
    "constraints",
    "dtype",
    "lam",
    "n_splines",
    "penalties",
    "spline_order",
)


def is_pygam(model: object) -> bool:
    """Whether `model` is a raw pygam model. This never imports pygam."""
    return isinstance(model, getattr(sys.modules.get("pygam"), "GAM", ()))


def find_pygams(model: BaseEstimator) -> dict[str, BaseEstimator]:
    """Return the raw pygam models among the nested parameters of `model`."""
    return {k: v for k, v in model.get_params(deep=True).items() if is_pygam(v)}


def set_pygam_parameter(gam: BaseEstimator, name: str, value: object) -> None:
    """Set one parameter so that it takes effect, or raise."""
    if name in _TERM_PARAMETERS:
        vars(gam)[name] = value
    elif name in gam.get_params():
        gam.set_params(**{name: value})
    else:
        allowed = sorted({*_TERM_PARAMETERS, *gam.get_params()})
        raise ValueError(
            f"Invalid parameter {name!r} for {type(gam).__name__}. "
            f"Use one of {allowed}."
        )


def predict_pygam(gam: BaseEstimator, X: ArrayLike) -> np.ndarray:
    """Return the mean, which is a probability for a logistic model."""
    return gam.predict_mu(_numbers(X))


def _numbers(X: ArrayLike) -> np.ndarray:
    table = as_table(X)
    return table.numbers(range(table.n_columns), " pygam takes numbers only.")


class PygamAdapter(Stored, BaseEstimator):
    """Give a pygam model tags, a faithful clone and a two-column `predict_proba`.

    The fitted model is `gam_`, and its attributes can be read from here too.
    """

    _metadata_request: object

    def __init__(self, gam: BaseEstimator) -> None:
        self.gam = gam

    def __sklearn_clone__(self) -> Self:
        copy = type(self)(deepcopy(self.gam))
        if "_metadata_request" in vars(self):
            copy._metadata_request = deepcopy(self._metadata_request)
        return copy

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if self._is_logistic():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def __repr__(self) -> str:
        return f"PygamAdapter({self.gam!r})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "predict_proba")) or "gam_" not in vars(self):
            raise AttributeError(name)
        return getattr(self.gam_, name)

    def _is_logistic(self) -> bool:
        return isinstance(self.gam, sys.modules["pygam"].LogisticGAM)

    def get_params(self, deep: bool = True) -> dict[str, object]:
        return {}

    def set_params(self, **params: object) -> Self:
        for name, value in params.items():
            set_pygam_parameter(self.gam, name, value)
        return self

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        if self.gam.terms is not None and len(self.gam.terms) == 0:
            raise ValueError(
                f"This {type(self.gam).__name__} has no terms: scikit-learn drops them "
                "when it clones a pygam model, as it does to the values of a parameter "
                "grid. Pass the model to the constructor and search over its "
                "parameters, e.g. {'estimator__lam': [0.1, 10]}."
            )
        if hasattr(self.gam, "coef_"):
            warn(
                f"This {type(self.gam).__name__} is already fitted, so it keeps the "
                "knots of that fit. Pass a new one unless that was on like data.",
                DataWarning,
            )
        if self._is_logistic():
            self.classes_, y = np.unique(y, return_inverse=True)
            if len(self.classes_) != 2:
                raise ValueError(
                    f"LogisticGAM needs two classes; y has {len(self.classes_)}. "
                    "Use otcate.GAMClassifier."
                )
        self.gam_ = deepcopy(self.gam).fit(_numbers(X), y, weights=sample_weight)
        return self

    @available_if(_is_logistic)
    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        probability = predict_pygam(self.gam_, X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: ArrayLike) -> np.ndarray:
        mean = predict_pygam(self.gam_, X)
        return self.classes_[(mean > 0.5).astype(int)] if self._is_logistic() else mean

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        metric = accuracy_score if self._is_logistic() else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)
