"""The paper's estimator: two outcome models with a transport between them."""

from dataclasses import replace
from itertools import chain
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.utils.validation import check_is_fitted

from otcate._additive._size import check_size
from otcate._checks._caps import check_idle
from otcate._checks._table import Check
from otcate._input import (
    Censored,
    Outcome,
    PackedTable,
    Roles,
    Rows,
    Sample,
    check_censored,
    is_censored,
)
from otcate._ot._univariate import quantile
from otcate._survival._checking import check_follow_up, check_horizon
from otcate._survival._stand_ins import Covariates, FollowUp, FollowUpLearner
from otcate._tuning._idle import with_idle
from otcate._utils._levels import distinct, distinct_rows, is_two_valued
from otcate._utils._messages import make_rng
from otcate._utils._progress import begin
from otcate._utils._types import ColumnKeys, Estimator, Label, Seed
from otcate.effects._checking import (
    check_outcome_classes,
    review_effect,
    review_outcome_models,
)
from otcate.effects._modelled import ModelledEffect
from otcate.effects._propensity import (
    check_known,
    check_propensity,
    fit_propensity,
    is_known,
    known_chances,
    own_group_probability,
    weight_inversely,
)
from otcate.effects._transported import batches
from otcate.models import GAMRegressor
from otcate.models._expectation import (
    classifies,
    expected_outcome,
    needs_positive_outcomes,
)
from otcate.models._gam import RiskGAM
from otcate.models._gam_base import BaseGAM, least_width
from otcate.models._learners import OutcomeLearner
from otcate.transport import GaussianTransport
from otcate.transport._base import (
    BaseTransport,
    check_transport,
    conditional_quantiles,
    matches_marginals,
    move,
)


