"""Moving rows among several levels, by way of the control group.

A row that lands on a tied value there keeps its place within the tie, and so its rank.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from otcate._input import Roles, Sample, encode
from otcate._utils._rows import ROWS_AT_ONCE, blocks, wide_blocks
from otcate.effects._transported import TransportedEffect
from otcate.transport._base import Branch, branches, move
from otcate.transport._stepwise import branches_onward, places_after

Ask = Callable[[Any, Sample], Mapping[str, np.ndarray]]
"""From one level's estimator, and rows that it can read, to arrays of those rows."""


class _Placed(NamedTuple):
    """Mediators that some rows may have; a row can occur more than once.

    `places` are as in `Sample`: the part of a tied value that each row lies in.
    """

    rows: np.ndarray
    chance: np.ndarray
    mediators: np.ndarray
    places: np.ndarray


def _anywhere_in_ties(mediators: np.ndarray) -> np.ndarray:
    """Return the `places` of rows that may lie in any part of their ties."""
    return np.tile([0.0, 1.0], (*mediators.shape, 1))


def _recode(mediators: np.ndarray, old: Roles, new: Roles) -> np.ndarray:
    """Renumber the labels of mediators, as not every pair of groups has them all."""
    mediators = mediators.copy(order="F")
    for x, j in zip(mediators.T, old.mediators, strict=True):
        if (labels := old.levels.get(j)) != new.levels.get(j):
            values = x if labels is None else np.array(labels, object)[x.astype(int)]
            subject = f"Column {old.names[j]!r}"
            x[:] = encode(values, new.levels[j], subject) if j in new.levels else values
    return mediators


def as_pair(sample: Sample, estimator: TransportedEffect) -> Sample:
    """Return controls and rows of one level, as its estimator reads them."""
    roles = estimator._roles
    mediators = _recode(sample.mediators, sample.roles, roles)
    return replace(
        sample, roles=roles, mediators=mediators, codes=None, are_copies=True
    )


def _members(sample: Sample, level: int) -> np.ndarray:
    return np.flatnonzero(sample.level == level)


def _as_they_are(sample: Sample, level: int) -> _Placed:
    rows = _members(sample, level)
    x = sample.mediators[rows]
    return _Placed(rows, np.ones(len(rows)), x, _anywhere_in_ties(x))


def _as_controls(
    sample: Sample, estimators: Sequence[TransportedEffect], goes_on: bool = True
) -> Iterator[_Placed]:
    """Yield all ways in which the rows may be in the control group.

    Their places are found only if some row `goes_on` to a third level.
    """
    yield _as_they_are(sample, 0)
    for level, estimator in enumerate(estimators, 1):
        if len(members := _members(sample, level)):
            own = as_pair(sample.take(members), estimator)
            for which, chance, moved in branches(estimator.transport_, own):
                rows = members if which is None else members[which]
                left = own if which is None else own.take(which)
                places = _anywhere_in_ties(moved)
                if goes_on:
                    places = places_after(estimator.transport_, left, moved)
                moved = _recode(moved, own.roles, sample.roles)
                yield _Placed(rows, np.broadcast_to(chance, len(rows)), moved, places)


def ask_each_level(
    sample: Sample, estimators: Sequence[TransportedEffect], ask: Ask
) -> dict[str, np.ndarray]:
    """Return each level's answers for every row, with an axis of levels after theirs.

    A level's own rows are asked about as they are, and all others as controls.
    """
    totals: dict[str, np.ndarray] = {}
    for block in blocks(len(sample), ROWS_AT_ONCE):
        part = sample.take(np.arange(block.start, block.stop))
        fields = zip(*_as_controls(part, estimators), strict=True)
        controls = _Placed(*map(np.concatenate, fields))
        for k, estimator in enumerate(estimators):
            others = part.level[controls.rows] != k + 1
            pairs = zip(_as_they_are(part, k + 1), controls, strict=True)
            rows, chance, x, places = (np.concatenate([a, b[others]]) for a, b in pairs)
            asked = replace(part.take(rows), mediators=x, places=places)
            asked.is_treated = asked.level == k + 1
            asked.weight = asked.weight * chance
            for name, values in ask(estimator, as_pair(asked, estimator)).items():
                if name not in totals:
                    shape = len(sample), len(estimators), *values.shape[1:]
                    totals[name] = np.zeros(shape)
                np.add.at(totals[name][block, k], rows, (chance * values.T).T)
    return totals


