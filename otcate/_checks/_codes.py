"""Mediators whose whole numbers are labels, such as occupation codes."""

from collections.abc import Iterator

import numpy as np

from otcate._checks._table import SURE, Check
from otcate._input import Sample
from otcate._utils._levels import FEW_VALUES, factorize, is_whole
from otcate._utils._rows import FOR_A_PILOT, draw

_RAGGED = 0.1  # Of the variance of the outcome's ranks.


def check_codes(sample: Sample) -> Iterator[Check]:
    """Check that mediators of whole numbers act on `y` as quantities do."""
    if sample.y is None or sample.clusters is not None:
        return
    rows = np.arange(len(sample))[draw(sample, FOR_A_PILOT)]
    rows = rows[sample.weight[rows] > 0]
    for j, x in zip(sample.roles.mediators, sample.mediators[rows].T, strict=True):
        if j in sample.roles.levels or not is_whole(x):
            continue
        values, codes = factorize(x)
        if FEW_VALUES < len(values) < len(x) / 3:
            share, error = _raggedness(codes, _ranks(sample.y[rows]))
            yield Check(
                "codes as a quantity",
                sample.roles.names[j],
                share,
                max(_RAGGED, SURE * error),
                f"Column {sample.table.label(j)} is read as a quantity, but y jumps "
                f"between its neighbouring values, by {share:.0%} of its variance.",
                "If the numbers are codes, the split into direct and indirect is "
                "wrong: make them text, or give them a categorical dtype.",
            )


def _ranks(y: np.ndarray) -> np.ndarray:
    """Return standardised middle ranks."""
    codes = factorize(y)[1]
    counts = np.bincount(codes)
    ranks = (counts.cumsum() - counts / 2)[codes]
    return (ranks - ranks.mean()) / (ranks.std() or 1)


def _raggedness(codes: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the variance of the codes' means about their neighbours', and its error.

    It is 0 unless that is most of their variance, as it is for labels in any order.
    """
    counts = np.bincount(codes)
    means = np.bincount(codes, y) / counts
    within = ((y - means[codes]) ** 2).sum() / (len(y) - len(counts))
    between = (counts @ means**2 - len(counts) * within) / len(y)
    noise = within * (1 / counts[1:] + 1 / counts[:-1]) / 2
    weight = 1 / (noise + _RAGGED) ** 2
    ragged = np.average(np.diff(means) ** 2 / 2 - noise, 0, weight)
    error = np.sqrt(4 * ((weight * noise) ** 2).sum()) / weight.sum()
    return float(ragged if ragged > abs(between) / 2 else 0), float(error)
