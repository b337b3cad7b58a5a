"""Scorers that judge the outcome models or the transport, and not the effect."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import (
    get_scorer,
    mean_squared_error,
    r2_score,
    root_mean_squared_error,
)
from sklearn.utils.metadata_routing import UNUSED

from otcate._input import Censored, Rows, read_rows, read_sample
from otcate._storage import Stored
from otcate.effects import OneVsControl
from otcate.effects._operations import (
    find_transport,
    observed_for,
    outcome_of,
    pairs_of,
    unwrap,
    weighted_as_fitted,
)
from otcate.transport._base import score_sample

_SQUARED = mean_squared_error, r2_score, root_mean_squared_error


class _Scorer(Stored, BaseEstimator):
    """A scorer that sees through Pipelines. Its `score` declares what it is routed."""

    __metadata_request__score: ClassVar = {
        "estimator": UNUSED,
        "treatment": True,
        "sample_weight": True,
    }

    @abstractmethod
    def _evaluate(
        self, estimator: BaseEstimator, rows: Rows, y: ArrayLike | None
    ) -> float:
        """Score one of our estimators on the rows that reach it."""

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of each of several scorers when routing is off."""
        return True

    def score(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Score a fitted estimator on these rows."""
        estimator, X = unwrap(estimator, X, treatment)
        rows = read_rows(X, None, treatment, sample_weight)
        return self._evaluate(estimator, rows, y)

    __call__ = score


class _OutcomeScorer(_Scorer):
    def __init__(self, scoring: str | Callable) -> None:
        self.scoring = scoring

    def __repr__(self) -> str:
        return f"outcome_scorer({self.scoring!r})"

    def _evaluate(
        self, estimator: BaseEstimator, rows: Rows, y: ArrayLike | None
    ) -> float:
        if not hasattr(estimator, "predict_outcome"):
            raise TypeError(
                f"{type(estimator).__name__} has no outcome models to score. "
                "outcome_scorer is for MutatisMutandisCATE."
            )
        scorer, outcome = get_scorer(self.scoring), outcome_of(estimator)
        X, observed = rows.table.native, read_rows(rows.table, y).target
        expected = estimator.predict_outcome(X, treatment=rows.treatment)

        stand_in: BaseEstimator
        if isinstance(outcome, Censored) and _metric_of(scorer) not in _SQUARED:
            raise ValueError(
                f"{self!r} cannot score censored times, whose stand-ins are right only "
                "on average. Use a squared error: 'neg_mean_squared_error' or 'r2'."
            )
        if not outcome.classes or _compares_numbers(scorer):
            stand_in = _KnownMeans(expected)
            sample = read_sample(estimator, rows.table, rows.treatment)
            observed = observed_for(estimator, replace(sample, y=observed))
        elif outcome.positive is None:
            stand_in = _KnownProbabilities(expected, estimator.classes_)
        elif isinstance(self.scoring, str) or len(outcome.classes) > 2:
            # Named scorers take 1 to be the positive class.
            both = np.column_stack([1 - expected, expected])
            stand_in = _KnownProbabilities(both, np.arange(2))
            observed = outcome.as_numbers(observed).astype(int)
        else:
            both = np.column_stack([1 - expected, expected])
            in_order = both if outcome.positive else both[:, ::-1]
            stand_in = _KnownProbabilities(in_order, estimator.classes_)
        weights = {"sample_weight": rows.weight} if rows.is_weighted else {}
        return scorer(stand_in, X, observed, **weights)


def _compares_numbers(scorer: Callable) -> bool:
    """Whether a scorer is built on a regression metric, which needs no labels."""
    return getattr(_metric_of(scorer), "__module__", "") == r2_score.__module__


def _metric_of(scorer: Callable) -> Callable | None:
    return getattr(scorer, "_score_func", None)


class _KnownMeans(RegressorMixin, BaseEstimator):
    """Shows a scorer the expected outcomes where it looks for predictions."""

    def __init__(self, means: np.ndarray) -> None:
        self.means = means

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self.means


class _KnownProbabilities(ClassifierMixin, BaseEstimator):
    """Shows a scorer the classes' probabilities where it looks for predictions."""

    def __init__(self, probabilities: np.ndarray, classes_: np.ndarray) -> None:
        self.probabilities = probabilities
        self.classes_ = classes_

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return self.probabilities

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self.classes_[self.probabilities.argmax(axis=1)]


def outcome_scorer(scoring: str | Callable) -> _Scorer:
    """Turn a scikit-learn scorer into one on the observed outcome.

    `MutatisMutandisCATE.predict` returns effects, which a plain scorer would compare
    with outcomes. This one scores `predict_outcome` instead, through any Pipeline.
    It ignores the transport, so a search over transports with it picks the first
    listed: use `transport_scorer` for that.

    Parameters
    ----------
    scoring : str or scorer
        Such as ``"neg_log_loss"`` or the result of `sklearn.metrics.make_scorer`.
        A regression metric on an outcome with classes compares their probabilities
        with 0/1 indicators.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, *, treatment=None, sample_weight=None)``, to pass as
        `scoring`. With metadata routing on, it requests both keywords.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from otcate import MutatisMutandisCATE
    >>> from otcate.datasets import make_gaussian_sem
    >>> from otcate.metrics import outcome_scorer
    >>> sem = make_gaussian_sem(5_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> scoring = outcome_scorer("neg_root_mean_squared_error")
    >>> scores = cross_val_score(cate, sem.data, sem.target, scoring=scoring)
    >>> print(scores.mean().round(1))
    -1.0
    """
    if not (isinstance(scoring, str) or callable(scoring)):
        raise TypeError(
            f"`scoring` must be one scorer or its name, such as 'r2'; got {scoring!r}."
        )
    get_scorer(scoring)  # Its error lists the valid names.
    return _OutcomeScorer(scoring)


class ReadyScorer(_Scorer):
    """A scorer without parameters. Called without arguments, it gives a copy."""

    def __call__(
        self,
        estimator: BaseEstimator | None = None,
        X: Any = None,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Any:
        if estimator is None:
            return type(self)()
        return self.score(
            estimator, X, y, treatment=treatment, sample_weight=sample_weight
        )


class _TransportScorer(ReadyScorer):
    """Minus the energy distance between transported controls and treated rows.

    Pass it as ``scoring=transport_scorer`` to choose a transport, on its own or
    inside an effect estimator or a Pipeline. Rows are weighted by the fitted
    `propensity`, if there is one. It measures balance, so it cannot choose `scale`
    or `graph`, and it ignores the outcome models. With metadata routing on, it
    requests `treatment` and `sample_weight`; ``transport_scorer()`` is a copy whose
    requests can be changed.
    """

    def __repr__(self) -> str:
        return "transport_scorer"

    def _evaluate(
        self, estimator: BaseEstimator, rows: Rows, y: ArrayLike | None
    ) -> float:
        sample = read_sample(estimator, rows.table, **rows.metadata)
        if isinstance(estimator, OneVsControl):
            pairs = pairs_of(estimator, sample)
            return float(np.mean([self._evaluate(*pair, None) for pair in pairs]))
        sample = weighted_as_fitted(estimator, sample)
        return score_sample(find_transport(estimator), sample)


transport_scorer = _TransportScorer()
