"""What all effect estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from otcate._checks._table import Check, Diagnostics, report
from otcate._input import (
    Outcome,
    Roles,
    Rows,
    Sample,
    find_columns,
    find_treatments,
    is_empty,
    name_blocks,
    read_fit_sample,
    read_rows,
    read_sample,
)
from otcate._utils._messages import check_option
from otcate._utils._progress import begin
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate.models._nesting import fresh_copy, is_estimator, seed
from otcate.models._refitting import HoldsModels
from otcate.transport import QuantileTransport
from otcate.transport._base import BaseTransport, read_for
from otcate.transport._conditional import ConditionalTransport, is_finely_valued
from otcate.transport._dose import DoseTransport
from otcate.transport._passthrough import Passthrough

Blocks = Sequence[tuple[int, ...]] | None
"""The positions of the mediators that move as one; None if each moves alone."""


class BaseEffect(HoldsModels, ABC):
    """An estimator whose `predict` is a treatment effect."""

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__predict: ClassVar = {"treatment": True}

    _otcate_effect = True
    """Tells the walk over nested estimators to stop here."""

    _parts: ClassVar[dict[str, str]] = {}
    """The fitted attribute that each estimator parameter becomes."""

    treatment: Any
    control: Label
    random_state: Seed
    _roles: Roles

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit all parts of the estimator, and check the result.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,)
            The outcome.
        treatment : array-like of shape (n_rows,), optional
            Each row's group, if the constructor's `treatment` names no column.
        sample_weight : array-like of shape (n_rows,), optional
            Integer weights equal repeated rows. But a part that chooses its smoothing
            from the data reads them as survey weights.

        Returns
        -------
        self
        """
        return self._fit_rows(X, y, treatment, sample_weight)

    def _fit_rows(
        self,
        X: ArrayLike,
        y: ArrayLike | None,
        treatment: ArrayLike | None,
        sample_weight: ArrayLike | None,
    ) -> Self:
        self._start_fit()
        self._roles = self._fit(read_rows(X, y, treatment, sample_weight))
        return self

    @abstractmethod
    def _fit(self, rows: Rows) -> Roles:
        """Fit on these rows, `_report` the checks, and return the columns' roles."""

    @property
    def diagnostics_(self) -> Diagnostics:
        """The table of the checks that `fit` ran."""
        check_is_fitted(self)
        return vars(self).get("_diagnostics") or Diagnostics.of([])

    def _report(self, checks: Iterable[Check], review: Iterable[Check]) -> None:
        """Keep the checks, and warn of those that fail. A refit skips the `review`."""
        self._diagnostics = report(checks if self._is_refit else chain(checks, review))

    def _part(self, parameter: str) -> BaseEstimator:
        """Return what a parameter gives to fit; in a refit, with its tuning held."""
        return self._held_parts().get(parameter, getattr(self, parameter))

    def _prepare(
        self,
        parameter: str,
        rng: np.random.Generator,
        default: BaseEstimator | None = None,
    ) -> BaseEstimator:
        """Return a copy of that part or its `default`, seeded if this estimator is."""
        model = self._part(parameter)
        copy = fresh_copy(default if model is None else model, parameter)
        return copy if self.random_state is None else seed(copy, rng)

    def _fitted_parts(self) -> dict[str, BaseEstimator]:
        fitted = {name: getattr(self, part) for name, part in self._parts.items()}
        return {name: part for name, part in fitted.items() if is_estimator(part)}

    def _balanced(self, sample: Sample) -> Sample:
        """Return the rows weighted as the transport's training rows were."""
        return sample


