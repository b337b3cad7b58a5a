"""Generalised additive models, as scikit-learn estimators."""

from datetime import date, timedelta
from numbers import Number
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning

from otcate._additive._design import MOST_COEFFICIENTS
from otcate._additive._fit import fit_additive
from otcate._additive._splines import cubic_basis
from otcate._input import (
    Table,
    as_numbers,
    check_complete,
    read_table,
    read_target,
    read_weights,
)
from otcate._utils._levels import factorize
from otcate._utils._messages import check_integer, count_rows, plain, quoted, warn
from otcate._utils._rows import narrow
from otcate.exceptions import DataWarning
from otcate.models._refitting import Refittable


def _read_column(table: Table, j: int, is_factor: bool) -> np.ndarray:
    """Return a complete column: labels as they came, or else float64."""
    values, subject = table.column(j), f"Column {table.label(j)}"
    if not is_factor:
        return as_numbers(values, subject)
    check_complete(values, subject)
    kinds = set(map(type, values)) if values.dtype.kind == "O" else ()
    if any(issubclass(kind, (Number, date, timedelta)) for kind in kinds):
        # Dates, and numbers among text, are more likely misread than meant as labels.
        as_numbers(values, subject, " If it holds categories, make them all text.")
    return values


def _match_lam(
    chosen: list[float], columns: list[np.ndarray], weight: np.ndarray | None
) -> np.ndarray:
    """Return the full fit's smoothing, though an encoder may have made fewer columns.

    Indicators have no penalty, so the penalised columns are matched in order.
    """
    if len(chosen) == len(columns):
        return np.array(chosen)
    rows = slice(None) if weight is None else weight > 0
    penalised = np.array([len(np.unique(x[rows])) > 2 for x in columns])
    lam, held = np.zeros(len(columns)), [value for value in chosen if value > 0]
    if len(held) == penalised.sum():
        lam[penalised] = held
    elif held:
        raise ValueError(
            f"The GAM got {len(columns)} columns in a refit but {len(chosen)} in the "
            "full fit, so the smoothing chosen there cannot be matched to them. "
            "An earlier step makes columns that depend on the rows, as an encoder "
            "does when a rare level is not drawn. Give the GAM the text column "
            "directly, or set `lam` to one number."
        )
    return lam


class _GAM(Refittable):
    """What the regressor and the classifier share: all but the outcome."""

    def __init__(self, n_splines: int = 20, lam: Any = "auto") -> None:
        self.n_splines = n_splines
        self.lam = lam

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _start_fit(self, X: Any) -> Table:
        """Forget an earlier fit, so that a failure cannot leave a mix of the two."""
        self.__dict__.pop("_model", None)
        return read_table(self, X, reset=True)

    def _tunes(self) -> bool:
        return isinstance(self.lam, str) and self._held is None

    def _read_lam(
        self, columns: list[np.ndarray], weight: np.ndarray | None
    ) -> np.ndarray | None:
        if isinstance(self.lam, str) and self.lam == "auto":
            held = self._start_choices().get("lam")
            return None if held is None else _match_lam(held, columns, weight)
        self._start_choices()
        lam = np.asarray(self.lam)
        if (
            lam.dtype.kind not in "iuf"
            or lam.shape not in [(), (len(columns),)]
            or not (np.isfinite(lam) & (lam >= 0)).all()
        ):
            raise ValueError(
                "`lam` must be 'auto', a non-negative number, or one such number for "
                f"each of the {len(columns)} columns; got {self.lam!r}."
            )
        return lam

    def _fit(
        self,
        table: Table,
        y: np.ndarray,
        weight: np.ndarray | None,
        n_classes: int | None = None,
    ) -> None:
        check_integer("n_splines", self.n_splines, 4)
        columns, self._levels = [], {}
        for j in range(table.n_columns):
            is_factor = table.is_categorical(j)
            values = _read_column(table, j, is_factor)
            if is_factor:
                levels, values = _factorize_weighted(values, weight)
                if len(levels) >= MOST_COEFFICIENTS:
                    raise ValueError(
                        f"Column {table.label(j)} has {len(levels):,} levels, too many "
                        "for a factor. Drop it, merge rare levels, or make it numeric."
                    )
                self._levels[j] = [plain(level) for level in levels]
            columns.append(values)
        self._model = fit_additive(
            columns,
            y,
            weight,
            n_classes=n_classes,
            factors=self._levels,
            lam=self._read_lam(columns, weight),
            basis=cubic_basis(int(self.n_splines)),
        )
        self.lam_ = self._model.lam
        self._choices["lam"] = self.lam_.tolist()
        if not self._model.converged:
            warn(
                f"{type(self).__name__} did not converge, so its predictions may be "
                "off. Try a fixed `lam`, a larger one, or fewer columns.",
                ConvergenceWarning,
            )

    def _predict(self, X: Any) -> np.ndarray:
        table = read_table(self, X, reset=False)
        columns = [
            self._encode(table, j)
            if j in self._levels
            else _read_column(table, j, False)
            for j in range(table.n_columns)
        ]
        return self._model.predict(columns)

    def _encode(self, table: Table, j: int) -> np.ndarray:
        """Return a factor's codes, -1 for the levels that `fit` did not see."""
        found, codes = factorize(_read_column(table, j, True))
        known = {level: code for code, level in enumerate(self._levels[j])}
        recoded = np.array([known.get(level, -1) for level in found.tolist()])
        codes = recoded[codes]
        if recoded.min() < 0:
            warn(
                f"Column {table.label(j)} has {quoted(found[recoded < 0])} in "
                f"{count_rows(int((codes < 0).sum()))}, which fit did not see. They "
                "get the column's average effect; merge rare levels to avoid that.",
                DataWarning,
            )
        return codes


