"""A shortcut for linear models in refits, where reading a frame takes the longest."""

from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression, Ridge

from otcate.models._refitting import resampling


def as_plain_numbers(model: Any, X: Any) -> np.ndarray | None:
    """Return a pandas frame as an array, if that surely changes nothing for `model`."""
    is_linear = resampling.get() and type(model) in (LinearRegression, Ridge)
    if not (is_linear and hasattr(X, "iloc") and {*map(type, X.columns)} == {str}):
        return None
    values = X.to_numpy(copy=True)
    return values if values.dtype == np.float64 else None
