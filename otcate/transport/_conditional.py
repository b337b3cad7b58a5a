"""Optimal transport among rows that share their exogenous values."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from otcate._additive._size import ModelSizeError
from otcate._input import Sample, Table, find_columns, holds_labels, is_empty
from otcate._laws._builder import (
    MOST_IN_TURN,
    MOST_LABELS,
    Block,
    Cap,
    StepBuilder,
    count_repeats,
)
from otcate._laws._classes import MOST_UNSHRUNK
from otcate._laws._numbers import TiedStep
from otcate._laws._parents import Step
from otcate._laws._smooth import SmoothStep
from otcate._laws._ties import HEAVY_AT_AN_END, Ties, find_ties
from otcate._ot._gaussian import gaussian_map
from otcate._utils._levels import (
    distinct,
    distinct_rows,
    factorize,
    is_two_valued,
    is_whole,
)
from otcate._utils._messages import listing, make_rng, warn
from otcate._utils._rows import FOR_A_SHAPE, draw, draw_by_group, flagged_rows
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate._utils._weights import moments
from otcate.exceptions import DataWarning
from otcate.transport._stepwise import StepwiseTransport

_MOST_WITH_FORMULAS = 100  # Among more mediators, none is sought to follow others.


class ConditionalTransport(StepwiseTransport):
    """Move the mediators to the other group's law, given the exogenous columns.

    So the map credits the treatment with nothing that a measured confounder does. It
    needs no graph, and depends on no order, name or unit of the mediators. It is the
    default of `MutatisMutandisCATE` and `ModelAudit`.

    Parameters
    ----------
    given : list of str or int, optional
        The exogenous columns to condition on. By default all that can be read: dates,
        ids and free text are left out, with a warning.
    random_state : int, Generator or RandomState, optional
        Seeds the draws of `transform` and `counterfactual` for categories and tied
        values. None stands for a fixed seed. Effects do not depend on it.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default all but the treatment and those in `given`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_mediators, n_mediators)
        The matrix of the Gaussian map in step 3, in the units of `X`. A mediator that
        does not take part has a row and a column of the identity.
    control_mean_, treated_mean_ : ndarray of shape (n_mediators,)
        Each group's mean; NaN for text.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    See Also
    --------
    SequentialTransport : The same laws, along a causal graph of the mediators.

    Notes
    -----
    1. Categories and heavily tied columns, such as counts, move first, one at a time.
    2. Each other mediator becomes a normal score given those and the exogenous columns.
    3. The scores move by the Gaussian optimal map, as under ``scale="std"``.
    4. Their ranks are read back in the other group's law.

    Without exogenous columns, one smooth mediator thus gets the quantile map, and
    Gaussian ones the Gaussian map. A mediator that is a function of others, such as a
    square, follows them. Counts stay whole, and the dummies of one factor exclusive.
    Shares keep their total. A mediator with a floor, a ceiling or separate clusters
    moves after the others, with a law for each part of its range.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import ConditionalTransport
    >>> rng = np.random.default_rng(0)
    >>> age, noise, luck = rng.normal(size=(3, 20_000))
    >>> treated = age + luck > 0  # Older people are treated more often.
    >>> X = np.column_stack([age + 0.5 * treated + noise, age, treated])
    >>> moved = ConditionalTransport(treatment=2, mediators=[0]).fit(X).transform(X)
    >>> print((moved - X)[~treated, 0].mean().round(1))
    0.5
    """

    def __init__(
        self,
        given: ColumnKeys = None,
        *,
        random_state: Seed = None,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.given = given
        self.random_state = random_state
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _read_given(self, table: Table, treatments: Sequence[int]) -> list[int]:
        if is_empty(self.given):
            return []
        return list(find_columns(self.given, table, "given", treatments))

    def _default_mediators(
        self, table: Table, treatments: Sequence[int], chances: int | None
    ) -> ColumnKeys:
        if self.given is None:
            return None
        taken = [*treatments, chances, *self._read_given(table, treatments)]
        return [j for j in range(table.n_columns) if j not in taken]

    def _is_categorical(self, table: Table, position: int) -> bool:
        """Dummies stay numbers, and so do many measurements of a categorical dtype."""
        values = table.column(position)
        if not table.is_categorical(position):
            return values.dtype == bool
        if not table.is_numeric(position):
            return bool(table.categories(position)) or holds_labels(table, position)
        labels = distinct(values[np.isfinite(values)])
        if len(labels) <= (MOST_LABELS if is_whole(labels) else MOST_UNSHRUNK):
            return True
        warn(
            f"Column {table.label(position)} has a categorical dtype, but is read as a "
            f"quantity: it holds {len(labels):,} numbers, and labels can be "
            f"{MOST_LABELS:,} whole ones or {MOST_UNSHRUNK} others. If they are codes, "
            "merge rare ones or make them whole. If not, convert them to numbers.",
            DataWarning,
        )
        return False

    def _exogenous_columns(self, builder: StepBuilder) -> list[int]:
        table, roles = builder.sample.table, builder.sample.roles
        if self.given is None:
            return builder.readable()
        given = self._read_given(table, roles.treatments)
        if both := [table.label(j) for j in given if j in roles.mediators]:
            raise ValueError(
                f"`given` and `mediators` both have {listing(both)}. A column that the "
                "treatment changes is a mediator; leave it out of `given`."
            )
        return sorted(given)

    def _fit_steps(self, builder: StepBuilder) -> None:
        self._seed = int(make_rng(self.random_state or 0).integers(2**63))
        sample, parents = builder.sample, self._exogenous_columns(builder)
        order = builder.choices.make("order", partial(_order, sample))
        leaders = list(map(builder.names.index, order))
        followers = _find_followers(builder, leaders)
        leaders = [j for j in leaders if j not in followers]
        tied_shares: set[int] = set()
        for shares in builder.shares:
            if builder.move_in_turn(shares.positions):
                tied_shares.update(shares.positions)
        in_turn = _find_tied(builder, leaders, tied_shares)
        smooth = [j for j in leaders if j not in in_turn]

        are_linked = len(in_turn) <= MOST_IN_TURN
        if not are_linked:
            builder.caps.append(Cap("mediators in turn", tuple(in_turn), len(in_turn)))
        for j, ties in in_turn.items():
            if j in tied_shares:
                builder.take_as_fraction(j, parents)
                ties = builder.ties(j, HEAVY_AT_AN_END)
            parents = self._add(builder, (j,), parents, ties)
            if are_linked:
                parents = [*parents, j]
        if smooth:
            self._add(builder, tuple(smooth), parents, None)
        for j in reversed(followers):
            builder.add_follower(j, *followers[j])

        steps = builder.steps
        uncut = [j for j in smooth if not isinstance(steps.get((j,)), TiedStep)]
        self._describe(sample, uncut, steps.get(tuple(uncut)))

    def _add(
        self, builder: StepBuilder, block: Block, parents: list[int], ties: Ties | None
    ) -> list[int]:
        """Add a step and return its parents: by default, none if they are too many."""
        try:
            builder.add(block, parents, ties)
            return parents
        except ModelSizeError:
            if self.given is not None or not parents:
                raise
            builder.caps.append(Cap("coefficients", block, len(parents)))
        if not builder.steps:
            builder.exogenous.clear()
        builder.add(block, [], ties)
        return []

    def _describe(self, sample: Sample, smooth: list[int], step: Step | None) -> None:
        roles = sample.roles
        places = [roles.mediators.index(j) for j in smooth]
        self.coef_ = np.eye(len(roles.mediators))
        if isinstance(step, SmoothStep):
            self.coef_[np.ix_(places, places)] = step.coef[0]
        elif smooth:
            variances = (g.covariance[np.ix_(places, places)] for g in sample.groups)
            self.coef_[np.ix_(places, places)] = gaussian_map(*variances)
        means = np.array([group.mean for group in sample.groups])
        for j in roles.levels:  # So far, these are the means of their codes.
            own = means[:, roles.mediators.index(j)]
            if sample.table.is_numeric(j):
                x = sample.table.column(j)
                own[:] = [
                    np.average(x[g.rows], weights=g.weight) for g in sample.groups
                ]
            else:
                own[:] = np.nan
        self.control_mean_, self.treated_mean_ = means


def _find_tied(
    builder: StepBuilder, leaders: list[int], tied_shares: set[int]
) -> dict[int, Ties | None]:
    """Return the mediators that move in turn, with their ties; None for labels."""
    columns = [builder.x[j] for j in leaders]
    are_copies = builder.choices.make("copies", partial(_are_copies, columns))
    found: dict[int, Ties | None] = {}
    for j in leaders:
        if builder.is_categorical(j):
            found[j] = None
            continue
        ties = builder.ties(j, HEAVY_AT_AN_END)
        if ties.heavy or (ties.are_coarse and not are_copies) or j in tied_shares:
            found[j] = ties
    return found


def _find_followers(
    builder: StepBuilder, order: list[int]
) -> dict[int, tuple[list[int], int]]:
    """Return the formula of each mediator that is a function of others."""
    followers = dict[int, tuple[list[int], int]]()
    free = [j for j in order if all(j not in s.positions for s in builder.shares)]
    if len(order) > _MOST_WITH_FORMULAS:
        builder.caps.append(Cap("formulas", tuple(order), len(order)))
        free = []
    for j in free:  # The plainest first: x**2 follows x, and a band too.
        formula = builder.formula(j, [k for k in order if k not in (j, *followers)])
        if formula:
            parents, degree = formula
            if not (degree == 1 and builder.is_a_part(j, parents)):
                followers[j] = formula
    # Finely valued shares all move, and are then rescaled. Of two, or of tied ones,
    # which move in turn, the largest takes the rest.
    for own in (shares.positions for shares in builder.shares):
        if len(own) == 2 or builder.move_in_turn(own):
            means = {builder.names[j]: builder.x[j].mean() for j in own}
            choose = partial(max, means, key=means.__getitem__)
            j = builder.names.index(builder.choices.make(f"rest of {[*means]}", choose))
            followers[j] = [k for k in own if k != j], 1
    return followers


def is_finely_valued(sample: Sample) -> bool:
    """Whether the first mediator is a number whose ties do not matter."""
    rows = flagged_rows(sample.weight > 0)
    x = sample.mediators[rows, 0]
    data = x, sample.weight[rows], count_repeats(sample)[rows], sample.is_treated[rows]
    is_label = bool(sample.roles.levels) or is_two_valued(x)
    return not (is_label or find_ties(*data, HEAVY_AT_AN_END).matter)


def _are_copies(columns: list[np.ndarray]) -> bool:
    """Whether several columns have ties only where whole rows are repeated."""
    some = [x[draw(x, FOR_A_SHAPE)] for x in columns]
    if len(some) < 2:
        return False
    return min(len(distinct(x)) for x in some) == len(distinct_rows(some)[0])


def _order(sample: Sample) -> list[str]:
    """Sort the mediators free of names and units: few values first, then skew."""
    some, factor = draw_by_group(sample.is_treated, FOR_A_SHAPE)
    weight, keys = sample.weight[some] * factor, {}
    signed = np.where(sample.is_treated[some], weight, -weight) / weight.sum()
    for j, x in zip(sample.roles.mediators, sample.mediators[some].T, strict=True):
        values, codes = factorize(x)
        mean, variance = moments(x, weight)
        z = (x - mean) / np.sqrt(variance or 1)
        skew = np.average(z**3, weights=weight)
        if j in sample.roles.levels:  # Labels have no skew, but a largest share.
            mass = np.bincount(codes, weight)
            skew, z = mass.max() / mass.sum(), 1.0 * (codes == codes[0])
        # Of columns that are alike so far, the groups may differ more in one.
        gap = np.abs(np.bincount(codes, signed)).sum()
        rounded = -round(abs(float(skew)), 9), -round(gap, 9)
        keys[sample.roles.names[j]] = len(values), *rounded, _checksum(z)
    return sorted(keys, key=keys.__getitem__)


def _checksum(standardised: np.ndarray) -> float:
    """Tell two columns apart that are alike in all else, whatever their units."""
    arbitrary_weights = np.sin(np.arange(len(standardised)))
    return round(abs(float(standardised @ arbitrary_weights)), 6)
