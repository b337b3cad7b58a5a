"""The regressions behind the robust averages of a shift in a dose."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._doses._odds import ShiftOdds
from otcate._doses._sample import DoseSample
from otcate._input import Encoded, with_mediators
from otcate._study._folds import Predictions, predict_held_out, run_all
from otcate._study._nuisances import Predicted, default_learner, join_nuisances
from otcate._study._study import Study
from otcate._utils._levels import ENOUGH_ROWS
from otcate.effects._operations import given_outcome_models
from otcate.models._learners import DoseLearner


@dataclass
class DoseNuisances(Predicted):
    """Predictions for each row. A first axis of 2 is for its own dose and its new one.

    Attributes
    ----------
    m : ndarray of shape (2, n_outputs, n_rows)
        The expected outcome, given all columns.
    n : ndarray of shape (2, n_outputs, n_rows)
        Its mean, given the confounders.
    step : ndarray of shape (n_outputs, n_rows)
        What `m` gains from the dose that leads to the row's own, up to that.
    mean_step : ndarray of shape (2, n_outputs, n_rows)
        Its mean, given the confounders.
    p, q, is_beyond : ndarray of shape (2, n_rows)
        As in `Ratios`.
    """

    m: np.ndarray
    n: np.ndarray
    step: np.ndarray
    mean_step: np.ndarray
    p: np.ndarray
    q: np.ndarray
    is_beyond: np.ndarray


class DoseRegression:
    """The default learner of numbers, or of the outcome, given a dose and columns."""

    def __init__(
        self,
        study: Study,
        given: Encoded,
        weight: np.ndarray | None = None,
        *,
        of_outcome: bool = False,
    ) -> None:
        sample = cast(DoseSample, study.sample)
        self._given, self._shift = given.columns, sample.roles.shift
        columns = [*given.columns, *self._shift.columns(sample.dose)]
        every = Encoded(columns, given.factors)
        n_classes = study.n_classes if of_outcome else None
        # Of two classes, the last is the outcome.
        self._outputs = slice(-len(study.observed) if n_classes else 0, None)
        self.learner = default_learner(study, every, n_classes=n_classes, weight=weight)
        self.learner.check_size()
        self.name = self.learner.name

    def fit(self, y: np.ndarray, weight: np.ndarray) -> AdditiveFit:
        """Fit numbers, or the codes of classes."""
        return self.learner.fit(y, weight)[0]

    def at(self, model: AdditiveFit, dose: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return an array of outputs by these rows, at these doses."""
        columns = [*(x[rows] for x in self._given), *self._shift.columns(dose)]
        return np.atleast_2d(model.predict(columns).T)[self._outputs]


LearnerAtDoses = DoseLearner | DoseRegression


def outcome_learner(
    study: Study, given: Encoded, *, may_be_own: bool
) -> tuple[LearnerAtDoses, np.ndarray]:
    """Return the user's learner of the outcome or the default, and `y` in its form."""
    sample = cast(DoseSample, study.sample)
    if may_be_own and (models := given_outcome_models(study.settled[0], sample.target)):
        return DoseLearner(models[0], sample, study.outcome), sample.target
    return DoseRegression(study, given, of_outcome=True), study.y_to_learn


def fit_dose_nuisances(study: Study) -> list[DoseNuisances]:
    """Cross-fit them. Imputed data sets are fitted one by one."""
    if (m := study.sampling.n_imputations) == 1:
        return _cross_fit(study)
    tasks = [(replace(study.part(k), n_jobs=1),) for k in range(m)]
    return join_nuisances(
        run_all(_cross_fit, tasks, study.n_jobs, "Fitting the data sets")
    )


def _cross_fit(study: Study) -> list[DoseNuisances]:
    fit = _FoldFit(study)
    found = predict_held_out(fit, study.sample.weight, study.folds, study.n_jobs)
    m, n = found["m"], found.get("n", found["m"])
    step = found.get("step", np.zeros_like(m[0]))
    mean_step = found.get("mean step", np.zeros_like(m))
    p, q, is_beyond = fit.odds.ratios(*found["odds"])
    arrays = m, n, step, mean_step, p, q, is_beyond
    return [DoseNuisances(*arrays, models=fit.describe(), caps=fit.caps())]


def _mean_learners(study: Study, confounders: Encoded) -> list[DoseRegression]:
    """Return one for `n` of each output, and then one for each `mean_step`."""
    sample = cast(DoseSample, study.sample)
    has_step = sample.roles.shift.is_seen(sample.dose - sample.roles.shift.amount)
    weight = sample.weight * has_step if has_step.sum() >= ENOUGH_ROWS else None
    of_steps = [DoseRegression(study, confounders, weight) for _ in study.observed]
    for one in of_steps:
        one.learner.boost = False  # A step has no noise at which trees would stop.
    return [DoseRegression(study, confounders) for _ in study.observed] + of_steps


class _FoldFit:
    """The learners. A call fits them, and predicts at some rows."""

    def __init__(self, study: Study) -> None:
        sample = self.sample = cast(DoseSample, study.sample)
        confounders = study.confounders()
        every = with_mediators(confounders, sample)
        self.m, self.y = outcome_learner(study, every, may_be_own=True)
        self.means = (
            _mean_learners(study, confounders) if sample.roles.mediators else []
        )
        self.odds = ShiftOdds(sample, confounders, study.counts)

    def caps(self) -> tuple[str, ...]:
        """List what the tuned default models lack because of their size."""
        ours = (one for one in (self.m, *self.means) if isinstance(one, DoseRegression))
        return tuple(c for one in ours for c in one.learner.choices.get("caps", ()))

    def describe(self) -> list[tuple[str, str, str]]:
        """List the regressions."""
        lines = [("dose", "confounders", self.odds.name)]
        if not self.means:
            return [*lines, ("outcome", "dose, confounders", self.m.name)]
        return [
            *lines,
            ("mediators", "dose, confounders", self.odds.name),
            ("outcome", "all columns", self.m.name),
            ("fitted outcome", "dose, confounders", self.means[0].name),
        ]

    def __call__(self, weight: np.ndarray, test: np.ndarray) -> Predictions:
        sample, found = self.sample, Predictions()

        def at_both(learner: LearnerAtDoses, model: Any) -> np.ndarray:
            doses = sample.dose[test], sample.new_dose[test]
            return np.array([learner.at(model, dose, test) for dose in doses])

        found["odds"] = self.odds(weight, test)
        model = self.m.fit(self.y, weight)
        found["m"] = at_both(self.m, model)
        if self.means:
            shift, every = sample.roles.shift, np.arange(len(sample))
            earlier = (sample.dose - shift.amount).clip(shift.low, shift.high)
            own = self.m.at(model, sample.dose, every)
            step = own - self.m.at(model, earlier, every)
            # No fit can settle on the rounding errors of a constant step.
            step = step.astype(np.float32).astype(float)
            pairs = zip(self.means, [*own, *step], strict=True)
            means = np.hstack([at_both(one, one.fit(x, weight)) for one, x in pairs])
            found["n"], found["mean step"] = np.split(means, 2, axis=1)
            found["step"] = step[:, test]
        return found