def ways_to_be(
    sample: Sample, estimators: Sequence[TransportedEffect], mixture: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the rows, levels, weights and mediators of all ways to be at any level.

    A row of level `j` is at level `k` with the weight ``mixture[j, k]`` in all. Ways
    without weight are left out.
    """

    def weighted(
        rows: np.ndarray, k: int, chance: np.ndarray | float, x: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        return rows, np.full(len(rows), k), chance * mixture[sample.level[rows], k], x

    for k in np.flatnonzero(mixture.diagonal()).tolist():
        if len(rows := _members(sample, k)):
            yield weighted(rows, k, 1.0, sample.mediators[rows])
    is_wanted = (mixture > 0) & ~np.eye(len(mixture), dtype=bool)
    moving = np.flatnonzero(is_wanted[sample.level].any(axis=1))
    if not len(moving):
        return
    part, goes_on = sample.take(moving), bool(is_wanted[1:, 1:].any())
    n_labels = max(map(len, sample.roles.levels.values()), default=1)
    for controls in _as_controls(part, estimators, goes_on):
        for block in wide_blocks(len(controls.rows), n_labels):
            which, chance, x, places = (values[block] for values in controls)
            rows, own = moving[which], part.take(which)  # They are all of one level.
            for k in np.flatnonzero(is_wanted[own.level[0]]).tolist():
                for ways, share, moved in _onward(own, x, places, estimators, k):
                    picked = slice(None) if ways is None else ways
                    yield weighted(rows[picked], k, chance[picked] * share, moved)


def _onward(
    rows: Sample,
    x: np.ndarray,
    places: np.ndarray,
    estimators: Sequence[TransportedEffect],
    level: int,
) -> Iterator[Branch]:
    """Yield the ways to `level` of one level's rows, which as controls have `x`."""
    if not level:
        yield Branch(None, 1.0, x)
        return
    second, is_treated = estimators[level - 1], np.zeros(len(rows), bool)
    controls = replace(rows, mediators=x, places=places, is_treated=is_treated)
    controls = as_pair(controls, second)
    if own := rows.level[0]:
        first = estimators[own - 1]
        left = as_pair(rows, first)
        ways = branches_onward(first.transport_, left, second.transport_, controls)
    else:
        ways = branches(second.transport_, controls)
    for way in ways:
        yield way._replace(mediators=_recode(way.mediators, second._roles, rows.roles))


def move_to(
    sample: Sample, estimators: Sequence[TransportedEffect], target: int
) -> np.ndarray:
    """Return the mediators that every row would have at one level, in one drawn way."""
    mediators = sample.mediators.copy(order="F")
    places = _anywhere_in_ties(mediators)

    def send(rows: np.ndarray, estimator: TransportedEffect, to_level: bool) -> None:
        if len(rows):
            part = replace(sample.take(rows), mediators=mediators[rows])
            part = as_pair(part, estimator)
            part.is_treated = np.full(len(rows), not to_level)
            part.places = places[rows] if to_level else None
            moved = move(estimator.transport_, part)
            if not to_level:
                places[rows] = places_after(estimator.transport_, part, moved)
            mediators[rows] = _recode(moved, part.roles, sample.roles)

    for level, estimator in enumerate(estimators, 1):
        if level != target:
            send(_members(sample, level), estimator, to_level=False)
    if target:
        others = np.flatnonzero(sample.level != target)
        send(others, estimators[target - 1], to_level=True)
    return mediators
