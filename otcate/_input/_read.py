"""The door through which every estimator reads `X`, its groups and its weights."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from otcate._input._arms import (
    TakesAttributes,
    combine,
    find_arms,
    find_combinations,
    find_labels,
    groups_in,
    lists_columns,
    order_of,
    treatment_column,
)
from otcate._input._features import find_levels
from otcate._input._roles import Roles, encode, find_column, find_columns
from otcate._input._rows import Rows, read_rows
from otcate._input._sample import Sample
from otcate._input._table import Table, as_table, with_uniform_names
from otcate._input._values import check_assigned, check_complete, check_numbers, tidy
from otcate._utils._choices import Choices
from otcate._utils._levels import distinct
from otcate._utils._messages import count_rows, noting, quoted, warn
from otcate._utils._types import ColumnKeys, Label
from otcate.exceptions import DataWarning

FindMediators = Callable[[Table, Sequence[int]], ColumnKeys]
"""From the table and the treatment's positions to the mediators; None for all."""


def read_table(estimator: BaseEstimator, X: ArrayLike | Table, *, reset: bool) -> Table:
    """Wrap `X`; record its columns on `estimator` if `reset`, else check them."""
    if not reset:
        check_is_fitted(estimator)
    table = as_table(X)
    named = with_uniform_names(table.native)
    validate_data(estimator, named, reset=reset, skip_check_array=True)
    return table


def read_fit_sample(
    estimator: BaseEstimator,
    rows: Rows,
    find_mediators: FindMediators | None = None,
    is_categorical: Callable[[Table, int], bool] | None = None,
) -> Sample:
    """Settle the roles of the columns, and read the rows given to `fit`.

    Parameters
    ----------
    estimator : estimator with the parameters `treatment` and `control`
    rows : Rows
    find_mediators : callable, optional
        By default there is no mediator.
    is_categorical : callable, optional
        Says which mediators to read as labels; by default all must be numbers.
    """
    read_table(estimator, rows.table, reset=True)
    roles, values = read_treatment(estimator, rows)
    if roles.attributes and len(distinct(values)) == 2:
        labels = find_combinations(rows, roles, values, estimator.control)
    else:
        labels = find_labels(values, estimator.control)
    roles = find_roles(estimator, rows.table, roles, find_mediators, is_categorical)
    roles = replace(roles, labels=labels)

    sample = assemble(rows, roles, roles.codes(values))
    for treated, group in enumerate(sample.groups):
        if group.size < 2:
            raise ValueError(
                f"The {roles.group_name(treated)} has {count_rows(len(group.rows))} "
                "of positive weight. Each group needs at least 2."
            )
    return keeping_weights(sample)


def keeping_weights(sample: Sample) -> Sample:
    """Note the weights of a fit in its roles, to know these rows again."""
    if sample.is_weighted:
        weights = sample.fingerprint, sample.weight.copy()
        sample.roles = replace(sample.roles, weights=weights)
    return sample


def find_roles(
    estimator: BaseEstimator,
    table: Table,
    roles: Roles,
    find_mediators: FindMediators | None,
    is_categorical: Callable[[Table, int], bool] | None,
) -> Roles:
    """Return the roles of the columns, given the treatment's; still without labels."""
    chances = find_chances(estimator, table, roles.treatments)
    positions: tuple[int, ...] = ()
    if find_mediators:
        keys = find_mediators(table, roles.treatments)
        if keys is None and chances is not None:
            keys = [j for j in roles.covariates if j != chances]
        positions = find_columns(keys, table, "mediators", roles.treatments)
    if chances is not None and chances in positions:
        raise ValueError(
            f"`propensity` and `mediators` both name column {table.label(chances)}. A "
            "known chance of treatment is no mediator; leave it out of `mediators`."
        )
    levels = {
        j: find_levels(table, j)
        for j in positions
        if is_categorical and is_categorical(table, j)
    }
    return replace(roles, mediators=positions, levels=levels, propensity=chances)


def read_treatment(
    owner: BaseEstimator, rows: Rows, example: str = "smoker"
) -> tuple[Roles, np.ndarray]:
    """Return roles that know only the treatment's columns, and its values."""
    forms = (
        f"Name a column of X, as in {type(owner).__name__}(treatment={example!r}), or "
        "else pass a vector, as in fit(X, y, treatment=t)."
    )
    table, treatment = rows.table, rows.treatment
    if (owner.treatment is None) == (treatment is None):
        fault = "is missing" if treatment is None else "was given twice"
        raise ValueError(f"The treatment {fault}. {forms}")
    if isinstance(owner, TakesAttributes) and lists_columns(owner.treatment, table):
        attributes = find_columns(owner.treatment, table, "treatment")
        roles = Roles(table.titles, attributes[0], (), (), attributes=attributes)
        return roles, combine(table, attributes)
    if treatment is None:
        position = find_column(owner.treatment, table, "treatment")
        return Roles(table.titles, position, (), ()), treatment_column(table, position)
    if np.isscalar(treatment):
        raise ValueError(f"fit got the single value treatment={treatment!r}. {forms}")
    check_assigned(treatment, "The treatment")
    return Roles(table.titles, None, (), ()), treatment


def find_chances(
    owner: BaseEstimator, table: Table, treatments: Sequence[int]
) -> int | None:
    """Return the position of the column that `propensity` names, if it names one."""
    key = getattr(owner, "propensity", None)
    if isinstance(key, list) or len(getattr(key, "shape", ())):
        raise TypeError(
            "`propensity` takes no vector. Put the known chances in a column of X, and "
            "give its name."
        )
    if not isinstance(key, str | Integral | tuple):
        return None
    with noting("A known chance for all rows lies between 0 and 1, such as 0.5."):
        (position,) = find_columns([key], table, "propensity", treatments)
    return position


