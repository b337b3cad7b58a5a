"""Which rows are independent of each other, and folds that keep the rest together."""

from collections.abc import Iterable, Sequence

import numpy as np

from otcate._utils._levels import FEW_VALUES, MANY_VALUES, distinct_rows, is_whole
from otcate._utils._rows import FOR_A_GLANCE, draw


def find_clusters(
    columns: Sequence[np.ndarray], numeric: Iterable[int], label: np.ndarray
) -> np.ndarray | None:
    """Return the codes of a numeric column whose many values name clusters, if any.

    Each value then has one `label`, as a school's size has where whole schools are
    treated. Or it fixes another column, but by no curve, as one trait of a person who
    is seen several times fixes another. Trees could tell such clusters apart, and
    held-out rows of the same clusters would reward that.
    """
    found, fewest, some = None, np.inf, draw(label, FOR_A_GLANCE)
    for codes in (columns[j] for j in numeric):
        if not MANY_VALUES < (n_values := int(codes.max()) + 1) < fewest:
            continue
        last = np.full(n_values, -1)
        last[codes] = np.arange(len(codes))
        twin, last = last.take(codes), last[last >= 0]
        is_named = np.array_equal(label.take(twin), label)
        if not is_named and 2 * len(last) <= len(codes):
            likely = (x for x in columns if np.array_equal(x[twin[some]], x[some]))
            fixed = (x for x in likely if np.array_equal(x[twin], x))
            is_named = any(_count_turns(x[last]) > FEW_VALUES for x in fixed)
        if is_named:
            found, fewest = codes, n_values
    return found


def _count_turns(x: np.ndarray) -> int:
    """Count how often a sequence changes between rising and falling."""
    signs = np.sign(np.diff(x.astype(float)))
    return int(np.count_nonzero(np.diff(signs[signs != 0])))


def find_units(columns: Sequence[np.ndarray], y: np.ndarray) -> np.ndarray:
    """Return a code for each row that does not depend on the order of the rows.

    Copies of a row with a measured outcome share theirs, so that no fold holds out one
    copy and learns from the other.
    """
    cells = distinct_rows([y, *columns])[1]
    return cells.argsort(kind="stable").argsort() if is_whole(y) else cells


def draw_folds(units: np.ndarray, n_folds: int) -> np.ndarray:
    """Return each row's fold; the rows of a unit stay together."""
    codes = np.unique(units, return_inverse=True)[1]
    return (np.random.default_rng(0).permutation(codes.max() + 1) % n_folds)[codes]
