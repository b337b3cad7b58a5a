"""Generalised additive models, as scikit-learn estimators."""

from collections.abc import Collection
from copy import copy
from datetime import date, timedelta
from numbers import Number
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning

from otcate._additive._fit import Lam, Pairs, fit_additive, renumber
from otcate._additive._fitted import AdditiveFit
from otcate._additive._predictors import MOST_COEFFICIENTS, MOST_PAIR_LEVELS, Predictors
from otcate._additive._splines import cubic_basis
from otcate._input import (
    Table,
    as_numbers,
    check_complete,
    find_columns,
    is_identifier,
    read_table,
    read_target,
    read_weights,
)
from otcate._utils._choices import Choices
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


class _GAM(Refittable):
    """What the regressor and the classifier share: all but the outcome."""

    _left_out: Collection[int] = ()

    def __init__(
        self, n_splines: int = 20, lam: Any = "auto", *, interactions: Any = None
    ) -> None:
        self.n_splines = n_splines
        self.lam = lam
        self.interactions = interactions

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _tunes(self) -> bool:
        chooses = isinstance(self.lam, str) or isinstance(self.interactions, str)
        return chooses and self._held is None

    def _read_target(
        self, y: Any, table: Table, weight: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Return numbers, or class codes and the number of classes."""
        return read_target(y, table, numeric=True), None

    def _read_lam(self, n_columns: int) -> Lam:
        if isinstance(self.lam, str) and self.lam in ("auto", "reml"):
            return self.lam
        lam = np.asarray(self.lam)
        if (
            lam.dtype.kind not in "iuf"
            or lam.shape not in [(), (n_columns,)]
            or not (np.isfinite(lam) & (lam >= 0)).all()
        ):
            raise ValueError(
                "`lam` must be 'auto', 'reml', a non-negative number, or one such "
                f"number for each of the {n_columns} columns; got {self.lam!r}."
            )
        return lam

    def _read_pairs(self, table: Table) -> Pairs | None:
        given = [] if self.interactions is None else self.interactions
        if isinstance(given, str) and given == "auto":
            return None
        if not isinstance(given, (list, tuple, np.ndarray)) or not all(
            isinstance(pair, (list, tuple, np.ndarray)) and len(pair) == 2
            for pair in given
        ):
            raise ValueError(
                "`interactions` must be None, 'auto' or a list of pairs of columns, "
                f"such as [('age', 'sex')]; got {self.interactions!r}."
            )
        pairs = [
            sorted(find_columns(pair, table, "interactions", None)) for pair in given
        ]
        for j in {j for pair in pairs for j in pair}:
            if len(self._levels.get(j, ())) > MOST_PAIR_LEVELS:
                raise ValueError(
                    f"Column {table.label(j)} has {len(self._levels[j]):,} levels, and "
                    f"in `interactions` it can have {MOST_PAIR_LEVELS}. Merge some."
                )
        return list(dict.fromkeys((a, b) for a, b in pairs))

    def _read_columns(self, table: Table, weight: np.ndarray) -> list[np.ndarray]:
        """Return numbers, or a factor's codes among its `_levels`."""
        columns, self._levels = [], {}
        for j in range(table.n_columns):
            if j in self._left_out:
                columns.append(np.zeros(table.n_rows))
                continue
            is_factor = table.is_categorical(j)
            values = _read_column(table, j, is_factor)
            if is_factor:
                levels, values = _factorize_weighted(values, weight)
                if len(levels) >= max(MOST_COEFFICIENTS, table.n_rows / 2):
                    raise ValueError(
                        f"Column {table.label(j)} has {len(levels):,} levels, too many "
                        "for a factor. Drop it, merge rare levels, or make it numeric."
                    )
                self._levels[j] = [plain(level) for level in levels]
            columns.append(values)
        return columns

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, is_treated: np.ndarray | None = None
    ) -> list[AdditiveFit]:
        """Fit one group, or two together; this estimator becomes the first."""
        self.__dict__.pop("_model", None)  # A failure must not leave a mix of two fits.
        table = read_table(self, X, reset=True)
        weight = read_weights(sample_weight, table)
        y, n_classes = self._read_target(y, table, weight)
        check_integer("n_splines", self.n_splines, 4)
        choices, self._left_out = self._start_choices(), ()
        if is_treated is not None:  # The default of an effect estimator leaves out ids.
            ids = (t for j, t in enumerate(table.titles) if is_identifier(table, j))
            titles = choices.make("ids", lambda: set(ids))
            self._left_out = [
                j for j, title in enumerate(table.titles) if title in titles
            ]
        columns = self._read_columns(table, weight)
        lam, pairs = self._read_lam(len(columns)), self._read_pairs(table)
        if not weight.all():
            kept = np.flatnonzero(weight)
            columns, y, weight = [x[kept] for x in columns], y[kept], weight[kept]
        basis, as_counts = cubic_basis(int(self.n_splines)), not isinstance(lam, str)
        predictors = Predictors(
            columns, weight, is_treated, self._levels, basis, as_counts
        )
        _follow_columns(choices, table, predictors)
        fits = fit_additive(
            predictors, y, choices, n_classes=n_classes, lam=lam, pairs=pairs
        )
        self._model = fits[0]
        self.lam_ = (
            fits[0].lam if isinstance(lam, str) else np.full(len(columns), lam, float)
        )
        names = table.names or range(table.n_columns)
        self.interactions_ = [
            tuple(names[j] for j in s.columns) for s in fits[0].surfaces
        ]
        if not self._model.converged:
            warn(
                f"{type(self).__name__} did not converge, so its predictions may be "
                "off. Try a fixed `lam`, a larger one, or fewer columns.",
                ConvergenceWarning,
            )
        return fits

    def _predict(self, X: Any) -> np.ndarray:
        table = read_table(self, X, reset=False)
        columns = [self._read_query(table, j) for j in range(table.n_columns)]
        return self._model.predict(columns)

    def _read_query(self, table: Table, j: int) -> np.ndarray:
        if j in self._left_out:
            return np.zeros(table.n_rows)
        return (
            self._encode(table, j)
            if j in self._levels
            else _read_column(table, j, False)
        )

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


