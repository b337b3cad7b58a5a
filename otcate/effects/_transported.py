"""The effect ``m1(T(x)) - m0(x)`` and its parts, whatever `m0` and `m1` are."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, gen_batches

from otcate._checks._overlap import outside_by_chance
from otcate._checks._table import TOLERATED_SHARE
from otcate._doses._sample import DoseSample
from otcate._input import (
    PackedTable,
    Sample,
    is_readable,
    read_sample,
    readable_confounders,
    spot_sample,
)
from otcate._utils._levels import is_two_valued
from otcate._utils._messages import check_option, warn
from otcate._utils._rows import FOR_A_CHECK, ROWS_AT_ONCE
from otcate._utils._shapley import coalition_weights
from otcate.effects._base import Blocks, DecomposedEffect, TransportUser
from otcate.effects._contrasts import split_effect
from otcate.exceptions import OverlapWarning
from otcate.transport._base import (
    BaseTransport,
    branches,
    counterfactual_rows,
    fit_sample,
    ignored_columns,
)
from otcate.transport._passthrough import Passthrough
from otcate.transport._stepwise import StepwiseTransport

_MOST_OUTSIDE = 0.25  # The share that is tolerated with chance, in small samples.
_OVERSHOOT = 0.05  # The share of a range by which a moved value may leave it.

_Quantities = Callable[[Sample, np.ndarray, np.ndarray], Sequence[np.ndarray]]


def batches(n_scenarios: int, n_rows: int) -> Iterator[slice]:
    """Group scenarios of `n_rows` rows each, so that a model is called few times."""
    return gen_batches(n_scenarios, max(1, ROWS_AT_ONCE // n_rows))


def _warn_of_extrapolation(
    shares: np.ndarray, limit: float, names: list[str], group: str
) -> None:
    """Warn if a model is asked about many rows outside its group's range.

    `shares` holds those rows' share in each mediator: first for the split into a direct
    and an indirect part, and then for the whole effect.
    """
    split, whole = shares.max(axis=1)
    first, second = shares.argmax(axis=1)
    findings = []
    if split > limit:
        findings.append(
            f"In {names[first]!r}, {split:.0%} of the rows lie outside the {group} "
            "group's range, so `direct` and `indirect` extrapolate there."
        )
    if whole > limit:
        findings.append(
            f"As controls or as treated, {whole:.0%} of the rows lie outside that "
            f"group's range of {names[second]!r}, so `effect` itself extrapolates "
            "there. If the map overshoots bounded mediators, try ConditionalTransport."
        )
    elif findings:
        rest = f"so in only {whole:.0%}" if round(whole, 2) else "not"
        findings.append(f"Their sum, `effect`, does {rest}.")
    if findings:
        warn(" ".join(findings), OverlapWarning)


class TransportedEffect(TransportUser, DecomposedEffect):
    """A transport between two outcome functions; a subclass supplies those."""

    _tolerated_outside = TOLERATED_SHARE
    _has_range: np.ndarray | bool = True
    _laws: StepwiseTransport | tuple[PackedTable, np.ndarray, np.ndarray] | None = None
    """The mediators' laws given the other columns; or else rows to fit those on."""

    @abstractmethod
    def _m(self, treated: int, sample: Sample, mediators: np.ndarray) -> np.ndarray:
        """Return one group's expected outcome for these rows with these mediators."""

    def _own_outcomes(self, sample: Sample) -> np.ndarray:
        return sample.by_group(lambda group, rows: self._m(group, rows, rows.mediators))

    def _fit_transport(
        self, transport: BaseTransport, sample: Sample, rng: np.random.Generator
    ) -> None:
        self.transport_ = fit_sample(transport, sample)
        self._ranges = sample.ranges
        self._shapley_seed = int(rng.integers(2**31 - 1))
        if self._is_refit or isinstance(sample, DoseSample):  # `fit` checks a shift.
            self._tolerated_outside = np.inf
            return
        tolerated = TOLERATED_SHARE + outside_by_chance(sample)
        self._tolerated_outside = min(tolerated, _MOST_OUTSIDE)
        are_labels = np.isin(sample.roles.mediators, list(sample.roles.levels))
        are_dummies = [is_two_valued(x) for x in sample.mediators.T]
        self._has_range = ~(are_labels | np.array(are_dummies, bool))
        self._keep_laws(transport, sample)

    def _keep_laws(self, transport: BaseTransport, sample: Sample) -> None:
        if isinstance(transport, StepwiseTransport) and not any(
            is_readable(sample.table, j) for j in ignored_columns(transport)
        ):
            self._laws = transport
        elif not isinstance(transport, Passthrough):
            some = spot_sample(sample, FOR_A_CHECK)
            used = [*sample.roles.mediators, *readable_confounders(sample)]
            kept = PackedTable.of(some.table, used)
            self._laws = kept, some.is_treated.copy(), some.weight.copy()

    def _expect(self, sample: Sample, quantities: _Quantities) -> list[np.ndarray]:
        """Average ``quantities(rows, x, T(x))`` over the ways each row may move."""
        totals: list[np.ndarray] = []
        for rows, probability, moved in branches(self.transport_, sample):
            part = sample if rows is None else sample.take(rows)
            is_treated = part.is_treated[:, None]
            as_control = np.where(is_treated, moved, part.mediators)
            as_treated = moved  # In place, to spare a copy.
            np.copyto(as_treated, part.mediators, where=is_treated)
            values = quantities(part, as_control, as_treated)
            if rows is None:
                return list(values)
            totals = totals or [np.zeros((len(sample), *v.shape[1:])) for v in values]
            for total, value in zip(totals, values, strict=True):
                np.add.at(total, rows, (probability * value.T).T)
        return totals

    def _outcomes(self, sample: Sample) -> Bunch:
        control, treated = self._expect(
            sample,
            lambda rows, x, tx: [self._m(False, rows, x), self._m(True, rows, tx)],
        )
        return Bunch(
            effect=treated - control, outcome_control=control, outcome_treated=treated
        )

    def _decompose(self, sample: Sample, direct_at: str = "control") -> Bunch:
        check_option("direct_at", direct_at, ["control", "treated"])
        at_control = direct_at == "control"

        def quantities(rows: Sample, x: np.ndarray, tx: np.ndarray) -> list[np.ndarray]:
            held = x if at_control else tx
            return [
                self._m(False, rows, x),
                self._m(True, rows, tx),
                self._m(at_control, rows, held),
                self._outside(at_control, rows, held),
                self._outside(False, rows, x) | self._outside(True, rows, tx),
            ]

        control, treated, crossed, *outside = self._expect(sample, quantities)
        if sample.roles.mediators:
            shares = np.average(outside, 1, sample.weight) * self._has_range
            group = "treated" if at_control else "control"
            names = sample.roles.mediator_names
            _warn_of_extrapolation(shares, self._tolerated_outside, names, group)
        return Bunch(
            **split_effect(control, treated, crossed, direct_at),
            outcome_control=control,
            outcome_treated=treated,
        )

    def _outside(
        self, treated: bool, rows: Sample, mediators: np.ndarray
    ) -> np.ndarray:
        """Flag the values beyond a group's range; moved values may overshoot a bit."""
        low, high = self._ranges[int(treated)]
        slack = _OVERSHOOT * (high - low) * (mediators != rows.mediators)
        return (mediators < low - slack) | (mediators > high + slack)

    def _is_linear(self, treated: int) -> bool:
        """Whether one group's expected outcome is known to be linear in all columns."""
        return False

    def _mediator_effects(
        self, sample: Sample, direct_at: str = "control", blocks: Blocks = None
    ) -> np.ndarray:
        roles = sample.roles
        group = direct_at == "control"  # The indirect part is then that of m1.
        if not roles.mediators:
            shape = self._m(group, sample, sample.mediators).shape
            return np.zeros((shape[0], 0, *shape[1:]))
        blocks = blocks or [(j,) for j in roles.mediators]
        members = np.array([np.isin(roles.mediators, own) for own in blocks])
        # Sampled orderings start from an order that the columns' own does not affect.
        keys = [roles.mediator_names, *self._ranges.reshape(4, -1)]
        ranks = np.lexsort(keys).argsort()
        order = np.argsort([ranks[own].min() for own in members])
        if self._is_linear(group):  # Then each block adds the same in any order.
            players, weights = np.eye(len(blocks), dtype=bool), np.eye(len(blocks))
        else:
            players, weights = coalition_weights(order, self._shapley_seed)
        coalitions = players @ members

        def shares(rows: Sample, x: np.ndarray, tx: np.ndarray) -> list[np.ndarray]:
            start = self._m(group, rows, x)
            total = np.zeros((len(members), *start.shape))
            for batch in batches(len(coalitions), len(rows)):
                moved = np.where(coalitions[batch, None], tx, x)
                copies = rows.take(np.tile(np.arange(len(rows)), len(moved)))
                worth = self._m(group, copies, np.concatenate(moved))
                gain = worth.reshape(-1, *start.shape) - start
                total += np.tensordot(weights[batch].T, gain, 1)
            return [total.swapaxes(0, 1)]

        return self._expect(sample, shares)[0]

    def counterfactual(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> Any:
        """Return every row as it would be in the other group.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        array or data frame like `X`
            The mediators are moved, and a treatment column is flipped.
        """
        return counterfactual_rows(self.transport_, read_sample(self, X, treatment))
