"""The same effect, asked of a model that is already fitted."""

from collections.abc import Iterable
from copy import copy
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from otcate._checks._caps import check_idle
from otcate._checks._columns import check_copies
from otcate._checks._table import Check
from otcate._doses._sample import DoseSample
from otcate._input import (
    Classes,
    Numbers,
    Outcome,
    Roles,
    Rows,
    Sample,
    Table,
    TakesAttributes,
    has_other_index,
    private_copy,
    read_sample,
)
from otcate._tuning._idle import with_idle
from otcate._utils._messages import make_rng, quoted, warn
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate.effects._checking import WEIGHT_BY_HAND, review_effect, review_shift
from otcate.effects._transported import TransportedEffect
from otcate.exceptions import DataWarning
from otcate.models._columns import ModelColumns
from otcate.models._expectation import (
    check_prediction,
    classifies,
    describe_cut,
    expected_outcome,
    own_threshold,
)
from otcate.models._pygam import is_pygam
from otcate.transport._base import BaseTransport, check_transport


class ModelAudit(TakesAttributes, TransportedEffect):
    """How a fitted model's prediction changes when a row changes group.

    ``m_t(x)`` is the model's prediction with the treatment set to `t`. The direct
    part comes from the attribute itself, and is zero for a model that is blind to
    it. The indirect part comes through the mediators.

    Parameters
    ----------
    model : fitted estimator, or function of `X`
        It is never refitted or changed, and survives `clone`. An estimator gets the
        columns that it was fitted on: by name if it knows their names, else all of
        them, or all but the treatment if it takes one fewer. Without names, `X`
        must have them in the model's order, which cannot be checked. A statsmodels
        result gets its constant too. A classifier contributes its probabilities. A
        function gets all of `X`, and returns a number per row or a column per class.
    transport : transport or "passthrough", optional
        By default `ConditionalTransport`, which adjusts for the exogenous columns; but
        `QuantileTransport` for one continuous mediator and no other column.
        ``"passthrough"`` moves nothing. For an attribute that is a number, such as age,
        pass a `DoseTransport`: "treated" then stands for a row's shifted value.
    treatment : str, int or list of them, optional
        The name or position of the sensitive attribute. Without it, pass a vector
        as ``fit(X, treatment=t)``; the model cannot then see it. For several
        attributes at once, list their columns and wrap the audit in `OneVsControl`.
    control : label or tuple, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``. For a
        list of columns, a tuple with a label of each.
    mediators : list of str or int, optional
        The columns that the attribute changes; by default all the others. With ``[]``
        nothing moves.
    pos_label : label, optional
        The class whose probability is audited; by default the last of two.
    random_state : int, Generator or RandomState, optional
        Seeds the transport if it has no seed of its own.

    Attributes
    ----------
    transport_ : transport
        The fitted map.
    mediators_ : list of str
        The names of the mediators.
    classes_ : ndarray of shape (n_classes,)
        Only for a model with classes.
    diagnostics_ : Diagnostics
        The table of the checks that `fit` ran. It warns of those that fail.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> import pandas as pd
    >>> from otcate import ModelAudit
    >>> X = pd.DataFrame({"pay": [10, 20, 30, 20, 30, 40], "man": [0, 0, 0, 1, 1, 1]})
    >>> audit = ModelAudit(lambda X: X["pay"] / 50, treatment="man").fit(X)
    >>> audit.predict(X)
    array([0.2, 0.2, 0.2, 0.2, 0.2, 0.2])
    >>> audit.flips(X)
    array([0., 1., 0., 0., 1., 0.])
    """

    _parts: ClassVar = {"transport": "transport_"}
    _takes_doses = True

    def __init__(
        self,
        model: Any,
        transport: BaseTransport | str | None = None,
        *,
        treatment: ColumnKeys = None,
        control: Label = None,
        mediators: ColumnKeys = None,
        pos_label: Label = None,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.transport = transport
        self.treatment = treatment
        self.control = control
        self.mediators = mediators
        self.pos_label = pos_label
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags

    def __sklearn_clone__(self) -> Self:
        without_model = copy(self)
        without_model.model = None
        clone = TransportedEffect.__sklearn_clone__(without_model)
        clone.model = self.model
        return clone

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, without those inside the audited model."""
        params = super().get_params(deep)
        return {k: v for k, v in params.items() if not k.startswith("model__")}

    def set_params(self, **params: object) -> Self:
        """Set parameters, except for those inside the audited model."""
        if inside := [key for key in params if key.startswith("model__")]:
            raise ValueError(
                f"The audited model is never changed, so {quoted(inside)} cannot be "
                "set. Fit another model, and pass it as `model`."
            )
        return super().set_params(**params)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn the transport. The model stays as it is.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : ignored
        treatment : array-like of shape (n_rows,), optional
            Each row's group, if the constructor's `treatment` names no column.
        sample_weight : array-like of shape (n_rows,), optional
            Integer weights equal repeated rows. But a map that chooses its smoothing
            from the data reads them as survey weights.

        Returns
        -------
        self
        """
        return self._fit_rows(X, None, treatment, sample_weight)

    def _fit(self, rows: Rows) -> Roles:
        rng = make_rng(self.random_state)
        sample, transport = self._read(rows, rng)
        self._check_model()
        self._columns = self._find_columns(sample)
        self._outcome = self._find_outcome(sample)
        if self.transport is None:
            sample = with_idle(sample, None, self._choices)
        self._fit_transport(transport, sample, rng)
        checks = [*check_transport(transport, sample), *check_idle(sample)]
        self._report(checks, self._review(sample))
        return sample.roles

    def _review(self, sample: Sample) -> Iterable[Check]:
        if isinstance(sample, DoseSample):
            return review_shift(self, sample)
        copies = check_copies(sample, self._columns.positions)
        return chain(copies, review_effect(self, sample, sample, WEIGHT_BY_HAND))

    def _find_columns(self, sample: Sample) -> ModelColumns:
        return ModelColumns.of(self.model, sample)

    def _is_function(self) -> bool:
        return not hasattr(self.model, "predict")

    def _check_model(self) -> None:
        model = self.model
        if self._is_function() and not callable(model):
            raise TypeError(
                f"`model` must be a fitted estimator or a function of X; got {model!r}."
            )
        if isinstance(model, BaseEstimator):
            check_is_fitted(
                model, msg="The audited %(name)s is not fitted. Fit it first."
            )
        elif is_pygam(model) and not hasattr(model, "statistics_"):
            raise NotFittedError("The audited pygam model is not fitted. Fit it first.")
        elif hasattr(model, "exog_names") and not hasattr(model, "params"):
            raise NotFittedError("Pass the result of the statsmodels model's fit().")

    def _find_outcome(self, sample: Sample) -> Outcome:
        if self._is_function():
            rows = sample.take(np.arange(min(len(sample), 3)))
            shape = self._call(rows.write(rows.mediators)).shape
            labels = np.arange(shape[1]) if len(shape) > 1 else None
        else:
            labels = self.model.classes_ if classifies(self.model) else None
        if labels is not None and np.ndim(labels[0]):
            raise TypeError(
                "The model has several outputs. Audit one at a time, through a "
                "function such as lambda X: model.predict_proba(X)[0]."
            )
        if labels is not None:
            return Classes.of(labels, self.pos_label)
        if self.pos_label is not None:
            raise ValueError(
                f"pos_label={self.pos_label!r} was given, but the model predicts one "
                "number per row, not classes. Leave it out."
            )
        return Numbers()

    def _call(self, table: Table) -> np.ndarray:
        answer, n_rows = self.model(private_copy(table.native)), table.n_rows
        values = check_prediction(np.array(answer, ndmin=1), "The function")
        if len(values) != n_rows or values.ndim > 2:
            raise ValueError(
                f"The function returned shape {values.shape} for {n_rows} rows. It "
                "must return one number per row, or one column per class."
            )
        # An index of 0, 1, 2, ... is what pandas gives a Series made from an array.
        if has_other_index(answer, table) and not np.array_equal(
            answer.index, np.arange(n_rows)
        ):
            warn(
                "The function returned another index than that of X, as after a sort "
                "or a groupby. Its values are read by position; end it with "
                ".loc[X.index], or with .to_numpy() if their order is right.",
                DataWarning,
            )
        return values

    def _m(
        self, treated: int | np.ndarray, sample: Sample, mediators: np.ndarray
    ) -> np.ndarray:
        table = sample.write(mediators, np.full(len(sample), treated))
        if self._is_function():
            return self._outcome.report(self._call(table))
        return expected_outcome(self.model, self._columns.select(table), self._outcome)

    def flips(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        threshold: float = 0.5,
    ) -> np.ndarray:
        """Return each row's decision as treated minus its decision as control.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.
        threshold : float, default=0.5
            The decision is positive where the prediction exceeds it.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_classes) for more than two classes
            1, 0 or -1. With categorical or tied mediators it is the mean of that over
            their draw, and so may lie in between.
        """
        return self._flips(read_sample(self, X, treatment), threshold)

    def _flips(self, sample: Sample, threshold: float) -> np.ndarray:
        if np.ndim(threshold) or not np.isfinite(threshold):
            raise ValueError(f"`threshold` must be a finite number; got {threshold!r}.")

        if threshold == 0.5 and (own := own_threshold(self.model)) != 0.5:
            warn(
                f"The model decides at {describe_cut(own)}, but these flips are at "
                "0.5. Pass the probability at which it decides as `threshold`.",
                DataWarning,
            )

        def flip(rows: Sample, x: np.ndarray, tx: np.ndarray) -> list[np.ndarray]:
            as_treated = self._m(True, rows, tx) > threshold
            return [1.0 * as_treated - (self._m(False, rows, x) > threshold)]

        return self._expect(sample, flip)[0]
