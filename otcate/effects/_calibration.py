"""Whether a fitted model is right on average, as a model of the mean must be."""

import numpy as np

from otcate._input import effective_size, moments, warn
from otcate.exceptions import DataWarning

# A gap is reported if it is both this many deviations and this many standard errors.
_LARGE, _SIGNIFICANT = 0.05, 4.0


def check_calibration(
    observed: np.ndarray, expected: np.ndarray, weight: np.ndarray, subject: str
) -> None:
    """Warn if the model that `subject` names misses the mean of its own rows."""
    observed, expected = (x.reshape(len(weight), -1) for x in (observed, expected))
    mean, variance = moments(observed, weight)
    predicted, deviation = np.average(expected, 0, weight), np.sqrt(variance)
    share = max(_LARGE, _SIGNIFICANT / np.sqrt(effective_size(weight)))
    excess = (np.abs(predicted - mean) - share * deviation) * (deviation > 0)
    if excess[k := excess.argmax()] > 1e-9 * abs(mean[k]):
        warn(
            f"{subject} predicts {predicted[k]:.3g} on average, where its training "
            f"rows average {mean[k]:.3g}, so the effect is not one on the mean. Do not "
            "rebalance classes, as `class_weight` does, or fit a median or a log.",
            DataWarning,
        )
