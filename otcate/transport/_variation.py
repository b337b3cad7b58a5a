"""Warnings about mediators that a continuous map moves badly."""

from collections.abc import Collection

import numpy as np

from otcate._input import Group, Sample
from otcate._ot._gaussian import square_root
from otcate._ot._univariate import cumulative_share
from otcate._utils._messages import listing, warn
from otcate._utils._weights import effective_size
from otcate.exceptions import DataWarning

# A mediator looks like categories if it has this few values, with this many rows each.
_FEW_VALUES, _ROWS_A_VALUE = 5, 10
# A tie is reported if this share of a group, beyond chance, ought to leave it.
_SPLIT_SHARE = 0.1
_SCREENED_ROWS = 500


def check_variation(sample: Sample, unsplit: Collection[int] = ()) -> None:
    """Warn of numeric mediators that are discrete, constant or collinear.

    Those at the positions `unsplit` are also checked for a tie that ought to split.
    """
    roles, table = sample.roles, sample.table
    numeric = [k for k, j in enumerate(roles.mediators) if j not in roles.levels]
    labels = [table.label(position) for position in roles.mediators]

    discrete = []
    for k in numeric:
        position, tied = roles.mediators[k], _has_heavy_tie(sample, k)
        if table.is_categorical(position) or (tied and _has_few_values(sample, k)):
            discrete.append(labels[k])
        elif tied and position in unsplit:
            _check_tie(sample, k, labels[k])
    if discrete:
        warn(
            f"A mediator looks categorical: {listing(discrete)}. It is moved "
            "continuously, and may get values that do not exist. To keep its values, "
            "use SequentialTransport, with a categorical dtype if it has over two.",
            DataWarning,
        )

    constant, flat = [], []
    for treated, group in enumerate(sample.groups):
        where = f"in the {roles.group_name(treated)}"
        varying = [k for k in numeric if group.covariance[k, k] > 0]
        constant += [f"{labels[k]} {where}" for k in numeric if k not in varying]
        if len(varying) > 1:
            root, _ = square_root(group.covariance[np.ix_(varying, varying)])
            if root.shape[1] < len(varying):
                flat.append(f"{root.shape[1]} of {len(varying)} dimensions {where}")
    if constant:
        warn(
            f"A mediator is constant: {listing(constant)}. A map cannot spread one "
            "value out; consider leaving it out of `mediators`.",
            DataWarning,
        )
    if flat:
        warn(
            f"The mediators span only {listing(flat)}: they are collinear, or the rows "
            "are too few. The data do not determine the map in the other directions. "
            "Drop redundant mediators, or add rows.",
            DataWarning,
        )


def _has_heavy_tie(sample: Sample, mediator: int) -> bool:
    """Screen some rows, which spares most mediators the sorting of them all."""
    for group in sample.groups:
        some = slice(None, None, len(group.rows) // _SCREENED_ROWS + 1)
        _, codes = np.unique(group.mediators[some, mediator], return_inverse=True)
        mass = np.bincount(codes, group.weight[some])
        if mass.max() > _SPLIT_SHARE * mass.sum():
            return True
    return False


def _has_few_values(sample: Sample, mediator: int) -> bool:
    count = len(np.union1d(*(g.distribution(mediator)[0] for g in sample.groups)))
    enough = sum(group.size for group in sample.groups) >= _ROWS_A_VALUE * count
    return count == 2 or (2 < count <= _FEW_VALUES and enough)


def _check_tie(sample: Sample, mediator: int, label: str) -> None:
    """Warn if one value covers many values of the other group, and gets their mean."""
    by_chance = 1 / np.sqrt(min(effective_size(g.weight) for g in sample.groups))
    for treated, group in enumerate(sample.groups):
        values, mass = group.distribution(mediator)
        heaviest = mass.argmax()
        low, high = _edges(group, mediator)[heaviest : heaviest + 2]
        covered = np.diff(_edges(sample.groups[1 - treated], mediator).clip(low, high))
        if len(values) > 1 and high - low - covered.max() > _SPLIT_SHARE + by_chance:
            warn(
                f"Mediator {label} is {values[heaviest]:g} in {high - low:.0%} of the "
                f"{sample.roles.group_name(treated)}. The map sends all those rows to "
                "one value where the other group has many, which biases the effect "
                "unless the outcome is linear in it. Add a 0/1 column for that value, "
                "and make it the mediator's parent in SequentialTransport.",
                DataWarning,
            )
            return


def _edges(group: Group, mediator: int) -> np.ndarray:
    """Return the ranks between which each distinct value lies."""
    return np.append(0, cumulative_share(group.distribution(mediator)[1]))
