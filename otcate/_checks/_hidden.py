"""Confounding that the models have missed, as trees and small cells find it.

A bias is left only where the errors of the outcome and of the treatment follow the same
columns. So trees learn each from one half of the rows, and predict it in the other.
They know nothing of the models' curves, pairs or bins. The bias is how far those two
predictions, as further regressors, move the slope of the outcome's errors on the
treatment. For patterns too fine to learn, a row's neighbours replace the trees.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from otcate._checks._neighbours import mean_of_others, small_cells, with_gaps
from otcate._checks._table import Check
from otcate._input import Encoded, Sample, encode_confounders
from otcate._tuning._learner import CROWDED
from otcate._tuning._trees import STAGES, Bins, Forest, improving
from otcate._tuning._units import draw_folds, find_clusters, find_units
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import listing
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import ConfoundingWarning, DataWarning

_SIGNIFICANT = 2.5  # Standard errors of the bias.
_LEVEL_OF_CELLS = 0.001  # Of a false alarm from any. A study runs several such checks.
_LEAST_BIAS = 0.02  # In deviations of the outcome's errors...
_SHARE_OF_ERROR = 0.75  # ...and in standard errors of the effect.
_NEAR_EXACT = 0.05  # Of the outcome's deviation: the least that the errors count for.
_MOST_CLASSES = 3
_ROWS_TO_LEARN = 250  # In each half. With fewer, the cells are left to find the bias.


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
    treatment : ndarray of shape (n_rows,), optional
        A number that takes the place of the group. `chance` is then its fitted mean.
    """

    sample: Sample
    given: Encoded
    observed: np.ndarray
    residual: np.ndarray
    chance: np.ndarray
    is_robust: bool
    caps: Sequence[str] = ()
    treatment: np.ndarray | None = None


class _Bias(NamedTuple):
    """A bias, and the most that chance explains or that does not matter."""

    size: float
    limit: float


