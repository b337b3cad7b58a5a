"""A logistic regression and a kernel smoother that take columns of text."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from otcate._input import (
    Coding,
    Table,
    as_table,
    holds_labels,
    is_identifier,
    name_levels,
    plain_levels,
)
from otcate._smoothing._bandwidth import check_width
from otcate._utils._levels import MANY_VALUES
from otcate._utils._memory import require_memory
from otcate._utils._messages import count_rows, listing, warn
from otcate.exceptions import DataWarning
from otcate.models._kernel import KernelRegressor

_MOST_LEVELS = 100  # Each is a dimension for the smoother.
_MOST_DENSE_LEVELS = 500  # Beyond, a solver that forms no Hessian is quicker.


def warn_of_identifiers(table: Table) -> None:
    """Name the columns that both models leave out."""
    if found := [j for j in range(table.n_columns) if is_identifier(table, j)]:
        warn(
            f"The text in {listing(map(table.label, found))} differs in most rows, as "
            "an identifier does, so the default models leave it out. Drop it from X; "
            "if it holds numbers or dates, convert it to numbers.",
            DataWarning,
        )


def logistic_for(table: Table) -> BaseEstimator:
    """Return an unpenalised logistic regression that suits these columns."""
    from sklearn.compose import make_column_transformer

    kept = _without_identifiers(table)
    factors = filter(table.is_categorical, kept)
    levels = {j: plain_levels(table.factorize(j)[0]) for j in factors}
    numbers = [j for j in kept if j not in levels]
    n_levels = sum(map(len, levels.values()))
    is_sparse = n_levels > _MOST_DENSE_LEVELS
    width = len(numbers) + (0 if is_sparse else n_levels)
    require_memory(
        40 * width**2,
        f"A logistic regression on {width:,} columns",
        "Drop columns, or pass another `propensity`.",
    )
    table.numbers(numbers)  # Its error names the column with missing values.
    scale = StandardScaler()
    if levels:
        scale = make_column_transformer(
            (scale, list(range(len(numbers)))),
            (OneHotEncoder(drop="first"), list(range(len(numbers), len(kept)))),
        )
    read = FunctionTransformer(as_codes, kw_args={"numbers": numbers, "levels": levels})
    encoder = make_pipeline(read, scale).set_output(transform="default")
    # A penalty this faint changes no printed digit, but lets collinear columns through.
    solver = "newton-cg" if is_sparse else "newton-cholesky"
    model = LogisticRegression(solver=solver, tol=1e-8)
    penalty = {"alpha": 1e-8} if "alpha" in model.get_params() else {"C": 1e8}
    return make_pipeline(encoder, model.set_params(**penalty))


def kernel_for(table: Table, *, chosen: bool) -> BaseEstimator:
    """Return a kernel smoother for these columns; `chosen` if the user listed them."""
    kept = _without_identifiers(table)
    text = [j for j in kept if holds_labels(table, j)]
    numbers = [j for j in kept if j not in text]
    table.numbers(numbers, " Or leave it out of `features`.")
    levels = {j: plain_levels(table.factorize(j)[0]) for j in text}
    for j in text:
        count = f"Column {table.label(j)} has {len(levels[j]):,} levels"
        has_others = len(levels) + len(numbers) > 1
        if len(levels[j]) > MANY_VALUES and has_others and not chosen:
            del levels[j]
            warn(
                f"{count}, so the default smoother averages over it. List the columns "
                "that the effect may vary with in `features`.",
                DataWarning,
            )
        elif len(levels[j]) > _MOST_LEVELS:
            raise ValueError(
                f"{count}, and the default smoother takes {_MOST_LEVELS}. Merge "
                "rare levels, or pass smoother=GAMRegressor()."
            )
    # Refuse now, before any other part is fitted.
    check_width(len(numbers) + sum(len(_indicated(own)) for own in levels.values()))
    if len(numbers) == table.n_columns:
        return KernelRegressor()
    columns = {"numbers": numbers, "levels": levels}
    read = FunctionTransformer(as_indicators, kw_args=columns)
    return make_pipeline(read.set_output(transform="default"), KernelRegressor())


def as_codes(X: ArrayLike, numbers: list[int], levels: dict[int, list]) -> np.ndarray:
    """Return the `numbers`, then each factor's indices into its `levels`."""
    table = as_table(X)
    columns = [table.numbers(numbers)]
    for j, known in levels.items():
        codes, unseen = Coding(j, known).codes(table)
        if unseen:
            raise ValueError(
                f"Column {table.label(j)} has {name_levels(unseen)} in "
                f"{count_rows(int((codes < 0).sum()))}, which fit did not see. It saw "
                f"{name_levels(known)}. Correct or drop those rows, or merge rare "
                "levels before fitting."
            )
        columns.append(codes)
    return np.column_stack(columns)


def as_indicators(
    X: ArrayLike, numbers: list[int], levels: dict[int, list]
) -> np.ndarray:
    """Like `as_codes`, with 0/1 columns for each factor."""
    matrix = as_codes(X, numbers, levels)
    columns = [matrix[:, : len(numbers)]]
    for codes, known in zip(matrix.T[len(numbers) :], levels.values(), strict=True):
        columns.append(codes[:, None] == _indicated(known))
    return np.hstack(columns)


def _indicated(levels: list) -> np.ndarray:
    """Return the codes that get a 0/1 column: all, but two levels share one."""
    return np.array([1]) if len(levels) == 2 else np.arange(len(levels))


def _without_identifiers(table: Table) -> list[int]:
    kept = [j for j in range(table.n_columns) if not is_identifier(table, j)]
    if not kept:
        raise ValueError(
            f"Column {table.label(0)} only identifies rows, and the model has no "
            "other. Give it a column of numbers or of categories."
        )
    return kept
