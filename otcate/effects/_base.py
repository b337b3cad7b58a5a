"""What all effect estimators share."""

from collections.abc import Iterable
from copy import deepcopy
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from otcate._checks._table import Check, Diagnostics, report
from otcate._input import (
    Roles,
    Sample,
    find_column,
    find_columns,
    is_empty,
    read_fit_sample,
)
from otcate._utils._messages import make_rng
from otcate.models._nesting import fresh_copy, seed
from otcate.models._pygam import find_pygams, set_pygam_parameter
from otcate.models._refitting import (
    Refittable,
    hold_tuning,
    roughen,
    tunes,
    weights_equal_repeats,
)
from otcate.transport import QuantileTransport
from otcate.transport._base import BaseTransport, read_for
from otcate.transport._conditional import ConditionalTransport, is_finely_valued
from otcate.transport._passthrough import Passthrough


class BaseEffect(Refittable):
    """An estimator whose `predict` is a treatment effect."""

    __metadata_request__fit: ClassVar = {"treatment": True}
    __metadata_request__predict: ClassVar = {"treatment": True}

    _otcate_effect = True
    """Tells the walk over nested estimators to stop here."""

    _parts: ClassVar[dict[str, str]]
    """The fitted attribute that each estimator parameter becomes."""

    treatment: str | int | None
    control: Any
    random_state: Any
    _roles: Roles

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_roles")

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()
        # A cloned pygam model has lost its terms.
        gams = {name: deepcopy(gam) for name, gam in find_pygams(self).items()}
        return copy.set_params(**gams) if gams else copy

    def set_params(self, **params: Any) -> Self:
        """Set parameters, those of a nested pygam model included."""
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)
        for key in sorted(nested, key=lambda key: key.count("__")):
            owner, _, name = key.rpartition("__")
            if getattr(self, first := key.split("__")[0], "") is None:
                raise ValueError(
                    f"{key!r} cannot be set while `{first}` is None, as the default is "
                    f"chosen at fit. Give `{first}` to the constructor."
                )
            if (gam := find_pygams(self).get(owner)) is not None:
                set_pygam_parameter(gam, name, nested[key])
            else:
                super().set_params(**{key: nested[key]})
        return self

    def _start_fit(self) -> np.random.Generator:
        """Forget an earlier fit, so that a failure cannot leave a mix of the two."""
        if hasattr(self, "_roles"):
            del self._roles
        self._start_choices()
        return make_rng(self.random_state)

    @property
    def diagnostics_(self) -> Diagnostics:
        """The table of the checks that `fit` ran."""
        check_is_fitted(self)
        return vars(self).get("_diagnostics") or Diagnostics.of([])

    def _report(self, *checks: Iterable[Check]) -> None:
        """Keep the checks, and warn of those that fail."""
        self._diagnostics = report(chain(*checks))

    def _prepare(self, model: Any, parameter: str, rng: np.random.Generator) -> Any:
        """Return a copy of `model` to fit, seeded if this estimator is."""
        copy = fresh_copy(model, parameter)
        return copy if self.random_state is None else seed(copy, rng)

    def _for_refits(self) -> Self:
        fitted = {name: getattr(self, part) for name, part in self._parts.items()}
        held = {k: hold_tuning(part) for k, part in fitted.items() if part is not None}
        copy = super()._for_refits()
        copy.__dict__.update(held)  # Unlike set_params, this keeps the held choices.
        return copy

    def _roughen(self) -> bool:
        models = [getattr(self, name) for name in self._parts]
        return super()._roughen() | roughen(models)

    def _tunes(self) -> bool:
        return tunes([getattr(self, part, None) for part in self._parts.values()])

    def _weights_equal_repeats(self) -> bool:
        models = [getattr(self, name) for name in self._parts]
        return all(weights_equal_repeats(m) for m in models if m is not None)

    def _balanced(self, sample: Sample) -> Sample:
        """Return the rows weighted as the transport's training rows were."""
        return sample


class TransportUser(BaseEffect):
    """An effect estimator with a nested transport, which takes its roles."""

    transport: Any
    mediators: Any
    transport_: BaseTransport

    @property
    def mediators_(self) -> list[str]:
        """The mediators' names; ``x0``, ``x1``, ... for the columns of an array."""
        check_is_fitted(self)
        return self._roles.mediator_names

    def _default_transport(self, sample: Sample | None) -> BaseTransport:
        """Return the transport that reads the rows, and then the one that fits them."""
        if sample and len(sample.roles.covariates) == 1 and is_finely_valued(sample):
            return QuantileTransport()
        return ConditionalTransport()

    def _read(
        self, X: Any, treatment: Any, sample_weight: Any, rng: np.random.Generator
    ) -> tuple[Sample, BaseTransport]:
        """Read the rows given to `fit`, and return the transport to fit on them."""
        if isinstance(self.transport, str) and self.transport == "passthrough":
            transport: BaseTransport = Passthrough()
        elif self.transport is None:
            transport = self._default_transport(None)
        elif isinstance(self.transport, BaseTransport):
            transport = clone(self.transport)
        else:
            raise TypeError(
                "`transport` must be None, 'passthrough' or an instance of an otcate "
                f"transport, such as GaussianTransport(); got {self.transport!r}."
            )
        if is_empty(self.mediators):
            sample = read_fit_sample(self, X, treatment, sample_weight)
            find_columns(None, sample.table, "mediators", sample.roles.treatment)
            return sample, Passthrough(treatment=self.treatment, control=self.control)
        sample = read_for(transport, self, X, treatment, sample_weight)
        if self.transport is None:
            transport = self._default_transport(sample)
        self._hand_roles_to(transport, sample)
        return sample, transport if self.random_state is None else seed(transport, rng)

    def _hand_roles_to(self, transport: BaseTransport, sample: Sample) -> None:
        roles, table = sample.roles, sample.table
        agrees = {
            "treatment": lambda key: (
                find_column(key, table, "treatment") == roles.treatment
            ),
            "control": lambda label: label == roles.labels[0],
            "mediators": lambda keys: (
                find_columns(keys, table, "mediators", None) == roles.mediators
            ),
        }
        for role, agree in agrees.items():
            inner, outer = getattr(transport, role), getattr(self, role)
            if inner is not None and not agree(inner):
                raise ValueError(
                    f"The transport has {role}={inner!r}, but {type(self).__name__} "
                    f"has {role}={outer!r}. Set `{role}` on the outer estimator "
                    "only; the transport takes it from there."
                )
            setattr(transport, role, outer)
