"""Confounding that the models have missed, as boosted trees find it.

A bias is left only where the errors of the outcome and of the treatment follow the same
columns. So trees learn each from one half of the rows, and predict it in the other.
They know nothing of the models' curves, pairs or bins. The bias is how far those two
predictions, as further regressors, move the slope of the outcome's errors on the
treatment.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from otcate._checks._table import Check
from otcate._input import Encoded, Sample
from otcate._tuning._learner import CROWDED
from otcate._tuning._trees import (
    STAGES,
    Bins,
    Forest,
    draw_folds,
    find_clusters,
    find_units,
    improving,
)
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import listing
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import ConfoundingWarning, DataWarning

_SIGNIFICANT = 2.5  # Standard errors of the bias.
_LEAST_BIAS = 0.02  # In deviations of the outcome's errors...
_SHARE_OF_ERROR = 0.75  # ...and in standard errors of the effect.
_NEAR_EXACT = (
    0.05  # The errors' deviation counts as at least this share of the outcome's.
)
_MOST_CLASSES = 3


@dataclass
class Leftover:
    """The errors of some models, in rows of two groups.

    Attributes
    ----------
    given : Encoded
        The columns that the models adjust for.
    observed, residual : ndarray of shape (n_rows, n_outputs)
        The outcome, and its errors.
    chance : ndarray of shape (n_rows,)
        The modelled chance of treatment.
    is_robust : bool
        Whether the estimate uses that `chance` too, as a cross-fitted one does.
    caps : sequence of str
        What the default models lack because of their size.
    """

    sample: Sample
    given: Encoded
    observed: np.ndarray
    residual: np.ndarray
    chance: np.ndarray
    is_robust: bool
    caps: Sequence[str] = ()


def with_mediators(confounders: Encoded, sample: Sample) -> Encoded:
    """Return these columns, and then the mediators."""
    columns, factors = list(confounders.columns), list(confounders.factors)
    for j, x in zip(sample.roles.mediators, sample.mediators.T, strict=True):
        if len(sample.roles.levels.get(j, ())) > 2:
            factors.append(len(columns))
        columns.append(x)
    return Encoded(columns, factors)


def check_hidden(left: Leftover, statistic: str, where: str = "") -> Iterator[Check]:
    """Yield the bias that is found in a `statistic`, and a row for any caps."""
    if not left.given.columns:
        return
    bias, limit = max(_biases(left), key=lambda found: abs(found[0]) - found[1])
    finding = (
        f"Boosted trees find confounding that the models have missed{where}: it makes "
        f"`{statistic}` too {'high' if bias > 0 else 'low'} by about {abs(bias):.2g}, "
        "or more."
    )
    advice = (
        "If you know the combination of columns that matters, add it as a column. Else "
        "try boosted trees as `estimator` and `propensity`."
    )
    if not left.is_robust:
        advice += " `average_effects` corrects part of such a bias."
    check = Check(
        "hidden bias",
        statistic + where,
        abs(bias),
        limit,
        finding,
        advice,
        ConfoundingWarning,
    )
    yield check
    if caps := list(dict.fromkeys(left.caps)):
        finding = f"For their size, the default models have {listing(caps, 9)}."
        check = check._replace(
            check="capped model", column="; ".join(caps), finding=finding
        )
        if CROWDED in caps:  # On so few rows, trees could not tell whether it matters.
            advice = (
                "So part of the confounding may be left. Drop columns, or add rows."
            )
            check = check._replace(
                value=1, limit=0, advice=advice, category=DataWarning
            )
        yield check


def _biases(left: Leftover) -> Iterator[tuple[float, float]]:
    """Yield the bias and its limit; of many classes, for those that vary most."""
    sample, t = left.sample, 1.0 * left.sample.is_treated
    weight = sample.weight * effective_size(sample.weight) / sample.weight.sum()
    X = Bins.of(columns := _as_numbers(left.given)).ranks(columns)
    units = sample.clusters
    if units is None:
        numbers = (x for j, x in enumerate(columns) if j not in left.given.factors)
        units = find_clusters((factorize(x)[1] for x in numbers), t)
    if units is None:
        units = find_units(list(X.T), left.observed[:, -1])
    half = draw_folds(units, 2)
    known = [np.ones(len(t)), left.chance]
    of_treatment = _probe(X, t - _fitted(known, t, weight), weight, half)
    for k in np.argsort(-left.observed.var(axis=0))[:_MOST_CLASSES]:
        residual = left.residual[:, k]
        residual = residual - _fitted([known[0], t], residual, weight)
        probes = [of_treatment, _probe(X, residual, weight, half)]
        before = t - _fitted(known if left.is_robust else known[:1], t, weight)
        after = t - _fitted(known + probes, t, weight)
        if (size := weight @ after**2) < 1e-9 * weight.sum():
            yield (
                0.0,
                0.0,
            )  # No two groups are alike anywhere, which another check tells.
            continue
        slope = weight * (before / (weight @ before**2) - after / size)
        # Each row errs in its outcome and in its treatment, and serves in both halves.
        found = _fitted([known[0], *probes], residual, weight)
        parts = slope * residual, weight * found * after / size
        variance = sum(np.square(np.bincount(units, x)).sum() for x in parts)
        deviation = max(
            moments(residual, weight)[1] ** 0.5, _NEAR_EXACT * left.observed[:, k].std()
        )
        small = deviation * max(_LEAST_BIAS, _SHARE_OF_ERROR / size**0.5)
        yield float(slope @ residual), max(_SIGNIFICANT * variance**0.5, small)


def _as_numbers(given: Encoded) -> list[np.ndarray]:
    """Put each factor's levels in the order of their sizes, whatever their names."""
    columns = list(given.columns)
    for j in given.factors:
        codes = columns[j].astype(np.intp)
        columns[j] = np.bincount(codes).argsort(kind="stable").argsort()[codes]
    return columns


def _fitted(columns: list[np.ndarray], y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    X = np.column_stack([x / (np.abs(x).max() or 1) for x in columns])
    root = np.sqrt(weight)
    return X @ np.linalg.lstsq(X * root[:, None], y * root, 1e-6)[0]


def _probe(
    X: np.ndarray, y: np.ndarray, weight: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """Return what trees, grown on the other half of the rows, predict of `y`."""
    sums, stages = np.zeros((2, len(y))), [np.zeros(len(y))]
    if min(np.bincount(half, minlength=2)) < 2 * ENOUGH_ROWS:
        return stages[0]

    def add(n_trees: int) -> np.ndarray:
        for k, own in enumerate(sums):
            own += Forest.grow(X, y - own, weight * (half != k), n_trees).predict(X)
            products = (weight * y * own)[half == k]
            if len(stages) == 1 and products.sum() < np.linalg.norm(products) * (1 - k):
                return weight * y**2  # Mostly there is nothing, and one half tells so.
        stages.append(found := sums[half, np.arange(len(y))])
        # Only the direction counts: a regression will scale it.
        scale = max(weight @ (y * found), 0) / (weight @ found**2 or 1)
        return weight * (y - scale * found) ** 2

    # A gain as small as one regressor makes by chance is none.
    by_chance = 4 * np.average(y**2, weights=weight)
    n_gains = sum(1 for _ in improving(weight * y**2, map(add, STAGES), by_chance))
    return stages[n_gains] if n_gains else stages[-1]