def fit_together(
    model: _GAM,
    X: Any,
    y: Any,
    weight: np.ndarray,
    is_treated: np.ndarray,
    choices: Choices,
) -> list[_GAM]:
    """Return a model of each group: one shared function, and a shrunk difference.

    `model` is used up, the weights are positive, and `choices` gets what is chosen.
    """
    model._held = choices
    fits = model._fit(X, y, weight, is_treated)
    choices.update(model._choices)
    choices.shrinking = model._choices.shrinking
    del model._held, model._choices
    other = copy(model)
    other._model = fits[1]
    return [model, other]


def left_out_by(model: Any) -> Collection[int]:
    """Return the positions of the ids that a default model has left out."""
    return model._left_out if isinstance(model, _GAM) else ()


def _follow_columns(choices: Choices, table: Table, predictors: Predictors) -> None:
    """Renumber the held choices, if an earlier encoder has made fewer columns.

    Without names, the columns of over two values are matched in their order.
    """
    smooth = [j for j, x in enumerate(predictors.shares) if np.count_nonzero(x) > 2]
    titles, old_smooth = choices.get("columns", (table.titles, smooth))
    choices["columns"] = table.titles, smooth
    if len(titles) == table.n_columns:
        return
    new = dict(zip(old_smooth, smooth, strict=False))
    paired = {j for pair in choices.get("pairs", ()) for j in pair}
    if table.names:
        new = {
            j: table.titles.index(t) for j, t in enumerate(titles) if t in table.titles
        }
    elif old_smooth and (len(smooth) != len(old_smooth) or paired - new.keys()):
        raise ValueError(
            f"The GAM got {table.n_columns} columns in a refit but {len(titles)} in "
            "the full fit, so what was chosen there cannot be matched to them. An "
            "earlier step makes columns that depend on the rows, as an encoder does "
            "when a rare level is not drawn. Give the GAM the text column directly, "
            "or set `lam` to one number."
        )
    renumber(choices, new)


