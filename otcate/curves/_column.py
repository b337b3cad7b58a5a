"""Reading the column that `along` names, in the units that the user gave it."""

import numpy as np

from otcate._input import (
    as_numbers,
    check_complete,
    find_column,
    is_readable,
    plain_levels,
)
from otcate._study._dose import DoseStudy
from otcate._study._study import Study
from otcate._utils._types import Label
from otcate.curves._axis import CurveAxis


def read_axis(study: Study, along: Label) -> CurveAxis:
    """Read the argument of that name."""
    table, roles = study.sample.table, study.sample.roles
    if isinstance(along, list):
        raise TypeError("`along` takes one column. Ask for one curve at a time.")
    j = find_column(along, table, "along")
    subject, order = f"The `along` column {table.label(j)}", table.categories(j)
    if j not in roles.covariates:
        remedy = "Name a mediator or an exogenous column."
        if isinstance(study, DoseStudy):
            remedy = "Name an exogenous column, or ask for `dose_response`."
        raise ValueError(f"{subject} is {roles.role_of(j)}. {remedy}")
    if j in roles.mediators:
        study.sample.require_groups(f"A curve along the mediator {table.label(j)}")
    check_complete(table.column(j), subject)
    labels: list[Label] | None = None
    if j in roles.mediators:
        values = study.sample.mediators[:, roles.mediators.index(j)]
        labels = list(roles.levels[j]) if j in roles.levels else None
    elif not is_readable(table, j):
        raise ValueError(
            f"{subject} holds dates, ids or free text. Convert it to numbers, or to a "
            "few labels."
        )
    elif table.is_categorical(j) or table.column(j).dtype == bool:
        found, codes = table.factorize(j)
        seen = plain_levels(found)
        labels = [label for label in order or seen if label in seen]
        places = {label: k for k, label in enumerate(labels)}
        values = np.array([places[label] for label in seen], float)[codes]
    else:
        values = as_numbers(table.column(j), subject)
    if values.min() == values.max():
        raise ValueError(f"{subject} is constant. Name another.")
    is_ordered = labels is None or len(labels) == 2 or bool(order)
    if j in roles.mediators and not is_ordered:
        raise ValueError(
            f"{subject} is a mediator with {len(labels or ())} labels in no order, so "
            "a person has no rank to keep. Give it an ordered dtype if the labels have "
            "an order, or merge them into two."
        )
    given = values if labels else as_given(study, j, values)
    values = values if given is None else given
    is_as_given = given is not None
    return CurveAxis(study, j, values, labels, is_ordered, is_as_given)


def as_given(study: Study, j: int, values: np.ndarray) -> np.ndarray | None:
    """Undo what a Pipeline's steps did to a column, if they kept its order."""
    if study.before_steps is None:
        return values
    if (old := study.source_of(j)) is None or old.dtype.kind == "O":
        return None
    old = old.astype(float)
    known = np.isfinite(old)  # An imputed value goes back as its neighbours do.
    new, first = np.unique(values[known], return_index=True)
    if len(new) < 2:
        return None
    steps, back = np.diff(old[known][first]), np.interp(values, new, old[known][first])
    is_monotone = (steps > 0).all() or (steps < 0).all()
    return back if is_monotone and (back == old)[known].all() else None
