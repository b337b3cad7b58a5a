"""The steps of a Pipeline that come before our estimator, and may bias its effects.

Steps do not say reliably what they do, so each is tried on changed input.
"""

from collections.abc import Iterator
from functools import partial
from numbers import Real

import joblib
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from otcate._checks._table import Check
from otcate._doses._sample import DoseSample
from otcate._input import (
    IMPUTE,
    Labels,
    Roles,
    Rows,
    Sample,
    Table,
    as_table,
    is_missing,
    plain_levels,
    private_copy,
)
from otcate._utils._messages import count_rows
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate._utils._warnings import collect_warnings
from otcate._utils._weights import NEGLIGIBLE
from otcate.effects._operations import steps_before, through
from otcate.models._fitting import call_routed
from otcate.models._nesting import parts
from otcate.models._refitting import as_refit

_SHUFFLES = 20  # A choice between two columns survives them once in a million times.
_OFF_THE_LINE = 1e-5  # Of its range: how far a rescaled column may lie from a line.


def find_step_that_learns_from_y(fitted: BaseEstimator, rows: Rows) -> str | None:
    """Name the first step whose output changes if it is fitted to a shuffled `y`."""
    X, y = rows.table.native, rows.y
    if y is None or not (steps := steps_before(fitted)):
        return None
    rng = np.random.default_rng(0)
    with collect_warnings():  # The fit has given them.
        for name, step in steps:
            output = through([step], X, rows.treatment)
            refit = partial(_hash_of_refit, step, X, rows)
            if refit(None) != joblib.hash(output):  # Most steps do without `y`.
                own = refit(y)
                others = (refit(rng.permutation(y)) for _ in range(_SHUFFLES))
                # A step that lacks a seed does not even repeat itself.
                if own == refit(y) and any(other != own for other in others):
                    return f"The step {name!r} ({type(step).__name__})"
            X = output
    return None


def _hash_of_refit(
    step: BaseEstimator, X: ArrayLike, rows: Rows, y: np.ndarray | None
) -> str:
    """Return a digest of what a copy of the step, fitted to this `y`, makes of `X`."""
    copy = as_refit(Pipeline([("step", clone(step))]))
    try:
        call_routed(
            copy,
            "fit",
            private_copy(X),
            private_copy(y),
            groups=rows.clusters,
            **rows.metadata,
        )
        return joblib.hash(through([copy[0]], X, rows.treatment))
    except Exception:  # A selector may find no column in noise.
        return "failed"


def check_steps(fitted: BaseEstimator, rows: Rows, sample: Sample) -> Iterator[Check]:
    """Check what the steps do to the `rows`, of which they make the `sample`."""
    steps = [step for _, step in steps_before(fitted)]
    if not steps:
        return
    if sample.roles.mediators:
        yield from _check_imputed(steps, rows, sample.roles)
    if isinstance(sample, DoseSample) and sample.roles.treatment is not None:
        yield from _check_unit(rows.table, sample)


def _check_unit(table: Table, sample: DoseSample) -> Iterator[Check]:
    """Report a dose that is one of the caller's columns, in another unit."""
    some, slopes = draw(sample, FOR_A_GLANCE), {}
    dose, amount = sample.dose[some], sample.roles.shift.amount
    for j in filter(table.is_numeric, range(table.n_columns)):
        x = table.column(j)[some].astype(float)
        if np.isfinite(x).all() and np.ptp(x) and np.ptp(dose):
            slope, start = np.polyfit(dose, x, 1)
            if np.abs(start + slope * dose - x).max() < _OFF_THE_LINE * np.ptp(x):
                slopes[j] = slope
    if slopes and not np.isclose(list(slopes.values()), 1).any():
        j = next(iter(slopes))
        yield Check(
            "dose rescaled",
            table.titles[j],
            1,
            0,
            f"An earlier step rescales the dose, so shift={amount:g} changes column "
            f"{table.label(j)} by {amount * slopes[j]:.4g}.",
            "To shift it in its own unit, let it pass unchanged, or move the scaler "
            "inside the outcome model, `estimator`.",
        )


def _check_imputed(
    steps: list[BaseEstimator], rows: Rows, roles: Roles
) -> Iterator[Check]:
    """Report the columns whose missing values the steps fill in, to make a mediator."""
    table = rows.table
    marks = [getattr(part, "missing_values", None) for part in parts(steps)]
    marks = [mark for mark in marks if isinstance(mark, str | Real)]  # Such as -999.
    for j in range(table.n_columns):
        values = table.column(j)
        missing = is_missing(values)
        for mark in marks:
            missing |= values == mark
        if missing.all() or not missing.any():
            continue
        places = np.flatnonzero(missing)
        some = rows.take(places[draw(places, FOR_A_GLANCE)])
        # If other values there give other mediators, the steps have made these up.
        others = np.random.default_rng(0).choice(values[~missing], len(some))
        column = Labels(plain_levels(others), np.arange(len(some)))
        with collect_warnings():
            imputed, filled = (
                as_table(through(steps, X.native, some.treatment))
                for X in (some.table, some.table.replace({j: column}))
            )
        if not all(_agree(imputed, filled, k) for k in roles.mediators):
            yield Check(
                "mediator imputed once",
                table.titles[j],
                len(places),
                0,
                f"An earlier step fills in column {table.label(j)} in "
                f"{count_rows(len(places))}, and a mediator comes from it.",
                "Single imputation hides how the mediator goes with the treatment and "
                "the outcome. So it moves part of `indirect` to `direct`, and the "
                "intervals are too narrow. Drop that step, and use "
                f"{IMPUTE}, whose imputations use both.",
            )


def _agree(first: Table, second: Table, j: int) -> bool:
    a, b = first.column(j), second.column(j)
    if first.is_numeric(j) and second.is_numeric(j):
        return np.allclose(a, b, rtol=NEGLIGIBLE, atol=0, equal_nan=True)
    return list(map(str, a)) == list(map(str, b))
