"""Fitting any estimator with weights, whether metadata routing is on or off."""

from inspect import Parameter, signature
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from otcate._input import Table, as_table
from otcate._utils._levels import is_whole
from otcate._utils._messages import count_rows
from otcate.models._nesting import is_search, parts, safe_for, validates

# Preprocessing sees literally repeated rows while that takes at most this many rows,
# or this many times the rows.
_REPEATED_ROWS, _REPEAT_FACTOR = 100_000, 20


def fit_model(model: Any, table: Table, y: np.ndarray, weight: np.ndarray) -> Any:
    """Fit `model` in place, given positive weights, and return it."""
    final = model[-1] if isinstance(model, Pipeline) else model
    neighbors = getattr(final, "n_neighbors", None)
    if isinstance(neighbors, Integral) and int(neighbors) > table.n_rows:
        raise ValueError(
            f"{type(final).__name__} asks for n_neighbors={neighbors}, but has only "
            f"{count_rows(table.n_rows)} to choose from. Ask for fewer."
        )
    X, y, weight = (safe_for(model, data) for data in (table.native, y, weight))
    if (weight == 1).all():
        model.fit(X, y)
    elif isinstance(model, Pipeline) and len(model) > 1:
        features = _fit_preprocessing(model, as_table(X), y, weight)
        _fit_weighted(final, features, y, weight)
    else:
        _fit_weighted(final, X, y, weight)
    return model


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
    if (
        is_whole(weight)
        and weight.sum() <= most
        and not any(map(validates, parts(head)))
    ):
        rows = np.repeat(np.arange(table.n_rows), weight.astype(int))
        features = head.fit(table.take(rows).native, y[rows]).transform(table.native)
    else:
        features = call_routed(
            head, "fit_transform", table.native, y, sample_weight=weight
        )
    pipeline.steps[:-1] = head.steps
    return features


def _fit_weighted(model: Any, X: Any, y: np.ndarray, weight: np.ndarray) -> None:
    if has_fit_parameter(model, "sample_weight"):
        with config_context(enable_metadata_routing=False):
            model.fit(X, y, sample_weight=weight)
        return
    for part in parts(model):
        if hasattr(part, "predict") and not _may_take_weights(part):
            raise TypeError(
                f"{type(part).__name__} takes no sample_weight, so it cannot be used "
                "with `sample_weight` or `propensity`. Choose a model that takes "
                "weights."
            )
    if is_search(model) or len(list(parts(model))) > 1:
        call_routed(model, "fit", X, y, sample_weight=weight)
    else:
        model.fit(X, y, sample_weight=weight)


def _may_take_weights(model: Any) -> bool:
    return any(
        parameter.name == "sample_weight" or parameter.kind is Parameter.VAR_KEYWORD
        for parameter in signature(model.fit).parameters.values()
    )


def call_routed(model: Any, method: str, *data: Any, **metadata: Any) -> Any:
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


def _request_weights(part: Any) -> None:
    for method in ("fit", "score"):
        request = getattr(part, f"set_{method}_request", None)
        if request and "sample_weight" in signature(request).parameters:
            request(sample_weight=True)
    if is_search(part) and part.scoring is not None:
        part.scoring = _weighted_scoring(part.scoring)


def _weighted_scoring(scoring: Any) -> Any:
    if isinstance(scoring, (list, tuple, set)):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(one) for name, one in scoring.items()}
    scorer = get_scorer(scoring)
    request = getattr(scorer, "set_score_request", None)
    return request(sample_weight=True) if request else scorer
