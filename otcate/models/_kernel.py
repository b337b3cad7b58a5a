"""Nadaraya-Watson regression."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import as_numbers, read_rows, read_table
from otcate._smoothing._bandwidth import choose_bandwidth
from otcate._smoothing._cells import USUAL_CELLS, Cells, assign_cells, merge_ties, pool
from otcate._smoothing._kernel_mean import kernel_mean
from otcate._utils._messages import check_integer
from otcate._utils._types import RegressorMixin
from otcate.models._refitting import Refittable


class KernelRegressor(RegressorMixin, Refittable):
    """A local average under a Gaussian kernel (Nadaraya-Watson).

    The prediction at ``x`` is the mean of the outcomes, row ``i`` weighing
    ``w_i exp(-|(x - x_i) / bandwidth|^2 / 2)``. Far from all rows it tends to the
    outcome of the nearest.

    Parameters
    ----------
    bandwidth : "auto", float or array-like of shape (n_features,), default="auto"
        The Gaussian's standard deviation, in the columns' units. ``"auto"`` chooses
        one for each column by leave-one-out cross-validation. Adjacent dummies of a
        factor with over 10 levels are searched together.
    max_cells : "auto", int or None, default="auto"
        If there are more distinct rows than this, near ones are pooled into as many
        cells, which approximates the average and bounds the cost of a prediction.
        None never pools. ``"auto"`` is 2,048 for an automatic bandwidth in three or
        more columns, and None otherwise.

    Attributes
    ----------
    bandwidth_ : ndarray of shape (n_features,)
        The bandwidth of each column.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had any.

    Notes
    -----
    In one or two columns the time grows about linearly with rows and queries. Large
    problems are summed on a fine lattice wherever that provably keeps the error below
    1e-5 of the outcome's range, and directly elsewhere.

    In more columns each query visits every row, or every cell. In simulations on
    100,000 rows, pooling moved predictions by up to 8% of the noise's standard
    deviation (root mean square) where five columns or fewer mattered, and by 28% where
    twenty did. It moves them most at the outermost rows.

    Cross-validation runs on rows pooled into small cells, and reads `sample_weight` as
    survey weights. It does not score the outermost 4% of the rows, and leans slightly
    towards smoothness, which keeps it steady under heavy-tailed noise.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import KernelRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-3, 3, size=(20_000, 1))
    >>> y = np.sin(X[:, 0]) + rng.normal(scale=0.5, size=20_000)
    >>> KernelRegressor().fit(X, y).predict([[-1.57], [0.52]]).round(1)
    array([-1. ,  0.5])
    """

    _fitted_last = "_outcome"

    def __init__(
        self, bandwidth: ArrayLike = "auto", *, max_cells: int | str | None = "auto"
    ) -> None:
        self.bandwidth = bandwidth
        self.max_cells = max_cells

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Settle the bandwidth and keep the rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numbers, without missing values.
        y : array-like of shape (n_samples,)
            The outcome; for a probability, 0 or 1.
        sample_weight : array-like of shape (n_samples,), default=None
            With a given bandwidth, integer weights equal repeated rows.

        Returns
        -------
        self : KernelRegressor
            The fitted model.
        """
        choices = self._start_fit()
        X, y, weight = read_weighted_rows(self, X, y, sample_weight)
        max_cells: Any = self.max_cells
        if _is_auto(max_cells):
            pools = _is_auto(self.bandwidth) and X.shape[1] > 2
            max_cells = USUAL_CELLS if pools else None
        elif max_cells is not None:
            check_integer("max_cells", max_cells, 1)
        bandwidth = self.bandwidth
        if _is_auto(bandwidth):
            choose = partial(choose_bandwidth, X, y, weight)
            bandwidth = choices.make("bandwidth", choose)
        self.bandwidth_ = _read_bandwidth(bandwidth, X.shape[1])

        rows = merge_ties(X, weight, y)
        self._origin = np.median(rows.centres, axis=0)
        rows = rows._replace(centres=(rows.centres - self._origin) / self.bandwidth_)
        if max_cells is not None:
            rows = pool(rows, assign_cells(rows.centres, rows.weight, max_cells))
        self._centres, self._weight, self._outcome = rows
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the local average at each row.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The columns seen at `fit`.

        Returns
        -------
        outcome : ndarray of shape (n_queries,)
            It lies within the range of the outcomes seen at `fit`.
        """
        table = read_table(self, X, reset=False)
        queries = table.numbers(range(table.n_columns))
        rows = Cells(self._centres, self._weight, self._outcome)
        mean = kernel_mean(rows, (queries - self._origin) / self.bandwidth_)
        return mean.clip(self._outcome.min(), self._outcome.max())

    def _tunes(self) -> bool:
        return _is_auto(self.bandwidth) and self._held is None


def read_weighted_rows(
    smoother: Refittable, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read a smoother's training rows as numbers, without those of zero weight."""
    table = read_table(smoother, X, reset=True)
    rows = read_rows(table, y, sample_weight=sample_weight).with_weight()
    numbers = rows.table.numbers(range(table.n_columns))
    return numbers, as_numbers(rows.target, "y"), rows.weight


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _read_bandwidth(bandwidth: ArrayLike, n_columns: int) -> np.ndarray:
    values = np.asarray(bandwidth)
    fits = values.dtype.kind in "iuf" and values.shape in ((), (n_columns,))
    if not (fits and np.isfinite(values).all() and (values > 0).all()):
        raise ValueError(
            "`bandwidth` must be 'auto', a positive number, or one for each of the "
            f"{n_columns} column(s) of X; got {bandwidth!r}."
        )
    return np.full(n_columns, values, dtype=float)
