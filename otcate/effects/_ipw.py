"""The classical effect by inverse probability weighting."""

from collections.abc import Iterator
from itertools import chain
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from otcate._checks._columns import check_far_columns
from otcate._checks._confounding import check_confounding
from otcate._checks._models import check_influence, check_origin
from otcate._checks._overlap import check_levels
from otcate._checks._table import SURE, Check
from otcate._input import (
    Roles,
    Rows,
    Sample,
    as_table,
    check_order,
    find_columns,
    is_identifier,
    lacks_treatment,
    read_fit_sample,
    read_table,
    spot_sample,
)
from otcate._utils._messages import make_rng
from otcate._utils._types import ColumnKeys, Estimator, Label, Seed
from otcate._utils._weights import effective_size
from otcate.effects._propensity import check_propensity, fit_propensity
from otcate.effects._smoothed import SmoothedEffect
from otcate.exceptions import OverlapWarning
from otcate.models._encoding import kernel_for, logistic_for, warn_of_identifiers

_LARGE_GAP = 0.25  # Between the groups' weighted means, in standard deviations.
_ADVICE = (
    "So weighting alone may be far off. average_effects adds outcome models, which "
    "correct for that; give it a MutatisMutandisCATE with mediators=[]."
)


class IPWCATE(SmoothedEffect):
    """Smooth ``t y / p - (1 - t) y / (1 - p)``, where `p` is the propensity.

    The propensity sees every column but the treatment. With mediators among them
    this aims at the direct effect; without, at the total one.

    The formula is noisy for an outcome that lies far from 0, such as a weight in
    grams. Subtract its mean first, which leaves the effect as it is.

    Parameters
    ----------
    propensity : classifier, optional
        By default an unpenalised logistic regression, with text and categorical
        columns as factors, and without identifiers. Its probabilities are never
        clipped.
    smoother : regressor, optional
        By default `KernelRegressor`, which gets text as indicators; text of over 20
        levels only if `features` lists it. For the nearest-neighbour version, pass
        `sklearn.neighbors.KNeighborsRegressor`.
    features : list of str or int, optional
        The columns to smooth over; by default all but the treatment.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, y, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    pos_label : label, optional
        The class whose probability is the outcome, if `y` holds labels.
    random_state : int, Generator or RandomState, optional
        Seeds the propensity and the smoother if they have no seed of their own.

    Attributes
    ----------
    average_effect_ : float
        The effect averaged over the training rows.
    propensity_ : classifier
        The fitted model of the treatment.
    smoother_ : regressor
        The fitted model that smooths the rows' contrasts into an effect.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> from otcate import IPWCATE
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(20_000, random_state=0)
    >>> X = sem.data[["xc", "treatment"]]
    >>> round(IPWCATE(treatment="treatment").fit(X, sem.target).average_effect_)
    3
    """

    _parts: ClassVar = {"propensity": "propensity_", "smoother": "smoother_"}

    def __init__(
        self,
        propensity: Estimator | None = None,
        smoother: Estimator | None = None,
        features: ColumnKeys = None,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        pos_label: Label = None,
        random_state: Seed = None,
    ) -> None:
        self.propensity = propensity
        self.smoother = smoother
        self.features = features
        self.treatment = treatment
        self.control = control
        self.pos_label = pos_label
        self.random_state = random_state

    def _fit(self, rows: Rows) -> Roles:
        """Fit the propensity, and smooth the weighted outcomes."""
        sample, rng = read_fit_sample(self, rows), make_rng(self.random_state)
        table, roles, outcome = sample.table, sample.roles, self._read_outcome(sample)
        self._features = find_columns(
            self.features, table, "features", roles.treatments
        )
        features = table.select(self._features)
        covariates = table.select(roles.covariates)
        propensity, smoother = self._part("propensity"), self._part("smoother")
        if propensity is None or smoother is None:
            warn_of_identifiers(covariates if propensity is None else features)
        if smoother is None:
            smoother = kernel_for(features, chosen=self.features is not None)
        if propensity is None:
            propensity = logistic_for(covariates)

        model = self._prepare("propensity", rng, propensity)
        self.propensity_, own = fit_propensity(model, sample, roles.covariates)
        difference = np.where(sample.is_treated, outcome, -outcome) / own
        self._smooth(smoother, features, difference, sample.weight, rng)
        checks = map(_advised, check_propensity(sample, own, roles.covariates))
        self._report(
            chain(check_origin(outcome, sample.weight), checks),
            _review(sample, own, difference),
        )
        return roles

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the effect at each row's `features`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
            The treatment column may be left out.
        treatment : ignored
            The effect does not depend on a row's group.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self)
        table, roles, features = as_table(X), self._roles, self._features
        if roles.treatment is not None and lacks_treatment(table, roles):
            features = tuple(map(roles.covariates.index, features))
        else:
            read_table(self, table, reset=False)
            check_order(table, roles)
        return self._smoothed(table.select(features))


def _advised(check: Check) -> Check:
    if check.category is not OverlapWarning:
        return check
    return check._replace(advice=f"{check.advice} average_effects is steadier.")


def _review(sample: Sample, own: np.ndarray, difference: np.ndarray) -> Iterator[Check]:
    """Check the columns, that the weights balance each, and that no few rows decide."""
    yield from check_levels(sample, sample.roles.exogenous)
    yield from check_far_columns(sample)
    rows, table = spot_sample(sample.reweight(1 / own)), sample.table
    columns = [j for j in sample.roles.exogenous if not is_identifier(table, j)]
    unmoved = {j: list[int]() for j in columns}
    # Wild weights explain any gap by chance, but it biases the average all the same.
    in_a_trial = np.sqrt(sum(1 / effective_size(g.weight) for g in sample.groups))
    most = max(_LARGE_GAP, SURE * in_a_trial)
    for check in check_confounding(rows, rows.mediators, unmoved, _ADVICE):
        finding = check.finding.removesuffix(".") + " after weighting."
        yield check._replace(finding=finding, limit=min(check.limit, most))
    yield from check_influence(difference, sample.weight, _ADVICE)
