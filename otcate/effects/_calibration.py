"""Whether a fitted model can be right on average: its mean, and its classes."""

from typing import Any

import numpy as np

from otcate._input import Outcome, Table
from otcate._utils._levels import distinct
from otcate._utils._messages import plain, quoted, warn
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import DataWarning
from otcate.models._gam import GAMClassifier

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


def check_classes(
    model: Any, table: Table, y: np.ndarray, outcome: Outcome, group: str
) -> int:
    """Warn of classes that a group lacks or a column separates; count those present."""
    present = [plain(label) for label in distinct(y)]
    if absent := [label for label in outcome.classes if label not in present]:
        warn(
            f"The outcome is never {quoted(absent)} in the {group}, so that "
            "probability is taken as 0 there. Add rows, or merge rare classes.",
            DataWarning,
        )
    if len(present) == 2 and not isinstance(model, GAMClassifier):  # It warns itself.
        is_first = y == present[0]
        for position in filter(table.is_numeric, range(table.n_columns)):
            values = table.column(position)
            first, second = values[is_first], values[~is_first]
            if first.max() < second.min() or second.max() < first.min():
                warn(
                    f"Column {table.label(position)} separates the outcome's classes "
                    f"in the {group}, so the probabilities there reflect the model's "
                    "penalty more than the data. Check that it does not leak the "
                    "outcome.",
                    DataWarning,
                )
    return len(present)
