"""The map for a treatment that is a number."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._checks._caps import check_caps
from otcate._checks._columns import check_far_values, check_unread
from otcate._checks._table import Check
from otcate._doses._checking import Review, check_shift
from otcate._doses._sample import DoseSample, read_dose_sample, read_doses
from otcate._doses._steps import DOSE, DoseBuilder
from otcate._input import Rows, Sample, Table, is_empty, read_sample, read_vector, tidy
from otcate._laws._builder import Block, StepBuilder
from otcate._laws._parents import Step
from otcate._laws._ties import Ties
from otcate._ot._energy import energy_distance
from otcate._utils._messages import count_rows, warn
from otcate._utils._types import ColumnKeys, Seed
from otcate._utils._weights import moments
from otcate.exceptions import OverlapWarning
from otcate.transport._base import BaseTransport, Branch, counterfactual_rows, move
from otcate.transport._conditional import ConditionalTransport
from otcate.transport._score import embed
from otcate.transport._stepwise import Values

_NEW_DOSE = DOSE - 1  # Its key among a row's values.
_FAR = 0.25  # Of the range. New rows often lie a little outside it.


class DoseTransport(ConditionalTransport):
    """Add `shift` to a numeric treatment, and move the mediators with it.

    Each row keeps its rank in every mediator, among people with its dose and its
    exogenous columns. The mediators may be of any kind that `ConditionalTransport`
    takes. A row whose new dose would leave the range seen at `fit` stays as it is.

    Parameters
    ----------
    shift : float, default=1
        What to add, in the unit that the dose has when it reaches this step.
    random_state : int, Generator or RandomState, optional
        Seeds the draws of `transform` and `counterfactual` for categories and tied
        values. None stands for a fixed seed. Effects do not depend on it.
    treatment : str or int, optional
        The name or position of the dose's column. Without it, pass a vector as
        ``fit(X, treatment=dose)``.
    mediators : list of str or int, optional
        The columns that the dose changes; by default all others. The rest are adjusted
        for.

    Attributes
    ----------
    dose_range_ : (float, float)
        The least and the greatest dose seen at `fit`.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    See Also
    --------
    DoseCATE : The effect of the shift on an outcome.
    ModelAudit : Its effect on a fitted model's predictions.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import DoseTransport
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 70, size=5_000)
    >>> X = np.column_stack([age, 100 + age / 2 + rng.normal(0, 5, size=5_000)])
    >>> older = DoseTransport(shift=10, treatment=0).fit(X)
    >>> older.transform([[30, 120], [65, 120]]).round()
    array([[ 40., 125.],
           [ 65., 120.]])
    >>> older.counterfactual([[30, 120]], to=60).round()
    array([[ 60., 135.]])
    """

    _builder = DoseBuilder

    def __init__(
        self,
        shift: float = 1,
        *,
        random_state: Seed = None,
        treatment: str | int | None = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.shift = shift
        self.random_state = random_state
        self.treatment = treatment
        self.mediators = mediators

    def _read(self, owner: BaseEstimator, rows: Rows) -> Sample:
        def find_mediators(table: Table, treatments: Sequence[int]) -> ColumnKeys:
            return owner.mediators

        finder = None if is_empty(owner.mediators) else find_mediators
        choices = self._start_fit()
        return read_dose_sample(
            owner, rows, self.shift, choices, finder, self._is_categorical
        )

    def _fit(self, sample: Sample) -> None:
        shift = cast(DoseSample, sample).roles.shift
        self.dose_range_ = shift.low, shift.high
        self._choices.update(doses=self.dose_range_, heaps=shift.heaps)
        super()._fit(sample)

    def _exogenous_columns(self, builder: StepBuilder) -> list[int]:
        return [*builder.readable(), DOSE]

    def _add(
        self, builder: StepBuilder, block: Block, parents: list[int], ties: Ties | None
    ) -> list[int]:
        """A law that is too large is an error, as without the dose nothing moves."""
        builder.add(block, parents, ties)
        return parents

    def _describe(self, sample: Sample, smooth: list[int], step: Step | None) -> None:
        """There are no two groups to describe."""

    def _summarise(self, sample: Sample) -> None:
        deviation = moments(sample.mediators, sample.weight)[1] ** 0.5
        self._deviation = np.where(deviation > 0, deviation, 1.0)

    def _note_confounding(self, sample: Sample) -> None:
        """`score` always adjusts for the exogenous columns."""

    def _check(self, sample: Sample) -> Iterator[Check]:
        return check_caps(sample, self._caps)

    def _review(self, sample: Sample) -> Iterator[Check]:
        return review_doses(self, Review(cast(DoseSample, sample).some()), sample)

    def _warn_of_new_values(self, sample: Sample) -> None:
        super()._warn_of_new_values(sample)
        (low, high), dose = self.dose_range_, cast(DoseSample, sample).dose
        distance = np.abs(dose - dose.clip(low, high))
        if n_far := int(np.sum(distance > _FAR * (high - low))):
            warn(
                f"In {count_rows(n_far)}, the dose lies far outside those of the fit, "
                f"{low:g} to {high:g}. Such a row stays as it is and has no effect, or "
                "else is extrapolated. Check the unit of the dose.",
                OverlapWarning,
            )

    def _values(self, sample: Sample) -> Values:
        rows, values = cast(DoseSample, sample), super()._values(sample)
        columns = rows.roles.shift.columns
        return values | {DOSE: columns(rows.dose), _NEW_DOSE: columns(rows.new_dose)}

    def _before_steps(self, before: Values) -> Values:
        return before | {DOSE: before[_NEW_DOSE]}

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        if not rows.roles.mediators:
            return rows.mediators
        moves = cast(DoseSample, rows).moves[:, None]
        return np.where(moves, super()._move(rows, group), rows.mediators)

    def _branches(self, sample: Sample) -> Iterator[Branch]:
        stays = ~cast(DoseSample, sample).moves[:, None]
        for branch in super()._branches(sample):
            rows = slice(None) if branch.rows is None else branch.rows
            np.copyto(branch.mediators, sample.mediators[rows], where=stays[rows])
            yield branch

    def _score(self, sample: Sample) -> float:
        rows = cast(DoseSample, sample).some()
        if not rows.roles.mediators:
            return 0.0
        points = partial(embed, roles=rows.roles, deviation=self._deviation)
        weight = rows.weight * Review(rows).weights()
        moved, seen = points(move(self, rows)), points(rows.mediators)
        return -energy_distance(moved, rows.weight, seen, weight)

    def transform(self, X: ArrayLike, *, treatment: ArrayLike | None = None) -> Any:
        """Return the rows with the shifted dose, and with the mediators for that.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one number, optional
            The doses, if they came as a vector at `fit`.

        Returns
        -------
        array or data frame like `X`
        """
        sample = read_sample(self, X, treatment)
        return self._as_output(sample.write(move(self, sample), ~sample.is_treated))

    def inverse_transform(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> Any:
        """Apply the opposite shift. The parameters are as for `transform`.

        That brings back a row that has moved, if its mediators are continuous. It also
        moves a row that has stayed, as the two cannot be told apart.
        """
        sample = cast(DoseSample, read_sample(self, X, treatment))
        back = sample.roles.shift.apply(sample.dose, sign=-1)
        return counterfactual_rows(self, replace(sample, new_dose=back))

    def counterfactual(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        to: ArrayLike | None = None,
    ) -> Any:
        """Return every row as it would be at another dose.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one number, optional
            The doses, if they came as a vector at `fit`.
        to : float or array-like of shape (n_rows,), optional
            The new dose; by default the shifted one. Every row goes there. Outside
            `dose_range_` that draws a warning.

        Returns
        -------
        array or data frame like `X`
        """
        return counterfactual_rows(self, sent_to(read_sample(self, X, treatment), to))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return minus the energy distance of moved rows to those seen at their doses.

        The latter are the rows of `X`, weighted to the shifted doses given the
        exogenous columns. It looks at up to 10,000 rows. It cannot choose `shift`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : ignored
        treatment : array-like of shape (n_rows,), optional
            The doses, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        float
            At most 0; higher is better.
        """
        return self._score(read_sample(self, X, treatment, sample_weight))


def review_doses(
    transport: BaseTransport, review: Review, sample: Sample
) -> Iterator[Check]:
    """Check the doses of a fit, and how far the shift takes its rows."""
    rows = cast(DoseSample, sample).with_weight()
    yield from check_unread(rows, cast(DoseTransport, transport)._unread, "The map")
    yield check_far_values(rows.dose, rows.roles.dose_name, "The dose")
    yield from check_shift(rows)
    yield from review.overlap()


def sent_to(sample: Sample, to: Any) -> Sample:
    """Return the rows with the new doses `to`, unless that is None."""
    if to is None:
        return sample
    sample = cast(DoseSample, sample)
    if np.ndim(to) == 0:
        values = tidy(np.array([to]))
    else:
        values = read_vector(to, sample.table, "to")
    dose = np.broadcast_to(read_doses(values, "`to`"), len(sample))
    shift = sample.roles.shift
    if n_outside := np.count_nonzero(~shift.is_seen(dose)):
        warn(
            f"In {count_rows(int(n_outside))}, `to` lies outside the doses of the fit,"
            f" {shift.low:g} to {shift.high:g}. Their mediators are extrapolated, and "
            "may be far off.",
            OverlapWarning,
        )
    return replace(sample, new_dose=dose)
