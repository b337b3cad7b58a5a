"""One check's finding, the table of them all, and the warnings for those that fail."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from otcate._utils._messages import listing, warn
from otcate._utils._progress import begin
from otcate._utils._report import NamedColumns, Report
from otcate._utils._types import Label
from otcate.exceptions import DataWarning

_MOST_SAID = 3  # Findings of one check in a warning; the rest are only named.

TOLERATED_SHARE = 0.05
"""The share of the rows that may lack counterparts in the other group."""

SMALL_GAP = 0.05
"""A gap of at most so many standard deviations is never reported."""

SMALL_MISS = 0.02
"""A treated share this near to the expected one is never reported."""

SURE = 4.0
"""A gap of so many standard errors is no accident."""


class Check(NamedTuple):
    """One finding. It passes unless its `value` is above its `limit`."""

    check: str
    column: str
    value: float
    limit: float
    finding: str
    """A sentence for the warning, with the measured number."""
    advice: str
    """What follows from it, and what to do. Findings that share it share a warning."""
    category: type[Warning] = DataWarning

    @property
    def passed(self) -> bool:
        """Whether the value is within its limit."""
        return not self.value > self.limit


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Report):
    """The checks of a fit, kept as its `diagnostics_`. It prints; see `to_frame`.

    `fit` warns of those that fail. The manual's troubleshooting page explains each.

    Attributes
    ----------
    check : ndarray of str
        What was checked.
    column : ndarray of str
        The column that it concerns.
    value, limit : ndarray of float
        What was measured, and the most that passes.
    passed : ndarray of bool
        Whether each value is within its limit.
    """

    check: np.ndarray
    column: np.ndarray
    value: np.ndarray
    limit: np.ndarray
    passed: np.ndarray

    @classmethod
    def of(cls, checks: Sequence[Check]) -> Self:
        """Tabulate the checks, the failed ones first."""
        ordered = sorted(checks, key=lambda check: check.passed)
        return cls(
            np.array([c.check for c in ordered], str),
            np.array([c.column for c in ordered], str),
            np.array([c.value for c in ordered], float),
            np.array([c.limit for c in ordered], float),
            np.array([c.passed for c in ordered], bool),
        )

    @classmethod
    def join(cls, tables: dict[Label, Self]) -> Self:
        """Stack the tables of several levels, which `column` then names."""
        named = [
            replace(own, column=np.array([f"{c}, at {level}" for c in own.column], str))
            for level, own in tables.items()
        ]
        return cls(
            *(np.concatenate([getattr(t, f.name) for t in named]) for f in fields(cls))
        )

    def _title(self) -> str:
        if not len(self.check):
            return "This fit kept no checks"
        n_failed = np.count_nonzero(~self.passed)
        return f"Checks of the fit: {n_failed or 'none'} of {len(self.check)} failed"

    def _columns(self) -> NamedColumns:
        return [(field.name, getattr(self, field.name)) for field in fields(self)]

    def _write(self, value: float, column: np.ndarray) -> str:
        return f"{value:z.3g}"  # Many are counts, which need no decimals.


def report(checks: Iterable[Check], told: Sequence[Check] = ()) -> Diagnostics:
    """Warn of the checks that fail; return the table of them, and of those `told`."""
    begin("Checking the result")
    new = _unique(checks)
    failed = [check for check in new if not check.passed]
    for advice in dict.fromkeys(check.advice for check in failed):
        alike = [check for check in failed if check.advice == advice]
        said = []
        for name in dict.fromkeys(check.check for check in alike):
            same = [check for check in alike if check.check == name]
            same.sort(key=lambda check: check.limit - check.value)
            said += [check.finding for check in same[:_MOST_SAID]]
            named = {check.column for check in same[:_MOST_SAID]}
            columns = dict.fromkeys(check.column for check in same)
            if rest := [repr(column) for column in columns if column not in named]:
                said.append(f"The same holds for {listing(rest)}.")
        warn(" ".join([*said, advice]), alike[0].category)
    return Diagnostics.of(_unique([*new, *told]))


def _unique(checks: Iterable[Check]) -> list[Check]:
    return list({(c.check, c.column, c.finding, c.advice): c for c in checks}.values())
