"""What resampling needs to know of an estimator."""

from copy import deepcopy
from numbers import Real
from typing import ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from otcate._storage import Stored
from otcate._utils._choices import Choices
from otcate._utils._messages import warn
from otcate._utils._types import TypedEstimator
from otcate.exceptions import RefitWarning
from otcate.models._nesting import (
    clone_model,
    is_estimator,
    is_search,
    parts,
    rebuild,
    validates,
)
from otcate.models._pygam import find_pygams, set_pygam_parameter


class Refittable(Stored, TypedEstimator):
    """The base of our estimators, which can repeat in a refit what they chose."""

    _fitted_last: ClassVar[str] = "_roles"
    """The attribute that a fit sets last. With it, the estimator is fitted."""

    _held: Choices | None = None
    """In a refit, the choices of the full fit. Clones keep them."""

    _is_refit = False
    """Whether to skip the checks that only the full sample needs; see `as_refit`."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._fitted_last)

    def __sklearn_clone__(self) -> Self:
        try:
            copy = super().__sklearn_clone__()
        except RuntimeError:  # A part may need `clone_model`.
            if (rebuilt := rebuild(self)) is None:
                raise
            copy = rebuilt
        if self._is_refit and not self.__sklearn_is_fitted__():
            copy._is_refit = True
        return copy if self._held is None else hold(copy, self._held)

    def set_params(self, **params: object) -> Self:
        """Set parameters. What was chosen under the old ones is no longer held."""
        vars(self).pop("_held", None)
        return super().set_params(**params)

    def _start_fit(self) -> Choices:
        """Forget any earlier fit, so that a failure cannot leave a mix of the two."""
        if self.__sklearn_is_fitted__():
            delattr(self, self._fitted_last)
            self._is_refit = False
        self._choices = Choices() if self._held is None else self._held.repeated()
        return self._choices

    def _fitted_parts(self) -> dict[str, BaseEstimator]:
        """Return the estimators that the fit has fitted, by name."""
        return {}

    def _held_parts(self) -> dict[str, BaseEstimator]:
        """In a refit, return their unfitted copies, which hold their own tuning."""
        return (self._held or Choices()).get("parts", {})

    def _for_refits(self) -> Self:
        """Return an unfitted copy that holds the choices of this fit and its parts."""
        held = self._choices.repeated()
        held["parts"] = {k: hold_tuning(v) for k, v in self._fitted_parts().items()}
        return hold(clone(self), held)

    def _undersmooth(self) -> bool:
        """Let go of the held choices that shrink; say if there were any."""
        in_parts = undersmooth(self._held_parts())
        if self._held is None or not self._held.shrinks():
            return in_parts
        self._held = self._held.repeated(undersmooth=True)
        return True

    def _tunes(self) -> bool:
        """Whether `fit` would choose anything from the data."""
        return self.__sklearn_is_fitted__() and tunes(self._fitted_parts())

    def _weights_equal_repeats(self) -> bool:
        held = self._held_parts().values()
        return not self._tunes() and all(map(weights_equal_repeats, held))


class HoldsModels(Refittable):
    """The base of those whose parameters are the user's models, pygam's among them."""

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        # A cloned pygam model has lost its terms.
        for key, gam in find_pygams(self).items():
            path, _, name = key.rpartition("__")
            owner = copy.get_params()[path] if path else copy
            if isinstance(owner, Refittable):  # `set_params` would drop what it holds.
                setattr(owner, name, deepcopy(gam))
            else:
                owner.set_params(**{name: deepcopy(gam)})
        return copy

    def set_params(self, **params: object) -> Self:
        """Set parameters, those of a nested pygam model included."""
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)
        for key in sorted(nested, key=lambda key: key.count("__")):
            owner, _, name = key.rpartition("__")
            if getattr(self, first := key.split("__")[0], "") is None:
                raise ValueError(
                    f"{key!r} cannot be set while `{first}` is None, as the default is "
                    f"chosen at fit. Give `{first}` to the constructor."
                )
            if (gam := find_pygams(self).get(owner)) is not None:
                set_pygam_parameter(gam, name, nested[key])
            else:
                super().set_params(**{key: nested[key]})
        return self


_R = TypeVar("_R", bound=Refittable)


def hold(estimator: _R, choices: Choices) -> _R:
    """Make an unfitted estimator, and its clones, repeat these choices."""
    estimator._held = choices
    return estimator


def as_refit(model: BaseEstimator) -> BaseEstimator:
    """Spare the next fit of `model` the checks that only the full sample needs.

    On a resample or a fold they would take time, and raise false alarms.
    """
    for part in parts(model):
        if isinstance(part, Refittable):
            part._is_refit = True
    return model


def hold_tuning(fitted: BaseEstimator) -> BaseEstimator:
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


def undersmooth(model: BaseEstimator) -> bool:
    """Make a held model choose its shrinking anew, for intervals; say if it has any.

    The smoothing that predicts best has too much bias for an interval to cover.
    """
    ours = [part for part in parts(model) if isinstance(part, Refittable)]
    had_any = [part._undersmooth() for part in ours]  # Each must be called.
    return any(had_any)


def hold_parts(fitted: BaseEstimator) -> BaseEstimator:
    """Do as `hold_tuning` for a model of which only its public attributes are known."""
    params = fitted.get_params(deep=False)
    inner = {name: getattr(fitted, f"{name}_", None) for name in params}
    for attribute in ("named_steps", "named_estimators_", "named_transformers_"):
        inner.update(getattr(fitted, attribute, {}))
    given = fitted.get_params(deep=True)
    held = {
        name: hold_tuning(part)
        for name, part in inner.items()
        if is_estimator(given.get(name)) and _is_fitted(part)
    }
    unheld = list(filter(is_estimator, map(given.get, {*params, *inner} - {*held})))
    chosen = _chosen_values(fitted, params)
    if tunes(unheld) or (validates(fitted) and not chosen):
        warn(
            f"What {type(fitted).__name__} tunes or cross-validates cannot be held "
            "fixed, so it is redone on each resample, where copies of a row leak "
            "between folds. Set its parameters by hand, or use a model without folds.",
            RefitWarning,
        )
    return clone_model(fitted).set_params(**held, **chosen)


def _chosen_values(
    fitted: BaseEstimator, params: dict[str, object]
) -> dict[str, object]:
    """Return the parameters that pin a scikit-learn model's own choice."""
    if hasattr(fitted, "do_early_stopping_"):  # Histogram gradient boosting.
        return {"early_stopping": False, "max_iter": fitted.n_iter_}
    if params.get("n_iter_no_change") and hasattr(fitted, "n_estimators_"):
        return {"n_iter_no_change": None, "n_estimators": fitted.n_estimators_}
    # RidgeCV and its kin choose `alpha_` among `alphas`, and so on.
    chosen = dict[str, object]()
    if "cv" in params and hasattr(fitted, "coef_"):
        for name in params.keys() - {"cv"}:
            value = np.ravel(vars(fitted).get(f"{name.removesuffix('s')}_"))[0]
            if isinstance(value, Real):
                chosen[name] = [float(value)]
    # From scikit-learn 1.10 on, `Cs` is a former way to say ``1 / alphas``.
    if "alphas" in chosen and not isinstance(params.get("Cs", ""), str):
        del chosen["alphas"]
        chosen["Cs"] = [1 / float(np.ravel(fitted.alpha_)[0])]
    return chosen


def _is_fitted(model: BaseEstimator) -> bool:
    if not is_estimator(model):
        return False
    if hasattr(model, "__sklearn_is_fitted__"):
        return model.__sklearn_is_fitted__()
    return any(name.endswith("_") for name in vars(model))


def tunes(model: BaseEstimator) -> bool:
    """Whether any part of a model, or of a list of them, tunes itself on the data."""
    return any(
        part._tunes() if isinstance(part, Refittable) else validates(part)
        for part in parts(model)
    )


def weights_equal_repeats(model: BaseEstimator) -> bool:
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
