"""Whether weights given to a model reach the models inside it, found out by trial.

Neither signatures nor metadata routing tell: a wrapper may take weights and keep them
to itself. So a copy is fitted, and stopped once each inner model has been called.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from inspect import signature
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from otcate._input import private_copy
from otcate.models._nesting import clone_model, outermost, parts, scores_folds, seed

WeightedFit = Callable[[Any, Any, np.ndarray, np.ndarray], Any]
"""A way to fit a model, given it, `X`, `y` and the weights."""


class _SeenAll(BaseException):
    """Ends a trial. A search would take an `Exception` for a failed candidate."""


def inner_models(model: Any) -> list[Any]:
    """Return the predictors that `model` holds directly; of a Pipeline, the last."""
    is_pipeline = isinstance(model, Pipeline)
    held = model.steps[-1] if is_pipeline else model.get_params(deep=False)
    return [part for part in outermost(held) if hasattr(type(part), "predict")]


def final_models(model: Any) -> Iterator[Any]:
    """Yield the predictors that hold no other."""
    if not (inner := inner_models(model)):
        yield model
    for part in inner:
        yield from final_models(part)


def unreached(
    fit: WeightedFit, model: Any, X: Any, y: np.ndarray, weight: np.ndarray
) -> list[str]:
    """Name the final models that `fit` would train as if there were no weights."""
    calls = _trial(fit, model, X, y, weight)
    bare = {key: target for key, target in calls.items() if target is not None}
    if not bare:
        return []
    # Boosting and bagging pass weights on by drawing rows, so other weights show there.
    others = _trial(fit, model, X, y, weight * (1 + 3 * (np.arange(len(y)) % 2)))
    return [key[1] for key in bare if np.array_equal(bare[key], others.get(key, ()))]


def _trial(
    fit: WeightedFit, model: Any, X: Any, y: np.ndarray, weight: np.ndarray
) -> dict[tuple[int, str], Any]:
    """Return, by final model, the outcomes that it got without weights, or None."""
    model = seed(clone_model(model), np.random.default_rng(0))
    finals, calls = list(final_models(model)), dict[tuple[int, str], Any]()

    def watched(number: int, kind: Any) -> type:
        @wraps(kind.fit)
        def spy(self: Any, *args: Any, **kwargs: Any) -> Any:
            target = args[1] if len(args) > 1 else kwargs.get("y")
            weighted = _reads_weights(kind.fit, self, args, kwargs)
            calls.setdefault((number, kind.__name__), None if weighted else target)
            if len(calls) == len(finals):
                raise _SeenAll
            return kind.fit(self, *args, **kwargs)

        return type(kind.__name__, (kind,), {"fit": spy})

    for number, final in enumerate(finals):
        final.__class__ = watched(number, type(final))
    _run(fit, model, X, y, weight)
    return calls


def searches_in(model: Any) -> list[Any]:
    """Return the parts that score other models to choose among them."""
    return [part for part in parts(model) if scores_folds(part) and inner_models(part)]


def scorers_reached(
    fit: WeightedFit, model: Any, X: Any, y: np.ndarray, weight: np.ndarray
) -> dict[int, bool]:
    """Say, by place in `searches_in`, whether a scorer that takes weights gets them."""
    model = seed(clone_model(model), np.random.default_rng(0))
    searches, calls = searches_in(model), dict[int, bool]()

    def watching(number: int) -> Callable[..., float]:
        def spy(*data: Any, sample_weight: Any = None) -> float:
            calls[number] = sample_weight is not None
            if len(calls) == len(searches):
                raise _SeenAll
            return 0.0

        return spy

    for number, search in enumerate(searches):
        search.scoring = watching(number)
    with suppress(Exception):  # The fit itself will tell of it.
        _run(fit, model, X, y, weight)
    return calls


def _run(fit: WeightedFit, model: Any, *data: Any) -> None:
    with warnings.catch_warnings(), parallel_config("sequential"), suppress(_SeenAll):
        warnings.simplefilter("ignore")
        fit(model, *map(private_copy, data))


def _reads_weights(fit: Any, model: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether this call of a final model's `fit` has weights, and would use them."""
    try:
        given = signature(fit).bind(model, *args, **kwargs).arguments | kwargs
    except TypeError:
        return False
    if given.get("sample_weight") is None:
        return False
    if has_fit_parameter(model, "sample_weight"):
        return True
    try:  # They went into **kwargs. What reads those must fail on this.
        fit(model, *args, **kwargs | {"sample_weight": object()})
    except Exception:
        return True
    return False
