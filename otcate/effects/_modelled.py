"""What the estimators share that fit models of the outcome themselves."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import Outcome, Rows, Sample, find_outcome, read_sample
from otcate._utils._levels import is_two_valued, is_whole
from otcate._utils._messages import make_rng
from otcate._utils._types import Estimator, Label
from otcate.effects._transported import TransportedEffect
from otcate.models import GAMClassifier, GAMRegressor
from otcate.models._expectation import classifies
from otcate.models._gam_base import BaseGAM


class ModelledEffect(TransportedEffect):
    """An effect whose outcome models are copies of `estimator`, or default GAMs."""

    __metadata_request__score: ClassVar = {"treatment": True}

    _model_names: ClassVar[tuple[str, ...]] = ("estimator",)
    """The parameters that give the outcome models."""

    estimator: Estimator | None
    pos_label: Label

    def _settle_roles(self, rows: Rows) -> Sample:
        """Do the part of `fit` that fits nothing, and return the rows."""
        self._start_fit()
        rng = make_rng(self.random_state)
        sample, self.transport_ = self._read(rows, rng, needs_covariates=False)
        self._settle_outcome(sample, rng)
        return sample

    @property
    def _is_default(self) -> bool:
        return all(getattr(self, name) is None for name in self._model_names)

    def _settle_outcome(
        self, sample: Sample, rng: np.random.Generator
    ) -> list[BaseEstimator]:
        """Settle what effects are measured on, and return the models to fit."""
        y = sample.target if sample.weight.all() else sample.target[sample.weight > 0]
        models = self._outcome_models(y, rng)
        # A resample that lacks a rare value keeps the kind of the full sample.
        self._outcome = self._choices.make(
            "outcome", lambda: self._find_outcome(y, models)
        )
        return models

    def _find_outcome(self, y: np.ndarray, models: list[BaseEstimator]) -> Outcome:
        # Each is asked, as that refuses a classifier without probabilities.
        are_classifiers = [classifies(model) for model in models]
        return find_outcome(y, self.pos_label, classify=any(are_classifiers))

    def _outcome_models(
        self, y: np.ndarray, rng: np.random.Generator
    ) -> list[BaseEstimator]:
        usual = self.estimator
        if usual is None:
            usual = self._default_gam(y)(lam="reml", interactions="auto", boost="auto")
        return [self._prepare(name, rng, usual) for name in self._model_names]

    def _default_gam(self, y: np.ndarray) -> type[BaseGAM]:
        classify = self.pos_label is not None or _holds_labels(y)
        if held := self._choices.get("outcome"):
            classify = bool(held.classes)
        return GAMClassifier if classify else GAMRegressor

    def predict_outcome(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the expected outcome of each row under its own treatment.

        The parameters and the shape of the result are as for `predict`.
        """
        return self._own_outcomes(read_sample(self, X, treatment))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the R² of `predict_outcome`; for classes, the Brier skill.

        For censored times it is that of the rows' stand-ins, by the hazards of the fit.
        It ignores the transport: a search over transports with this score picks the
        first listed. Use `otcate.metrics.transport_scorer` for that.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups or the doses, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        float
        """
        return self._score(read_sample(self, X, treatment, sample_weight, y))


def _holds_labels(y: np.ndarray) -> bool:
    """Whether `y` is text, or has exactly two whole values."""
    if y.dtype.names:  # Censored times.
        return False
    return y.dtype.kind in "Ob" or (is_two_valued(y) and is_whole(y))
