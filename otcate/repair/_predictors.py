"""The repair of a regressor, and that of a classifier."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from otcate._input import Rows, as_numbers
from otcate._utils._messages import warn
from otcate._utils._types import ClassifierMixin, RegressorMixin
from otcate.exceptions import DataWarning
from otcate.models._expectation import classifies, describe_cut, own_threshold
from otcate.models._fitting import fit_classifier, fit_model
from otcate.repair._base import BaseRepair, classes_of


class FairRegressor(RegressorMixin, BaseRepair):
    """A regressor that predicts the same for a person in every group.

    It asks the model about the person as a member of each group, with the mediators
    moved to that group, and returns the mean. Where a row can move in several ways,
    it averages over them. So it never draws, and no row depends on another.

    It needs the sensitive attribute when it predicts, which some laws forbid.

    Parameters
    ----------
    estimator : regressor, or a FrozenEstimator around a fitted one
        A copy is fitted on all columns of `X`; to hide some, use a Pipeline that drops
        them. A frozen model, or function, gets its columns as in `ModelAudit`.
    transport : transport or "passthrough", optional
        By default as in `ModelAudit`. ``"passthrough"`` moves nothing, and so removes
        only what the model makes of the attribute itself.
    treatment : str, int or list of them, optional
        The name or position of the sensitive attribute. For a list, each combination
        of labels is a group. Without it, pass a vector to `fit` and to `predict`.
    control : label or tuple, optional
        The group through which rows pass on their way to another; by default the
        largest. With over two groups, the choice can change the predictions a little.
        For a list of columns, a tuple with a label of each.
    mediators : list of str or int, optional
        The columns to move; by default all the others. Leave out a column that may
        rightly count: the part of the gap that it explains then stays.
    to : "barycenter", label or tuple, default="barycenter"
        By default the groups count by their `shares_`. With a label, everybody is
        treated as a member of that group.
    strength : float, default=1.0
        From 0, the plain prediction, to 1, the repaired one. It and `to` can be changed
        with `set_params` after `fit`.
    random_state : int, Generator or RandomState, optional
        Seeds the fits of the model and the transport, if they have no seeds.

    Attributes
    ----------
    estimator_ : estimator
        The fitted model, without the repair.
    groups_ : ndarray of shape (n_groups,)
        The groups' labels, with the control first.
    shares_ : ndarray of shape (n_groups,)
        Their shares of the weight at `fit`.
    transports_ : list of transport
        The fitted map between the control and each other group.
    mediators_ : list of str
        The names of the mediators.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    See Also
    --------
    ModelAudit : Measures what this removes.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import FairRegressor
    >>> X = pd.DataFrame({"pay": [10, 20, 30, 20, 30, 40], "man": [0, 0, 0, 1, 1, 1]})
    >>> fair = FairRegressor(LinearRegression(), treatment="man").fit(X, 2 * X["pay"])
    >>> fair.predict(X).round()
    array([30., 50., 70., 30., 50., 70.])
    """

    def _check_kind(self, model: BaseEstimator) -> None:
        if classifies(model):
            raise TypeError(
                f"{type(model).__name__} is a classifier. Use FairClassifier for it."
            )

    def _fit_model(self, model: BaseEstimator, rows: Rows) -> BaseEstimator:
        y = as_numbers(rows.target, "y", " For labels, use FairClassifier.")
        return fit_model(model, rows.table, y, rows.weight)

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the repaired predictions.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._predict(X, treatment)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
    ) -> float:
        """Return the R² of `predict`. It does not count the gap between the groups."""
        predicted = self._predict(X, treatment)
        return float(r2_score(y, predicted, sample_weight=sample_weight))


class FairClassifier(ClassifierMixin, BaseRepair):
    """A classifier that gives a person the same probabilities in every group.

    It is `FairRegressor` for the model's `predict_proba`, and needs the sensitive
    attribute when it predicts, too.

    Parameters
    ----------
    estimator : classifier, or a FrozenEstimator around a fitted one
        It must have `predict_proba`.
    transport : transport or "passthrough", optional
    treatment : str, int or list of them, optional
    control : label or tuple, optional
    mediators : list of str or int, optional
    to : "barycenter", label or tuple, default="barycenter"
    strength : float, default=1.0
    random_state : int, Generator or RandomState, optional
        All are as in `FairRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The outcome's labels. The other attributes are those of `FairRegressor`.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn.linear_model import LogisticRegression
    >>> from otcate import FairClassifier
    >>> X = pd.DataFrame({"pay": [10, 20, 30, 20, 30, 40], "man": [0, 0, 0, 1, 1, 1]})
    >>> fair = FairClassifier(LogisticRegression(), treatment="man")
    >>> fair.fit(X, X["pay"] > 25).predict_proba(X)[:, 1].round(1)
    array([0. , 0.5, 1. , 0. , 0.5, 1. ])
    """

    __metadata_request__predict_proba: ClassVar = {"treatment": True}

    def _check_kind(self, model: BaseEstimator) -> None:
        if not classifies(model):
            raise TypeError(
                f"{type(model).__name__} is no classifier. If it predicts a number or "
                "a score, use FairRegressor for it."
            )

    def _fit_model(self, model: BaseEstimator, rows: Rows) -> BaseEstimator:
        return fit_classifier(model, rows.table, rows.target, rows.weight)

    @property
    def classes_(self) -> np.ndarray:
        """The outcome's labels, in the order of `predict_proba`."""
        check_is_fitted(self)
        return classes_of(self.estimator_)

    def predict_proba(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return the repaired probabilities.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
        """
        chances = self._predict(X, treatment)
        return chances / chances.sum(axis=1, keepdims=True)  # Rounding may pass 1.

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's likeliest class after the repair.

        The parameters are those of `predict_proba`.
        """
        return self._decide(X, treatment)

    def _decide(self, X: ArrayLike, treatment: ArrayLike | None) -> np.ndarray:
        likeliest = self._predict(X, treatment).argmax(axis=1)
        if (threshold := own_threshold(self.estimator_)) != 0.5:
            warn(
                f"The model decides at {describe_cut(threshold)}, but the repair takes "
                "the likeliest class. Put FixedThresholdClassifier or "
                "TunedThresholdClassifierCV around the repair, not inside it.",
                DataWarning,
            )
        return self.classes_[likeliest]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy. It does not count the gap between the groups."""
        predicted = self._decide(X, treatment)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))