class MutatisMutandisCATE(ModelledEffect):
    """The effect of a treatment that also moves covariates: ``m1(T(x)) - m0(x)``.

    `predict` returns effects, not outcomes, so ``scoring="r2"`` would compare the
    wrong things. Use the default `score` or `otcate.metrics.outcome_scorer` to tune
    the outcome models. Both ignore the transport, for which there is
    `otcate.metrics.transport_scorer`.

    Parameters
    ----------
    estimator : regressor or classifier, optional
        The outcome model, fitted once in each group on all columns but the
        treatment. It may be a Pipeline, a search or a raw pygam model. A classifier
        contributes its probabilities. By default `GAMClassifier` for a two-valued or
        text outcome, else `GAMRegressor`, with ``lam="reml"``, and ``"auto"`` for
        `interactions` and `boost`. The two default models are fitted together: they
        share one function, and differ only as far as the data show.
    treated_estimator : regressor or classifier, optional
        Another model for the treated group.
    transport : transport or "passthrough", optional
        By default `ConditionalTransport`, which adjusts for the exogenous columns; but
        `QuantileTransport` for one continuous mediator and no other column.
        ``"passthrough"`` moves nothing.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, y, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns that the treatment changes; by default all but the treatment.
        The others are exogenous, and reach the outcome models untouched. With ``[]``
        nothing moves, and the effect is adjusted for all columns.
    propensity : classifier, float or str, optional
        Predicts the group from the exogenous columns. In a trial, give the known chance
        of treatment, or the name of a column that holds it and has no other role.
        The transport and both models are then weighted by the inverse probability of
        each row's group, scaled so that each group keeps its total weight. If the map
        ignores an exogenous column, `bootstrap` and the plots average the rows' effects
        with those weights too.
    pos_label : label, optional
        The class whose probability is the outcome; by default the last of two. For
        `censored` times with several kinds of event, the code of the one of interest.
    horizon : float, optional
        For `censored` times, which need it: the time up to which the groups are
        compared. The outcome models then learn a stand-in for each row's outcome, so
        they must be regressors.
    summary : {"risk", "restricted_mean"}, default="risk"
        For `censored` times, what the effect is on: the chance of the event by the
        `horizon`, or the mean time without it up to then.
    random_state : int, Generator or RandomState, optional
        Seeds every nested model and transport that has no seed of its own.

    Attributes
    ----------
    control_estimator_, treated_estimator_ : estimator
        The fitted outcome models, `m0` and `m1`.
    transport_ : transport
        The fitted map.
    propensity_ : classifier, str or None
        The fitted `propensity`, or its column; None if the rows got no such weights.
    mediators_ : list of str
        The names of the mediators.
    classes_ : ndarray of shape (n_classes,)
        Only for an outcome with classes.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import MutatisMutandisCATE
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(100_000, random_state=0)
    >>> cate = MutatisMutandisCATE(
    ...     LinearRegression(), treatment="treatment", mediators=["x1", "x2"]
    ... ).fit(sem.data, sem.target)
    >>> parts = cate.decompose(sem.data)
    >>> print(f"{parts.effect.mean():.1f} = {parts.direct.mean():.1f} + "
    ...       f"{parts.indirect.mean():.1f}")
    3.0 = 1.0 + 2.0
    """

    _model_names = "estimator", "treated_estimator"
    _parts: ClassVar = {
        "estimator": "control_estimator_",
        "treated_estimator": "treated_estimator_",
        "transport": "transport_",
        "propensity": "propensity_",
    }

    _follow_up: FollowUp | None = None

    def __init__(
        self,
        estimator: Estimator | None = None,
        treated_estimator: Estimator | None = None,
        transport: BaseTransport | str | None = None,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
        propensity: Estimator | float | str | None = None,
        pos_label: Label = None,
        horizon: float | None = None,
        summary: str = "risk",
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.treated_estimator = treated_estimator
        self.transport = transport
        self.treatment = treatment
        self.control = control
        self.mediators = mediators
        self.propensity = propensity
        self.pos_label = pos_label
        self.horizon = horizon
        self.summary = summary
        self.random_state = random_state

    def _fit(self, rows: Rows) -> Roles:
        """Fit the transport, and one outcome model in each group."""
        rng = make_rng(self.random_state)
        sample, transport = self._read(rows, rng)
        models = self._settle_outcome(sample, rng)
        together = self._is_default and self._choices.make(
            "together", lambda: self._varies_in_both(sample)
        )
        if self._is_default and not self._is_refit:  # Before the map takes its time.
            width = least_width(sample.table, sample.roles.covariates)
            n_classes = len(self._outcome.classes) or None
            check_size(width, n_classes, 2 if together else 1)

        self._follow_up, checks = None, list[Check]()
        if isinstance(self._outcome, Censored):
            sample, checks = self._with_stand_ins(sample, self._outcome)

        if self._is_default and self.transport is None and together:
            sample = with_idle(sample, self._outcome, self._choices)

        balanced, of_weights = self._fit_weights(sample, rng)
        checks += [*of_weights, *check_idle(sample)]
        remedy = "pass propensity=GAMClassifier() or another classifier"
        if self.propensity_ is not None:
            remedy = "try a more flexible `propensity`, as this is after weighting"

        self._fit_transport(transport, balanced, rng)
        begin("Fitting the outcome models")
        learner = OutcomeLearner(models, balanced, self._outcome, together=together)
        fitted = learner.fit(sample.target, balanced.weight)
        self.control_estimator_, self.treated_estimator_ = fitted

        is_default = self.estimator is None
        checks += check_outcome_classes(fitted, balanced, self._outcome, is_default)
        checks += self._check_transport(balanced)
        of_models = review_outcome_models(self, fitted[0], balanced)
        of_map = review_effect(self, sample, balanced, remedy)
        self._report(checks, chain(of_models, of_map))
        self._keep_for_quantiles(balanced)
        return sample.roles

    def _check_transport(self, sample: Sample) -> list[Check]:
        """Linear models need only a dummy's mean, which the Gaussian map matches."""
        checks = check_transport(self.transport_, sample)
        is_linear = self._is_linear(0) and self._is_linear(1)
        if not (is_linear and isinstance(self.transport_, GaussianTransport)):
            return checks
        columns = zip(sample.roles.mediator_names, sample.mediators.T, strict=True)
        dummies = {name for name, x in columns if is_two_valued(x)}
        return [
            check._replace(limit=np.inf)
            if check.check == "discrete mediator" and check.column in dummies
            else check
            for check in checks
        ]

    def _fit_weights(
        self, sample: Sample, rng: np.random.Generator
    ) -> tuple[Sample, list[Check]]:
        """Return the rows as the `propensity` weights them, and its checks."""
        self.propensity_, roles = None, sample.roles
        if self.propensity is None:
            return sample, []
        if is_known(self.propensity):
            chances = known_chances(self.propensity, sample)
            self.propensity_ = None if roles.propensity is None else self.propensity
            checks = [] if self._is_refit else [check_known(sample, chances)]
            return self._balanced(sample), checks
        if not roles.exogenous:
            raise ValueError(
                "`propensity` is fitted on the exogenous columns, but there are "
                "none. List the mediators in `mediators`, and keep the "
                "confounders as other columns of X."
            )
        model = self._prepare("propensity", rng)
        self.propensity_, own = fit_propensity(model, sample, roles.exogenous)
        checks = list(check_propensity(sample, own, roles.exogenous))
        return weight_inversely(sample, own), checks

    def _with_stand_ins(
        self, sample: Sample, outcome: Censored
    ) -> tuple[Sample, list[Check]]:
        """Fit the hazards. Return the rows with numbers as `y`, and the checks."""
        begin("Fitting the hazards")
        rows, choices = sample.with_weight(), self._choices.within("follow-up")
        if not self._is_refit:
            check_horizon(rows, outcome)
        learner = FollowUpLearner(rows, outcome, Covariates.of(rows, choices), choices)
        self._follow_up = learner.fit(rows.weight)
        found = self._follow_up.stand_ins(sample)
        checks = [] if self._is_refit else check_follow_up(sample, outcome, found)
        return replace(sample, y=found.value), list(checks)

    def _observed(self, sample: Sample) -> np.ndarray:
        if self._follow_up is None:
            return super()._observed(sample)
        check_censored(sample.target)
        return self._follow_up.stand_ins(sample).value

    def _tunes(self) -> bool:
        is_repeated = self._held is not None and "follow-up" in self._held
        return super()._tunes() or not (self.horizon is None or is_repeated)

    def _weights_equal_repeats(self) -> bool:
        return self.horizon is None and super()._weights_equal_repeats()

    def _find_outcome(self, y: np.ndarray, models: list[BaseEstimator]) -> Outcome:
        if not is_censored(y) and self.horizon is None and self.summary == "risk":
            return super()._find_outcome(y, models)
        classify = any(map(classifies, models))
        outcome = Censored.of(y, self.horizon, self.summary, self.pos_label)
        if classify or any(map(needs_positive_outcomes, models)):
            raise TypeError(
                "For censored times the outcome model must be a regressor that takes "
                "any numbers: it learns stand-ins, which may be fractions or negative. "
                "Pass one with a squared error, or use the default."
            )
        return outcome

    def _default_gam(self, y: np.ndarray) -> type[BaseGAM]:
        if is_censored(y) or self.horizon is not None:
            return RiskGAM if self.summary == "risk" else GAMRegressor
        return super()._default_gam(y)

    def _varies_in_both(self, sample: Sample) -> bool:
        """Whether the outcome is a number, or has two classes or more in each group."""
        sizes = (len(distinct(sample.target[group.rows])) for group in sample.groups)
        return not self._outcome.classes or min(sizes) > 1

    def _keep_for_quantiles(self, sample: Sample) -> None:
        """Keep a lone mediator's distributions, and the controls' other columns."""
        self._quantile_data = None
        mediators = sample.roles.mediators
        if len(mediators) == 1 and sample.table.is_numeric(mediators[0]):
            control, treated = sample.groups
            rows = control.rows if sample.roles.given else control.rows[:1]
            kept = PackedTable.of(sample.table.take(rows), sample.roles.given)
            distributions = control.distribution(0), treated.distribution(0)
            self._quantile_data = distributions, kept, sample.weight[rows]

    def _m(self, treated: int, sample: Sample, mediators: np.ndarray) -> np.ndarray:
        model = self.treated_estimator_ if treated else self.control_estimator_
        X = sample.covariates(mediators).native
        return expected_outcome(model, X, self._outcome)

    def _is_linear(self, treated: int) -> bool:
        model = self.treated_estimator_ if treated else self.control_estimator_
        return type(model) in (LinearRegression, Ridge) and not self._outcome.limits

    def _balanced(self, sample: Sample) -> Sample:
        if self.propensity_ is None:
            return sample
        if is_known(self.propensity_):
            chances = known_chances(self.propensity_, sample)
            own = np.where(sample.is_treated, chances, 1 - chances)
        else:
            columns = sample.roles.exogenous
            own = own_group_probability(self.propensity_, sample, columns)
        return weight_inversely(sample, own)

    def quantile_effect(self, u: ArrayLike) -> np.ndarray:
        """Return ``m1(F1^-1(u)) - m0(F0^-1(u))``, for one numeric mediator.

        The result is averaged over the exogenous columns of the training controls.
        If the transport conditions on those, `u` is the rank given them. Under
        ``"passthrough"`` both models get the controls' quantile.

        Parameters
        ----------
        u : float or array-like of shape (n_quantiles,)
            Ranks, from 0 to 1.

        Returns
        -------
        ndarray shaped as `u`, with one more axis for more than two classes
        """
        check_is_fitted(self)
        if self._quantile_data is None:
            raise ValueError(
                "quantile_effect needs exactly one continuous mediator; the fit has "
                f"{self.mediators_}. Use `predict` at chosen rows."
            )
        ranks = np.asarray(u, dtype=float)
        if not (ranks.size and ((ranks >= 0) & (ranks <= 1)).all()):
            raise ValueError(f"`u` must hold ranks from 0 to 1; got {u!r}.")
        (control, treated), kept, weight = self._quantile_data
        table = kept.unpack()
        first, inverse = distinct_rows(map(table.column, range(table.n_columns)))
        share = np.bincount(inverse, weight) / weight.sum()

        effects = []
        for batch in batches(ranks.size, len(first)):
            block = ranks.ravel()[batch]
            rank = np.tile(block, len(first))
            x, tx = quantile(control, rank)[:, None], quantile(treated, rank)[:, None]
            rows = Sample(
                table=table.take(np.repeat(first, len(block))),
                weight=np.ones(len(x)),
                roles=self._roles,
                is_treated=np.zeros(len(x), bool),
                mediators=x,
            )
            if given := conditional_quantiles(self.transport_, rows, rank):
                x, tx = given
            elif not matches_marginals(self.transport_):
                tx = move(self.transport_, rows)
            effect = self._m(True, rows, tx) - self._m(False, rows, x)
            by_row = effect.reshape(len(first), len(block), *effect.shape[1:])
            effects.append(np.tensordot(share, by_row, 1))
        return np.concatenate(effects).reshape(ranks.shape + effect.shape[1:])
