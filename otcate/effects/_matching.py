"""The effect from matched outcomes, with no outcome model."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import Group, Roles, Rows, Sample, Table, read_sample
from otcate._utils._levels import distinct_rows
from otcate._utils._messages import make_rng, warn
from otcate._utils._types import ColumnKeys, Estimator, Label, Seed
from otcate._utils._weights import NEGLIGIBLE
from otcate.effects._base import TransportUser
from otcate.effects._checking import review_roles
from otcate.effects._smoothed import SmoothedEffect
from otcate.exceptions import OverlapWarning
from otcate.models._neighbors import NeighborsRegressor
from otcate.transport import OTCouplingTransport
from otcate.transport._base import BaseTransport, check_transport, fit_sample, move

_ADVICE = (
    "So the matches may credit the treatment with what another column does. Use "
    "MutatisMutandisCATE, which conditions on such columns, by ConditionalTransport or "
    "SequentialTransport, or weights by a `propensity`."
)


class MatchingCATE(TransportUser, SmoothedEffect):
    """Compare each control with its treated matches, and smooth the differences.

    Control `i` gives ``sum_j P_ij y1_j - y0_i``, where `P` is the coupling with rows
    that sum to 1. Under an optimal coupling, rows with equal mediators are pooled.
    With a full coupling `average_effect_` is the plain difference in means: it
    adjusts for nothing.

    Parameters
    ----------
    transport : transport with a `coupling_`, optional
        `OTCouplingTransport` or `GreedyMatchingTransport`; by default
        ``OTCouplingTransport(scale="std")``.
    smoother : regressor, optional
        Fitted to the differences on the controls' mediators. By default, nearest
        neighbours on standardised mediators, their number growing with the rows.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, y, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to match on; by default all but the treatment.
    pos_label : label, optional
        The class whose probability is the outcome, if `y` holds labels.
    random_state : int, Generator or RandomState, optional
        Seeds the transport and the smoother if they have no seed of their own.

    Attributes
    ----------
    average_effect_ : float
        The mean difference over the matched controls.
    transport_ : transport
        The fitted map.
    smoother_ : regressor
        The fitted model that smooths the rows' contrasts into an effect.
    mediators_ : list of str
        The names of the mediators.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> from otcate import MatchingCATE
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(20_000, random_state=0)
    >>> X = sem.data[["x1", "treatment"]]
    >>> round(MatchingCATE(treatment="treatment").fit(X, sem.target).average_effect_)
    3
    """

    _parts: ClassVar = {"transport": "transport_", "smoother": "smoother_"}

    def __init__(
        self,
        transport: BaseTransport | None = None,
        smoother: Estimator | None = None,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
        pos_label: Label = None,
        random_state: Seed = None,
    ) -> None:
        self.transport = transport
        self.smoother = smoother
        self.treatment = treatment
        self.control = control
        self.mediators = mediators
        self.pos_label = pos_label
        self.random_state = random_state

    def _default_transport(self, sample: Sample | None) -> BaseTransport:
        return OTCouplingTransport(scale="std")

    def _fit(self, rows: Rows) -> Roles:
        """Match the groups, and smooth the matched differences."""
        rng = make_rng(self.random_state)
        sample, transport = self._read(rows, rng)
        if not sample.roles.mediators:
            raise ValueError(
                "MatchingCATE matches on the mediators, so it needs at least one. For "
                "an adjusted effect without any, use MutatisMutandisCATE(mediators=[])."
            )
        outcome = self._read_outcome(sample)
        self.transport_ = fit_sample(transport, sample)
        if not hasattr(transport, "coupling_"):
            raise TypeError(
                f"{type(transport).__name__} has no coupling to match with. Use "
                "OTCouplingTransport or GreedyMatchingTransport, or use this transport "
                "in MutatisMutandisCATE."
            )
        checks = check_transport(transport, sample)
        self._report(checks, review_roles(self, sample, _ADVICE))
        matched, weight = _match(transport, sample, outcome)
        controls = sample.take(sample.groups[0].rows)
        difference = matched - outcome[sample.groups[0].rows]
        table = _mediator_table(controls, controls.mediators)
        self._smooth(NeighborsRegressor(), table, difference, weight, rng)
        return sample.roles

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's effect; a treated row is first pulled back.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        sample = read_sample(self, X, treatment)
        as_control = move(self.transport_, sample, to=False)
        return self._smoothed(_mediator_table(sample, as_control))


def _mediator_table(sample: Sample, mediators: np.ndarray) -> Table:
    return sample.write(mediators).select(sample.roles.mediators)


def _match(
    transport: Any, sample: Sample, outcome: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each control's matched treated outcome, and its matched weight."""
    control, treated = sample.groups
    is_used = sample.weight > 0
    coupling = transport.coupling_.tocsr()[np.flatnonzero(is_used[~sample.is_treated])]
    coupling = coupling[:, np.flatnonzero(is_used[sample.is_treated])]
    mass = coupling.sum(axis=1)
    divisor = np.where(mass > 0, mass, 1)
    if isinstance(transport, OTCouplingTransport):
        matched = coupling @ _pool(treated, outcome[treated.rows]) / divisor
        return _pool(control, matched), control.weight

    # The coupling has mass 1; in the caller's units it has the lighter group's weight.
    weight = mass * min(control.weight.sum(), treated.weight.sum())
    is_count = np.isclose(weight, weight.round(), rtol=NEGLIGIBLE, atol=0)
    weight = np.where(is_count, weight.round(), weight)
    for name, matched in [("controls", mass), ("treated", coupling.sum(axis=0))]:
        if not matched.all():
            warn(
                f"Only {np.count_nonzero(matched):,} of the {len(matched):,} {name} "
                "are matched, and the effect is estimated on those alone. "
                "OTCouplingTransport uses every row.",
                OverlapWarning,
            )
    return coupling @ outcome[treated.rows] / divisor, weight


def _pool(group: Group, values: np.ndarray) -> np.ndarray:
    """Replace each row's value by the mean over the rows with equal mediators."""
    _, tie = distinct_rows(group.mediators.T)
    totals = np.bincount(tie, group.weight * values)
    return (totals / np.bincount(tie, group.weight))[tie]