def read_arms(estimator: BaseEstimator, rows: Rows, choices: Choices) -> Sample:
    """Read the rows of any number of groups; the mediators are left for later."""
    table = rows.table
    roles, values = read_treatment(estimator, rows)

    def find() -> tuple[Label, ...]:
        if roles.attributes and len(distinct(values)) > 1:
            return find_combinations(rows, roles, values, estimator.control)
        if len(distinct(values)) <= 2:
            return find_labels(values, estimator.control)
        order = choices.get("order") or rows.treatment_order
        if roles.treatment is not None:
            order = order_of(table, roles.treatment)
        return find_arms(values, rows.weight, estimator.control, order)

    labels = choices.make("labels", find)
    chances = find_chances(estimator, table, roles.treatments)
    roles = replace(roles, labels=labels, propensity=chances)
    return assemble(rows, roles, roles.codes(values))


def read_sample(
    estimator: BaseEstimator,
    X: ArrayLike | Table,
    treatment: ArrayLike | Label,
    sample_weight: ArrayLike | None = None,
    y: ArrayLike | None = None,
) -> Sample:
    """Read rows given to a fitted estimator, whose groups are never guessed."""
    check_is_fitted(estimator)
    roles, table = estimator._roles, as_table(X)
    held, some, value = roles.example
    if roles.treatment is not None and (
        treatment is not None or lacks_treatment(table, roles)
    ):
        names = [roles.names[j] for j in roles.treatments]
        cells = zip(names, roles.values_of(value), strict=True)
        entries = ", ".join(f"{name!r}: {cell!r}" for name, cell in cells)
        width = ""
        if table.n_columns != len(roles.names):
            width = (
                f"X has {table.n_columns} features, but {type(estimator).__name__} is "
                f"expecting {len(roles.names)} features as input. "
            )
        raise ValueError(
            f"{width}The {held} came from the column {quoted(names)} at fit, so give "
            "them in that column, not as an argument. For rows that are all "
            f"{some}: DataFrame({{..., {entries}}})."
        )
    read_table(estimator, table, reset=False)
    check_order(table, roles)
    rows = read_rows(table, y, treatment, sample_weight)
    if roles.treatment is not None:
        return assemble(rows, roles, groups_in(table, roles))
    if treatment is None:
        raise ValueError(
            f"The {held} came as a vector at fit, so this call needs them too: pass "
            f"treatment=t, or treatment={value!r} if all rows are {some}. "
            "scikit-learn's tools pass it on only with metadata routing enabled, and "
            "a search's predict and cross_val_predict never do; naming a column, as "
            f"in {type(estimator).__name__}(treatment=...), works everywhere."
        )
    values = rows.treatment
    if np.isscalar(treatment):
        values = np.repeat(tidy(np.array([treatment])), table.n_rows)
    return assemble(rows, roles, roles.codes(values))


def read_weighted_as_fitted(
    estimator: BaseEstimator,
    X: ArrayLike | Table,
    treatment: ArrayLike | None,
    sample_weight: ArrayLike | None,
) -> Sample:
    """Like `read_sample`, but the rows of a weighted fit get their weights back."""
    sample = read_sample(estimator, X, treatment, sample_weight)
    if sample_weight is not None or sample.roles.weights is None:
        return sample
    fingerprint, weight = sample.roles.weights
    is_same = fingerprint in (sample.fingerprint, sample.former_fingerprint)
    if is_same and len(sample) == len(weight):
        return replace(sample, weight=weight)
    warn(
        "The fit had `sample_weight`, but these are other rows and come without, so "
        "they count equally. Pass their weights.",
        DataWarning,
    )
    return sample


def check_order(table: Table, roles: Roles) -> None:
    """Raise if the columns are reordered; scikit-learn checks only names of text."""
    titles = table.titles
    if table.names and titles != roles.names and {*titles} == {*roles.names}:
        raise ValueError(
            f"X has its columns in the order {table.names}, which is not that seen at "
            f"fit: {', '.join(roles.names)}. Reorder them."
        )


def lacks_treatment(table: Table, roles: Roles) -> bool:
    """Whether `table` has the columns seen at `fit` except for the treatment."""
    if table.names is None:
        return table.n_columns == len(roles.names) - len(roles.treatments)
    return list(table.titles) == [
        name for j, name in enumerate(roles.names) if j not in roles.treatments
    ]


def assemble(rows: Rows, roles: Roles, group: np.ndarray) -> Sample:
    """Read the mediators, given each row's place in the labels."""
    remedy = (
        " If it holds categories, use SequentialTransport; if the treatment does not "
        "change it, leave it out of `mediators`."
    )
    table = rows.table
    mediators = np.empty((table.n_rows, len(roles.mediators)), order="F")
    for k, position in enumerate(roles.mediators):
        values, subject = table.column(position), f"Column {table.label(position)}"
        if position in roles.levels:
            check_complete(values, subject)
            mediators[:, k] = encode(values, roles.levels[position], subject)
        else:
            check_numbers(values, subject, remedy)
            mediators[:, k] = values
    sample = Sample(
        **{field.name: getattr(rows, field.name) for field in fields(Rows)},
        roles=roles,
        is_treated=group > 0,
        mediators=mediators,
        codes=group if len(roles.labels) > 2 else None,
    )
    return roles.finish(sample)
