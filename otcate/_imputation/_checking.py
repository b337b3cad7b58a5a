"""Whether the known values of a column are enough to impute the others."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from otcate._checks._table import Check
from otcate._imputation._chain import Chain
from otcate._imputation._columns import Column
from otcate._input import Rows
from otcate._laws._parents import ROWS_PER_PARENT
from otcate._utils._levels import ENOUGH_ROWS, factorize
from otcate._utils._messages import count_rows, quoted

_BY_CHANCE = 1e-4  # For each other column.


def require_known(
    column: Column, rows: Rows, among: np.ndarray | slice, where: str
) -> None:
    """Raise if a column has no value in these rows."""
    if column.is_missing[among].all():
        raise ValueError(
            f"{column.subject(rows.table)} is missing in all rows{where}, so "
            'missing="impute" has no value there to learn from. Leave that column out '
            "of the study, or add rows in which it is known."
        )


def check_enough(chain: Chain, j: int, column: Column, rows: Rows, where: str) -> Check:
    """Check that a column is known in enough of a group's rows to fit its law."""
    n_known = int(np.count_nonzero(~chain.is_missing[j]))
    needed = max(ROWS_PER_PARENT * len(chain.values), ENOUGH_ROWS)
    return Check(
        "few known values",
        column.name(rows.table) + where,
        max(needed - n_known, 0),
        0,
        f"{column.subject(rows.table)} is known in only {count_rows(n_known)}{where}, "
        f"and a model of it needs {needed}.",
        'So missing="impute" may draw it without regard to the other columns, which '
        "biases the effects. Use fewer columns, or add rows.",
    )


def check_skipped(
    columns: Sequence[Column], rows: Rows, among: np.ndarray, where: str
) -> Iterator[Check]:
    """Check for a question that some of a group were not asked, like non-smokers."""
    own = [column for column in columns if column.position is not None]
    coded = [(column, *factorize(column.values[among])) for column in own]
    for column in own:
        if (is_missing := column.is_missing[among]).any():
            n_rows, which = max(_never_known(is_missing, rows, *one) for one in coded)
            yield Check(
                "never known",
                column.name(rows.table) + where,
                n_rows,
                0,
                f"{column.subject(rows.table)} is missing in all {n_rows:,} "
                f"rows{where} in which {which}.",
                'So missing="impute" can only extrapolate from the other rows. If the '
                "question does not apply to these, fill in 0 or a label first.",
            )


def _never_known(
    is_missing: np.ndarray,
    rows: Rows,
    other: Column,
    values: np.ndarray,
    codes: np.ndarray,
) -> tuple[int, str]:
    """Return the most rows with one value of `other` that are all flagged."""
    n_rows, n_missing = len(codes), is_missing.sum()
    sizes = np.bincount(codes, minlength=len(values))
    n_tests = np.count_nonzero(sizes >= ENOUGH_ROWS)
    lacking = np.bincount(codes[is_missing], minlength=len(values))
    sizes[(lacking < sizes) | np.isnan(values)] = 0
    size, value = sizes.max(), values[sizes.argmax()]
    # The chance that so many rows, drawn at random, would all be flagged.
    log_chance = gammaln(n_missing + 1) - gammaln(n_missing - size + 1)
    log_chance -= gammaln(n_rows + 1) - gammaln(n_rows - size + 1)
    if size < ENOUGH_ROWS or log_chance > np.log(_BY_CHANCE / n_tests):
        return 0, ""
    label = value if other.labels is None else other.labels[int(value)]
    return int(size), f"{other.name(rows.table)} is {quoted([label])}"
