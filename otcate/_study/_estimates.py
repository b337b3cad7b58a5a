"""Several estimates at once: their linear combinations, and a band along many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from otcate._checks._events import Events
from otcate._study._estimate import Estimate
from otcate._study._sampling import Sampling
from otcate._study._scores import Contrast

_DRAWS, _MOST_IN_A_BAND = 20_000, 200
# A difference needs one unseen event in each group (Agresti and Caffo, 2000), where the
# table's single risks and ratios need four.
OF_UNSEEN = 1 / 4
_PLENTY = 1_000  # With so many events for each estimate, none need be allowed for.


@dataclass(frozen=True)
class Estimates:
    """Estimates for one output of a contrast.

    Attributes
    ----------
    values : ndarray of shape (n_estimates,)
    influence : ndarray of shape (n_estimates, n_units)
    leverage : ndarray of shape (n_estimates, n_rows), or None
        How far each moves if a row's outcome rises by 1; only if `events_are_rare`.
    """

    contrast: Contrast
    output: int
    values: np.ndarray
    influence: np.ndarray
    leverage: np.ndarray | None

    @classmethod
    def of_means(
        cls,
        contrast: Contrast,
        output: int,
        scores: np.ndarray,
        slopes: np.ndarray | None,
        pulls: np.ndarray,
        units: tuple[np.ndarray, Sampling] | None = None,
    ) -> Self:
        """Return the means of several scores, which hold a regression's residuals.

        `slopes` are those in a row's own outcome, and `pulls` its shares in the fit.
        The weights and the sampling are the study's, unless `units` has others. To
        spare memory, the influences may overwrite the `scores`.
        """
        study = contrast.study
        weight, sampling = units or (study.sample.weight, study.sampling)
        values = np.empty(len(scores))
        for k, own in enumerate(scores):
            mean = Estimate.of_mean(own, weight, sampling, pulls[k])
            if not k:
                shape = len(scores), len(mean.influence)
                influence = scores if scores.shape == shape else np.empty(shape)
            values[k], influence[k] = mean.value, mean.influence
        leverage = None if slopes is None else slopes * weight / weight.sum()
        return cls(contrast, output, values, influence, leverage)

    def combined(self, matrix: np.ndarray) -> "Estimates":
        """Return one weighted sum for each row of `matrix`."""
        leverage = None if self.leverage is None else matrix @ self.leverage
        sums = matrix @ self.values, matrix @ self.influence
        return Estimates(self.contrast, self.output, *sums, leverage)

    def __sub__(self, other: "Estimates") -> "Estimates":
        leverage = None if self.leverage is None else self.leverage - other.leverage
        gaps = self.values - other.values, self.influence - other.influence
        return Estimates(self.contrast, self.output, *gaps, leverage)

    def each(self) -> list[Estimate]:
        """Return them one by one, with errors that allow for unseen events."""
        study, groups = self.contrast.study, self.contrast.groups
        pairs = zip(self.values, self.influence, strict=True)
        estimates = [Estimate(*pair, study.sampling.units) for pair in pairs]
        if self.leverage is None:
            return estimates
        leverage, counts = study.sample.per_person(self.leverage), study.sample.counts
        units = leverage.copy()
        for rows, events in zip(groups, study.events(self.output, groups), strict=True):
            size = study.size_of_event(self.output, events.usual)
            is_event = study.seen[self.output, rows] != events.usual
            people = 1.0 if counts is None else counts[rows]
            weight = study.weight_per_person[rows]
            for own, unit in zip(leverage[:, rows], units, strict=True):
                # An event counts by its sampling weight, and not by the square of that.
                rate = _unseen_rate(own / weight**0.5, is_event, people)
                unit[rows] = own * size * rate**0.5
        return list(map(Estimate.with_units, estimates, units))


def events_are_rare(contrast: Contrast, n_estimates: int) -> bool:
    """Whether one of so many estimates may rest on few events."""
    return any(
        events.n_events < min(events.n_rows / 2, _PLENTY * n_estimates)
        for output in range(len(contrast.study.observed))
        for events in contrast.study.events(output, contrast.groups)
    )


def _unseen_rate(
    leverage: np.ndarray, is_event: np.ndarray, people: np.ndarray | float
) -> float:
    """Return the unseen events per row, among the rows that one estimate rests on."""
    if not (total := leverage @ leverage):
        return 0.0
    share = leverage**2 / total
    n_rows = 1 / (share @ (share / people))
    return Events(n_rows * (share @ is_event), n_rows, 0).unseen * OF_UNSEEN / n_rows


def roots_of(estimates: Sequence[Estimate]) -> np.ndarray:
    """Return a matrix whose rows have the estimates' covariances as their products."""
    influence = np.array([one.influence for one in estimates])
    variances, directions = np.linalg.eigh(influence @ influence.T)
    return directions * variances.clip(0) ** 0.5


def level_of_band(roots: np.ndarray, level: float) -> float:
    """Return the level of intervals that all hold at once, with the chance `level`."""
    error = np.linalg.norm(roots, axis=1, keepdims=True)
    units = np.unique(roots / np.where(error > 0, error, 1), axis=0)
    if len(units) == 1:
        return level
    if len(units) > max(_MOST_IN_A_BAND, roots.shape[1]):  # They lie close together.
        some = np.random.default_rng(0).permutation(len(units))[:_MOST_IN_A_BAND]
        units = units[some]
    draws = units @ np.random.default_rng(0).normal(size=(roots.shape[1], _DRAWS))
    return max(2 * ndtr(np.quantile(np.abs(draws).max(axis=0), level)) - 1, level)


def lines_along(
    estimates: list[Estimate], matrix: np.ndarray, bias: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Return the columns of a table of many weighted sums, with a band along them.

    Each sum takes its degrees of freedom from the estimates that weigh most in it. Its
    error allows for its possible `bias`.
    """
    roots = np.column_stack([matrix @ roots_of(estimates), bias])
    value = matrix @ [one.value for one in estimates]
    error = np.linalg.norm(roots, axis=1)
    freedom = matrix**2 @ [one.freedom for one in estimates] / (matrix**2).sum(axis=1)
    lines = {"estimate": value, "standard_error": error}
    for name, chance in ("", level), ("band_", level_of_band(roots, level)):
        margin = stdtrit(freedom, (1 + chance) / 2) * error
        lines |= {f"{name}low": value - margin, f"{name}high": value + margin}
    p = 2 * stdtr(freedom, -np.abs(value) / np.where(error > 0, error, 1))
    lines["p_value"] = np.where(error > 0, p, value == 0)
    between = matrix @ [one.between for one in estimates]
    share = (between**2).sum(axis=1) / np.where(error > 0, error**2, 1)
    is_pooled = between.size > 0
    return lines | {"missing_information": np.where(is_pooled, share, np.nan)}
