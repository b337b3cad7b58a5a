"""Whether the rows were followed well enough to say anything about the horizon."""

from collections.abc import Iterator

import numpy as np

from otcate._checks._table import TOLERATED_SHARE, Check
from otcate._input import Censored, Sample, Table, is_readable
from otcate._survival._baseline import EVENT, Exits
from otcate._survival._stand_ins import StandIns
from otcate._utils._levels import FEW_VALUES, distinct, distinct_rows, factorize
from otcate._utils._messages import quoted
from otcate._utils._rows import FOR_A_CHECK, draw
from otcate.exceptions import OverlapWarning

_AS_GOOD_AS_ONE = 0.999


def check_horizon(sample: Sample, outcome: Censored) -> None:
    """Raise unless every group is followed up to the horizon, and the event is seen."""
    time, event = sample.target["time"], sample.target["event"]
    horizon = outcome.horizon
    # A group in which every row has an event is known for all time.
    lasts = {k: time[rows].max() for k, rows in sample.split() if not event[rows].all()}
    if lasts and lasts[level := min(lasts, key=lasts.__getitem__)] < horizon:
        end = lasts[level]
        shown = f"{end:g}" if f"{end:g}" != f"{horizon:g}" else f"{end:.17g}"
        raise ValueError(
            f"horizon={horizon:g} lies beyond the follow-up of the "
            f"{sample.roles.group_name(level)}, which ends at {shown}. Choose "
            "an earlier one, in the unit of the times, at which many rows of each "
            "group are still followed."
        )
    if not (Exits.of(sample.target, outcome).way == EVENT).any():
        times = time[event == outcome.event]
        first = f"The first is at {times.min():g}." if len(times) else "None is seen."
        raise ValueError(
            f"No row has the event by horizon={horizon:g}. {first} Choose a later "
            "horizon, in the unit of the times, and check the codes of the events."
        )


def check_follow_up(
    sample: Sample, outcome: Censored, stand_ins: StandIns
) -> Iterator[Check]:
    """Check the censoring, its codes, and that X does not hold the outcome."""
    yield from _check_leak(sample)
    codes = distinct(sample.target["event"]).tolist()
    yield Check(
        "no code for censoring",
        "y",
        len(codes) > 1 and 0 not in codes,
        0,
        f"The events have the codes {quoted(codes)}, so no row counts as censored.",
        "If one of them means censored, as 1 may in R, make it 0.",
    )
    for level, rows in sample.split():
        group = sample.roles.group_name(level)
        share = float(np.average(stand_ins.unfollowed[rows], 0, sample.weight[rows]))
        yield check_followed(share, group, f"In the {group}", outcome)


def check_followed(share: float, name: str, where: str, outcome: Censored) -> Check:
    """Return the check of some rows, given their mean `StandIns.unfollowed`."""
    return Check(
        "follow-up",
        name,
        share,
        TOLERATED_SHARE,
        f"{where}, {share:.0%} of the rows are still at risk when almost nobody like "
        f"them is followed, before horizon={outcome.horizon:g}.",
        "So their outcomes are extrapolated, and the intervals may be too narrow. "
        "Choose an earlier `horizon`, or keep the rows that could be followed so long.",
        OverlapWarning,
    )


def _check_leak(sample: Sample) -> Iterator[Check]:
    """Report the columns that hold the time in any unit, or the event in any codes."""
    some = sample.take(np.arange(len(sample))[draw(sample.level, FOR_A_CHECK)])
    y, table = some.target, some.table
    for j in sample.roles.covariates:
        is_time = table.is_numeric(j) and _is_rescaled(table.column(j), y["time"])
        if is_time or _tells_the_event(table, j, y["event"]):
            part = "time of follow-up" if is_time else "event"
            yield Check(
                "outcome in X",
                sample.roles.names[j],
                1,
                0,
                f"Column {table.label(j)} gives the {part}, which is part of y.",
                "Adjusting for it removes the effect. Drop it from X.",
            )


def _is_rescaled(x: np.ndarray, time: np.ndarray) -> bool:
    """Whether a column is a straight function of the time, apart from rounding."""
    x = x.astype(float, copy=False)
    is_varied = np.isfinite(x).all() and np.ptp(x) > 0 and np.ptp(time) > 0
    return bool(is_varied and abs(np.corrcoef(x, time)[0, 1]) > _AS_GOOD_AS_ONE)


def _tells_the_event(table: Table, j: int, event: np.ndarray) -> bool:
    """Whether a column has a few levels, and all rows of each end in the same way."""
    if not is_readable(table, j):
        return False
    (levels, own), (ways, codes) = table.factorize(j), factorize(event)
    if len(ways) == 1 or len(levels) > FEW_VALUES:
        return False
    return len(distinct_rows([own, codes])[0]) == len(levels)
