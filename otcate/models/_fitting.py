"""Fitting any estimator with weights, whether metadata routing is on or off."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from otcate._input import IMPUTE, Table, as_table, with_uniform_names
from otcate._utils._levels import factorize, is_whole
from otcate._utils._messages import count_rows, listing, quoted
from otcate.models._arrival import WeightedFit, final_models, inner_models, unreached
from otcate.models._nesting import (
    is_estimator,
    parts,
    safe_for,
    scores_folds,
    validates,
)
from otcate.models._ranking import (
    takes_weights,
    warn_of_unweighted_ranks,
    weighted_scoring,
)

# Preprocessing sees literally repeated rows while that takes at most this many rows,
# or this many times the rows.
_REPEATED_ROWS, _REPEAT_FACTOR = 100_000, 20
_ABOUT_TEXT = re.compile(
    r"string|to float|numeric|dtypes?\b(?!\()|holds text|sequence by"
)


def fit_model(
    model: BaseEstimator, table: Table, y: np.ndarray, weight: np.ndarray
) -> BaseEstimator:
    """Fit `model` in place, given positive weights, and return it."""
    final = model[-1] if isinstance(model, Pipeline) else model
    neighbors = getattr(final, "n_neighbors", None)
    if isinstance(neighbors, Integral) and int(neighbors) > table.n_rows:
        raise ValueError(
            f"{type(final).__name__} asks for n_neighbors={neighbors}, but has only "
            f"{count_rows(table.n_rows)} to choose from. Ask for fewer."
        )
    X = with_uniform_names(table.native)
    if (numbers := as_plain_numbers(model, X)) is not None:
        model.fit(numbers, y.copy(), None if (weight == 1).all() else weight.copy())
        model.feature_names_in_ = np.array(X.columns, object)
        return model
    X, y, weight = (safe_for(model, data) for data in (X, y, weight))
    with noting_text(table):
        if (weight == 1).all():
            model.fit(X, y)
        elif isinstance(model, Pipeline) and len(model) > 1:
            features = _fit_preprocessing(model, as_table(X), y, weight)
            _fit_weighted(final, features, y, weight)
        else:
            _fit_weighted(final, X, y, weight)
    return model


def as_plain_numbers(model: BaseEstimator, X: Any) -> np.ndarray | None:
    """Return a pandas frame as an array, if that surely changes nothing for `model`.

    A linear model takes longer to read a frame than to fit it.
    """
    is_linear = type(model) in (LinearRegression, Ridge)
    if not (is_linear and hasattr(X, "iloc") and {*map(type, X.columns)} == {str}):
        return None
    if list(getattr(model, "feature_names_in_", X.columns)) != list(X.columns):
        return None
    values = X.to_numpy(copy=True)
    return values if values.dtype == np.float64 and np.isfinite(values).all() else None


def fit_classifier(
    model: BaseEstimator, table: Table, y: np.ndarray, weight: np.ndarray
) -> BaseEstimator:
    """Like `fit_model`; one that takes only the labels 0, 1, ... gets those.

    It then keeps the labels that its `classes_` stand for, as `outcome_labels_`.
    """
    try:
        return fit_model(model, table, y, weight)
    except ValueError as error:
        if "Invalid classes" not in str(error):  # As XGBoost says it.
            raise
    labels, codes = factorize(y)
    fit_model(model, table, codes, weight).outcome_labels_ = labels
    return model


@contextmanager
def noting_text(X: ArrayLike | Table) -> Iterator[None]:
    """Add a note to an error that a model raises at text or gaps in `X`."""
    try:
        yield
    except Exception as error:
        if _ABOUT_TEXT.search(str(error)):
            _note_text(error, as_table(X))
        elif "X contains NaN" in str(error):
            error.add_note(
                "To fill in one value for each gap would bias the effects. "
                f"{IMPUTE} and its short forms keep such rows, with any model."
            )
        raise


def _note_text(error: Exception, table: Table) -> None:
    """Name the columns of text, and show how to encode them."""
    text = [j for j in range(table.n_columns) if not table.is_numeric(j)]
    names = table.names or ()
    keys = [names[j] if names and isinstance(names[j], str) else j for j in text]
    if text:
        error.add_note(
            f"The model gets text or categories in {listing(map(table.label, text))}. "
            "If it takes only numbers, encode them: make_pipeline("
            "make_column_transformer((OneHotEncoder(handle_unknown='ignore', "
            f"sparse_output=False), {keys}), remainder='passthrough'), model)."
        )


def _fit_preprocessing(
    pipeline: Pipeline, table: Table, y: np.ndarray, weight: np.ndarray
) -> Any:
    """Fit all steps but the last, and return their output.

    Many transformers, such as imputers, take no weights. Repeating the rows serves
    them all. Where it cannot be done, or copies would leak between the folds of a step
    such as TargetEncoder, the steps that take weights get them.
    """
    head = pipeline[:-1]
    most = max(_REPEATED_ROWS, _REPEAT_FACTOR * table.n_rows)
    can_repeat = is_whole(weight) and weight.sum() <= most
    if can_repeat and not any(map(validates, parts(head))):
        rows = np.repeat(np.arange(table.n_rows), weight.astype(int))
        features = head.fit(table.take(rows).native, y[rows]).transform(table.native)
    else:
        features = call_routed(
            head, "fit_transform", table.native, y, sample_weight=weight
        )
    pipeline.steps[:-1] = head.steps
    return features


def _fit_weighted(
    model: BaseEstimator, X: ArrayLike, y: np.ndarray, weight: np.ndarray
) -> None:
    """Fit in the first way by which the weights arrive, or say whom they miss."""
    is_declared = has_fit_parameter(model, "sample_weight")
    is_nested = bool(inner_models(model))
    if is_declared and not is_nested:
        return _fit_plainly(model, X, y, weight)
    ways: list[WeightedFit] = []
    if is_declared or not is_nested:
        ways.append(_fit_plainly)
    if is_nested:
        ways += [_fit_routed, _fit_by_step]
    missed, failed = list[str](), list[WeightedFit]()
    for fit in ways:
        try:
            names = unreached(fit, model, X, y, weight)
        except NotImplementedError:  # A part refuses routing.
            continue
        except Exception:
            failed.append(fit)
            continue
        if not names:
            warn_of_unweighted_ranks(fit, model, X, y, weight)
            return fit(model, X, y, weight)
        missed = names
    for final in final_models(model):
        if not takes_weights(final.fit):
            raise TypeError(
                f"{type(final).__name__} takes no sample_weight, so it cannot be used "
                "with `sample_weight` or `propensity`. Choose a model that takes "
                "weights."
            )
    if not missed:  # No trial got as far as a model, so the fit has its own error.
        return (failed or ways)[-1](model, X, y, weight)
    fault = f"does not pass it on to {quoted(missed)}" if is_nested else "ignores it"
    raise TypeError(
        f"{type(model).__name__} takes sample_weight but {fault}, so it cannot be used "
        "with `sample_weight` or `propensity`. Hand the weights on in its `fit`, or "
        "choose another model."
    )


def _fit_plainly(
    model: BaseEstimator, X: ArrayLike, y: np.ndarray, weight: np.ndarray
) -> None:
    with config_context(enable_metadata_routing=False):
        model.fit(X, y, sample_weight=weight)


def _fit_routed(
    model: BaseEstimator, X: ArrayLike, y: np.ndarray, weight: np.ndarray
) -> None:
    with config_context(enable_metadata_routing=True):
        for part in parts(model):
            if hasattr(part, "get_metadata_routing"):
                part.get_metadata_routing()  # Raises for one that refuses routing.
            _request_weights(part)
        model.fit(X, y, sample_weight=weight)


def _fit_by_step(
    model: BaseEstimator, X: ArrayLike, y: np.ndarray, weight: np.ndarray
) -> None:
    """Pass ``step__sample_weight``, which also serves parts that know no routing."""
    with config_context(enable_metadata_routing=False), warnings.catch_warnings():
        # A calibrator says this of any Pipeline, though the steps get their weights.
        warnings.filterwarnings("ignore", ".* does not appear to accept sample_weight")
        model.fit(X, y, **dict.fromkeys(_weight_keywords(model), weight))


def _weight_keywords(model: BaseEstimator) -> set[str]:
    """Return the keywords under which `fit` takes weights while routing is off."""
    if isinstance(model, Pipeline):
        return {
            f"{name}__{keyword}"
            for name, step in model.steps
            if name == model.steps[-1][0] or has_fit_parameter(step, "sample_weight")
            for keyword in _weight_keywords(step)
        }
    inner = inner_models(model) if is_estimator(model) else []
    keywords = _weight_keywords(inner[0]) if inner else {"sample_weight"}
    own = has_fit_parameter(model, "sample_weight")
    return keywords | {"sample_weight"} if own else keywords


def call_routed(model: BaseEstimator, method: str, *data: Any, **metadata: Any) -> Any:
    """Call a method of a composite, handing `metadata` to the parts that take it.

    Passing weights sets the parts' requests, so `model` must then be our own copy.
    """
    metadata = {name: value for name, value in metadata.items() if value is not None}
    if not metadata:
        return getattr(model, method)(*data)
    with config_context(enable_metadata_routing=True):
        if "sample_weight" in metadata:
            for part in parts(model):
                _request_weights(part)
        taken = model.get_metadata_routing().consumes(method, metadata)
        if taken:
            return getattr(model, method)(*data, **{k: metadata[k] for k in taken})
    return getattr(model, method)(*data)


def _request_weights(part: BaseEstimator) -> None:
    for method in ("fit", "score"):
        request = getattr(part, f"set_{method}_request", None)
        if request and "sample_weight" in signature(request).parameters:
            request(sample_weight=True)
    if scores_folds(part) and part.scoring is not None:
        part.scoring = weighted_scoring(part.scoring)
