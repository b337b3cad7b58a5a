"""Whether weights given to a model reach the models inside it, found out by trial.

Neither signatures nor metadata routing tell: a wrapper may take weights and keep them
to itself. So a copy is fitted with a stand-in for each inner model, and stopped once
each of those has been called.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, wraps
from inspect import signature
from typing import Any, Self

import numpy as np
from joblib import parallel_config
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import has_fit_parameter

from otcate._input import private_copy
from otcate.models._nesting import clone_model, outermost, parts, scores_folds, seed

WeightedFit = Callable[[BaseEstimator, ArrayLike, np.ndarray, np.ndarray], None]
"""A way to fit a model, given it, `X`, `y` and the weights."""


class _SeenAll(BaseException):
    """Ends a trial. A search would take an `Exception` for a failed candidate."""


def inner_models(model: BaseEstimator) -> list[BaseEstimator]:
    """Return the predictors that `model` holds directly; of a Pipeline, the last."""
    is_pipeline = isinstance(model, Pipeline)
    held = model.steps[-1] if is_pipeline else model.get_params(deep=False)
    return [part for part in outermost(held) if hasattr(type(part), "predict")]


def final_models(model: BaseEstimator) -> Iterator[BaseEstimator]:
    """Yield the predictors that hold no other."""
    if not (inner := inner_models(model)):
        yield model
    for part in inner:
        yield from final_models(part)


def unreached(
    fit: WeightedFit,
    model: BaseEstimator,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
) -> list[str]:
    """Name the final models that `fit` would train as if there were no weights."""
    calls = _trial(fit, model, X, y, weight)
    bare = {key: target for key, target in calls.items() if target is not None}
    if not bare:
        return []
    # Boosting and bagging pass weights on by drawing rows, so other weights show there.
    others = _trial(fit, model, X, y, weight * (1 + 3 * (np.arange(len(y)) % 2)))
    same = (key for key in bare if np.array_equal(bare[key], others.get(key, ())))
    return [name for _, name in same]


class _StandIn:
    """Behaves as `model` does, but first hands the arguments of `fit` to `watch`."""

    def __init__(self, model: BaseEstimator, watch: Callable[..., None]) -> None:
        self._model, self._watch = model, watch

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_model":
            raise AttributeError(name)
        return getattr(self._model, name)

    def __sklearn_clone__(self) -> Self:
        return type(self)(clone_model(self._model), self._watch)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._model)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def set_params(self, **params: object) -> Self:
        self._model.set_params(**params)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self._model.predict(X)

    @property
    def fit(self) -> Callable[..., "_StandIn"]:
        @wraps(self._model.fit)  # Wrappers look for weights in its signature.
        def fit(*args: object, **kwargs: object) -> _StandIn:
            self._watch(self._model, args, kwargs)
            self._model.fit(*args, **kwargs)
            return self

        return fit


def _trial(
    fit: WeightedFit,
    model: BaseEstimator,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
) -> dict[tuple[int, str], Any]:
    """Return, by final model, the outcomes that it got without weights, or None."""
    model = seed(clone_model(model), np.random.default_rng(0))
    finals, calls = list(final_models(model)), dict[tuple[int, str], Any]()

    def watch(number: int, final: BaseEstimator, args: tuple, kwargs: dict) -> None:
        target = args[1] if len(args) > 1 else kwargs.get("y")
        weighted = _reads_weights(final, args, kwargs)
        calls.setdefault((number, type(final).__name__), None if weighted else target)
        if len(calls) == len(finals):
            raise _SeenAll

    stand_ins = {id(m): _StandIn(m, partial(watch, k)) for k, m in enumerate(finals)}
    _run(fit, _substitute(model, stand_ins), X, y, weight)
    return calls


def _substitute(value: Any, stand_ins: dict[int, _StandIn]) -> Any:
    """Put stand-ins into our own copy of a model, in place of those with these ids."""
    if id(value) in stand_ins:
        return stand_ins[id(value)]
    if not list(outermost(value)):
        return value
    if isinstance(value, dict):
        return {key: _substitute(item, stand_ins) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return type(value)(_substitute(item, stand_ins) for item in value)
    value.set_params(**_substitute(value.get_params(deep=False), stand_ins))
    return value


def searches_in(model: BaseEstimator) -> list[BaseEstimator]:
    """Return the parts that score other models to choose among them."""
    return [part for part in parts(model) if scores_folds(part) and inner_models(part)]


def scorers_reached(
    fit: WeightedFit,
    model: BaseEstimator,
    X: ArrayLike,
    y: np.ndarray,
    weight: np.ndarray,
) -> dict[int, bool]:
    """Say, by place in `searches_in`, whether a scorer that takes weights gets them."""
    model = seed(clone_model(model), np.random.default_rng(0))
    searches, calls = searches_in(model), dict[int, bool]()

    def watch(number: int, *data: object, sample_weight: object = None) -> float:
        calls[number] = sample_weight is not None
        if len(calls) == len(searches):
            raise _SeenAll
        return 0.0

    for number, search in enumerate(searches):
        search.scoring = partial(watch, number)
    with suppress(Exception):  # The fit itself will tell of it.
        _run(fit, model, X, y, weight)
    return calls


def _run(fit: WeightedFit, model: BaseEstimator, *data: ArrayLike) -> None:
    with warnings.catch_warnings(), parallel_config("sequential"), suppress(_SeenAll):
        warnings.simplefilter("ignore")
        fit(model, *map(private_copy, data))


def _reads_weights(model: BaseEstimator, args: tuple, kwargs: dict) -> bool:
    """Whether this call of a final model's `fit` has weights, and would use them."""
    try:
        given = signature(model.fit).bind(*args, **kwargs).arguments | kwargs
    except TypeError:
        return False
    if given.get("sample_weight") is None:
        return False
    if has_fit_parameter(model, "sample_weight"):
        return True
    try:  # They went into **kwargs. What reads those must fail on this.
        model.fit(*args, **kwargs | {"sample_weight": object()})
    except Exception:
        return True
    return False
