"""The door through which every estimator reads `X`, its groups and its weights."""

from collections.abc import Callable
from dataclasses import fields, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from otcate._input._arms import check_assigned, find_arms, find_labels
from otcate._input._features import find_levels
from otcate._input._roles import Roles, encode, find_column, find_columns
from otcate._input._rows import Rows, declared_order, read_rows
from otcate._input._sample import Sample
from otcate._input._table import Table, as_table, with_uniform_names
from otcate._input._values import check_complete, check_numbers, tidy
from otcate._utils._choices import Choices
from otcate._utils._levels import distinct
from otcate._utils._messages import count_rows, noting, warn
from otcate._utils._types import ColumnKeys, Label
from otcate.exceptions import DataWarning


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
    find_mediators: Callable[[Table, int | None], ColumnKeys] | None = None,
    is_categorical: Callable[[Table, int], bool] | None = None,
) -> Sample:
    """Settle the roles of the columns, and read the rows given to `fit`.

    Parameters
    ----------
    estimator : estimator with the parameters `treatment` and `control`
    rows : Rows
    find_mediators : callable, optional
        From the table and the treatment's position to the mediators, or to None for
        all covariates. By default there is no mediator.
    is_categorical : callable, optional
        Says which mediators to read as labels; by default all must be numbers.
    """
    read_table(estimator, rows.table, reset=True)
    position, values = read_treatment(estimator, rows)
    labels = find_labels(values, estimator.control)
    roles = find_roles(estimator, rows.table, position, find_mediators, is_categorical)
    roles = replace(roles, labels=labels)

    sample = assemble(rows, roles, values == labels[1])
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
    position: int | None,
    find_mediators: Callable[[Table, int | None], ColumnKeys] | None,
    is_categorical: Callable[[Table, int], bool] | None,
) -> Roles:
    """Return the roles of the columns, given the treatment's; still without labels."""
    chances, positions = _find_chances(estimator, table, position), tuple[int, ...]()
    if find_mediators:
        keys = find_mediators(table, position)
        if keys is None and chances is not None:
            keys = [j for j in range(table.n_columns) if j not in (position, chances)]
        positions = find_columns(keys, table, "mediators", position)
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
    return Roles(table.titles, position, (), positions, levels, propensity=chances)


def read_treatment(
    owner: BaseEstimator, rows: Rows, example: str = "smoker"
) -> tuple[int | None, np.ndarray]:
    """Return the treatment's position, if it is a column, and its values."""
    forms = (
        f"Name a column of X, as in {type(owner).__name__}(treatment={example!r}), or "
        "else pass a vector, as in fit(X, y, treatment=t)."
    )
    treatment = rows.treatment
    if (owner.treatment is None) == (treatment is None):
        fault = "is missing" if treatment is None else "was given twice"
        raise ValueError(f"The treatment {fault}. {forms}")
    if treatment is None:
        position = find_column(owner.treatment, rows.table, "treatment")
        treatment = rows.table.column(position)
        subject = f"The treatment, column {rows.table.label(position)},"
    elif np.isscalar(treatment):
        raise ValueError(f"fit got the single value treatment={treatment!r}. {forms}")
    else:
        position, subject = None, "The treatment"
    check_assigned(treatment, subject)
    return position, treatment


def _find_chances(
    owner: BaseEstimator, table: Table, treatment: int | None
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
        (position,) = find_columns([key], table, "propensity", treatment)
    return position


def read_arms(estimator: BaseEstimator, rows: Rows, choices: Choices) -> Sample:
    """Read the rows of any number of groups; the mediators are left for later."""
    table, (position, values) = rows.table, read_treatment(estimator, rows)

    def find() -> tuple[Label, ...]:
        if len(distinct(values)) <= 2:
            return find_labels(values, estimator.control)
        order = choices.get("order") or rows.treatment_order
        if position is not None:
            order = table.categories(position) or declared_order(table.series(position))
        return find_arms(values, rows.weight, estimator.control, order)

    labels = choices.make("labels", find)
    chances = _find_chances(estimator, table, position)
    roles = Roles(table.titles, position, labels, (), propensity=chances)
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
        name = roles.names[roles.treatment]
        width = (
            f"X has {table.n_columns} features, but {type(estimator).__name__} is "
            f"expecting {len(roles.names)} features as input. "
        )
        raise ValueError(
            f"{width if table.n_columns != len(roles.names) else ''}The {held} came "
            f"from the column {name!r} at fit, so give them in that column, not as an "
            f"argument. For rows that are all {some}: "
            f"DataFrame({{..., {name!r}: {value!r}}})."
        )
    read_table(estimator, table, reset=False)
    check_order(table, roles)
    rows = read_rows(table, y, treatment, sample_weight)
    if roles.treatment is not None:
        values = table.column(roles.treatment)
    elif treatment is None:
        raise ValueError(
            f"The {held} came as a vector at fit, so this call needs them too: pass "
            f"treatment=t, or treatment={value!r} if all rows are {some}. "
            "scikit-learn's tools pass it on only with metadata routing enabled, and "
            "a search's predict and cross_val_predict never do; naming a column, as "
            f"in {type(estimator).__name__}(treatment=...), works everywhere."
        )
    elif np.isscalar(treatment):
        values = np.repeat(tidy(np.array([treatment])), table.n_rows)
    else:
        values = rows.treatment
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
        return table.n_columns == len(roles.names) - 1
    return list(table.titles) == [
        name for j, name in enumerate(roles.names) if j != roles.treatment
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
