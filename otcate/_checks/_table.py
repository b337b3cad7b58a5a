"""One check's finding, the table of them all, and the warnings for those that fail."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from otcate._input import Sample
from otcate._utils._messages import listing, warn
from otcate._utils._progress import begin
from otcate._utils._report import Report
from otcate.exceptions import DataWarning

_MOST_SAID = 3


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
        kinds = zip(fields(cls), [str, str, float, float, bool], strict=True)
        return cls(
            *(np.array([getattr(c, f.name) for c in ordered], k) for f, k in kinds)
        )

    @classmethod
    def join(cls, tables: dict[Any, Self]) -> Self:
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

    def _columns(self) -> list[tuple[str, np.ndarray]]:
        return [(field.name, getattr(self, field.name)) for field in fields(self)]

    def _format(self, values: np.ndarray) -> list[str]:
        """Each row has units of its own."""
        is_number = values.dtype.kind == "f"
        return [f"{v:z.3g}" for v in values] if is_number else super()._format(values)


def report(checks: Iterable[Check]) -> Diagnostics:
    """Warn of the checks that fail, and return the table of all."""
    begin("Checking the result")
    unique = list({check[:2] + check[4:6]: check for check in checks}.values())
    failed = [check for check in unique if not check.passed]
    for advice in dict.fromkeys(check.advice for check in failed):
        alike = [check for check in failed if check.advice == advice]
        said = []
        for name in dict.fromkeys(check.check for check in alike):
            same = [check for check in alike if check.check == name]
            same.sort(key=lambda check: check.limit - check.value)
            said += [check.finding for check in same[:_MOST_SAID]]
            if rest := [repr(check.column) for check in same[_MOST_SAID:]]:
                said.append(f"The same holds for {listing(rest)}.")
        warn(" ".join([*said, advice]), alike[0].category)
    return Diagnostics.of(unique)


def spot_rows(sample: Sample, most: int) -> np.ndarray:
    """Return the positions of at most this many rows of each group, to judge by."""
    rng = np.random.default_rng(0)
    rows = [
        g.rows if len(g.rows) <= most else g.rows[rng.choice(len(g.rows), most, False)]
        for g in sample.groups
    ]
    return np.sort(np.concatenate(rows))


def spot_sample(sample: Sample, most: int = 20_000) -> Sample:
    """Return such rows, weighted so that the groups keep their shares."""
    rows = spot_rows(sample, most)
    if len(rows) == len(sample):
        return sample
    part = sample.take(rows)
    pairs = zip(sample.groups, part.groups, strict=True)
    factors = np.array([len(whole.rows) / len(some.rows) for whole, some in pairs])
    return replace(part, weight=part.weight * factors[1 * part.is_treated])
