"""Generalised additive models, as scikit-learn estimators."""

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import as_numbers, check_not_censored
from otcate._utils._levels import factorize
from otcate._utils._messages import quoted, warn
from otcate._utils._rows import narrow
from otcate._utils._types import ClassifierMixin, RegressorMixin
from otcate.exceptions import DataWarning
from otcate.models._gam_base import BaseGAM

_MOST_SEPARATED = 0.01  # The share of the rows, beyond which a classifier warns.


class GAMRegressor(RegressorMixin, BaseGAM):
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
        ``"auto"`` adds the pairs that the data clearly call for: a surface for up to
        eight, and a product of lines for any more.
    boost : False or "auto", default=False
        ``"auto"`` fits boosted trees to the residuals, and keeps them only if they
        clearly predict held-out rows better. It finds steps, rules and cycles. With
        ``interactions="auto"`` it also looks for products of three columns.

    Attributes
    ----------
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    interactions_ : list of tuple
        The columns that interact: their names, or for an array positions.
    n_trees_ : int
        The number of trees that `boost` has kept. It may keep a smooth curve alone.
    n_features_in_ : int
        The number of columns seen at `fit`.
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
    eight degrees of freedom if there are at least 150 rows per column. REML itself
    predicts better, but its bias makes intervals too short, so `bootstrap` refits a
    ``lam="reml"`` model with the rougher choice.

    With ``lam="reml"`` a column keeps fewer of its splines if the rows are few, and its
    curve turns flat half of its range beyond the data.

    The bends of a column with over 2,048 distinct values are fitted at the means of 256
    bins (2,048 for a cubic polynomial, and more beyond 24 splines); its straight part
    is exact. Predictions interpolate between points a quarter of a bin apart.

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

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the expected outcome of each row, of shape (n_rows,)."""
        return self._predict(X)


class GAMClassifier(ClassifierMixin, BaseGAM):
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
        ``"auto"`` adds the pairs that the data clearly call for: a surface for up to
        eight, and a product of lines for any more.
    boost : False or "auto", default=False
        ``"auto"`` fits boosted trees to the residuals, and keeps them only if they
        clearly predict held-out rows better. It finds steps, rules and cycles. With
        ``interactions="auto"`` it also looks for products of three columns.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels of the rows with positive weight.
    lam_ : ndarray of shape (n_features,)
        Each column's smoothing. If chosen, it is 0 for a column without a penalty.
    interactions_ : list of tuple
        The columns that interact: their names, or for an array positions.
    n_trees_ : int
        The number of trees that `boost` has kept. It may keep a smooth curve alone.
    n_features_in_ : int
        The number of columns seen at `fit`.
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

    def _check_fit(self) -> None:
        if len(self.classes_) == 1:
            warn(
                f"y has only one class, {quoted(self.classes_)}, so its probability is "
                "1 everywhere.",
                DataWarning,
            )
        elif self._model.separated > _MOST_SEPARATED:
            warn(
                f"The classes are separable in {self._model.separated:.0%} of the "
                "rows, where probabilities near 0 or 1 overstate what is known. Look "
                "for a column that gives y away, or use fewer columns or more rows.",
                DataWarning,
            )

    def _read_target(self, y: np.ndarray) -> tuple[np.ndarray, int | None]:
        check_not_censored(y)
        classes, codes = factorize(y, narrow=True)
        if classes.dtype.kind == "f" and (fractions := classes[classes % 1 != 0]).size:
            raise ValueError(
                f"Unknown label type: y is continuous, with values like {fractions[0]}."
                " Pass class labels, or use GAMRegressor."
            )
        self.classes_ = classes
        return narrow(codes, len(classes)), len(classes)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probabilities of `classes_`, of shape (n_rows, n_classes)."""
        return self._predict(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likeliest class of each row, of shape (n_rows,)."""
        likeliest = self._predict(X).argmax(axis=1)
        return self.classes_[likeliest]


class RiskGAM(RegressorMixin, BaseGAM):
    """The default model of a risk: `GAMClassifier`, fitted to stand-ins for 0 and 1."""

    def _read_target(self, y: np.ndarray) -> tuple[np.ndarray, int | None]:
        return as_numbers(y, "y"), 2

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the risks, of shape (n_rows,)."""
        return self._predict(X)[:, 1]
