"""Estimators inside estimators: walking, copying and seeding them."""

from collections.abc import Iterator
from copy import copy, deepcopy
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.preprocessing import TargetEncoder

from otcate._input import private_copy
from otcate._utils._types import Seed
from otcate.models._pygam import PygamAdapter, find_pygams, is_pygam


def is_estimator(value: object) -> bool:
    """Whether `value` is an estimator instance."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_search(model: BaseEstimator) -> bool:
    """Whether `model` is a search over parameters, such as GridSearchCV."""
    signs = ("param_grid", "param_distributions", "search_spaces", "best_estimator_")
    return hasattr(model, "refit") and any(hasattr(model, sign) for sign in signs)


def scores_folds(model: BaseEstimator) -> bool:
    """Whether `model` chooses by a `scoring` of folds, as a search or RFECV does."""
    return hasattr(model, "scoring") and hasattr(model, "cv")


def validates(model: BaseEstimator) -> bool:
    """Whether a model sets rows aside to judge itself."""
    cv = getattr(model, "cv", "prefit")
    frozen = isinstance(getattr(model, "estimator", None), FrozenEstimator)
    folds = not (frozen or (isinstance(cv, str) and cv == "prefit"))
    # Where there is no switch, as in gradient boosting, a patience turns stopping on.
    patient = getattr(model, "n_iter_no_change", None) is not None
    return folds or getattr(model, "early_stopping", patient) is True


def safe_for(model: BaseEstimator, X: Any) -> Any:
    """Return `X`, copied unless `model` is ours and so known to leave it alone."""
    return X if type(model).__module__.startswith("otcate.") else private_copy(X)


def outermost(value: object) -> Iterator[BaseEstimator]:
    """Yield the estimators in any nest of lists and dicts, except for frozen ones."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        for item in value:
            yield from outermost(item)
    elif is_estimator(value) and not isinstance(value, FrozenEstimator):
        yield value


def parts(value: object) -> Iterator[BaseEstimator]:
    """Yield an estimator and all that are nested in it, grids' candidates included.

    Frozen estimators belong to the user and are left out. An effect estimator looks
    after its own parts, so the walk stops there, unless it only wraps another.
    """
    for model in outermost(value):
        yield model
        if not getattr(model, "_otcate_effect", False):
            yield from parts(model.get_params(deep=False))


def frozen_parts(value: object) -> Iterator[BaseEstimator]:
    """Yield the frozen estimators, which `parts` leaves out."""
    if isinstance(value, FrozenEstimator):
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from frozen_parts(item)
    elif is_estimator(value):
        yield from frozen_parts(list(value.get_params(deep=False).values()))  # type: ignore[attr-defined]


def seed(model: BaseEstimator, rng: np.random.Generator) -> BaseEstimator:
    """Give every unseeded part of `model`, and its splitter, a seed. Works in place."""
    for part in parts(model):
        if _shuffles_without_a_seed(part):
            part.cv = ShuffledFolds(part.cv, part.target_type != "continuous")
        for holder in (part, getattr(part, "cv", None)):
            if getattr(holder, "random_state", 0) is None:
                holder.random_state = int(rng.integers(2**31 - 1))  # type: ignore[union-attr]
    return model


def _shuffles_without_a_seed(model: BaseEstimator) -> bool:
    """From scikit-learn 1.9 on, a TargetEncoder takes a seed only in a splitter."""
    if not isinstance(model, TargetEncoder) or not isinstance(model.cv, Integral):
        return False
    has_no_seed = isinstance(getattr(model, "random_state", "removed"), str)
    return has_no_seed and getattr(model, "shuffle", True) is not False


class ShuffledFolds(BaseCrossValidator):
    """The folds that a TargetEncoder makes of a number, with a place for a seed."""

    def __init__(self, n_splits: int, stratify: bool, random_state: Seed = None):
        self.n_splits, self.stratify = n_splits, stratify
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple]:
        plain = check_cv(self.n_splits, y, classifier=self.stratify)
        folds = type(plain)(self.n_splits, shuffle=True, random_state=self.random_state)
        return folds.split(X, y)


def seeded_splitter(cv: Any, rng: np.random.Generator) -> Any:
    """Return `cv`; or a seeded copy, if it is a splitter without a seed."""
    if getattr(cv, "random_state", 0) is None:
        cv = copy(cv)
        cv.random_state = int(rng.integers(2**31 - 1))
    return cv


def clone_model(value: Any) -> Any:
    """Like `clone`, but also for a model that hands out copies of its parameters.

    CatBoost does, so `clone` refuses it once `cat_features` is a list.
    """
    try:
        return clone(value, safe=False)
    except RuntimeError:
        if isinstance(value, (list, tuple)):
            return type(value)(map(clone_model, value))
        if (copy := rebuild(value)) is None:
            raise
        return copy


def rebuild(model: BaseEstimator) -> BaseEstimator | None:
    """Build a model anew from its parameters; None if its constructor alters them."""
    if not is_estimator(model):
        return None
    params = {k: clone_model(v) for k, v in model.get_params(deep=False).items()}
    copy = type(model)(**params)
    if "_metadata_request" in vars(model):
        copy._metadata_request = deepcopy(model._metadata_request)
    kept = copy.get_params(deep=False)
    same = (kept[k] is v or np.array_equal(kept[k], v) for k, v in params.items())
    return copy if all(same) else None


def fresh_copy(model: BaseEstimator, parameter: str) -> BaseEstimator:
    """Return an unfitted copy of the user's model, with raw pygam models adapted."""
    if is_pygam(model):
        return PygamAdapter(deepcopy(model))
    if not (is_estimator(model) and hasattr(model, "fit")):
        hint = (
            " Add parentheses to make an instance." if isinstance(model, type) else ""
        )
        raise TypeError(
            f"`{parameter}` must be a scikit-learn estimator; got {model!r}.{hint}"
        )
    copy = clone_model(model)
    for name, gam in find_pygams(model).items():
        copy.set_params(**{name: PygamAdapter(deepcopy(gam))})
    return copy
