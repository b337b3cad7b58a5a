"""The optimal map in one dimension, which keeps each value's rank."""

import numpy as np

from otcate._input import Sample
from otcate._ot._univariate import (
    cumulative_share,
    interpolate,
    mean_quantiles,
    quantile,
)
from otcate._utils._messages import check_option
from otcate._utils._types import ColumnKeys, Label
from otcate._utils._weights import Distribution
from otcate.transport._base import BaseTransport

_Curve = tuple[np.ndarray, np.ndarray]


class QuantileTransport(BaseTransport):
    """Send each mediator, on its own, to the same rank in the other group.

    Parameters
    ----------
    method : {"barycentric", "step"}, default="barycentric"
        ``"barycentric"`` sends a control value to the mean of the treated
        quantiles that its mass covers, and is linear in between. ``"step"`` is the
        literal ``F1^-1(F0(x))``, which ties bias upward. Both stay within the
        treated range.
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
    >>> from otcate import QuantileTransport
    >>> X = [[1], [2], [3], [10], [20], [40]]
    >>> transport = QuantileTransport().fit(X, treatment=[0, 0, 0, 1, 1, 1])
    >>> transport.transform([[1], [2.5]], treatment=0)
    array([[10.],
           [30.]])
    """

    def __init__(
        self,
        method: str = "barycentric",
        *,
        treatment: str | int | None = None,
        control: Label = None,
        mediators: ColumnKeys = None,
    ) -> None:
        self.method = method
        self.treatment = treatment
        self.control = control
        self.mediators = mediators

    def _fit(self, sample: Sample) -> None:
        check_option("method", self.method, ["barycentric", "step"])
        self._is_step = self.method == "step"
        control, treated = sample.groups
        pairs = [
            (control.distribution(k), treated.distribution(k))
            for k in range(len(sample.roles.mediators))
        ]
        self._forward = [self._curve(source, target) for source, target in pairs]
        self._backward = [self._curve(target, source) for source, target in pairs]

    def _curve(self, source: Distribution, target: Distribution) -> _Curve:
        """Return the source values, and their images."""
        if not self._is_step:
            return source[0], mean_quantiles(source, target)
        ranks = np.append(0, cumulative_share(source[1]))
        return np.append(-np.inf, source[0]), quantile(target, ranks)

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        moved = np.empty_like(rows.mediators)
        curves = self._backward if group else self._forward
        for k, (knots, images) in enumerate(curves):
            x = rows.mediators[:, k]
            if self._is_step:
                moved[:, k] = images[knots.searchsorted(x, side="right") - 1]
            else:
                moved[:, k] = interpolate(x, knots, images)
        return moved
