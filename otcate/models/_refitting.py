"""What resampling needs to know of an estimator."""

from contextvars import ContextVar
from numbers import Real
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from otcate._storage import Stored
from otcate._utils._choices import Choices
from otcate._utils._messages import warn
from otcate.exceptions import RefitWarning
from otcate.models._nesting import (
    clone_model,
    is_estimator,
    is_search,
    parts,
    rebuild,
    validates,
)

resampling: ContextVar[bool] = ContextVar("resampling", default=False)
"""True in refits, where checks of the full sample would only raise false alarms."""

_NAMED_PARTS = ("named_steps", "named_estimators_", "named_transformers_")


class Refittable(Stored, BaseEstimator):
    """The base of our estimators, which can repeat in a refit what they chose."""

    _held: Choices | None = None
    """In a refit, the choices of the full fit. Clones keep them."""

    def __sklearn_clone__(self) -> Self:
        try:
            copy = super().__sklearn_clone__()
        except RuntimeError:  # A part may need `clone_model`.
            if (copy := rebuild(self)) is None:
                raise
        return copy._holding(self._held)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. What was chosen under the old ones is no longer held."""
        self.__dict__.pop("_held", None)
        return super().set_params(**params)

    def _holding(self, choices: Choices | None) -> Self:
        if choices is not None:
            self._held = choices
        return self

    def _start_choices(self) -> Choices:
        """Return the record for this fit to fill."""
        self._choices = Choices() if self._held is None else self._held.repeated()
        return self._choices

    def _for_refits(self) -> Self:
        """Return an unfitted copy that holds the choices of this fit."""
        return clone(self)._holding(getattr(self, "_choices", None))

    def _roughen(self) -> bool:
        """Let go of the held choices that shrink; say if there were any."""
        if self._held is None or not self._held.shrinks():
            return False
        self._held = self._held.repeated(roughen=True)
        return True

    def _tunes(self) -> bool:
        """Whether `fit` would choose anything from the data."""
        return False

    def _weights_equal_repeats(self) -> bool:
        return not self._tunes()


_R = TypeVar("_R", bound=Refittable)


def hold(estimator: _R, choices: Choices) -> _R:
    """Make an unfitted estimator, and its clones, repeat these choices."""
    return estimator._holding(choices)


def hold_tuning(fitted: Any) -> Any:
    """Return an unfitted copy that keeps whatever `fitted` chose from the data.

    Tuning anew on a resample would go wrong: copies of a row fall in different
    folds, and reward overfitting.
    """
    if isinstance(fitted, FrozenEstimator):
        return fitted
    if is_search(fitted):
        return hold_tuning(fitted.best_estimator_)
    if isinstance(fitted, Refittable):
        return fitted._for_refits()
    return hold_parts(fitted)


def roughen(model: Any) -> bool:
    """Make a held model choose its shrinking anew, for intervals; say if it has any.

    The smoothing that predicts best has too much bias for an interval to cover.
    """
    ours = [part for part in parts(model) if isinstance(part, Refittable)]
    return sum(part._roughen() for part in ours) > 0


def hold_parts(fitted: Any) -> Any:
    """Do as `hold_tuning` for a model of which only its public attributes are known."""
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
    if tunes(unheld) or (validates(fitted) and not chosen):
        warn(
            f"What {type(fitted).__name__} tunes or cross-validates cannot be held "
            "fixed, so it is redone on each resample, where copies of a row leak "
            "between folds. Set its parameters by hand, or use a model without folds.",
            RefitWarning,
        )
    return clone_model(fitted).set_params(**held, **chosen)


def _chosen_values(fitted: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters that pin a scikit-learn model's own choice."""
    if hasattr(fitted, "do_early_stopping_"):  # Histogram gradient boosting.
        return {"early_stopping": False, "max_iter": fitted.n_iter_}
    if params.get("n_iter_no_change") and hasattr(fitted, "n_estimators_"):
        return {"n_iter_no_change": None, "n_estimators": fitted.n_estimators_}
    # RidgeCV and its kin choose `alpha_` among `alphas`, and so on.
    values = {name: vars(fitted).get(f"{name.removesuffix('s')}_") for name in params}
    is_linear_cv = "cv" in params and hasattr(fitted, "coef_")
    firsts = {
        k: np.ravel(v)[0] for k, v in values.items() if k != "cv" and is_linear_cv
    }
    return {k: [float(v)] for k, v in firsts.items() if isinstance(v, Real)}


def _is_fitted(model: Any) -> bool:
    if not is_estimator(model):
        return False
    if hasattr(model, "__sklearn_is_fitted__"):
        return model.__sklearn_is_fitted__()
    return any(name.endswith("_") for name in vars(model))


def tunes(model: Any) -> bool:
    """Whether any part of a model, or of a list of them, tunes itself on the data."""
    return any(
        part._tunes() if isinstance(part, Refittable) else validates(part)
        for part in parts(model)
    )


def weights_equal_repeats(model: Any) -> bool:
    """Whether integer weights are known to give exactly the fit of repeated rows."""
    if isinstance(model, Refittable):
        return model._weights_equal_repeats()
    if type(model) is LogisticRegression:
        exact = model.solver in ("lbfgs", "newton-cg", "newton-cholesky")
        return exact and model.class_weight is None
    if type(model) is Ridge:
        return model.solver in ("auto", "cholesky", "svd")
    if type(model) is DummyClassifier:
        return model.strategy == "prior"
    return type(model) is LinearRegression
