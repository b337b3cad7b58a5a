"""Outcomes that are rare in a group, so that few rows carry all that is known of it."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from otcate._checks._table import Check
from otcate._input import Censored, Outcome, Rows
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._rows import FOR_A_GLANCE, draw

_UNSEEN = 4.0  # With no event seen, an exact 95% interval reaches about so many.
_PLENTY = 100  # From so many events on, none is added.


class Events(NamedTuple):
    """How many of a group's rows have another outcome than the `usual` one.

    That is the value which most rows share, if any: often 0, as for counts and costs.
    """

    n_events: float
    n_rows: float
    usual: float

    @classmethod
    def in_groups(
        cls, y: np.ndarray, groups: Iterable[np.ndarray], outcome: Outcome, of: Rows
    ) -> list[Self]:
        """Count them in these rows, given one output of `Outcome.seen`."""
        found, is_timed = [], isinstance(outcome, Censored)
        for rows in groups:
            some = rows[draw(rows, FOR_A_GLANCE)]
            values, codes = factorize(y[some])
            mass = np.bincount(codes, None if of.counts is None else of.counts[some])
            usual = float(values[mass.cumsum().searchsorted(mass.sum() / 2)])
            count, n_rows = of.n_people(rows[y[rows] != usual]), of.n_people(rows)
            if not (count or is_timed or _can_lack_events(y, usual)):
                count = n_rows
            found.append(cls(count, n_rows, usual))
        return found

    @property
    def unseen(self) -> float:
        """The number of further events that a standard error should allow for.

        An error that rests on the events seen is too small whenever they happen to be
        few, or alike. The allowance fades as they get many, or common.
        """
        lopsided = max(1 - 2 * self.n_events / self.n_rows, 0) ** 2
        return _UNSEEN * lopsided * max(1 - self.n_events / _PLENTY, 0)

    @property
    def least(self) -> float:
        """The number of events from which they are not few."""
        return min(ENOUGH_ROWS, self.n_rows / 4)

    def check(self, group: str, of_class: str, outcome: Outcome) -> Check:
        """Return the check of their number, which gives the shortfall."""
        kind, remedy = "have an event", "merge rare classes and small subgroups"
        if isinstance(outcome, Censored):
            if outcome.is_chance and self.usual:
                kind = "are known to be without the event at the horizon"
                remedy = "choose an earlier `horizon`"
        elif self.usual:
            kind = f"have an outcome other than {self.usual:g}"
        return Check(
            "few events",
            group + of_class,
            max(self.least - self.n_events, 0),
            0,
            f"Events are few{of_class}: in the {group}, {self.n_events:.0f} of "
            f"{self.n_rows:,.0f} rows {kind}.",
            "So intervals and p-values are rough, above all for ratios and for the "
            "split into `direct` and `indirect`. Report the counts with them, or "
            f"{remedy}.",
        )


def _can_lack_events(y: np.ndarray, usual: float) -> bool:
    """Only a count, a cost or a class can; other outcomes are just constant."""
    return bool(y.min() >= 0 and (usual == 0 or y.max() == usual == 1))
