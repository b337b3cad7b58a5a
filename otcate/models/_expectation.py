"""The expected outcome according to any fitted model."""

from contextvars import ContextVar
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from otcate._input import Outcome, with_uniform_names
from otcate._utils._messages import count_rows
from otcate.models._arrival import final_models
from otcate.models._fitting import as_plain_numbers, noting_text
from otcate.models._nesting import safe_for
from otcate.models._pygam import is_pygam, predict_pygam

for_an_effect = ContextVar("for_an_effect", default=False)
"""Whether a model is asked about our rows, which repeat the caller's as they move."""


def classifies(model: BaseEstimator) -> bool:
    """Whether `model` predicts labels, and so must contribute its probabilities."""
    if is_pygam(model):
        return False
    try:
        labels = is_classifier(model)
    except AttributeError:
        labels = hasattr(model, "predict_proba")
    if labels and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"{model!r} has no predict_proba, and effects and repairs work on "
            "probabilities. Wrap it in sklearn.calibration.CalibratedClassifierCV."
        )
    return labels


def own_threshold(model: BaseEstimator) -> float | None:
    """Return the second class's probability at which a classifier decides.

    It is 0.5 unless the model says otherwise, and None for a cut in another score.
    """
    if isinstance(model, FrozenEstimator):
        return own_threshold(model.estimator)
    if isinstance(model, Pipeline):
        return own_threshold(model[-1])
    if hasattr(model, "best_estimator_"):
        return own_threshold(model.best_estimator_)
    own = getattr(model, "best_threshold_", getattr(model, "threshold", None))
    if not isinstance(own, Real):
        return 0.5
    if getattr(model, "response_method", None) == "decision_function":
        return None if own else 0.5
    positive = getattr(model, "pos_label", None)
    is_first = positive is not None and positive == model.classes_[0]
    return 1 - float(own) if is_first else float(own)


def describe_cut(threshold: float | None) -> str:
    """Name an `own_threshold` in a message."""
    return "a cut in its own score" if threshold is None else f"{threshold:.3g}"


def needs_positive_outcomes(model: BaseEstimator) -> bool:
    """Whether `model` says that it takes no negative `y`, like a Poisson model."""
    parts = (part for part in final_models(model) if isinstance(part, BaseEstimator))
    return any(get_tags(part).target_tags.positive_only for part in parts)


def expected_outcome(
    model: BaseEstimator, X: ArrayLike, outcome: Outcome
) -> np.ndarray:
    """Return one finite value per row, or one per row and class."""
    token = for_an_effect.set(True)
    try:
        with noting_text(X):
            return _expected_outcome(model, with_uniform_names(X), outcome)
    finally:
        for_an_effect.reset(token)


def _expected_outcome(
    model: BaseEstimator, X: ArrayLike, outcome: Outcome
) -> np.ndarray:
    if is_pygam(model):
        expected = predict_pygam(model, X)
    elif (numbers := as_plain_numbers(model, X)) is not None:
        expected = numbers @ model.coef_.T + model.intercept_
    elif outcome.classes and classifies(model):
        expected = np.asarray(model.predict_proba(safe_for(model, X)))
        labels = getattr(model, "outcome_labels_", model.classes_)
        places = [outcome.classes.index(label) for label in labels]
        if places != list(range(len(outcome.classes))):
            expected = expected @ np.eye(len(outcome.classes))[places]
        expected = outcome.report(expected)
    else:  # The `predict` of an XGBoost booster takes no table.
        expected = getattr(model, "inplace_predict", model.predict)(safe_for(model, X))
    expected = check_prediction(expected, type(model).__name__)
    return expected.clip(*outcome.limits) if outcome.limits else expected


def check_prediction(prediction: ArrayLike, source: str) -> np.ndarray:
    """Return a prediction as finite floats, with a single column flattened."""
    values = np.asarray(prediction)
    if values.dtype.kind == "O":
        values = np.array(values.tolist())
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{source} predicted values of dtype {values.dtype}. It must return "
            "numbers, such as scores or probabilities."
        )
    values = values.astype(np.float64, copy=False)
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        raise ValueError(
            f"{source} predicted NaN or infinity for {count_rows(int(bad.sum()))}. "
            "Transported rows may lie where it is undefined; use a model that "
            "extrapolates, or a transport that stays within the observed range."
        )
    return values[:, 0] if values.shape[1:] == (1,) else values
