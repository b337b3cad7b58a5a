"""Checked rows with their groups, mediators and weights: what estimators work on."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from otcate._input._identity import checksum
from otcate._input._roles import Roles, as_keys, find_column
from otcate._input._rows import Rows
from otcate._input._table import Labels, Table
from otcate._utils._levels import factorize
from otcate._utils._rows import (
    FOR_A_GLANCE,
    FOR_A_SHAPE,
    as_slice,
    blocks,
    take_rows,
)
from otcate._utils._types import Label
from otcate._utils._weights import Distribution, effective_size


@dataclass
class Group:
    """The rows of one group that have a positive weight.

    Attributes
    ----------
    rows : ndarray of shape (n,)
        Their positions in the sample.
    mediators : ndarray of shape (n, n_mediators)
    weight : ndarray of shape (n,)
    """

    rows: np.ndarray
    mediators: np.ndarray
    weight: np.ndarray
    _distributions: dict[int, Distribution] = field(default_factory=dict)

    @cached_property
    def size(self) -> float:
        """The n of ``n - 1``."""
        return effective_size(self.weight, as_counts=True)

    @cached_property
    def total(self) -> float:
        """How much the group counts where it is pooled with the other."""
        return float(self.weight.sum())

    @cached_property
    def mean(self) -> np.ndarray:
        """The mediators' means; exact for a constant one."""
        origin = self.mediators[0]
        total = sum(weight @ offsets for offsets, weight in self._offsets(origin))
        return origin + total / self.weight.sum()

    @cached_property
    def covariance(self) -> np.ndarray:
        """The mediators' covariance matrix, over ``n - 1``."""
        total = sum((x.T * weight) @ x for x, weight in self._offsets(self.mean))
        return total / self.weight.sum() * self.size / (self.size - 1)

    def _offsets(self, origin: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in blocks(len(self.weight)):
            yield self.mediators[rows] - origin, self.weight[rows]

    @cached_property
    def range(self) -> tuple[np.ndarray, np.ndarray]:
        """The mediators' least and greatest values."""
        return self.mediators.min(axis=0), self.mediators.max(axis=0)

    def distribution(self, mediator: int) -> Distribution:
        """Return the empirical distribution of one mediator."""
        if mediator not in self._distributions:
            values, codes = factorize(self.mediators[:, mediator])
            self._distributions[mediator] = values, np.bincount(codes, self.weight)
        return self._distributions[mediator]


@dataclass(kw_only=True)
class Sample(Rows):
    """The caller's rows, read according to `roles`.

    Attributes
    ----------
    roles : Roles
    is_treated : ndarray of shape (n_rows,), bool
    mediators : ndarray of shape (n_rows, n_mediators), float64
        A categorical mediator holds indices into its ``roles.levels``.
    codes : ndarray of shape (n_rows,), optional
        The `level`, if there are over two. All but the control then count as treated.
    places : ndarray of shape (n_rows, n_mediators, 2), optional
        For rows that came from another level, where each lies within a tied value.
    are_copies : bool
        Whether the rows repeat the caller's, so that no message should count them.
    """

    roles: Roles
    is_treated: np.ndarray
    mediators: np.ndarray
    codes: np.ndarray | None = None
    places: np.ndarray | None = None
    are_copies: bool = False

    @property
    def level(self) -> np.ndarray:
        """Each row's place in ``roles.labels``."""
        return 1 * self.is_treated if self.codes is None else self.codes

    @cached_property
    def groups(self) -> tuple[Group, Group]:
        """The control group and the treated one, without rows of zero weight."""
        are_equal = self.weight.min() == self.weight.max()  # Then none need copying.

        def group(member: np.ndarray) -> Group:
            rows = np.flatnonzero(member & (self.weight > 0))
            picked = as_slice(rows)
            weight = self.weight[slice(len(rows)) if are_equal else picked]
            return Group(rows, take_rows(self.mediators, picked), weight)

        return group(~self.is_treated), group(self.is_treated)

    @property
    def assigned(self) -> np.ndarray:
        """Numbers that are equal in rows with the same treatment."""
        return self.level

    @property
    def ranges(self) -> np.ndarray:
        """Each group's least and greatest mediators, of shape (2, 2, n_mediators)."""
        return np.array([group.range for group in self.groups])

    def require_groups(self, what: str) -> None:
        """Raise if the treatment has no groups, which `what` needs."""

    @property
    def fingerprint(self) -> int:
        """A checksum of all rows and their groups, to know the same data again."""
        return checksum(self.table, self.level)

    @property
    def former_fingerprint(self) -> int:
        """That which fits of formats 1 and 2 hold. It sees few rows and columns."""
        some = self.mediators[:: len(self) // FOR_A_GLANCE + 1].astype("<f4")
        return zlib.crc32(some.tobytes() + self.is_treated.tobytes())

    def is_paired(self, level: int) -> np.ndarray:
        """Flag the controls and the rows at one `level`."""
        return (self.level == 0) | (self.level == level)

    def paired(self, level: int) -> np.ndarray:
        """Return the positions of those rows."""
        return np.flatnonzero(self.is_paired(level))

    def pair(self, level: int) -> tuple[np.ndarray, Self]:
        """Return those positions, and those rows as two groups."""
        rows, labels = self.paired(level), self.roles.labels
        roles = replace(self.roles, labels=(labels[0], labels[level]))
        return rows, replace(self.take(rows), roles=roles, codes=None)

    def reweight(self, factor: np.ndarray) -> Self:
        """Multiply the weights by positive factors; the groups keep their sizes."""
        sample = replace(self, weight=self.weight * factor)
        for new, old in zip(sample.groups, self.groups, strict=True):
            new.size, new.total = old.size, old.total
        return sample

    def split(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield ``(level, positions)`` for each group that has rows here."""
        levels = self.is_treated if self.codes is None else self.codes
        for level in range(len(self.roles.labels)):
            if len(rows := np.flatnonzero(levels == level)):
                yield level, rows

    def by_group(self, answer: Callable[[int, Self], np.ndarray]) -> np.ndarray:
        """Join ``answer(level, rows)`` for each group's rows, in the order of all."""
        parts = [(rows, answer(level, self.take(rows))) for level, rows in self.split()]
        joined = np.empty((len(self), *parts[0][1].shape[1:]))
        for rows, values in parts:
            joined[rows] = values
        return joined

    def write(self, mediators: np.ndarray, treated: np.ndarray | None = None) -> Table:
        """Return the caller's table with other mediators and, if given, groups."""
        columns, roles = self._as_columns(mediators), self.roles
        if treated is not None:
            each = zip(*map(roles.values_of, roles.labels), strict=True)
            for position, labels in zip(roles.treatments, each, strict=True):
                columns[position] = Labels(labels, treated.astype(int))
        return self.table.replace(columns)

    def covariates(
        self, mediators: np.ndarray, rows: np.ndarray | None = None
    ) -> Table:
        """Return what an outcome model sees: these mediators, and no treatment.

        If they are those of some rows only, `rows` gives their positions.
        """
        roles, picked = self.roles, slice(None) if rows is None else as_slice(rows)
        if list(roles.mediators) == roles.covariates and not roles.levels:
            return self.table.of_numbers(roles.mediators, mediators, picked)
        table = self.table.take(picked).replace(self._as_columns(mediators))
        is_all = len(roles.covariates) == table.n_columns
        return table if is_all else table.select(roles.covariates)

    def _as_columns(self, mediators: np.ndarray) -> dict[int, np.ndarray | Labels]:
        columns: dict[int, np.ndarray | Labels] = {}
        for position, values in zip(self.roles.mediators, mediators.T, strict=True):
            levels = self.roles.levels.get(position)
            columns[position] = Labels(levels, values.astype(int)) if levels else values
        return columns


def read_blocks(
    given: Iterable[Any], sample: Sample, parameter: str
) -> list[tuple[int, ...]]:
    """Return the positions of the mediators in each block; none may be in two."""
    table, roles = sample.table, sample.roles
    found, seen = [], set[int]()
    for keys in given:
        block = tuple(find_column(k, table, parameter) for k in as_keys(keys, table))
        if not block:
            raise ValueError(f"Each block in `{parameter}` needs at least one column.")
        for j in block:
            if j not in roles.mediators:
                raise ValueError(
                    f"`{parameter}` names {table.label(j)}, which is no mediator. If "
                    "the treatment changes it, add it to `mediators` and fit again. If "
                    "not, leave it out."
                )
            if j in seen:
                raise ValueError(
                    f"`{parameter}` lists {table.label(j)} twice. Keep each mediator "
                    "in one block."
                )
            seen.add(j)
        found.append(block)
    return found


def name_blocks(given: Any, sample: Sample) -> dict[Label, tuple[int, ...]]:
    """Read the argument `blocks`, and add a block for each of the other mediators."""
    if not (given is None or isinstance(given, Mapping)):
        raise TypeError(
            "`blocks` must map a name to some mediators, as in {'region': "
            f"['region_east', 'region_west']}}; got a {type(given).__name__}."
        )
    given, roles = given or {}, sample.roles
    named = dict(zip(given, read_blocks(given.values(), sample, "blocks"), strict=True))
    taken = {j for own in named.values() for j in own}
    for j in (j for j in roles.mediators if j not in taken):
        if roles.names[j] in named:
            raise ValueError(
                f"A block is named {roles.names[j]!r}, like a mediator that is in no "
                "block. Add that mediator to it, or give the block another name."
            )
        named[roles.names[j]] = (j,)
    return named


def pooled_deviation(sample: Sample) -> np.ndarray:
    """Return each mediator's within-group standard deviation; 1 if it has none."""
    shares = [g.total * (1 - 1 / g.size) for g in sample.groups]  # Unweighted, n - 1.
    variances = [np.diag(g.covariance) for g in sample.groups]
    deviation = np.sqrt(np.average(variances, axis=0, weights=shares))
    return np.where(deviation > 0, deviation, 1.0)


def spot_rows(sample: Sample, most: int) -> np.ndarray:
    """Return the positions of at most this many rows of each group, to judge by."""
    rng, rows = np.random.default_rng(0), []
    for group in sample.groups:
        own = group.rows
        if len(own) > most:
            own = own[rng.choice(len(own), most, replace=False)]
        rows.append(own)
    return np.sort(np.concatenate(rows))


def spot_sample(sample: Sample, most: int = FOR_A_SHAPE) -> Sample:
    """Return such rows, weighted so that the groups keep their shares."""
    rows = spot_rows(sample, most)
    if len(rows) == len(sample):
        return sample
    part = sample.take(rows)
    pairs = zip(sample.groups, part.groups, strict=True)
    factors = np.array([len(whole.rows) / len(some.rows) for whole, some in pairs])
    return replace(part, weight=part.weight * factors[1 * part.is_treated])
