"""A treatment with several levels, each of which is compared with the control."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Bunch, Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from otcate._checks._table import Diagnostics
from otcate._input import (
    Censored,
    Roles,
    Rows,
    Sample,
    assemble,
    find_levels,
    keeping_weights,
    read_arms,
    read_sample,
    read_table,
)
from otcate._utils._levels import label_array
from otcate._utils._messages import noting, plain, quoted, warn
from otcate._utils._progress import counted
from otcate._utils._types import Label, MetaEstimatorMixin
from otcate._utils._warnings import Caught, collect_warnings, repeat_warnings
from otcate._utils._workers import in_parallel
from otcate.effects._audit import ModelAudit
from otcate.effects._base import BaseEffect, Blocks, DecomposedEffect
from otcate.effects._dose import DoseCATE
from otcate.effects._hub import Ask, as_pair, ask_each_level, move_to
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE
from otcate.exceptions import ConfoundingWarning
from otcate.models._refitting import as_refit
from otcate.transport._base import ignored_columns, warn_of_new_values
from otcate.transport._dose import DoseTransport


def _wraps(method: str) -> Callable:
    return available_if(lambda self: hasattr(self.estimator, method))


class OneVsControl(MetaEstimatorMixin, DecomposedEffect):
    """Effects of a treatment with several levels: trial arms, ethnic groups.

    One copy of `estimator` is fitted for each level, on its rows and the controls. A
    row of any level is pulled back to the control group, then pushed to each level. So
    every row has an effect at every level, and all averages are over the same rows.

    Parameters
    ----------
    estimator : MutatisMutandisCATE or ModelAudit
        It gives the roles. Its `control` is needed, unless the least label is 0. If
        an audit's `treatment` is a list of columns, each combination is a level.
    n_jobs : int, optional
        The number of joblib workers that fit the levels.

    Attributes
    ----------
    levels_ : ndarray of shape (n_levels,)
        The labels apart from the control: in the order of a categorical dtype, or
        else sorted.
    control_ : label
        That of the control group.
    estimators_ : list of estimator
        The fitted copy for each of `levels_`.
    mediators_ : list of str
        The mediators' names.
    classes_ : ndarray of shape (n_classes,)
        The outcome's labels, if it has classes.
    diagnostics_ : Diagnostics
        The checks of all the copies.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import MutatisMutandisCATE, OneVsControl
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.integers(3, size=30_000)
    >>> X = np.column_stack([dose, dose + rng.normal(size=30_000)])
    >>> y = dose + X[:, 1] + rng.normal(size=30_000)
    >>> cate = OneVsControl(MutatisMutandisCATE(treatment=0)).fit(X, y)
    >>> cate.levels_, cate.predict(X).mean(axis=0).round(1)
    (array([1., 2.]), array([2., 4.]))
    """

    __metadata_request__score: ClassVar = {"treatment": True}

    _otcate_effect = False  # So that the wrapped estimator gets seeded.

    def __init__(
        self, estimator: MutatisMutandisCATE | ModelAudit, *, n_jobs: int | None = None
    ) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, BaseEffect):
            tags.target_tags.required = get_tags(self.estimator).target_tags.required
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit a copy of `estimator` for each level.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
            The outcome. An audit has none.
        treatment : array-like of shape (n_rows,), optional
            Each row's level, if the `treatment` of `estimator` names no column.
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        self
        """
        return self._fit_rows(X, y, treatment, sample_weight)

    def _fit(self, rows: Rows) -> Roles:
        sample, copies = self._split(rows)
        pairs = (sample.take(sample.paired(k + 1)) for k in range(len(copies)))
        tasks = zip(copies, pairs, sample.roles.labels[1:], strict=True)
        fits = in_parallel(_fit_level, tasks, self.n_jobs)
        if effective_n_jobs(self.n_jobs) > 1:  # Workers cannot show their stages.
            fits = counted(fits, "Fitting the levels", len(copies))
        by_label = dict(zip(sample.roles.labels[1:], fits, strict=True))
        for label, (_, caught) in by_label.items():
            repeat_warnings(caught, f"At the level {label!r}: ")
        self.estimators_ = [fitted for fitted, _ in by_label.values()]
        roles = self._join(sample, [e._roles for e in self.estimators_])
        first = self.estimators_[0]
        is_weighted = getattr(first, "propensity_", None) is not None
        if is_weighted and len(copies) > 1 and ignored_columns(first.transport_):
            warn(
                "`propensity` fits each level's map to that level and the controls, so "
                "effects on other rows may be biased. Use ConditionalTransport.",
                ConfoundingWarning,
            )
        tables = {label: fitted.diagnostics_ for label, (fitted, _) in by_label.items()}
        self._diagnostics = Diagnostics.join(tables)
        return keeping_weights(replace(sample, roles=roles)).roles

    def _split(self, rows: Rows) -> tuple[Sample, list[BaseEstimator]]:
        """Return the rows, and an unfitted estimator for each level."""
        given = self.estimator, getattr(self.estimator, "transport", None)
        if any(isinstance(part, (DoseCATE, DoseTransport)) for part in given):
            raise TypeError(
                "OneVsControl compares levels, so it takes no DoseCATE or "
                "DoseTransport. Use the estimator on its own."
            )
        if not isinstance(self.estimator, (MutatisMutandisCATE, ModelAudit)):
            raise TypeError(
                "`estimator` must be a MutatisMutandisCATE or a ModelAudit; got "
                f"{self.estimator!r}. Put a Pipeline or a search around OneVsControl."
            )
        read_table(self, rows.table, reset=True)
        sample = read_arms(self.estimator, rows, self._choices)
        copies = []
        for k in range(len(sample.roles.labels) - 1):
            copies.append(clone(self._held_parts().get(str(k), self.estimator)))
            copies[k].control = sample.roles.labels[0]
        return sample, as_refit(copies) if self._is_refit else copies

    def _join(self, sample: Sample, roles: list[Roles]) -> Roles:
        """Return the roles of all rows, given those of each pair of groups."""
        outcomes = [estimator._outcome for estimator in self.estimators_]
        # Numbers, which have no classes, count as more values than any classes.
        richest = max(outcomes, key=lambda outcome: len(outcome.classes) or np.inf)
        for label, outcome in zip(sample.roles.labels[1:], outcomes, strict=True):
            if outcome != richest:
                raise ValueError(
                    f"The controls and the level {label!r} have only the outcomes "
                    f"{quoted(outcome.classes)}, and other levels have more. Merge "
                    "rare classes, or for numbers pass a regressor as `estimator`."
                )
        self._outcome = outcomes[0]
        levels = {j: find_levels(sample.table, j) for own in roles for j in own.levels}
        return replace(sample.roles, mediators=roles[0].mediators, levels=levels)

    def _settle_roles(self, rows: Rows) -> Sample:
        """Do the part of `fit` that fits nothing, and return the rows."""
        self._start_fit()
        sample, self.estimators_ = self._split(rows)
        roles = [
            estimator._settle_roles(sample.take(sample.paired(level))).roles
            for level, estimator in enumerate(self.estimators_, 1)
        ]
        return assemble(rows, self._join(sample, roles), sample.level)

    def _fitted_parts(self) -> dict[str, BaseEstimator]:
        return {str(k): estimator for k, estimator in enumerate(self.estimators_)}

    def _ask(self, sample: Sample, ask: Ask) -> Bunch:
        warn_at_each_level(self, sample)
        levels = dict(zip(self.estimators_, self._roles.labels[1:], strict=True))

        def ask_and_name(estimator: BaseEstimator, rows: Sample) -> Mapping:
            with collect_warnings() as caught:
                answer = ask(estimator, rows)
            repeat_warnings(caught, f"At the level {levels[estimator]!r}: ")
            return answer

        return Bunch(**ask_each_level(sample, self.estimators_, ask_and_name))

    def _own_outcomes(self, sample: Sample) -> np.ndarray:
        return self._at_own_level(sample, lambda e, rows: e._own_outcomes(rows))

    def _observed(self, sample: Sample) -> np.ndarray:
        if not isinstance(self._outcome, Censored):
            return super()._observed(sample)
        return self._at_own_level(sample, lambda e, rows: e._observed(rows))

    def _at_own_level(self, sample: Sample, ask: Callable) -> np.ndarray:
        """Ask each row's own estimator; for a control, take the mean of them all."""

        def answer(level: int, rows: Sample) -> np.ndarray:
            copies = [self.estimators_[level - 1]] if level else self.estimators_
            return np.mean([ask(e, as_pair(rows, e)) for e in copies], axis=0)

        return sample.by_group(answer)

    def _outcomes(self, sample: Sample) -> Bunch:
        return self._ask(sample, lambda estimator, rows: estimator._outcomes(rows))

    def _decompose(self, sample: Sample, direct_at: str = "control") -> Bunch:
        return self._ask(sample, lambda e, rows: e._decompose(rows, direct_at))

    def _mediator_effects(
        self, sample: Sample, direct_at: str = "control", blocks: Blocks = None
    ) -> np.ndarray:
        def ask(estimator: BaseEstimator, rows: Sample) -> Mapping:
            return {"shares": estimator._mediator_effects(rows, direct_at, blocks)}

        return self._ask(sample, ask).shares

    @_wraps("flips")
    def flips(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        threshold: float = 0.5,
    ) -> np.ndarray:
        """Return an audited decision at each level, minus that as a control."""
        sample = read_sample(self, X, treatment)
        found = self._ask(sample, lambda e, rows: {"flips": e._flips(rows, threshold)})
        return found.flips

    def counterfactual(
        self, X: ArrayLike, *, to: Label, treatment: ArrayLike | None = None
    ) -> Any:
        """Return every row as it would be at one level.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        to : label
            One of `levels_`, or the control. Rows that have it stay as they are.
        treatment : array-like of shape (n_rows,) or one label, optional
            The levels, if they came as a vector at `fit`.

        Returns
        -------
        array or data frame like `X`
            The mediators are moved, and a treatment column is set to `to`.
        """
        sample = read_sample(self, X, treatment)
        level = sample.roles.find_level(to, "to")
        warn_at_each_level(self, sample)
        moved = move_to(sample, self.estimators_, level)
        return sample.write(moved, np.full(len(sample), level)).native

    @_wraps("predict_outcome")
    def predict_outcome(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's expected outcome at its own level.

        A control gets the mean over the copies' models of the control group.
        """
        return self._own_outcomes(read_sample(self, X, treatment))

    @_wraps("score")
    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the R² of `predict_outcome`; for classes, the Brier skill."""
        return self._score(read_sample(self, X, treatment, sample_weight, y))

    @property
    def levels_(self) -> np.ndarray:
        """The labels apart from the control."""
        check_is_fitted(self)
        return label_array(self._roles.labels[1:])

    @property
    def control_(self) -> Label:
        """The label of the control group."""
        check_is_fitted(self)
        return self._roles.labels[0]

    @property
    def mediators_(self) -> list[str]:
        """The mediators' names."""
        check_is_fitted(self)
        return self._roles.mediator_names


def warn_at_each_level(fitted: OneVsControl, sample: Sample) -> None:
    """Warn of the values that each level's map did not see."""
    for estimator, label in zip(fitted.estimators_, fitted.levels_, strict=True):
        with collect_warnings() as caught:
            warn_of_new_values(estimator.transport_, sample)
        repeat_warnings(caught, f"At the level {plain(label)!r}: ")


def _fit_level(
    estimator: BaseEstimator, rows: Rows, label: Label
) -> tuple[BaseEstimator, Caught]:
    """Fit one copy, and return its warnings too, which a worker would keep."""
    with noting(f"This arose in fitting the level {label!r}."):
        with collect_warnings() as caught:
            estimator.fit(rows.table.native, rows.y, **rows.metadata)
        return estimator, caught
