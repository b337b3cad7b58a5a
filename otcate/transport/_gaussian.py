"""The affine map that is optimal between two Gaussian groups."""

import numpy as np

from otcate._input import Sample
from otcate._ot._gaussian import gaussian_map
from otcate._utils._rows import blocks
from otcate._utils._types import ColumnKeys, Label
from otcate.transport._base import BaseTransport
from otcate.transport._scale import Scale, find_divisors


class GaussianTransport(BaseTransport):
    """Match the groups' means and covariances: ``T(x) = mean1 + A (x - mean0)``.

    Parameters
    ----------
    scale : None, "std" or array-like of shape (n_mediators,), default=None
        The units of the cost, on which a map of several mediators depends: as
        given, the pooled within-group deviations, or one divisor per mediator.
    treatment : str or int, optional
        The name or position of the treatment column. Without it, pass a vector as
        ``fit(X, treatment=t)``.
    control : label, optional
        The control group. Needed unless the labels are numbers ``a <= 0 <= b``.
    mediators : list of str or int, optional
        The columns to move; by default all but the treatment.

    Attributes
    ----------
    coef_ : ndarray of shape (n_mediators, n_mediators)
        The matrix `A`, in the units of `X`.
    control_mean_, treated_mean_ : ndarray of shape (n_mediators,)
        Each group's mean of the mediators.
    n_features_in_ : int
        The number of columns seen at `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if `X` had names of text.

    Examples
    --------
    >>> from otcate import GaussianTransport
    >>> X = [[1], [2], [3], [10], [20], [30]]
    >>> transport = GaussianTransport().fit(X, treatment=[0, 0, 0, 1, 1, 1])
    >>> transport.coef_
    array([[10.]])
    >>> transport.transform([[4]], treatment=0)
    array([[40.]])
    """

    def __init__(
        self,
        scale: Scale = None,
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.scale = scale
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _fit(self, sample: Sample) -> None:
        control, treated = sample.groups
        divisors = find_divisors(self.scale, sample)
        source, target = (
            group.covariance / np.outer(divisors, divisors) for group in sample.groups
        )
        to_given_units = divisors[:, None] / divisors
        self.coef_ = gaussian_map(source, target) * to_given_units
        self._inverse_coef = gaussian_map(target, source) * to_given_units
        self.control_mean_, self.treated_mean_ = control.mean, treated.mean

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        coef = self._inverse_coef if group else self.coef_
        means = self.control_mean_, self.treated_mean_
        moved = np.empty_like(rows.mediators)
        for block in blocks(len(rows)):
            offsets = rows.mediators[block] - means[group]
            moved[block] = means[1 - group] + (coef @ offsets.T).T
        return moved
