"""Estimates, intervals and tests from influences.

An *estimate* here is a vector: its value, then each independent unit's influence. Sums
and differences of such vectors are again estimates.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, ndtr, stdtr, stdtrit

from otcate.effects._contrasts import SCALES, split_effect


class Row(NamedTuple):
    """One line of the table."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float


def freedom_of(influence: np.ndarray) -> float:
    """Satterthwaite's degrees of freedom: few, if few units carry the variance."""
    squares = (influence / (np.abs(influence).max() or 1)) ** 2
    matched = 3 * squares.sum() ** 2 / (squares @ squares or 1)
    return max(min(matched, int(np.count_nonzero(influence)) - 1), 1)


def summarise(
    estimate: np.ndarray, level: float, scale: str = "difference", freedom: float = 0
) -> Row:
    """Return the row of an estimate on the link of `scale`, with its test against 0."""
    value, error = estimate[0], float(np.linalg.norm(estimate[1:]))
    freedom, back = freedom or freedom_of(estimate[1:]), SCALES[scale].back
    margin = stdtrit(freedom, (1 + level) / 2) * error
    p_value = 2 * stdtr(freedom, -abs(value) / error) if error else float(value == 0)
    error *= 1 if scale == "difference" else back(value)
    return Row(back(value), error, back(value - margin), back(value + margin), p_value)


def on_link(mean: np.ndarray, scale: str) -> np.ndarray:
    """Return a mean outcome on the link of `scale`, by the delta method."""
    is_odds = scale == "odds_ratio"
    if scale != "difference" and not 0 < mean[0] < (1 if is_odds else np.inf):
        bounds = "between 0 and 1" if is_odds else "above 0"
        raise ValueError(
            f"scale={scale!r} needs mean outcomes {bounds}, "
            f"but one is {mean[0]:.3g}. Use scale='difference'."
        )
    link, slope, _ = SCALES[scale]
    return np.append(link(mean[0]), slope(mean[0]) * mean[1:])


def proportion(part: np.ndarray, whole: np.ndarray, level: float) -> Row:
    """Return a ratio with Fieller's interval; it has none if `whole` may be 0."""
    a, b, u, v = part[0], whole[0], part[1:], whole[1:]
    ratio, square = a / b if b else np.nan, stdtrit(freedom_of(v), (1 + level) / 2) ** 2
    lead, middle = b**2 - square * (v @ v), a * b - square * (u @ v)
    if lead <= 0:
        return Row(ratio, np.nan, np.nan, np.nan, np.nan)
    root = np.sqrt(max(middle**2 - lead * (a**2 - square * (u @ u)), 0))
    error = float(np.linalg.norm(u - ratio * v) / abs(b))
    p_value = summarise(part, level).p_value
    return Row(ratio, error, (middle - root) / lead, (middle + root) / lead, p_value)


def parts_of(
    means: list[np.ndarray], scale: str, direct_at: str
) -> dict[str, np.ndarray]:
    """Return the effect, and its parts if there is a crossed mean, on the link."""
    control, treated, *crossed = [on_link(mean, scale) for mean in means]
    if not crossed:
        return {"effect": treated - control}
    return split_effect(control, treated, crossed[0], direct_at)


def block_of(
    means: list[np.ndarray], scale: str, direct_at: str, level: float, is_chance: bool
) -> dict[str, Row]:
    """Return the statistics of the control, the treated and any crossed outcome."""
    parts = parts_of(means, scale, direct_at)
    rows = {name: summarise(part, level, scale) for name, part in parts.items()}
    if len(means) > 2:
        plain = split_effect(means[0], means[1], means[2], direct_at)
        rows["proportion_mediated"] = proportion(
            plain["indirect"], plain["effect"], level
        )
    for name, mean in zip(["outcome_control", "outcome_treated"], means, strict=False):
        rows[name] = _mean_outcome(mean, level, is_chance)
    return rows


def _mean_outcome(mean: np.ndarray, level: float, is_chance: bool) -> Row:
    """Return a row without a test. A probability gets its interval as a log odds."""
    row = summarise(mean, level)._replace(p_value=np.nan)
    if is_chance and 0 < row.estimate < 1:
        odds = summarise(on_link(mean, "odds_ratio"), level)
        return row._replace(low=expit(odds.low), high=expit(odds.high))
    return row


def joint_level(estimates: np.ndarray, level: float) -> float:
    """Return the level for each interval at which all hold at once with `level`."""
    if len(estimates) == 1:
        return level
    influence = estimates[:, 1:]
    errors = np.linalg.norm(influence, axis=1, keepdims=True)
    influence = influence / errors.clip(1e-300)
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(estimates)), influence @ influence.T, 100_000, check_valid="ignore"
    )
    return max(2 * ndtr(np.quantile(np.abs(draws).max(axis=1), level)) - 1, level)


def equality_p_value(estimates: np.ndarray) -> float:
    """Return the p-value of Wald's test that the estimates are all equal."""
    gaps = np.diff(estimates, axis=0)
    inverse = np.linalg.pinv(gaps[:, 1:] @ gaps[:, 1:].T, hermitian=True)
    # Hotelling's correction, for a covariance that rests on few units.
    count = len(gaps)
    freedom = max(float(np.mean([freedom_of(gap[1:]) for gap in gaps])), count)
    statistic = gaps[:, 0] @ inverse @ gaps[:, 0] * (freedom - count + 1) / freedom
    return float(fdtrc(count, freedom - count + 1, statistic / count))
