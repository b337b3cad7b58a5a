"""The effect of a change in a dose: one outcome model, and a map along the dose."""

from collections.abc import Iterator
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from otcate._checks._caps import check_idle
from otcate._checks._columns import check_leak, check_unread
from otcate._checks._models import check_calibration
from otcate._checks._table import Check
from otcate._doses._sample import DoseSample
from otcate._input import Roles, Rows, Sample, Table, read_sample
from otcate._tuning._idle import with_idle
from otcate._utils._messages import make_rng
from otcate._utils._progress import begin
from otcate._utils._types import ColumnKeys, Estimator, Label, Seed
from otcate.effects._checking import review_shift
from otcate.effects._modelled import ModelledEffect
from otcate.models._expectation import expected_outcome
from otcate.models._gam_base import fit_as_default, left_out_by
from otcate.models._learners import DoseLearner
from otcate.transport._base import BaseTransport, check_transport, counterfactual_rows
from otcate.transport._dose import DoseTransport, sent_to


class DoseCATE(ModelledEffect):
    """The effect of adding `shift` to a dose: ``m(d + shift, T(x), w) - m(d, x, w)``.

    The dose `d` is any numeric treatment, such as cigarettes a day, a price or an age.
    `T` is a `DoseTransport`, which moves the mediators `x` given the exogenous columns
    `w`. The direct part holds `x`. A row whose new dose would leave the range seen at
    `fit` stays where it is, and has no effect.

    The methods are those of `MutatisMutandisCATE`. There, "control" stands for a row's
    own dose, and "treated" for its new one. `predict` returns effects, so tune the
    outcome model with the default `score` or `otcate.metrics.outcome_scorer`.

    Parameters
    ----------
    estimator : regressor or classifier, optional
        The outcome model `m`. It gets all columns of `X`; doses that come as a vector
        are one more, last column, named "dose". A classifier contributes its
        probabilities. The default is that of `MutatisMutandisCATE`, with a further
        column for each dose that many rows share, so that it can jump there.
    shift : float, default=1
        What to add, in the unit that the dose has when it reaches this step.
    treatment : str or int, optional
        The name or position of the dose's column. Without it, pass a vector as
        ``fit(X, y, treatment=dose)``.
    mediators : list of str or int, optional
        The columns that the dose changes; by default all others. The rest are adjusted
        for. With ``[]`` only the dose moves.
    pos_label : label, optional
        The class whose probability is the outcome; by default the last of two.
    random_state : int, Generator or RandomState, optional
        Seeds the transport, and every nested model that has no seed of its own.

    Attributes
    ----------
    estimator_ : estimator
        The fitted outcome model.
    transport_ : DoseTransport
        The fitted map, which has the `dose_range_`.
    mediators_ : list of str
        The names of the mediators.
    classes_ : ndarray of shape (n_classes,)
        Only for an outcome with classes.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail. One of its
        rows gives the share of the rows that stay.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    See Also
    --------
    cross_fit : Averages with intervals, and the dose-response curve.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import DoseCATE
    >>> age, luck, noise, error = np.random.default_rng(0).normal(size=(4, 10_000))
    >>> dose = age + 2 * luck
    >>> X = np.column_stack([dose, 2 * dose + 3 * noise, age])
    >>> y = dose + X[:, 1] + age + error
    >>> parts = DoseCATE(treatment=0, mediators=[1]).fit(X, y).decompose(X)
    >>> print(f"{parts.effect.mean():.1f} = {parts.direct.mean():.1f} + "
    ...       f"{parts.indirect.mean():.1f}")
    3.0 = 1.0 + 2.0
    """

    _parts: ClassVar = {"estimator": "estimator_", "transport": "transport_"}
    _takes_doses = True

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        shift: float = 1,
        treatment: str | int | None = None,
        mediators: ColumnKeys = None,
        pos_label: Label = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.shift = shift
        self.treatment = treatment
        self.mediators = mediators
        self.pos_label = pos_label
        self.random_state = random_state

    def _given_transport(self) -> BaseTransport:
        return self._held_parts().get("transport") or DoseTransport(self.shift)

    def _fit(self, rows: Rows) -> Roles:
        rng = make_rng(self.random_state)
        sample, transport = self._read(rows, rng)
        (model,) = self._settle_outcome(sample, rng)
        if self._is_default:
            sample = with_idle(sample, self._outcome, self._choices)
        self._fit_transport(transport, sample, rng)
        begin("Fitting the outcome model")
        doses = cast(DoseSample, sample)
        self._heaps = doses.roles.shift.heaps if self._is_default else ()
        if self._is_default:
            kept = doses.with_weight()
            X = self._inputs(kept, kept.mediators, kept.dose).native
            idle = sample.roles.idle
            self.estimator_ = fit_as_default(model, X, kept.target, kept.weight, idle)
        else:
            learner = DoseLearner(model, doses, self._outcome)
            self.estimator_ = learner.fit(sample.target, sample.weight)
        checks = [*check_transport(transport, sample), *check_idle(sample)]
        self._report(checks, self._review(doses))
        return sample.roles

    def _review(self, sample: DoseSample) -> Iterator[Check]:
        name = "The outcome model"
        yield from check_unread(sample, left_out_by(self.estimator_), name)
        yield from check_leak(sample)
        some = sample.some()
        observed, expected = self._observed(some), self._own_outcomes(some)
        yield from check_calibration(observed, expected, some.weight, name, "y")
        yield from review_shift(self, sample)

    def _inputs(
        self, rows: DoseSample, mediators: np.ndarray, dose: np.ndarray
    ) -> Table:
        table, roles = rows.inputs(mediators, dose), rows.roles
        for heap in self._heaps:
            (flags,) = roles.shift.flags(dose, [heap])
            table = table.extend(f"{roles.dose_name} is {heap:g}", flags)
        return table

    def _m(self, treated: int, sample: Sample, mediators: np.ndarray) -> np.ndarray:
        rows = cast(DoseSample, sample)
        X = self._inputs(rows, mediators, rows.new_dose if treated else rows.dose)
        return expected_outcome(self.estimator_, X.native, self._outcome)

    def counterfactual(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        to: ArrayLike | None = None,
    ) -> Any:
        """Return every row as it would be at its shifted dose, or at the dose `to`.

        The parameters and the result are those of `DoseTransport.counterfactual`.
        """
        sample = sent_to(read_sample(self, X, treatment), to)
        return counterfactual_rows(self.transport_, sample)
