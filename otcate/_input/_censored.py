"""Times to an event, some of which are only known to exceed the time of follow-up."""

from datetime import date, timedelta

import numpy as np
from numpy.typing import ArrayLike

from otcate._input._table import as_array, indexes_differ
from otcate._input._values import (
    NEVER_IMPUTED,
    as_numbers,
    check_complete,
    tidy,
    value_types,
)
from otcate._utils._levels import distinct, is_whole
from otcate._utils._messages import count_rows, quoted, warn
from otcate.exceptions import DataWarning


def censored(time: ArrayLike, event: ArrayLike) -> np.ndarray:
    """Join times of follow-up and how they ended into one outcome, to pass as `y`.

    `MutatisMutandisCATE` then needs a `horizon`.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        The time from the start of follow-up to the event or the censoring, as numbers.
    event : array-like of shape (n_rows,)
        True for an event, and False for a censored row. Or whole numbers, of which 0 is
        censored: the estimator's `pos_label` then names the event of interest, and the
        others compete with it.

    Returns
    -------
    ndarray of shape (n_rows,)
        A structured array with the fields ``"event"`` and ``"time"``, which any tool of
        scikit-learn can slice. scikit-survival's arrays serve as `y` too.

    Examples
    --------
    >>> from otcate import censored
    >>> y = censored([2.5, 4, 1], [True, False, True])
    >>> y[y["event"]]["time"].tolist()
    [2.5, 1.0]
    """
    times, events = as_array(time), as_array(event)
    if times.ndim != 1 or times.shape != events.shape:
        raise ValueError(
            "`time` and `event` must each have one value per row; got the shapes "
            f"{times.shape} and {events.shape}."
        )
    if indexes_differ(time, event):
        warn(
            "The index of `event` differs from that of `time`. Rows are matched by "
            "position; pass event.loc[time.index] to match them by label.",
            DataWarning,
        )
    times, events = _read_times(tidy(times)), _read_events(tidy(events))
    y = np.empty(len(times), [("event", events.dtype), ("time", float)])
    y["event"], y["time"] = events, times
    return y


def is_censored(y: np.ndarray) -> bool:
    """Whether an outcome holds times and events."""
    return y.dtype.names is not None


def check_censored(y: np.ndarray) -> None:
    """Raise unless `y` holds times and events, as a `horizon` needs."""
    if not is_censored(y):
        raise ValueError(
            "`horizon` and `summary` are for a time to an event, but y is not one. "
            "Pass otcate.censored(time, event) as y, or leave them out."
        )


def read_censored(y: np.ndarray) -> np.ndarray:
    """Check a structured array. As in scikit-survival, the event is the first field."""
    names = list(y.dtype.names or ())
    if len(names) != 2:
        raise ValueError(
            f"y is a structured array with the fields {quoted(names)}. For a time to "
            "an event, pass otcate.censored(time, event)."
        )
    if names[0] == "time" or names[1] == "event" or y.dtype[1].kind == "b":
        names.reverse()
    return censored(time=y[names[1]], event=y[names[0]])


def _read_times(values: np.ndarray) -> np.ndarray:
    kinds = value_types(values)
    if any(issubclass(kind, timedelta) for kind in kinds):
        raise TypeError(
            "`time` holds durations (timedelta). Convert them to numbers in the unit "
            "of `horizon`, e.g. time / np.timedelta64(1, 'D') for days."
        )
    if any(issubclass(kind, date) for kind in kinds):
        raise TypeError(
            "`time` holds dates. Pass the time since each row's start of follow-up, "
            "e.g. (end - start) / np.timedelta64(1, 'D') for days."
        )
    if values.dtype.kind == "b":
        raise TypeError(
            "`time` holds only True and False. The order is censored(time, event)."
        )
    check_complete(values, "`time`", NEVER_IMPUTED)
    times = as_numbers(values, "`time`")
    if n_negative := int((times < 0).sum()):
        raise ValueError(
            f"`time` is negative in {count_rows(n_negative)}, down to {times.min():g}. "
            "It counts from the start of follow-up. Mend those rows; or drop them, if "
            "the event came before that start."
        )
    return times


def _read_events(values: np.ndarray) -> np.ndarray:
    remedy = f"{NEVER_IMPUTED} If these rows had no event, fill in 0."
    check_complete(values, "`event`", remedy)
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind == "O" or not is_whole(values) or (values < 0).any():
        raise ValueError(
            f"`event` holds {quoted(distinct(values)[:4])}. It must be True or False, "
            "as in status == 'dead'; or whole numbers, with 0 for a censored row and "
            "1, 2, ... for the kinds of event. The order is censored(time, event)."
        )
    return values.astype(np.int64)
