"""The tables that `CrossFit.distribution_effects` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otcate._checks._table import Diagnostics
from otcate._study._estimate import Summary
from otcate._utils._report import AxisReport, NamedColumns, Report, three_digits


@dataclass(frozen=True, repr=False, eq=False)
class Inequality(Report):
    """The effects on measures of spread. It prints; see `to_frame`.

    Attributes
    ----------
    measure : ndarray of str
        ``"variance"``, ``"q90-q10"``, and ``"gini"`` if no value is negative.
    statistic : ndarray of str
        ``"effect"``, then ``"direct"`` and ``"indirect"`` if there are mediators.
    estimate, standard_error, low, high, p_value : ndarray of float
    missing_information : ndarray or None
        If values were imputed, the share of each line's variance that is due to that.
    level : ndarray or None
        Each line's level of the treatment, for `OneVsControl`.
    heading : str
        The text above the table.
    """

    measure: np.ndarray
    statistic: np.ndarray
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    missing_information: np.ndarray | None
    level: np.ndarray | None
    heading: str

    def _title(self) -> str:
        return self.heading

    def _columns(self) -> NamedColumns:
        names = "measure", "level", "statistic", *Summary._fields
        return [(k, v) for k in names if (v := getattr(self, k)) is not None]

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


class Wording(NamedTuple):
    """What a picture calls the parts of a study."""

    axis: str
    quantity: str
    treatment: str
    control: object
    treated: object
    target: str


@dataclass(frozen=True, repr=False, eq=False)
class DistributionEffects(AxisReport):
    """Effects along the distribution of the outcome. It prints; see `to_frame`.

    `otcate.plot.DistributionDisplay.from_result` draws it.

    Attributes
    ----------
    quantile, at : ndarray or None
        Each line's rank, or its value of the outcome. One of the two is None.
    statistic : ndarray of str
        ``"effect"`` at every point, then ``"direct"`` and ``"indirect"`` if there are
        mediators, then ``"outcome_control"`` and ``"outcome_treated"``.
    estimate, standard_error, low, high, p_value : ndarray of float
        An interval holds at its own point. For a quantile, the standard error is the
        one that its width implies, and an end is infinite if it may pass the horizon.
    missing_information : ndarray or None
        If values were imputed, the share of each line's variance that is due to that.
    band_low, band_high : ndarray of float
        Intervals that hold at all points of one statistic at once.
    level : ndarray or None
        Each line's level of the treatment, for `OneVsControl`.
    inequality : Inequality or None
        The effects on the spread of the outcome; None for censored times.
    target, direct_at : str
        The arguments of those names.
    confidence_level : float
        The level of the intervals and the bands.
    heading : str
        The text above the table.
    diagnostics : Diagnostics
        The checks, of which `distribution_effects` warned if they failed.
    """

    quantile: np.ndarray | None
    at: np.ndarray | None
    statistic: np.ndarray
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    missing_information: np.ndarray | None
    band_low: np.ndarray
    band_high: np.ndarray
    level: np.ndarray | None
    inequality: Inequality | None
    target: str
    direct_at: str
    confidence_level: float
    heading: str
    diagnostics: Diagnostics
    _points: np.ndarray
    _wording: Wording

    _usually_printed = 25

    def _count_points(self) -> int:
        return len(self._points)

    def _first_shown(self, step: int) -> int:
        """A curve of risk matters most at its end."""
        if self.at is None:
            return super()._first_shown(step)
        return (len(self._points) - 1) % step

    def _columns(self) -> NamedColumns:
        names = ["quantile", "at", "level", "statistic", *Summary._fields]
        names += ["band_low", "band_high"]
        return [(k, v) for k in names if (v := getattr(self, k)) is not None]

    def _appendix(self) -> Sequence[Report]:
        return [self.inequality] if self.inequality else []


def wording_of(result: DistributionEffects) -> Wording:
    """Return the names that a picture needs."""
    return result._wording
