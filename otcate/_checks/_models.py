"""Whether a fitted model can be right on average: its mean, and its classes."""

from collections.abc import Iterator

import numpy as np

from otcate._checks._table import SMALL_GAP, SURE, Check
from otcate._input import Outcome, Sample
from otcate._utils._levels import distinct
from otcate._utils._messages import count_rows, plain, quoted
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate._utils._weights import effective_size, moments
from otcate.exceptions import OverlapWarning

_FAR_FROM_ZERO = 3  # Standard deviations.
# So many rows, with this share of the weight, may move a mean by so many errors.
_TOP_ROWS, _FEW_SHARE, _MOST_ERRORS = 5, 0.02, 3.0


def check_calibration(
    observed: np.ndarray,
    expected: np.ndarray,
    weight: np.ndarray,
    model: str,
    name: str,
) -> Iterator[Check]:
    """Check that the `model` of a column, `name`, predicts the mean of its own rows."""
    observed, expected = (x.reshape(len(weight), -1) for x in (observed, expected))
    mean, variance = moments(observed, weight)
    predicted, deviation = np.average(expected, 0, weight), np.sqrt(variance)
    share = max(SMALL_GAP, SURE / np.sqrt(effective_size(weight)))
    miss = np.abs(predicted - mean) * (deviation > 0)
    limit = share * deviation + 1e-9 * abs(mean)
    k = (miss - limit).argmax()
    yield Check(
        "calibration",
        name,
        miss[k],
        limit[k],
        f"{model} predicts {predicted[k]:.3g} on average, where its training rows "
        f"average {mean[k]:.3g}.",
        "So the effect is not one on the mean. Do not rebalance classes, as "
        "`class_weight` does, or fit a median or a log.",
    )


def check_classes(
    sample: Sample, outcome: Outcome, treated: int, *, separation: bool
) -> Iterator[Check]:
    """Check that a group has every class, and that no column gives the class away."""
    rows, group = sample.groups[treated].rows, sample.roles.group_name(treated)
    y, column = sample.target[rows], f"y ({group.split()[0]})"
    present = [plain(label) for label in distinct(y)]
    absent = [label for label in outcome.classes if label not in present]
    yield Check(
        "absent classes",
        column,
        len(absent),
        0,
        f"The outcome is never {quoted(absent)} in the {group}.",
        "So that probability is taken as 0 there. Add rows, or merge rare classes.",
    )
    if len(present) != 2 or not separation:
        return
    is_first, some = y == present[0], draw(y, FOR_A_GLANCE)

    def separates(x: np.ndarray, first: np.ndarray) -> bool:
        ends = [(x[own].min(), x[own].max()) for own in (first, ~first) if own.any()]
        return len(ends) < 2 or ends[0][1] < ends[1][0] or ends[1][1] < ends[0][0]

    for j in filter(sample.table.is_numeric, sample.roles.covariates):
        x = sample.table.column(j)
        if separates(x[rows[some]], is_first[some]) and separates(x[rows], is_first):
            yield Check(
                "separable classes",
                sample.roles.names[j],
                1,
                0,
                f"Column {sample.table.label(j)} separates the outcome's classes in "
                f"the {group}.",
                "Where classes are separable, probabilities reflect the model's "
                "penalty more than the data. Check that the column does not leak "
                "the outcome.",
            )


def check_origin(y: np.ndarray, weight: np.ndarray) -> Iterator[Check]:
    """Check that weighted outcomes do not owe their noise to their distance from 0."""
    mean, variance = moments(y, weight)
    yield Check(
        "distance from zero",
        "y",
        abs(float(mean)),
        _FAR_FROM_ZERO * np.sqrt(variance),
        f"The outcome averages {mean:.4g}, over {_FAR_FROM_ZERO} standard deviations "
        "from 0.",
        "The weights multiply that mean too, which makes the effect very noisy. Pass "
        "y - y.mean(), which has the same effect; for labels, name the rarer one in "
        "`pos_label`.",
    )


def check_influence(
    terms: np.ndarray, weight: np.ndarray, advice: str
) -> Iterator[Check]:
    """Check how far the largest terms move their mean, against its error without."""
    share, mean = weight / weight.sum(), np.average(terms, weights=weight)
    size = -share * np.abs(terms - mean)
    top = np.argpartition(size, min(_TOP_ROWS, len(size) - 1))[:_TOP_ROWS]
    top = top[np.argsort(size[top])]
    top = top[share[top].cumsum() <= _FEW_SHARE]
    if not len(top):
        return
    without = (mean - (share * terms)[top].cumsum()) / (1 - share[top].cumsum())
    k = int(np.abs(without - mean).argmax())
    errors = np.delete(share * (terms - without[-1]), top) / (1 - share[top].sum())
    yield Check(
        "few rows decide",
        "y",
        abs(without[k] - mean),
        _MOST_ERRORS * np.linalg.norm(errors) + 1e-9 * abs(mean),
        f"The average effect rests on {count_rows(k + 1)} of {len(terms):,}: it is "
        f"{mean:.4g} with them and {without[k]:.4g} without.",
        advice,
        OverlapWarning,
    )