def _factorize_weighted(
    values: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that have weight, and codes that hold for rows with weight."""
    levels, codes = factorize(values)
    if weight is None or (present := np.bincount(codes, weight) > 0).all():
        return levels, codes
    return levels[present], (present.cumsum() - 1)[codes]


class GAMRegressor(RegressorMixin, _GAM):
    """An additive model of the mean: one smooth function of each column.

    A numeric column gets a penalised cubic spline that continues in a straight line
    past the data; a two-valued column is linear; text and categorical columns are
    factors. Columns do not interact, and their units do not matter.

    Parameters
    ----------
    n_splines : int, default=20
        The number of B-splines for each numeric column; at least 4, which
        is a cubic polynomial.
    lam : "auto", float or array-like of shape (n_features,), default="auto"
        The smoothing of each column, on pygam's scale. Large values leave a straight
        line, or equal effects for a factor's levels; 0 is no penalty. ``"auto"``
        chooses from the data, a little rough so that intervals are not biased.

    Attributes
    ----------
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if `X` had text column names.

    See Also
    --------
    GAMClassifier : The same for class probabilities.

    Notes
    -----
    The basis and the penalty are those of ``pygam.s``. Knots are evenly spaced unless
    a quarter of a column crowds into a twentieth of its range. Then they skip far
    outliers and empty gaps and follow the skew, and a straight line, which alone
    reaches the outliers, is fitted beside the spline.

    ``lam="auto"`` is a quarter of the REML choice, capped so that a spline keeps about
    eight degrees of freedom if there are 150 rows or more a column. REML itself
    predicts better, but its bias makes intervals too short.

    A column with over 2,048 distinct values is fitted at the means of 256 bins (2,048
    for a cubic polynomial, and more beyond 24 splines). Predictions are never binned:
    they interpolate the spline between points a quarter of a bin apart.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import GAMRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, size=(2000, 1))
    >>> y = X[:, 0] ** 2 + rng.normal(scale=0.1, size=2000)
    >>> GAMRegressor().fit(X, y).predict([[-1.0], [1.4]]).round(1)
    array([1., 2.])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), optional
            With a fixed `lam` they count rows; with ``"auto"`` only ratios matter.

        Returns
        -------
        self
        """
        table = self._start_fit(X)
        y = read_target(y, table, numeric=True)
        weight = None if sample_weight is None else read_weights(sample_weight, table)
        self._fit(table, y, weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the expected outcome of each row, of shape (n_rows,)."""
        return self._predict(X)


class GAMClassifier(ClassifierMixin, _GAM):
    """An additive logistic model: one smooth function of each column.

    Three or more classes get a multinomial logit that treats them all alike.
    Separable classes get finite probabilities, and a warning.

    A numeric column gets a penalised cubic spline that continues in a straight line
    past the data; a two-valued column is linear; text and categorical columns are
    factors. Columns do not interact, and their units do not matter.

    Parameters
    ----------
    n_splines : int, default=20
        The number of B-splines for each numeric column; at least 4, which
        is a cubic polynomial.
    lam : "auto", float or array-like of shape (n_features,), default="auto"
        The smoothing of each column, on pygam's scale. Large values leave a straight
        line, or equal effects for a factor's levels; 0 is no penalty. ``"auto"``
        chooses from the data, a little rough so that intervals are not biased.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels of the rows with positive weight.
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if `X` had text column names.

    See Also
    --------
    GAMRegressor : The same for a numeric outcome, with notes on the method.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import GAMClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(20_000, 1))
    >>> y = rng.random(20_000) < 0.2 + 0.6 * X[:, 0] ** 2
    >>> GAMClassifier().fit(X, y).predict_proba([[0.0], [0.7]]).round(1)
    array([[0.8, 0.2],
           [0.5, 0.5]])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
            Class labels: whole numbers, booleans or text.
        sample_weight : array-like of shape (n_rows,), optional
            With a fixed `lam` they count rows; with ``"auto"`` only ratios matter.

        Returns
        -------
        self
        """
        table = self._start_fit(X)
        y = read_target(y, table)
        weight = None if sample_weight is None else read_weights(sample_weight, table)
        classes, codes = _factorize_weighted(y, weight)
        if classes.dtype.kind == "f" and (fractions := classes[classes % 1 != 0]).size:
            raise ValueError(
                f"Unknown label type: y is continuous, with values like {fractions[0]}."
                " Pass class labels, or use GAMRegressor."
            )
        self.classes_, codes = classes, narrow(codes, len(classes))
        self._fit(table, codes, weight, len(classes))
        if len(classes) == 1:
            warn(
                f"y has only one class, {quoted(classes)}, so its probability is 1 "
                "everywhere.",
                DataWarning,
            )
        elif self._model.separated > 0.01:
            warn(
                f"The classes are separable in {self._model.separated:.0%} of the "
                "rows, where probabilities near 0 or 1 overstate what is known. Look "
                "for a column that gives y away, or use fewer columns or more rows.",
                DataWarning,
            )
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities of `classes_`, of shape (n_rows, n_classes)."""
        return self._predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each row, of shape (n_rows,)."""
        likeliest = self._predict(X).argmax(axis=1)
        return self.classes_[likeliest]
