"""Exogenous parents of the mediators, as the numbers that regressions need."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from otcate._input._features import holds_categories
from otcate._input._sample import Sample
from otcate._input._table import Table
from otcate._input._values import as_numbers, is_missing
from otcate._utils._choices import Choices
from otcate._utils._levels import factorize
from otcate._utils._messages import count_rows, plain, quoted, warn
from otcate._utils._weights import effective_size
from otcate.exceptions import DataWarning, OverlapWarning

_MOST_LEVELS = 500
_TOLERATED_SHARE_OUTSIDE = 0.05
_LEAVE_OUT = "give a `graph` in which it is not a parent"


@dataclass(frozen=True)
class Exogenous:
    """How an exogenous parent becomes columns of numbers.

    Attributes
    ----------
    levels : list or None
        The labels of a categorical column, with None for a gap.
    fill : float
        What stands for a gap among numbers, or for a label that `fit` did not see.
    flagged : bool
        Whether a second column marks the gaps among numbers.
    """

    position: int
    levels: list[Any] | None
    fill: float
    flagged: bool = False

    @classmethod
    def of(
        cls, sample: Sample, position: int, choices: Choices, as_counts: bool
    ) -> Self:
        """Settle the coding on the training rows, and warn of poor overlap."""
        table, label = sample.table, sample.table.label(position)
        values = table.column(position)
        if not table.is_categorical(position):
            known = np.isfinite(values)
            weight = sample.weight * known
            fill = weight @ np.where(known, values, 0) / (weight.sum() or 1)
            gaps = choices.make(f"gaps in {label}", lambda: not known.all())
            _check_range(sample, values, label, as_counts)
            return cls(position, None, float(fill), gaps)
        if not holds_categories(table, position):
            subject = f"The parent column {label}"
            as_numbers(values, subject, f" Or make it all text, or {_LEAVE_OUT}.")
        levels, codes = _labels(values)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"The parent column {label} has {len(levels):,} levels and can have "
                f"{_MOST_LEVELS}. Merge rare levels, or {_LEAVE_OUT}."
            )
        for treated, group in enumerate(sample.groups):
            lacking = np.bincount(codes[group.rows], minlength=len(levels)) == 0
            if lacking.any():
                warn(
                    f"The parent column {label} has "
                    f"{quoted(levels[k] for k in np.flatnonzero(lacking))} only in the "
                    f"{sample.roles.group_name(1 - treated)}. In the other, such rows "
                    "get the column's average effect; merge rare levels.",
                    OverlapWarning,
                )
        fill = -1 if len(levels) > 2 else np.average(codes, weights=sample.weight)
        return cls(position, levels, float(fill))

    @property
    def is_factor(self) -> bool:
        """Whether the codes are mere labels; two labels serve as the numbers 0, 1."""
        return len(self.levels or ()) > 2

    def read(self, table: Table) -> list[np.ndarray]:
        """Return the columns that the regressions see."""
        values, label = table.column(self.position), table.label(self.position)
        if self.levels is None:
            unknown, new = is_missing(values), "gaps"
            subject = f"The parent column {label}"
            x = as_numbers(np.where(unknown, np.float64(self.fill), values), subject)
            if self.flagged:
                return [x, 1.0 * unknown]
        else:
            found, codes = _labels(values)
            index = {level: float(code) for code, level in enumerate(self.levels)}
            x = np.array([index.get(level, self.fill) for level in found])[codes]
            unknown = np.array([level not in index for level in found])[codes]
            new = quoted(level for level in found if level not in index)
        if unknown.any():
            warn(
                f"The parent column {label} has {new} in "
                f"{count_rows(int(unknown.sum()))}, which fit did not see. They are "
                "read as an average value of the column.",
                DataWarning,
            )
        return [x]


def _labels(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """Factorize, with None for a gap whatever the dtype."""
    levels, codes = factorize(values)
    gaps = is_missing(levels)
    return [None if g else plain(v) for v, g in zip(levels, gaps, strict=True)], codes


def _check_range(sample: Sample, x: np.ndarray, label: str, as_counts: bool) -> None:
    """Warn if more rows lie outside the other group's range than chance explains."""
    for treated, group in enumerate(sample.groups):
        other = sample.groups[1 - treated]
        own, seen = x[group.rows], x[other.rows]
        outside = (own < np.fmin.reduce(seen)) | (own > np.fmax.reduce(seen))
        share = np.average(outside, weights=group.weight)
        by_chance = 10 / min(
            effective_size(g.weight, as_counts=as_counts) for g in sample.groups
        )
        if share > _TOLERATED_SHARE_OUTSIDE + by_chance:
            warn(
                f"In the parent column {label}, {share:.0%} of the "
                f"{sample.roles.group_name(treated)} lie outside the other group's "
                "range, so the map extrapolates there. Consider keeping only the "
                "range that both groups cover.",
                OverlapWarning,
            )
