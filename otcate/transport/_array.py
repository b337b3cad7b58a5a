"""The base class of the maps that users add."""

from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import Sample
from otcate._utils._messages import count_rows
from otcate.models._refitting import hold_parts
from otcate.transport._base import BaseTransport


class ArrayTransport(BaseTransport):
    """A transport of your own, written on plain arrays.

    Subclass it, and supply `fit_map`, `push` and `pull`. Frames, weights, `score` and
    pickling come with it, and it then works in every effect estimator but
    `MatchingCATE`, which needs a coupling.

    A subclass needs an ``__init__`` only for parameters of its own. To use such a class
    outside an effect estimator, give it the three parameters below too. Give your own
    helpers names without a leading underscore, as those may be taken.

    `bootstrap` calls `fit_map` on each resample. If a parameter ``model`` is a search,
    keep the fitted one as ``model_``: its choice is then held in those refits.

    Parameters
    ----------
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default all but the treatment.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import ArrayTransport
    >>> class Shift(ArrayTransport):
    ...     def fit_map(self, control, treated, control_weight, treated_weight):
    ...         start = np.average(control, 0, control_weight)
    ...         self.shift_ = np.average(treated, 0, treated_weight) - start
    ...     def push(self, mediators):
    ...         return mediators + self.shift_
    ...     def pull(self, mediators):
    ...         return mediators - self.shift_
    >>> X = [[1, 0], [3, 0], [5, 1], [9, 1]]
    >>> Shift(treatment=1).fit(X).counterfactual(X)[:, 0]
    array([6., 8., 0., 4.])
    """

    treatment = control = mediators = None

    @abstractmethod
    def fit_map(
        self,
        control: np.ndarray,
        treated: np.ndarray,
        control_weight: np.ndarray,
        treated_weight: np.ndarray,
    ) -> object:
        """Learn both maps, and keep them in attributes. What it returns is ignored.

        Parameters
        ----------
        control, treated : ndarray of shape (n_rows_of_the_group, n_mediators)
            Finite floats, in the order of `mediators`. They are yours to change.
        control_weight, treated_weight : ndarray of shape (n_rows_of_the_group,)
            Positive, and 1 if the fit has no weights. They include those of
            `propensity`, so a map that ignores them is not adjusted.
        """

    @abstractmethod
    def push(self, mediators: np.ndarray) -> ArrayLike:
        """Return the mediators that controls would have if treated, in one shape."""

    @abstractmethod
    def pull(self, mediators: np.ndarray) -> ArrayLike:
        """Return the mediators that treated rows would have as controls, likewise."""

    def _weights_equal_repeats(self) -> bool:
        """Nothing is known of the user's map, so resamples repeat their rows."""
        return False

    def _for_refits(self) -> Self:
        return hold_parts(self)

    def _fit(self, sample: Sample) -> None:
        control, treated = sample.groups
        arrays = control.mediators, treated.mediators, control.weight, treated.weight
        self.fit_map(*(array.copy() for array in arrays))

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        method, mediators = "pull" if group else "push", rows.mediators
        moved = np.asarray(getattr(self, method)(mediators.copy()))
        name = f"{type(self).__name__}.{method}"
        if moved.shape != mediators.shape or moved.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must return numbers in the shape that it got, "
                f"{mediators.shape}; it returned shape {moved.shape} and dtype "
                f"{moved.dtype}."
            )
        if bad := int((~np.isfinite(moved)).any(axis=1).sum()):
            raise ValueError(
                f"{name} returned NaN or infinity for {count_rows(bad)}. Make the map "
                "finite everywhere, beyond the rows that it was fitted on too."
            )
        return moved
