"""Chained draws of the missing values of one group.

The laws follow the order of causes: the outcome given all else, and each mediator given
the confounders and the mediators before it. A confounder is given the other
confounders. A value is drawn by its own law, times the likelihood of the row's later
columns (Bartlett and others, 2015). So it agrees with any curve or product in those.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otcate._additive._fitted import Prepared
from otcate._imputation._laws import N_PROPOSED, Law, NoiseRows, Support
from otcate._laws._noise import ROWS_FOR_SPREAD
from otcate._laws._parents import Parents
from otcate._utils._choices import Choices
from otcate._utils._rows import draw, wide_blocks

_WARM_UP = 10  # Sweeps.
_FORGOTTEN = 0.05  # How much of its start a chain may remember.
_MOST_SWEEPS = 10


class Layout(NamedTuple):
    """The columns: confounders, then those that come after the treatment, in order."""

    n_confounders: int
    have_labels: list[bool]

    def parents(self, j: int) -> list[int]:
        """Return the columns that one is given."""
        return [k for k in range(max(j, self.n_confounders)) if k != j]


@dataclass
class Chain:
    """One group's rows, with a value in place of each that is missing.

    Attributes
    ----------
    values, is_missing : ndarray of shape (n_columns, n_rows)
        Labels are coded 0, 1, ...
    weight : ndarray of shape (n_rows,)
    laws, tuning : dict
        Each column's law after the warm-up, and the choices that its refits repeat.
    """

    layout: Layout
    values: np.ndarray
    is_missing: np.ndarray
    weight: np.ndarray
    laws: dict[int, Law] = field(default_factory=dict)
    tuning: dict[int, Choices] = field(default_factory=dict)

    @cached_property
    def incomplete(self) -> list[int]:
        """The columns that lack values."""
        return np.flatnonzero(self.is_missing.any(axis=1)).tolist()

    def children(self, j: int) -> range:
        """Return the columns whose likelihood tells about one."""
        return range(max(j + 1, self.layout.n_confounders), len(self.values))

    @cached_property
    def supports(self) -> dict[int, Support]:
        """That of each column which needs a law."""
        modelled = {k for j in self.incomplete for k in (j, *self.children(j))}
        known = {j: self.values[j, ~self.is_missing[j]] for j in sorted(modelled)}
        return {j: Support.of(x, self.layout.have_labels[j]) for j, x in known.items()}

    @cached_property
    def n_sweeps(self) -> int:
        """Enough for runs to differ as they should.

        A sweep remembers its start by about the share of rows that it draws; in a
        variance, by the square of that.
        """
        share = self.weight @ self.is_missing[:-1].any(axis=0) / self.weight.sum()
        if not share:
            return 1
        needed = np.log(_FORGOTTEN) / np.log(min(share, 0.99) ** 2)
        return int(np.clip(np.ceil(needed), 2, _MOST_SWEEPS))

    def is_seen(self, j: int) -> np.ndarray:
        """Flag the rows that tell about a column's law. A drawn outcome does not."""
        return ~self.is_missing[j] | (j < len(self.values) - 1)

    def warm_up(self, rng: np.random.Generator) -> None:
        """Tune the laws on the complete rows, draw, and tune them anew on all rows."""
        for j in self.incomplete:
            lacks = self.is_missing[j]
            self.values[j, lacks] = rng.choice(self.values[j, ~lacks], lacks.sum())
        for j in self.supports:
            gaps = self.is_missing[[j, *self.layout.parents(j)]]
            self._tune(j, self.weight * self._complete(gaps))
        if self.is_missing[:-1].any():
            for _ in range(_WARM_UP):
                self._draw_all(self.laws, rng)
                self.laws = self._refit(self.weight, self.weight)
            for j in self.supports:
                self._tune(j, self.weight)

    def imputed(self, rng: np.random.Generator) -> np.ndarray:
        """Return the values after a run of its own.

        Each sweep fits the laws under new random weights (the Bayesian bootstrap), so
        the runs differ by as much as the laws are uncertain.
        """
        run = copy(self)
        run.values = self.values.copy()
        for _ in range(self.n_sweeps):
            first, second = self.weight * rng.exponential(size=(2, len(self.weight)))
            run._draw_all(run._refit(first, second), rng)
        return run.values

    def _complete(self, gaps: np.ndarray) -> np.ndarray:
        """Flag the rows without these gaps, and as many more as a law needs."""
        is_kept = gaps.sum(axis=0) == 0
        lacking = ROWS_FOR_SPREAD * len(self.values) - int(is_kept.sum())
        others = np.flatnonzero(~is_kept)
        is_kept[others[draw(others, max(lacking, 0))]] = True
        return is_kept

    def _tune(self, j: int, weight: np.ndarray) -> None:
        self.tuning[j] = Choices()
        self.laws[j] = self._fit(j, weight, weight, self.tuning[j], None)

    def _refit(self, weight: np.ndarray, of_noise: np.ndarray) -> dict[int, Law]:
        return {
            j: self._fit(j, weight, of_noise, self.tuning[j].repeated(), law)
            for j, law in self.laws.items()
        }

    def _fit(
        self,
        j: int,
        weight: np.ndarray,
        of_noise: np.ndarray,
        tuning: Choices,
        like: Law | None,
    ) -> Law:
        rows, given = np.flatnonzero(self.is_seen(j) * weight), self.layout.parents(j)
        parents = Parents(
            [self.values[k, rows] for k in given],
            [(str(k), 0) for k in given],
            [place for place, k in enumerate(given) if self._is_factor[k]],
            weight[rows],
            np.zeros(len(rows), bool),
            tuning,
            "reml",
        )
        x, support = self.values[j, rows], self.supports[j]
        is_sure = self._complete(self.is_missing[given][:, rows])
        return Law.fit(parents, x, support, NoiseRows(of_noise[rows], is_sure), like)

    @cached_property
    def _is_factor(self) -> np.ndarray:
        return np.array(self.layout.have_labels) & (self.values.max(axis=1) > 1)

    def _draw_all(self, laws: dict[int, Law], rng: np.random.Generator) -> None:
        for j in self.incomplete:
            rows = np.flatnonzero(self.is_missing[j])
            width = N_PROPOSED + len(self.supports[j].heavy)
            for block in wide_blocks(len(rows), width):
                self._draw(j, rows[block], laws, rng)

    def _draw(
        self, j: int, rows: np.ndarray, laws: dict[int, Law], rng: np.random.Generator
    ) -> None:
        given = [self.values[k, rows] for k in self.layout.parents(j)]
        proposed, logs = laws[j].propose(given, len(rows), rng)
        if children := self.children(j):
            tried = np.tile(self.values[:, rows], len(proposed))
            tried[j] = proposed.ravel()
            for k in children:
                own = laws[k].log_likelihood(tried[k], Prepared(tried[:k]))
                logs = logs + own.reshape(logs.shape) * self.is_seen(k)[rows]
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        self.values[j, rows] = proposed[chosen, np.arange(len(rows))]
