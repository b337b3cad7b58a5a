"""The table that `CrossFit.effect_curve` returns."""

from dataclasses import dataclass

import numpy as np

from otcate._checks._table import Diagnostics
from otcate._study._estimate import Summary
from otcate._utils._report import AxisReport, NamedColumns
from otcate.curves._spread import Spread


@dataclass(frozen=True, repr=False, eq=False)
class EffectCurve(AxisReport):
    """The effect and its parts along one column. It prints; see `to_frame`.

    `otcate.plot.EffectDisplay.from_result` draws it.

    Attributes
    ----------
    along : str
        The column's name.
    at, statistic : ndarray
        Each line's value of that column, and its statistic: ``"effect"`` at every
        point, then ``"direct"`` and ``"indirect"`` if there are mediators.
    estimate, standard_error, low, high, p_value : ndarray of float
        An interval holds at its own point. A p-value tests for no effect there.
    missing_information : ndarray or None
        If values were imputed, the share of each line's variance that is due to that.
    band_low, band_high : ndarray of float
        Intervals that hold at all points of one curve at once.
    level, outcome_class : ndarray or None
        Each line's level of the treatment (for `OneVsControl`), and its class of the
        outcome if there are more than two.
    flat_p_value : float or ndarray
        The test that `effect` is constant over the range where all groups have rows,
        whatever `at` was; one per level and class.
    target, direct_at : str
        The arguments of those names.
    confidence_level : float
        The level of the intervals and the bands.
    heading : str
        The text above the table.
    diagnostics : Diagnostics
        The checks, of which `effect_curve` warned if they failed.
    """

    along: str
    at: np.ndarray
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
    outcome_class: np.ndarray | None
    flat_p_value: float | np.ndarray
    target: str
    direct_at: str
    confidence_level: float
    heading: str
    diagnostics: Diagnostics
    _spread: Spread

    def _count_points(self) -> int:
        return len(self._spread.points)

    def _columns(self) -> NamedColumns:
        leading = [
            (self.along, self.at),
            ("level", self.level),
            ("class", self.outcome_class),
        ]
        names = "statistic", *Summary._fields, "band_low", "band_high"
        rest = [(name, getattr(self, name)) for name in names]
        return [(name, v) for name, v in [*leading, *rest] if v is not None]


@dataclass(frozen=True, repr=False, eq=False)
class DoseResponse(EffectCurve):
    """The mean outcome if everyone had each dose. It prints; see `to_frame`.

    `otcate.plot.EffectDisplay.from_result` draws it. It has the attributes of
    `EffectCurve`. Its `statistic` is ``"outcome"``, which has no `p_value`;
    `flat_p_value` tests that the dose makes no difference to the mean outcome.
    """


def spread_of(curve: EffectCurve) -> Spread:
    """Return where the rows lie along a curve."""
    return curve._spread
