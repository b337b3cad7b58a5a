"""Whether the rows were followed well enough to say anything about the horizon."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otcate._checks._columns import check_leak
from otcate._checks._table import TOLERATED_SHARE, Check
from otcate._input import Censored, Sample
from otcate._survival._baseline import EVENT, Exits
from otcate._survival._stand_ins import StandIns
from otcate._utils._levels import distinct
from otcate.exceptions import OverlapWarning


def check_horizon(sample: Sample, outcome: Censored) -> None:
    """Raise unless every group is followed up to the horizon, and the event is seen."""
    time, event = sample.target["time"], sample.target["event"]
    horizon = outcome.horizon
    # A group in which every row has an event is known for all time.
    lasts = {k: time[rows].max() for k, rows in sample.split() if not event[rows].all()}
    if lasts and lasts[level := min(lasts, key=lasts.__getitem__)] < horizon:
        raise ValueError(
            f"horizon={horizon:g} lies beyond the follow-up of the "
            f"{sample.roles.group_name(level)}, which ends at {lasts[level]:g}. Choose "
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
    y = sample.target
    for field in "time", "event":
        yield from check_leak(replace(sample, y=y[field]))
    yield Check(
        "no code for censoring",
        "y",
        distinct(y["event"]).tolist() == [1, 2],
        0,
        "The events have the codes 1 and 2, so no row counts as censored.",
        "If 1 means censored, as it may in R, pass censored(time, status == 2).",
    )
    for level, rows in sample.split():
        group = sample.roles.group_name(level)
        share = float(np.average(stand_ins.unfollowed[rows], 0, sample.weight[rows]))
        yield Check(
            "follow-up",
            group,
            share,
            TOLERATED_SHARE,
            f"In the {group}, {share:.0%} of the rows are still at risk when almost "
            f"nobody like them is followed, before horizon={outcome.horizon:g}.",
            "So their outcomes are extrapolated, and the intervals may be too narrow. "
            "Choose an earlier `horizon`, or keep the rows that could be followed so "
            "long.",
            OverlapWarning,
        )