def _factorize_weighted(
    values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that have weight, and codes that hold for rows with weight."""
    levels, codes = factorize(values)
    if weight.all() or (present := np.bincount(codes, weight) > 0).all():
        return levels, codes
    return levels[present], (present.cumsum() - 1)[codes]


class GAMRegressor(RegressorMixin, _GAM):
    """An additive model of the mean: one smooth function of each column.

    A numeric column gets a penalised cubic spline that continues in a straight line
    past the data; a two-valued column is linear; text and categorical columns are
    factors. Columns interact only as `interactions` says, and units do not matter.

    Parameters
    ----------
    n_splines : int, default=20
        The number of B-splines for each numeric column; at least 4, which
        is a cubic polynomial.
    lam : "auto", "reml", float or array-like of shape (n_features,), default="auto"
        The smoothing of each column, on pygam's scale. Large values leave a straight
        line, or equal effects for a factor's levels; 0 is no penalty. ``"auto"``
        chooses from the data, a little rough so that intervals are not biased.
        ``"reml"`` chooses the smoothing that predicts best.
    interactions : None, "auto" or list of pairs, default=None
        The pairs of columns, by name or position, that get a joint function too.
        ``"auto"`` adds the pairs that the data clearly call for, up to eight.

    Attributes
    ----------
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    interactions_ : list of tuple
        The pairs of columns that interact: their names, or for an array positions.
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
    predicts better, but its bias makes intervals too short, so `bootstrap` refits a
    ``lam="reml"`` model with the rougher choice.

    With ``lam="reml"`` a column keeps fewer of its splines if the rows are few, and its
    curve turns flat half of its range beyond the data.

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
            With a fixed `lam` they count rows; with a chosen one only ratios matter.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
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
    factors. Columns interact only as `interactions` says, and units do not matter.

    Parameters
    ----------
    n_splines : int, default=20
        The number of B-splines for each numeric column; at least 4, which
        is a cubic polynomial.
    lam : "auto", "reml", float or array-like of shape (n_features,), default="auto"
        The smoothing of each column, on pygam's scale. Large values leave a straight
        line, or equal effects for a factor's levels; 0 is no penalty. ``"auto"``
        chooses from the data, a little rough so that intervals are not biased.
        ``"reml"`` chooses the smoothing that predicts best.
    interactions : None, "auto" or list of pairs, default=None
        The pairs of columns, by name or position, that get a joint function too.
        ``"auto"`` adds the pairs that the data clearly call for, up to eight.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels of the rows with positive weight.
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    interactions_ : list of tuple
        The pairs of columns that interact: their names, or for an array positions.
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
            With a fixed `lam` they count rows; with a chosen one only ratios matter.

        Returns
        -------
        self
        """
        self._fit(X, y, sample_weight)
        classes = self.classes_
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

    def _read_target(
        self, y: Any, table: Table, weight: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        classes, codes = _factorize_weighted(read_target(y, table), weight)
        if classes.dtype.kind == "f" and (fractions := classes[classes % 1 != 0]).size:
            raise ValueError(
                f"Unknown label type: y is continuous, with values like {fractions[0]}."
                " Pass class labels, or use GAMRegressor."
            )
        self.classes_ = classes
        return narrow(codes, len(classes)), len(classes)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities of `classes_`, of shape (n_rows, n_classes)."""
        return self._predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class of each row, of shape (n_rows,)."""
        likeliest = self._predict(X).argmax(axis=1)
        return self.classes_[likeliest]
