"""Confounding that a regression is too stiff to take out, as at a threshold."""

from collections.abc import Iterator, Sequence

import numpy as np

from otcate._checks._table import SMALL_GAP, Check
from otcate._input import Sample, is_readable
from otcate._utils._levels import FEW_VALUES, distinct_rows
from otcate._utils._messages import listing
from otcate._utils._weights import moments
from otcate.exceptions import ConfoundingWarning

_SIGNIFICANT = 3.0  # Standard errors, beyond which a gap that is not small is reported.
_NEAR_EXACT = 0.2  # Errors below this share of the outcome's deviation are small.
_ROWS_PER_VALUE = 4  # With fewer, neighbouring values share a cell...
_ROWS_PER_CELL = 20  # ...of this size.

Cells = dict[tuple[int, ...], np.ndarray]
"""For one column or several, each row's cell: a code shared by rows that are alike."""


def find_cells(sample: Sample, positions: Sequence[int]) -> Cells:
    """Group the rows by each of these columns, and by all the few-valued ones."""
    table, cells, few = sample.table, Cells(), []
    for j in (j for j in positions if is_readable(table, j)):
        values, codes = table.factorize(j)
        if len(values) <= FEW_VALUES:
            few.append(j)
        if len(values) * _ROWS_PER_VALUE > len(codes) and not table.is_categorical(j):
            codes = np.bincount(codes).cumsum()[codes] // _ROWS_PER_CELL
        cells[(j,)] = codes
    if len(few) > 1:
        cells[tuple(few)] = distinct_rows([cells[(j,)] for j in few])[1]
    return cells


def check_residuals(
    sample: Sample, observed: np.ndarray, expected: np.ndarray, models: str
) -> Iterator[Check]:
    """Run `check_leftover` on the errors of outcome `models`, for each class."""
    cells = find_cells(sample, sample.roles.exogenous)
    least = _NEAR_EXACT * observed.std()
    for residual in (observed - expected).reshape(len(sample), -1).T:
        yield from check_leftover(sample, cells, residual, "y", models, least)


def check_leftover(
    sample: Sample,
    cells: Cells,
    residual: np.ndarray,
    column: str,
    model: str,
    least: float = 0.0,
) -> Iterator[Check]:
    """Check that within cells, the groups' residuals of a `column` are alike.

    Their deviation counts as `least` if it is smaller, so that a near-exact fit passes.
    """
    weight, group = sample.weight, 1 * sample.is_treated
    means = np.bincount(group, weight * residual, 2) / np.bincount(group, weight, 2)
    residual = residual - means[group]
    deviation = max(np.sqrt(moments(residual, weight)[1]), least)
    if not cells or not deviation > 0:
        return
    found = []
    for positions, codes in cells.items():
        gap, error = _gap(codes, group, residual / deviation, weight)
        found.append((gap, max(SMALL_GAP, _SIGNIFICANT * error), positions))
    gap, limit, positions = max(found, key=lambda each: each[0] / each[1])
    yield Check(
        "confounding left",
        column,
        gap,
        limit,
        f"Among rows that are alike in {listing(map(sample.table.label, positions))}, "
        f"the errors of {model} differ between the groups by {gap:.2f} standard "
        "deviations.",
        "So the effect is still confounded. If a column holds codes, such as sites, "
        "give it a categorical dtype. If a threshold or a combination of columns "
        "matters, add it as a column.",
        ConfoundingWarning,
    )


def _gap(
    codes: np.ndarray, group: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> tuple[float, float]:
    """Return the size of the group's slope beside the cells' means, and its error."""
    mass = np.bincount(codes, weight).clip(1e-300)
    contrast = weight * (group - (np.bincount(codes, weight * group) / mass)[codes])
    if (total := contrast @ group) <= 1e-9 * weight.sum():
        return 0.0, np.inf
    within = residual - (np.bincount(codes, weight * residual) / mass)[codes]
    # The sandwich alone is too small with few rows in mixed cells.
    variance = max(contrast**2 @ within**2, contrast @ contrast)
    return abs(contrast @ residual) / total, np.sqrt(variance) / total
