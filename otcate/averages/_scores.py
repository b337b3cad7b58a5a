"""Mean potential outcomes, each a sum of weighted means, and each row's influence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otcate._checks._table import Check
from otcate._utils._weights import effective_size
from otcate.averages._nuisances import Nuisances
from otcate.averages._study import Study
from otcate.effects._contrasts import TARGETS, in_target
from otcate.exceptions import OverlapWarning

_LEAST_CAP = 10  # A weight is capped at the root of its group's size, times the mean.
# A row has no counterpart if one like it in the other group would carry a tenth of that
# group's weight, or so many times the mean weight if that is outside these bounds.
_NO_COUNTERPART = 20, 2_000
_TOLERATED_SHARE = 0.05


class Term(NamedTuple):
    """The mean of `values` (outputs by rows), under the row weights times `factor`."""

    factor: np.ndarray
    values: np.ndarray


@dataclass
class Scores:
    """The multiply robust scores of one level (group 1) against the control (0).

    Attributes
    ----------
    is_capped : ndarray of shape (n_rows,)
        The rows whose weight has been capped in any term so far.
    """

    study: Study
    level: int
    nuisances: Nuisances
    target: str

    def __post_init__(self) -> None:
        self.groups = [self.study.members[k] for k in (0, self.level)]
        self.counted = in_target(self.study.sample.is_treated, self.target)
        self.is_capped = np.zeros(len(self.counted), bool)

    def chance_counted(self, target: str) -> np.ndarray:
        """Return each row's chance to be in the target, given the confounders."""
        control, treated = TARGETS[target]
        return treated + (control - treated) * self.nuisances.p[0]

    def _factor(self, a: int, b: int, target: str) -> np.ndarray:
        """Return the weight that would turn group `a` into the target, as under `b`."""
        p, r = self.nuisances.p, self.nuisances.r
        return self.chance_counted(target) / p[b] * (r[b] / r[a] if a != b else 1)

    def cap(self, a: int, b: int) -> float:
        """Return the largest weight that a row of group `a` may get."""
        rows, weight = self.groups[a], self.study.sample.weight
        most = max(effective_size(weight[rows]) ** 0.5, _LEAST_CAP)
        mean = np.average(self._factor(a, b, self.target)[rows], 0, weight[rows])
        # One huge weight would raise the mean, and with it its own cap.
        usual = weight @ self.counted / weight[rows].sum()
        return float(most * np.minimum(mean, 2 * usual))

    def balancing(self, a: int) -> np.ndarray:
        """Return the weight that each row would get in group `a`, for its own mean."""
        return np.minimum(self._factor(a, a, self.target), self.cap(a, a))

    def _capped(self, a: int, b: int) -> np.ndarray:
        rows, factor = self.groups[a], np.zeros(len(self.counted))
        own, cap = self._factor(a, b, self.target)[rows], self.cap(a, b)
        factor[rows] = np.minimum(own, cap)
        self.is_capped[rows] |= own > cap
        return factor

    def terms(self, a: int, b: int) -> list[Term]:
        """Return the terms of the mean outcome under `a`, with the mediators of `b`."""
        y, m, n = self.study.observed.T, self.nuisances.m[a], self.nuisances.n[a, b]
        if a == b:
            return self.terms_of(y, n, a)
        return [Term(self._capped(a, b), y - m), *self.terms_of(m, n, b)]

    def terms_of(self, values: np.ndarray, fitted: np.ndarray, a: int) -> list[Term]:
        """Return the terms of any variable's mean under `a`, given its regression."""
        return [Term(self._capped(a, a), values - fitted), Term(self.counted, fitted)]

    def require_events(
        self, weight: np.ndarray, output: int, scale: str, where: str
    ) -> None:
        """Refuse a ratio if a group's outcome is always 0; for odds, or always 1."""
        for level, rows in zip((0, self.level), self.groups, strict=True):
            seen = self.study.observed[rows[weight[rows] > 0], output]
            if not seen.any() or (scale == "odds_ratio" and (seen == 1).all()):
                raise ValueError(
                    f"The outcome is always {seen[0]:g} in the "
                    f"{self.study.group_name(level)}{where}, so a ratio has no finite "
                    "interval. Use scale='difference'."
                )

    def _unmatched(self, a: int, b: int, target: str, weight: np.ndarray) -> float:
        """Return the share of the target under `b` for which group `a` has no rows."""
        own = weight[self.groups[a]]
        most = np.clip(effective_size(own[own > 0]) / 10, *_NO_COUNTERPART)
        counted = weight * in_target(self.study.sample.is_treated, target)
        is_far = self._factor(a, b, target) > most * counted.sum() / own.sum()
        return float(
            np.average(is_far, 0, counted if a == b else weight * self._capped(b, b))
        )

    def check_overlap(
        self, crossed: tuple[int, int] | None, weight: np.ndarray, name: str, where: str
    ) -> Iterator[Check]:
        """Check that the target has counterparts, among the rows with `weight`."""
        shares = {
            t: min(sum(self._unmatched(a, a, t, weight) for a in (0, 1)), 1)
            for t in TARGETS
        }
        sound = [t for t, share in shares.items() if share <= _TOLERATED_SHARE]
        remedy = "Keep the rows that could be in either group."
        if sound:
            remedy = f'The groups do overlap for target="{sound[-1]}": consider that.'
        yield Check(
            "overlap",
            name + where,
            shares[self.target],
            _TOLERATED_SHARE,
            f"The groups overlap poorly ({name}{where}): {shares[self.target]:.0%} of "
            "the rows averaged over have almost no counterpart in the other group.",
            f"So the average extrapolates, and its interval is too narrow. {remedy}",
            OverlapWarning,
        )
        if crossed and self.target in sound:
            yield Check(
                "overlap",
                "mediators" + where,
                share := self._unmatched(*crossed, self.target, weight),
                _TOLERATED_SHARE,
                f"The groups overlap poorly in the mediators{where}: {share:.0%} of "
                "the rows have values that the other group hardly has.",
                "So `direct` and `indirect` extrapolate, and their intervals are too "
                "narrow; `effect` does not. Try the other `direct_at`.",
                OverlapWarning,
            )


def average(
    terms: list[Term], weight: np.ndarray, unit: np.ndarray, output: int
) -> np.ndarray:
    """Return the sum of the terms' means, followed by each unit's influence on it.

    That is the change when the unit is left out (the jackknife). The plain sandwich is
    too small where a few units carry much of the weight.
    """
    result = np.zeros(2 + unit.max())
    for factor, values in terms:
        share = weight * factor / (weight @ factor)
        mean = share @ values[output]
        others = (1 - np.bincount(unit, share)).clip(1e-3)
        result[0] += mean
        result[1:] += np.bincount(unit, share * (values[output] - mean)) / others
    return result
