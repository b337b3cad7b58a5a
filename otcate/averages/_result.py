"""The table that `average_effects` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otcate._checks._table import Diagnostics
from otcate._study._estimate import Summary
from otcate._utils._report import NamedColumns, Report, three_digits


@dataclass(frozen=True, repr=False, eq=False)
class AverageEffects(Report):
    """Average effects with their intervals. It prints as a table; see `to_frame`.

    Attributes
    ----------
    statistic : ndarray of str
        The name of each line of the table.
    mediator : ndarray of str, or None
        With `paths` or `mediator_at`, the mediators that each line is about; "" if it
        is about all or none. Those of one block are joined by " + ".
    estimate, standard_error, low, high, p_value : ndarray of float
        A p-value tests for no effect; mean outcomes have none. `proportion_mediated`
        has only its estimate if the effect may be 0.
    missing_information : ndarray or None
        If values were imputed, the share of each line's variance that is due to that.
    by : str or None
        The name of the column or the vector that forms the subgroups.
    subgroup, level, outcome_class : ndarray or None
        Each line's subgroup, its level of the treatment (for `OneVsControl`), and its
        class of the outcome if there are more than two.
    band_low, band_high : ndarray or None
        For `OneVsControl`, intervals that hold at all levels at once.
    subgroup_p_value : float, ndarray or None
        The test that `effect` is the same in all subgroups; one per level and class.
    subgroup_direct_p_value, subgroup_indirect_p_value : float, ndarray or None
        The same for `direct` and for `indirect`.
    level_p_value, no_effect_p_value : float, ndarray or None
        For `OneVsControl`, the tests that `effect` is the same at all levels, and that
        it is zero at every level; one per subgroup and class.
    target, scale, direct_at : str
        The arguments of those names.
    confidence_level : float
        The level of the intervals.
    heading : str
        The text above the table: the groups, the adjustment and the overlap.
    diagnostics : Diagnostics
        The checks, of which `average_effects` warned if they failed.
    """

    statistic: np.ndarray
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    by: str | None
    subgroup: np.ndarray | None
    level: np.ndarray | None
    outcome_class: np.ndarray | None
    target: str
    scale: str
    direct_at: str
    confidence_level: float
    heading: str
    diagnostics: Diagnostics
    _description: list[str]
    band_low: np.ndarray | None = None
    band_high: np.ndarray | None = None
    subgroup_p_value: float | np.ndarray | None = None
    level_p_value: float | np.ndarray | None = None
    no_effect_p_value: float | np.ndarray | None = None
    _outcome_words: str = "outcome"
    subgroup_direct_p_value: float | np.ndarray | None = None
    subgroup_indirect_p_value: float | np.ndarray | None = None
    missing_information: np.ndarray | None = None
    mediator: np.ndarray | None = None
    _of_split: Sequence[str] = ()
    _set_to: str = ""

    def _title(self) -> str:
        return self.heading

    def _columns(self) -> NamedColumns:
        leading = [
            (str(self.by), self.subgroup),
            ("level", self.level),
            ("class", self.outcome_class),
        ]
        names = "statistic", "mediator", *Summary._fields, "band_low", "band_high"
        rest = [(name, getattr(self, name)) for name in names]
        return [(name, v) for name, v in [*leading, *rest] if v is not None]

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


def outcome_words_of(result: AverageEffects) -> str:
    """Return what the effects are on."""
    return result._outcome_words


def held_words_of(result: AverageEffects) -> str:
    """Return the mediator that was set, and its value."""
    return result._set_to


def description_of(result: AverageEffects) -> list[str]:
    """Return the sentences that say what was averaged, and over whom."""
    return [*result._description, *result._of_split]
