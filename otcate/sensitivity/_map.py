"""Sensitivity of each row's effect to the assumption that people keep their ranks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import Sample, read_weighted_as_fitted
from otcate._laws._shuffle import Draws
from otcate._utils._levels import distinct_rows
from otcate._utils._progress import begin
from otcate._utils._report import NamedColumns, Report, as_frame
from otcate._utils._rows import ROWS_AT_ONCE, wide_blocks
from otcate._utils._warnings import collect_warnings
from otcate.effects._operations import (
    expected_as,
    laws_of_mediators,
    outcome_of,
    unwrap,
)
from otcate.effects._transported import TransportedEffect
from otcate.transport._stepwise import StepwiseTransport, shuffle

# Each distinct row gets as many draws as one call of the models allows, within these.
_LEAST_DRAWS, _MOST_DRAWS = 16, 1024


@dataclass(frozen=True, repr=False, eq=False)
class MapSensitivity(Report):
    """Each row's effect at several rank correlations. It prints a summary.

    Attributes
    ----------
    rank_correlation : ndarray of shape (n_values,)
        The correlations that were tried.
    effect : ndarray of shape (n_rows, n_values)
        With one more axis for more than two classes, as `sign_holds_to` has too.
    sign_holds_to : ndarray of shape (n_rows,)
        The least `rank_correlation` down to which a row's effect keeps the sign that
        `predict` gives it; 1 if it loses it at once.
    classes : ndarray or None
        The outcome's classes, if each has its own effect.
    """

    rank_correlation: np.ndarray
    effect: np.ndarray
    sign_holds_to: np.ndarray
    classes: np.ndarray | None
    _weight: np.ndarray

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, 0, self._weight)

    def to_frame(self) -> Any:
        """Return a pandas frame with one line per row, or per row and class."""
        columns = []
        if self.classes is not None:
            rows, classes = np.indices(self.sign_holds_to.shape).reshape(2, -1)
            columns += [("row", rows), ("class", self.classes[classes])]
        for k, value in enumerate(self.rank_correlation):
            columns.append((f"effect at {value:g}", self.effect[:, k].ravel()))
        return as_frame([*columns, ("sign_holds_to", self.sign_holds_to.ravel())])

    def _title(self) -> str:
        least = self.rank_correlation.min()
        share = self._mean(self.sign_holds_to <= least).mean()
        return (
            "Each row's effect assumes that people keep their ranks in the mediators "
            "under treatment.\nIf their ranks had a correlation of "
            f"{least:g}, {share:.1%} of these effects would keep their sign."
        )

    def _columns(self) -> NamedColumns:
        values, n_classes = self.rank_correlation, self.sign_holds_to[0].size
        holds = [self._mean(self.sign_holds_to <= value) for value in values]
        mean = self._mean(self.effect)
        labels = [("rank_correlation", values.repeat(n_classes))]
        if self.classes is not None:
            labels.append(("class", np.tile(self.classes, len(values))))
        return [
            *labels,
            ("mean", mean.ravel()),
            ("deviation", np.sqrt(self._mean((self.effect - mean) ** 2)).ravel()),
            ("sign_holds", np.ravel(holds)),
        ]


def map_sensitivity(
    fitted: BaseEstimator,
    X: ArrayLike,
    *,
    rank_correlation: ArrayLike = (1, 0.9, 0.5, 0),
    treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> MapSensitivity:
    """Say how much of each row's effect rests on people keeping their ranks.

    Before the map, a row's normal scores ``z``, given the exogenous columns, become
    ``k z + sqrt(1 - k**2) noise``, and the effect is averaged over that noise. Each
    group keeps its distribution, so the average effect does not depend on `k`.

    Parameters
    ----------
    fitted : MutatisMutandisCATE or ModelAudit, or a Pipeline or search around one
    X : array-like or data frame of shape (n_rows, n_columns)
        Any rows, of either group.
    rank_correlation : float or list of float, default=(1, 0.9, 0.5, 0)
        The values of `k`. At 1 the result is `predict`. At 0 a row's mediators say
        nothing of those that it would have in the other group.
    treatment : array-like of shape (n_rows,) or one label, optional
        The groups, if they came as a vector at `fit`.
    sample_weight : array-like of shape (n_rows,), optional
        For the printed summary; by default those of the fit, if `X` holds its rows.

    Returns
    -------
    MapSensitivity

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, map_sensitivity
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(2_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> result = map_sensitivity(cate.fit(sem.data, sem.target), sem.data[:5])
    >>> result.effect.shape
    (5, 4)
    """
    values = read_correlations(rank_correlation)
    estimator, X = unwrap(fitted, X, treatment)
    check_has_map(estimator)
    sample = read_weighted_as_fitted(estimator, X, treatment, sample_weight)
    sample.require_groups("`map_sensitivity`")
    begin("Loosening the ranks")
    tried = np.append(1, values)
    effects = shuffled_effects(estimator, sample, tried)
    # A row's sign holds down to a value if it holds at all those above it too.
    order = np.append(0, 1 + np.argsort(-values))
    agrees = np.sign(effects[:, order]) == np.sign(effects[:, :1])
    n_held = np.logical_and.accumulate(agrees, axis=1).sum(axis=1)
    classes = np.array(outcome_of(estimator).classes) if effects.ndim > 2 else None
    holds_to = tried[order][n_held - 1]
    return MapSensitivity(values, effects[:, 1:], holds_to, classes, sample.weight)


def read_correlations(given: ArrayLike) -> np.ndarray:
    """Return the argument `rank_correlation` as a vector."""
    values = np.atleast_1d(given)
    is_list = values.dtype.kind in "iuf" and values.ndim == 1 and len(values)
    if not (is_list and ((values >= 0) & (values <= 1)).all()):
        raise ValueError(
            "`rank_correlation` must list numbers from 0 to 1, such as [1, 0.5]; got "
            f"{given!r}."
        )
    return values.astype(float)


def check_has_map(estimator: BaseEstimator) -> None:
    """Raise unless `estimator` has one map between two outcome models."""
    if not isinstance(estimator, TransportedEffect):
        remedy = "Pass one of its `estimators_`, with the rows of those two groups."
        if not hasattr(estimator, "estimators_"):
            remedy = "Pass MutatisMutandisCATE or ModelAudit."
        raise TypeError(
            f"{type(estimator).__name__} has no single map between two outcome models. "
            + remedy
        )


def shuffled_effects(
    estimator: TransportedEffect, sample: Sample, correlations: np.ndarray
) -> np.ndarray:
    """Return the rows' effects, with an axis for the rank correlations after theirs."""
    laws, (first, inverse) = laws_of_mediators(estimator), _distinct(sample)
    n_draws = 2 ** int(np.log2(ROWS_AT_ONCE / len(first) + 1))
    n_draws = min(max(n_draws, _LEAST_DRAWS), _MOST_DRAWS)
    draws = Draws(n_draws, len(sample.roles.mediators))

    def effects(treated: int, rows: Sample) -> np.ndarray:
        own = expected_as(estimator, rows, treated)
        others = dict.fromkeys(correlations, expected_as(estimator, rows, not treated))
        with collect_warnings():  # The rows' own have just been given.
            for k in others:
                if k < 1 and laws:
                    others[k] = _expect_shuffled(estimator, laws, rows, k, draws)
        gaps = np.stack([others[k] - own for k in correlations], axis=1)
        return -gaps if treated else gaps

    return sample.take(first).by_group(effects)[inverse]


def _expect_shuffled(
    estimator: TransportedEffect,
    laws: StepwiseTransport,
    group: Sample,
    correlation: float,
    draws: Draws,
) -> np.ndarray:
    """Return the expected outcome in the other group, for rows of one group."""
    means, treated = [], bool(group.is_treated[0])
    for block in wide_blocks(len(group), 2 * len(draws)):
        rows = group.take(np.arange(block.start, block.stop))
        copies = rows.take(np.arange(len(rows)).repeat(len(draws)))
        moved = shuffle(laws, rows, correlation, draws.for_block(block.start))
        values = expected_as(estimator, replace(copies, mediators=moved), not treated)
        means.append(values.reshape(-1, len(draws), *values.shape[1:]).mean(axis=1))
    return np.concatenate(means)


def _distinct(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    table = sample.table
    try:
        columns = (table.factorize(j)[1] for j in range(table.n_columns))
        return distinct_rows([sample.is_treated, *columns])
    except TypeError:  # Cells such as lists cannot be compared.
        return np.arange(len(sample)), np.arange(len(sample))