class DecomposedEffect(BaseEffect):
    """An effect estimator with an expected outcome in each group, and so with parts."""

    _outcome: Outcome

    @abstractmethod
    def _own_outcomes(self, sample: Sample) -> np.ndarray:
        """Return each row's expected outcome in its own group."""

    def _observed(self, sample: Sample) -> np.ndarray:
        """Return the numbers that the outcome models are to predict."""
        return self._outcome.observed(sample.target)

    def _score(self, sample: Sample) -> float:
        """Return the R² of the rows' expected outcomes in their own groups."""
        observed, weight = self._observed(sample), sample.weight
        error = np.sum(weight @ (observed - self._own_outcomes(sample)) ** 2)
        spread = np.sum(weight @ (observed - np.average(observed, 0, weight)) ** 2)
        # As in r2_score, a constant outcome scores 1 if it is predicted, else 0.
        return float(1 - error / spread) if spread > 0 else float(error == 0)

    @abstractmethod
    def _outcomes(self, sample: Sample) -> Bunch:
        """Return the effect and its two terms."""

    @abstractmethod
    def _decompose(self, sample: Sample, direct_at: str = "control") -> Bunch:
        """Return the effect, its two terms, and its direct and indirect parts."""

    @abstractmethod
    def _mediator_effects(
        self, sample: Sample, direct_at: str = "control", blocks: Blocks = None
    ) -> np.ndarray:
        """Return each mediator's or each block's share of the indirect part."""

    def predict(
        self, X: ArrayLike, *, treatment: ArrayLike | None = None
    ) -> np.ndarray:
        """Return each row's effect, ``m1(T(x)) - m0(x)``.

        For a treated row, `x` is its counterfactual in the control group and ``T(x)``
        is the row itself. The sign is always treated minus control.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_classes) for more than two classes
            `OneVsControl` has an axis for its `levels_` after that of the rows.
        """
        begin("Computing the effects")
        return self._outcomes(read_sample(self, X, treatment)).effect

    def decompose(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        direct_at: str = "control",
    ) -> Bunch:
        """Split each row's effect into its direct and indirect parts.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.
        direct_at : {"control", "treated"}, default="control"
            Where the direct part holds the mediators: it is ``m1(x) - m0(x)``, or
            ``m1(T(x)) - m0(T(x))``.

        Returns
        -------
        Bunch
            Arrays shaped as in `predict`: `effect`, `direct`, `indirect`,
            `outcome_control` (``m0(x)``) and `outcome_treated` (``m1(T(x))``).
        """
        begin("Computing the effects")
        return self._decompose(read_sample(self, X, treatment), direct_at)

    def mediator_effects(
        self,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        direct_at: str = "control",
        blocks: Mapping[Label, ColumnKeys] | None = None,
    ) -> np.ndarray:
        """Return each mediator's Shapley share of each row's indirect effect.

        A share counts the last step alone, from that mediator to the outcome. For what
        passes from one mediator on to another, ask `average_effects` for `paths`.

        The shares are exact for a linear regression, and for up to 10 mediators or
        blocks. Beyond, they average 128 orderings drawn with `random_state`, and still
        sum to the indirect effect.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_columns)
        treatment : array-like of shape (n_rows,) or one label, optional
            The groups, if they came as a vector at `fit`.
        direct_at : {"control", "treated"}, default="control"
            As in `decompose`: the shares are those of `m1`, or of `m0`.
        blocks : dict, optional
            From a name to the mediators that move as one, such as a factor's dummies.

        Returns
        -------
        ndarray of shape (n_rows, n_mediators) or (n_rows, n_mediators, n_classes)
            The columns are the `blocks`, and then the other `mediators_` in their
            order. Levels come before them, as in `predict`.
        """
        check_option("direct_at", direct_at, ["control", "treated"])
        sample = read_sample(self, X, treatment)
        found = list(name_blocks(blocks, sample).values())
        begin("Computing the effects")
        return self._mediator_effects(sample, direct_at, found)

    @property
    def classes_(self) -> np.ndarray:
        """The outcome's labels, if it has classes."""
        check_is_fitted(self)
        if not self._outcome.classes:
            raise AttributeError("A numeric outcome has no classes_.")
        return np.array(self._outcome.classes)


class TransportUser(BaseEffect):
    """An effect estimator with a nested transport, which takes its roles."""

    mediators: ColumnKeys
    transport_: BaseTransport

    _takes_doses: ClassVar[bool] = False

    @property
    def mediators_(self) -> list[str]:
        """The mediators' names; ``x0``, ``x1``, ... for the columns of an array."""
        check_is_fitted(self)
        return self._roles.mediator_names

    def _default_transport(self, sample: Sample | None) -> BaseTransport:
        """Return the transport to fit; without a `sample`, one to read the rows."""
        if sample is not None:
            is_alone = len(sample.roles.mediators) == 1 and not sample.roles.given
            if is_alone and is_finely_valued(sample):
                return QuantileTransport()
        return ConditionalTransport()

    def _given_transport(self) -> BaseTransport | str | None:
        return self._part("transport")

    def _read(
        self, rows: Rows, rng: np.random.Generator, *, needs_covariates: bool = True
    ) -> tuple[Sample, BaseTransport]:
        """Read the rows given to `fit`, and return the transport to fit on them."""
        given = self._given_transport()
        is_for_doses = isinstance(given, DoseTransport)
        if is_for_doses and not self._takes_doses:
            raise TypeError(
                f"{type(self).__name__} compares groups, so it takes no DoseTransport. "
                "For the effect of a dose, use DoseCATE(shift=...)."
            )
        if isinstance(given, str) and given == "passthrough":
            transport: BaseTransport = Passthrough()
        elif given is None:
            transport = self._default_transport(None)
        elif isinstance(given, BaseTransport):
            transport = clone(given)
        else:
            raise TypeError(
                "`transport` must be None, 'passthrough' or an instance of an otcate "
                f"transport, such as GaussianTransport(); got {given!r}."
            )
        if is_empty(self.mediators) and not is_for_doses:
            sample = read_fit_sample(self, rows)
            if needs_covariates:  # This raises if X has only the treatment.
                find_columns(None, sample.table, "mediators", sample.roles.treatments)
            return sample, Passthrough(treatment=self.treatment, control=self.control)
        sample = read_for(transport, self, rows)
        if given is None:
            transport = self._default_transport(sample)
        self._hand_roles_to(transport, sample)
        return sample, transport if self.random_state is None else seed(transport, rng)

    def _hand_roles_to(self, transport: BaseTransport, sample: Sample) -> None:
        names = ["treatment", "control", "mediators"]
        if isinstance(transport, DoseTransport):
            names.remove("control")
        for role in names:
            inner, outer = getattr(transport, role), getattr(self, role)
            if inner is not None and not _has_role(sample, role, inner):
                raise ValueError(
                    f"The transport has {role}={inner!r}, but the estimator around it "
                    f"has {role}={outer!r}. Set `{role}` on the outer estimator "
                    "only; the transport takes it from there."
                )
            setattr(transport, role, outer)


def _has_role(sample: Sample, role: str, value: ColumnKeys) -> bool:
    """Whether that `value` of a parameter names what has this role in the sample."""
    roles, table = sample.roles, sample.table
    if role == "treatment":
        return find_treatments(value, table) == roles.treatments
    if role == "control":
        return roles.read_label(value) == roles.labels[0]
    named = () if is_empty(value) else find_columns(value, table, "mediators")
    return named == roles.mediators
