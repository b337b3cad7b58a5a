"""A treatment with several levels, each of which is compared with the control."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Bunch, Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from otcate._checks._table import Diagnostics
from otcate._input import (
    Roles,
    Sample,
    assemble,
    find_levels,
    read_arms,
    read_sample,
    read_vector,
)
from otcate._utils._choices import Choices
from otcate._utils._collecting import Caught, collect_warnings
from otcate._utils._messages import plain, quoted, warn
from otcate._utils._progress import progress_bar
from otcate._utils._types import Label
from otcate._utils._workers import in_parallel
from otcate.effects._audit import ModelAudit
from otcate.effects._base import BaseEffect
from otcate.effects._hub import Question, as_pair, ask_each_level, move_to
from otcate.effects._mutatis_mutandis import MutatisMutandisCATE, explained_share
from otcate.exceptions import ConfoundingWarning
from otcate.models._refitting import (
    hold,
    hold_tuning,
    resampling,
    roughen,
    tunes,
    weights_equal_repeats,
)
from otcate.transport._base import ignored_columns


def _wraps(method: str) -> Any:
    return available_if(lambda self: hasattr(self.estimator, method))


class OneVsControl(MetaEstimatorMixin, BaseEffect):
    """Effects of a treatment with several levels: doses, trial arms, ethnic groups.

    One copy of `estimator` is fitted for each level, on its rows and the controls. A
    row of any level is pulled back to the control group, then pushed to each level. So
    every row has an effect at every level, and all averages are over the same rows.

    Parameters
    ----------
    estimator : MutatisMutandisCATE or ModelAudit
        It gives the roles. Its `control` is needed, unless the least label is 0.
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
    _parts: ClassVar = {}

    def __init__(self, estimator: Any, *, n_jobs: int | None = None) -> None:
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
        sample, pairs = self._split(X, y, treatment, sample_weight)
        fits = _fit_levels(pairs, len(sample.roles.labels) - 1, self.n_jobs)
        for label, (_, caught) in zip(sample.roles.labels[1:], fits, strict=True):
            for category, message in dict.fromkeys(caught):
                warn(f"At the level {label!r}: {message}", category)
        self.estimators_ = [estimator for estimator, _ in fits]
        roles = self._join(sample, [e._roles for e in self.estimators_])
        first = self.estimators_[0]
        is_weighted = getattr(first, "propensity_", None) is not None
        if is_weighted and len(fits) > 1 and ignored_columns(first.transport_):
            warn(
                "`propensity` fits each level's map to that level and the controls, so "
                "effects on other rows may be biased. Use ConditionalTransport.",
                ConfoundingWarning,
            )
        self._diagnostics = Diagnostics.join(
            {
                label: e.diagnostics_
                for label, e in zip(roles.labels[1:], self.estimators_, strict=True)
            }
        )
        self._roles = roles
        return self

    def _split(
        self, X: Any, y: Any, treatment: Any, weight: Any
    ) -> tuple[Sample, Iterator[tuple[Any, ...]]]:
        """Return the rows; and for each level, an estimator with its arguments."""
        if not isinstance(self.estimator, (MutatisMutandisCATE, ModelAudit)):
            raise TypeError(
                "`estimator` must be a MutatisMutandisCATE or a ModelAudit; got "
                f"{self.estimator!r}. Put a Pipeline or a search around OneVsControl."
            )
        self.__dict__.pop("_roles", None)  # A failure must not leave a mix of two fits.
        choices = self._start_choices()
        sample = read_arms(self, self.estimator, X, treatment, weight, choices)
        labels = sample.roles.labels
        y = None if y is None else read_vector(y, sample.table, "y")
        if treatment is not None:
            treatment = np.array(labels, object)[sample.level]
        weight = None if weight is None else sample.weight

        def pairs() -> Iterator[tuple[Any, ...]]:
            templates = choices.get("estimators", [self.estimator] * len(labels[1:]))
            for level, template in enumerate(templates, 1):
                estimator = clone(template)
                estimator.control = labels[0]
                rows = np.flatnonzero(np.isin(sample.level, (0, level)))
                vectors = (v if v is None else v[rows] for v in (y, treatment, weight))
                yield estimator, labels[level], sample.table.take(rows).native, *vectors

        return sample, pairs()

    def _join(self, sample: Sample, roles: list[Roles]) -> Roles:
        """Return the roles of all rows, given those of each pair of groups."""
        outcomes = [estimator._outcome for estimator in self.estimators_]
        for label, outcome in zip(sample.roles.labels[1:], outcomes, strict=True):
            if outcome != max(outcomes, key=lambda o: len(o.classes) or np.inf):
                raise ValueError(
                    f"The controls and the level {label!r} have only the outcomes "
                    f"{quoted(outcome.classes)}, and other levels have more. Merge "
                    "rare classes, or for numbers pass a regressor as `estimator`."
                )
        self._outcome = outcomes[0]
        levels = {j: find_levels(sample.table, j) for own in roles for j in own.levels}
        return replace(sample.roles, mediators=roles[0].mediators, levels=levels)

    def _settle_roles(self, X: Any, y: Any, treatment: Any, weight: Any) -> Sample:
        """Do the part of `fit` that fits nothing, and return the rows."""
        sample, pairs = self._split(X, y, treatment, weight)
        self.estimators_, roles = [], []
        for estimator, _, *arguments in pairs:
            self.estimators_.append(estimator)
            roles.append(estimator._settle_roles(*arguments).roles)
        return assemble(sample.table, self._join(sample, roles), sample.level, weight)

    def _for_refits(self) -> Self:
        held = Choices()
        held.update(self._choices, estimators=list(map(hold_tuning, self.estimators_)))
        return hold(clone(self), held)

    def _roughen(self) -> bool:
        return self._held is not None and roughen(self._held.get("estimators"))

    def _tunes(self) -> bool:
        return tunes(getattr(self, "estimators_", []))

    def _weights_equal_repeats(self) -> bool:
        held = (self._held or Choices()).get("estimators", [self.estimator])
        return all(map(weights_equal_repeats, held))

    def _ask(self, sample: Sample, ask: Question) -> Bunch:
        levels = dict(zip(self.estimators_, self._roles.labels[1:], strict=True))

        def ask_and_name(estimator: BaseEstimator, rows: Sample) -> Any:
            with collect_warnings() as caught:
                answer = ask(estimator, rows)
            for category, message in dict.fromkeys(caught):
                warn(f"At the level {levels[estimator]!r}: {message}", category)
            return answer

        return Bunch(**ask_each_level(sample, self.estimators_, ask_and_name))

    def _outcomes(self, sample: Sample) -> Bunch:
        return self._ask(sample, lambda estimator, rows: estimator._outcomes(rows))

    def _decompose(self, sample: Sample, direct_at: str = "control") -> Bunch:
        return self._ask(sample, lambda e, rows: e._decompose(rows, direct_at))

    def _mediator_effects(self, sample: Sample) -> np.ndarray:
        return self._ask(sample, lambda e, rows: {"of": e._mediator_effects(rows)}).of

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's effect at each level, against the control.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of any levels.
        treatment : array-like of shape (n_rows,) or one label, optional
            The levels, if they came as a vector at `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_levels), or (n_rows, n_levels, n_classes)
            The columns follow `levels_`.
        """
        return self._outcomes(read_sample(self, X, treatment)).effect

    def decompose(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        direct_at: str = "control",
    ) -> Bunch:
        """Split the effects as `estimator` does, in arrays shaped as in `predict`."""
        return self._decompose(read_sample(self, X, treatment), direct_at)

    def mediator_effects(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the mediators' shares, of shape (n_rows, n_levels, n_mediators)."""
        return self._mediator_effects(read_sample(self, X, treatment))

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
        return self._ask(sample, lambda e, rows: {"of": e._flips(rows, threshold)}).of

    def counterfactual(
        self, X: ArrayLike, *, to: Any, treatment: ArrayLike | None = None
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
        if np.ndim(to) or plain(to) not in (labels := self._roles.labels):
            raise ValueError(
                f"`to` must be one of {quoted(self._roles.labels)}; got {to!r}."
            )
        level = labels.index(plain(to))
        moved = move_to(sample, self.estimators_, level)
        return sample.write(moved, np.full(len(sample), level)).native

    @_wraps("predict_outcome")
    def predict_outcome(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's expected outcome at its own level.

        A control gets the mean over the copies' models of the control group.
        """
        sample, expected = read_sample(self, X, treatment), np.empty(0)
        for level in np.unique(sample.level):
            rows = np.flatnonzero(sample.level == level)
            copies = [self.estimators_[level - 1]] if level else self.estimators_
            values = []
            for estimator in copies:
                own = as_pair(sample.take(rows), estimator)
                values.append(estimator._m(bool(level), own, own.mediators))
            if not expected.size:
                expected = np.empty((len(sample), *values[0].shape[1:]))
            expected[rows] = np.mean(values, axis=0)
        return expected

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
        return explained_share(self, X, y, treatment, sample_weight)

    @property
    def levels_(self) -> np.ndarray:
        """The labels apart from the control."""
        check_is_fitted(self)
        labels = self._roles.labels[1:]
        return np.array(
            labels, object if {*map(type, labels)} - {int, float, bool} else None
        )

    @property
    def control_(self) -> Any:
        """The label of the control group."""
        check_is_fitted(self)
        return self._roles.labels[0]

    @property
    def mediators_(self) -> list[str]:
        """The mediators' names."""
        check_is_fitted(self)
        return self._roles.mediator_names

    @property
    def classes_(self) -> np.ndarray:
        """The outcome's labels, if it has classes."""
        check_is_fitted(self)
        return self.estimators_[0].classes_


def _fit_levels(
    pairs: Iterator[tuple[Any, ...]], n_levels: int, n_jobs: int | None
) -> list[tuple[Any, Caught]]:
    """Fit all copies. Workers cannot show their stages, so a bar counts the levels."""
    is_refit, fits = resampling.get(), []
    tasks = ((*pair, is_refit) for pair in pairs)
    if effective_n_jobs(n_jobs) == 1:
        return [_fit_level(*task) for task in tasks]
    with progress_bar("Fitting the levels", n_levels) as bar:
        for fit in in_parallel(_fit_level, tasks, n_jobs):
            fits.append(fit)
            bar.update()
    return fits


def _fit_level(
    estimator: BaseEstimator,
    label: Label,
    X: Any,
    y: Any,
    groups: Any,
    weight: Any,
    is_refit: bool,
) -> tuple[Any, Caught]:
    """Fit one copy. A worker inherits no context, and would keep its warnings."""
    token = resampling.set(is_refit)
    try:
        with collect_warnings() as caught:
            return estimator.fit(X, y, treatment=groups, sample_weight=weight), caught
    except Exception as error:
        error.add_note(f"This arose in fitting the level {label!r}.")
        raise
    finally:
        resampling.reset(token)
