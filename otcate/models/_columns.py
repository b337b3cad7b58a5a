"""Which columns of `X` a model that someone else has fitted expects."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from otcate._input import Sample, Table, quoted
from otcate.models._pygam import is_pygam


@dataclass(frozen=True)
class ModelColumns:
    """The input of a fitted model.

    Attributes
    ----------
    positions : list of int
        The columns of `X`, in the model's order.
    as_array : bool
        Whether the model was fitted without names.
    constant : int or None
        Where a column of ones goes, for statsmodels' `add_constant`.
    """

    positions: list[int]
    as_array: bool
    constant: int | None

    @classmethod
    def of(cls, model: Any, sample: Sample) -> Self:
        """Match by name if both sides have names, else by the number of columns."""
        names = getattr(model, "feature_names_in_", None)
        width, constant = getattr(model, "n_features_in_", None), None
        if is_pygam(model):
            width = model.statistics_["m_features"]
        elif _is_positional_statsmodels(model):
            names, width, constant = _statsmodels_columns(model.model, sample.table)
        as_array = width is not None and names is None
        return cls(_match(names, width, sample), as_array, constant)

    def select(self, table: Table) -> Any:
        """Return what to hand to the model."""
        table = table.select(self.positions)
        if self.constant is not None:
            numbers = table.numbers(range(table.n_columns))
            return np.insert(numbers, self.constant, 1, axis=1)
        return table.to_array() if self.as_array else table.native


def _is_positional_statsmodels(model: Any) -> bool:
    """Whether this is a statsmodels result without a formula, which ignores names."""
    design = getattr(model, "model", None)
    return hasattr(design, "exog_names") and not getattr(design, "formula", None)


def _statsmodels_columns(
    design: Any, table: Table
) -> tuple[list[str] | None, int, int | None]:
    """Return the names, if it saw any; their number; and where to add a constant."""
    # Parameters such as a dispersion follow the columns' names.
    names, constant = list(design.exog_names[: design.exog.shape[1]]), None
    is_named = not isinstance(design.data.orig_exog, np.ndarray)
    if "const" in names:
        if is_named and table.names:
            is_given = "const" in table.names
        else:
            is_given = any(np.all(table.column(j) == 1) for j in range(table.n_columns))
        if not is_given:
            constant = names.index("const")
            del names[constant]
    return names if is_named else None, len(names), constant


def _match(wanted: Any, width: int | None, sample: Sample) -> list[int]:
    roles, names = sample.roles, sample.table.names
    if wanted is not None and names is not None:
        if missing := [name for name in wanted if name not in names]:
            raise ValueError(
                f"The model was fitted on {quoted(missing)}, which X lacks. Pass "
                "all its columns; if one is the treatment, name it in `treatment`."
            )
        return [names.index(name) for name in wanted]
    for positions in (list(range(len(roles.names))), roles.covariates):
        if width in (None, len(positions)):
            return positions
    raise ValueError(
        f"The model takes {width} columns, but X has {len(roles.names)}, and they "
        "cannot be matched by name. Pass the model's columns in its order, with "
        "or without the treatment."
    )
