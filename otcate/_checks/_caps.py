"""The limits that changed the model of a conditional transport."""

from collections.abc import Iterator, Sequence

import numpy as np

from otcate._checks._table import Check
from otcate._input import Sample
from otcate._laws._builder import MOST_CUTS, MOST_IN_TURN, Cap
from otcate._utils._messages import listing
from otcate.exceptions import ConfoundingWarning, DataWarning

# Each cap's row, and its warning. One without a warning changes an average little, and
# the check of resemblance says when it does not.
_ROWS = {
    "rows per parent": (
        "parents ignored",
        "There are too few rows to condition mediator {names} on the other columns, "
        "so they are ignored there.",
        "Add rows, or condition on fewer.",
    ),
    "coefficients": (
        "exogenous columns ignored",
        "The map ignores the exogenous columns, which are too many for it, so it "
        "credits the treatment with what they do.",
        "Name fewer in ConditionalTransport(given=...).",
    ),
    "mediators in turn": (
        "mediators moved apart",
        "{size:,} mediators are categories, dummies or heavily tied, and "
        f"{MOST_IN_TURN} can be conditioned on each other. So each moves on its own, "
        "and the dummies of one factor may not stay exclusive.",
        "Pass a factor as one column, or name fewer `mediators`.",
    ),
    "cuts": (
        "gaps left in a law",
        f"Mediator {{names}} has more floors, heaps and gaps than the {MOST_CUTS} that "
        "its law can follow, so some rows move to values that the data do not have.",
        "Give it an ordered categorical dtype, or round it to fewer values.",
    ),
    "curves": (
        "formula not followed",
        "Mediator {names} is a function of another, or nearly, but moves on its own "
        "and leaves that curve. A formula is followed if it is exact to six digits, "
        "among at most 100 mediators or along a `graph`.",
        "Compute it without rounding, or drop it: the default models fit curves.",
    ),
    "rows for a spread": ("constant spread", "", ""),
    "labels": ("shrunk law of labels", "", ""),
    "formulas": ("no search for formulas", "", ""),
}


def check_idle(sample: Sample) -> Iterator[Check]:
    """Give the columns that the default regressions skip a row, but no warning."""
    if names := [sample.roles.names[j] for j in sample.roles.idle]:
        yield Check("idle columns", listing(names, 3), len(names), np.inf, "", "")


def check_caps(sample: Sample, caps: Sequence[Cap]) -> Iterator[Check]:
    """Give each kind of cap that was met a row, with the count that met it."""
    for kind, (name, finding, advice) in _ROWS.items():
        if met := [cap for cap in caps if cap.kind == kind]:
            positions = dict.fromkeys(j for cap in met for j in cap.block)
            size = max(cap.size for cap in met)
            labels = listing(map(sample.table.label, positions), 3)
            yield Check(
                name,
                listing((sample.roles.names[j] for j in positions), 3),
                size,
                0 if finding else np.inf,
                finding.format(names=labels, size=size),
                advice,
                ConfoundingWarning if kind == "coefficients" else DataWarning,
            )