def check_hidden(left: Leftover, statistic: str, where: str = "") -> Iterator[Check]:
    """Yield the bias that is found in a `statistic`, and a row for any caps."""
    if not left.given.columns:
        return
    found = list(_biases(left))
    sure = [bias for bias in found if abs(bias.size) > bias.limit]
    bias, limit = max(
        sure, key=lambda bias: abs(bias.size) - bias.limit / 2, default=found[0]
    )
    size = np.format_float_positional(abs(bias), 2, fractional=False, trim="-")
    which = " for one of the classes" if left.observed.shape[1] > 1 else ""
    finding = (
        f"The models have missed some confounding{where}: it makes `{statistic}`"
        f"{which} too {'high' if bias > 0 else 'low'} by about {size}, as a "
        "difference. The whole bias may be larger."
    )
    advice = (
        "If a threshold, a cycle or a combination of columns matters, add it as a "
        "column. Two factors can be joined into one."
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
            advice = "So some confounding may be left. Drop columns, or add rows."
            check = check._replace(
                value=1, limit=0, advice=advice, category=DataWarning
            )
        yield check


def _biases(left: Leftover) -> Iterator[_Bias]:
    """Yield what the trees find, then each set of cells; for a few classes."""
    sample = left.sample
    t = 1.0 * sample.is_treated if left.treatment is None else left.treatment
    weight = sample.weight * effective_size(sample.weight) / sample.weight.sum()
    given = with_gaps(left.given)
    columns = _as_numbers(given)
    X = Bins.of(columns).ranks(columns)
    units = _independent_units(left, X, t)
    half, ones = draw_folds(units, 2), np.ones(len(t))
    known = [ones, left.chance]
    surprise = t - _fitted(known, t, weight)
    if (size := weight @ surprise**2) < 1e-9 * weight.sum():
        yield _Bias(0, 0)  # The groups are nowhere alike, which another check tells.
        return
    of_treatment = _probe(X, surprise, weight, half)
    # What the estimate takes for the part of the treatment that is as good as random.
    assumed = surprise if left.is_robust else t - np.average(t, weights=weight)
    # The screen for idle columns sees what trees could, but not what small cells can.
    idle, n_given = encode_confounders(sample, sample.roles.idle), len(given.columns)
    factors = [*given.factors, *(n_given + k for k in idle.factors)]
    every = Encoded([*given.columns, *idle.columns], factors)
    cells = list(small_cells(every, [t, left.observed[:, -1]]))
    n_errors = -ndtri(_LEVEL_OF_CELLS / 2 / max(len(cells), 1))

    def error(*parts: np.ndarray) -> float:
        sums = (np.bincount(units, x - x.mean()) for x in parts)
        return float(np.sqrt(sum(x @ x for x in sums) * (1 + 3 / units.max(initial=1))))

    for k in np.argsort(-left.observed.var(axis=0))[:_MOST_CLASSES]:
        residual = left.residual[:, k]
        residual = residual - _fitted([ones, t], residual, weight)
        deviation = max(
            moments(residual, weight)[1] ** 0.5, _NEAR_EXACT * left.observed[:, k].std()
        )
        small = deviation * max(_LEAST_BIAS, _SHARE_OF_ERROR / size**0.5)

        probes = [of_treatment, _probe(X, residual, weight, half)]
        rest = t - _fitted(known + probes, t, weight)
        rest /= max(weight @ rest**2, 1e-9 * size)
        parts = weight * (assumed / (weight @ assumed**2) - rest) * residual
        # A row errs in its outcome, and in its treatment.
        others = weight * rest * _fitted([ones, *probes], residual, weight)
        yield _Bias(parts.sum(), max(_SIGNIFICANT * error(parts, others), small))

        for cell in cells:
            shared = mean_of_others(cell, surprise, weight) + assumed - surprise
            own = np.where(np.isnan(shared), 0, weight)
            if np.count_nonzero(own) > ENOUGH_ROWS**2:
                products = own * np.nan_to_num(shared) * residual
                parts = products / (own @ surprise**2 or 1)
                yield _Bias(parts.sum(), max(n_errors * error(parts), small))


def _independent_units(
    left: Leftover, X: np.ndarray, treatment: np.ndarray
) -> np.ndarray:
    """Return codes from 0 on: of the clusters, given or seen; else of the rows."""
    units, (columns, factors) = left.sample.clusters, left.given
    if units is None:
        numeric = [j for j in range(len(columns)) if j not in factors]
        codes = [factorize(x)[1] for x in columns]
        units = find_clusters(codes, numeric, treatment)
    if units is None:
        units = find_units(list(X.T), left.observed[:, -1])
    return factorize(units)[1]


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
    return X @ np.linalg.lstsq(X * root[:, None], y * root, rcond=1e-6)[0]


def _probe(
    X: np.ndarray, y: np.ndarray, weight: np.ndarray, half: np.ndarray
) -> np.ndarray:
    """Return what trees, grown on the other half of the rows, predict of `y`."""
    sums, stages = np.zeros((2, len(y))), [np.zeros(len(y))]
    if min(np.bincount(half, minlength=2)) < _ROWS_TO_LEARN:
        return stages[0]

    def add(n_trees: int) -> np.ndarray:
        for k, own in enumerate(sums):
            own += Forest.grow(X, y - own, weight * (half != k), n_trees).predict(X)
            products = (weight * y * own)[half == k]
            # The first half must agree by one standard error, the second in its sign.
            least = np.linalg.norm(products) if k == 0 else 0
            if len(stages) == 1 and products.sum() < least:
                return weight * y**2  # Mostly there is nothing, and one half tells so.
        found = sums[half, np.arange(len(y))]
        stages.append(found)
        # Only the direction counts: a regression will scale it.
        scale = max(weight @ (y * found), 0) / (weight @ found**2 or 1)
        return weight * (y - scale * found) ** 2

    # A gain as small as one regressor makes by chance is none.
    by_chance = 4 * np.average(y**2, weights=weight)
    n_gains = sum(1 for _ in improving(weight * y**2, map(add, STAGES), by_chance))
    return stages[n_gains] if n_gains else stages[-1]
