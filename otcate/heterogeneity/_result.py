"""The tables that `CrossFit.heterogeneity` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otcate._checks._table import Diagnostics
from otcate._study._estimate import Summary
from otcate._utils._report import NamedColumns, Report, three_digits

_MOST_PRINTED = 8


def _named(table: Report, names: Sequence[str]) -> NamedColumns:
    """Return these attributes, after the level and the class if there are any."""
    columns = [
        (name, getattr(table, name)) for name in ("level", "outcome_class", *names)
    ]
    return [(name.removeprefix("outcome_"), v) for name, v in columns if v is not None]


@dataclass(frozen=True, repr=False, eq=False)
class Profile(Report):
    """Who is in the lowest and in the highest group of a ranking; see `to_frame`.

    Attributes
    ----------
    column : ndarray of str
        An exogenous column, or one of its labels.
    lowest_group, highest_group : ndarray of float
        Its mean in each of the two; for a label, its share.
    p_value : ndarray of float
        The test that the effect has no linear trend in it, over all rows. It makes no
        allowance for the other columns, nor for the number of tests.
    level, outcome_class : ndarray or None
    """

    column: np.ndarray
    lowest_group: np.ndarray
    highest_group: np.ndarray
    p_value: np.ndarray
    level: np.ndarray | None
    outcome_class: np.ndarray | None

    def _title(self) -> str:
        title = "Means in the outer groups, and the test for a trend in the effect."
        if len(self.column) <= _MOST_PRINTED:
            return title
        counts = f"the {_MOST_PRINTED} clearest of {len(self.column):,}"
        return f"{title}\nPrinted: {counts}; profile.to_frame() has them all."

    def _columns(self) -> NamedColumns:
        return _named(self, ["column", "lowest_group", "highest_group", "p_value"])

    def _printed(self) -> NamedColumns:
        lines = self.p_value.argsort(kind="stable")[:_MOST_PRINTED]
        return [(name, values[lines]) for name, values in self._columns()]

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity(Report):
    """Whether, and for whom, the effect differs. It prints; see `to_frame`.

    `otcate.plot.HeterogeneityDisplay.from_result` draws it.

    Attributes
    ----------
    statistic : ndarray of str
        ``"calibration"`` is the slope of the true effect on the predicted one: 1 if
        that is right, and 0 if it is noise. ``"autoc"`` is how far the effect among
        the top of the ranking lies above the average, as a mean over all sizes of that
        top. Then comes the ``"effect"`` in each `group`.
    group : ndarray of int or None
        From 1, where the predicted effect is lowest. The groups are equally large, and
        share the rows of equal predictions.
    estimate, standard_error, low, high, p_value : ndarray of float
        A p-value tests for 0.
    missing_information : ndarray or None
        If values were imputed, the share of each line's variance that is due to that.
    level, outcome_class : ndarray or None
        Each line's level of the treatment (for `OneVsControl`), and its class of the
        outcome if there are more than two.
    flat_p_value : float or ndarray
        The test that the effect is the same whatever the exogenous columns; one per
        level and class. It joins the tests of `autoc` and of the `profile`.
    profile : Profile
        Each exogenous column's mean in the outer groups, and the test for its trend.
    confidence_level : float
    heading : str
        The text above the table.
    diagnostics : Diagnostics
        The checks, of which `heterogeneity` warned if they failed.
    """

    statistic: np.ndarray
    group: np.ndarray
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    missing_information: np.ndarray | None
    level: np.ndarray | None
    outcome_class: np.ndarray | None
    flat_p_value: float | np.ndarray
    profile: Profile
    confidence_level: float
    heading: str
    diagnostics: Diagnostics
    _outcome_name: str

    def _title(self) -> str:
        return self.heading

    def _columns(self) -> NamedColumns:
        return _named(self, ["statistic", "group", *Summary._fields])

    def _printed(self) -> NamedColumns:
        groups = np.array([str(group or "") for group in self.group])
        return [(name, groups if name == "group" else v) for name, v in self._columns()]

    def _appendix(self) -> Sequence[Report]:
        return [self.profile]

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


def outcome_words(result: Heterogeneity) -> str:
    """Return what the effect is on."""
    return result._outcome_name
