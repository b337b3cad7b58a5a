"""The units in which a multivariate transport measures its cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otcate._input import Sample, pooled_deviation
from otcate._utils._messages import warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning

Scale = ArrayLike | Mapping[Label, float] | None
"""None, "std", or a divisor for each mediator."""


def find_divisors(scale: Any, sample: Sample) -> np.ndarray:
    """Return what the parameter `scale` divides each mediator by."""
    names = sample.roles.mediator_names
    if scale is None:
        return np.ones(len(names))
    if isinstance(scale, str) and scale == "std":
        return pooled_deviation(sample)
    named = {str(k): v for k, v in scale.items()} if hasattr(scale, "items") else {}
    by_name = named.keys() >= set(names)
    found = [name for name in names if name in named]
    if found and not by_name and not isinstance(scale, Mapping):  # That is refused.
        warn(
            f"`scale` names {found} but not all of the mediators {names}, so it is "
            "read by position. Name them all, or pass a list.",
            DataWarning,
        )
    divisors = np.asarray([named[name] for name in names] if by_name else scale)
    if not (
        divisors.dtype.kind in "iuf"
        and divisors.shape == (len(names),)
        and (np.isfinite(divisors) & (divisors > 0)).all()
    ):
        raise ValueError(
            "`scale` must be None, 'std', or one positive number for each of the "
            f"{len(names)} mediators {names}; got {scale!r}."
        )
    return divisors.astype(float)
