"""Warnings about an outcome's classes within one group."""

from typing import Any

import numpy as np

from otcate._input import (
    Outcome,
    Table,
    distinct,
    plain,
    quoted,
    warn,
)
from otcate.exceptions import DataWarning
from otcate.models import GAMClassifier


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
