"""What resampling needs to know of an estimator."""

from contextvars import ContextVar
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from otcate._input import warn
from otcate.exceptions import RefitWarning
from otcate.models._nesting import is_estimator, is_search, parts, validates

resampling: ContextVar[bool] = ContextVar("resampling", default=False)
"""True in refits, where checks of the full sample would only raise false alarms."""

# In RidgeCV and its kin: the parameter that lists candidates, and the one chosen.
_CANDIDATES = {
    "alphas": "alpha_",
    "Cs": "C_",
    "l1_ratio": "l1_ratio_",
    "l1_ratios": "l1_ratio_",
}
_NAMED_PARTS = ("named_steps", "named_estimators_", "named_transformers_")


def hold_tuning(fitted: Any) -> Any:
    """Return an unfitted copy that keeps whatever `fitted` chose from the data.

    Tuning anew on a resample would go wrong: copies of a row fall in different
    folds, and reward overfitting.
    """
    if isinstance(fitted, FrozenEstimator):
        return fitted
    if is_search(fitted):
        return hold_tuning(fitted.best_estimator_)
    if hasattr(fitted, "_tuned_params"):
        return clone(fitted).set_params(**fitted._tuned_params())

    params = fitted.get_params(deep=False)
    inner = {name: getattr(fitted, f"{name}_", None) for name in params}
    for attribute in _NAMED_PARTS:
        inner.update(getattr(fitted, attribute, {}))
    given = fitted.get_params(deep=True)
    held = {
        name: hold_tuning(part)
        for name, part in inner.items()
        if is_estimator(given.get(name)) and _is_fitted(part)
    }
    unheld = [
        given[k] for k in {*params, *inner} - {*held} if is_estimator(given.get(k))
    ]
    chosen = _chosen_values(fitted, params)
    if any(map(_tunes, parts(unheld))) or (validates(fitted) and not chosen):
        warn(
            f"What {type(fitted).__name__} tunes or cross-validates cannot be held "
            "fixed, so it is redone on each resample, where copies of a row leak "
            "between folds. Set its parameters by hand, or use a model without folds.",
            RefitWarning,
        )
    return clone(fitted).set_params(**held, **chosen)


def _chosen_values(fitted: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters that pin a scikit-learn model's own choice."""
    if hasattr(fitted, "do_early_stopping_"):  # Histogram gradient boosting.
        return {"early_stopping": False, "max_iter": fitted.n_iter_}
    values = {
        name: np.ravel(vars(fitted).get(attribute, [None]))[0]
        for name, attribute in _CANDIDATES.items()
        if name in params and "cv" in params
    }
    return {name: [float(v)] for name, v in values.items() if v is not None}


def _is_fitted(model: Any) -> bool:
    if not is_estimator(model):
        return False
    if hasattr(model, "__sklearn_is_fitted__"):
        return model.__sklearn_is_fitted__()
    return any(name.endswith("_") for name in vars(model))


def _tunes(model: Any) -> bool:
    chooses = hasattr(model, "_tuned_params") and not weights_equal_repeats(model)
    return chooses or validates(model)


def weights_equal_repeats(model: Any) -> bool:
    """Whether integer weights are known to give exactly the fit of repeated rows."""
    if hasattr(model, "_weights_equal_repeats"):
        return model._weights_equal_repeats()
    if type(model) is LogisticRegression:
        exact = model.solver in ("lbfgs", "newton-cg", "newton-cholesky")
        return exact and model.class_weight is None
    if type(model) is Ridge:
        return model.solver in ("auto", "cholesky", "svd")
    if type(model) is DummyClassifier:
        return model.strategy == "prior"
    return type(model) is LinearRegression
