"""Which columns of `X` a model that someone else has fitted expects."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from otcate._input import Sample, Table
from otcate._utils._messages import quoted, warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning
from otcate.models._pygam import is_pygam

_WRAP = "To supply the rest, audit a function such as lambda X: result.predict(...)."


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
    constant: int | None = None

    @classmethod
    def of(cls, model: BaseEstimator, sample: Sample) -> Self:
        """Match by name if both sides have names, else by the number of columns."""
        names = _fitted_names(model)
        width = getattr(model, "n_features_in_", None)
        # LightGBM, which has these attributes, rewrites the names that it is given.
        rewrites = hasattr(model, "feature_name_") or hasattr(model, "feature_name")
        if names:
            width = width or len(names)
            names = None if _are_invented(names, sample.table, rewrites) else names
        elif hasattr(model, "num_features"):
            width = _value(model.num_features)
        if is_pygam(model):
            width = model.statistics_["m_features"]
        elif hasattr(design := getattr(model, "model", None), "exog_names"):
            _check_statsmodels(design)
            if not getattr(design, "formula", None):
                return cls(*_match_statsmodels(design, sample))
        as_array = width is not None and names is None
        return cls(_match(names, width, sample, rewrites), as_array)

    def select(self, table: Table) -> ArrayLike:
        """Return what to hand to the model."""
        table = table.select(self.positions)
        if self.constant is not None:
            numbers = table.numbers(range(table.n_columns))
            return np.insert(numbers, self.constant, 1, axis=1)
        return table.to_array() if self.as_array else table.native


def _value(attribute: Any) -> Any:
    return attribute() if callable(attribute) else attribute


def _fitted_names(model: BaseEstimator) -> list[Label] | None:
    """Return the names of a model's columns, wherever it keeps them."""
    for suffix in ("names_in_", "names_", "name_", "names", "name"):
        names = _value(getattr(model, f"feature_{suffix}", None))
        if names is not None and not isinstance(names, str) and len(names):
            return list(names)
    if isinstance(model, Pipeline):
        steps = (step for _, step in model.steps if step not in (None, "passthrough"))
        return _fitted_names(next(steps))
    if type(model).__module__.startswith("sklearn."):
        # Where its wrappers keep a model that was fitted on their own input.
        chosen = "best_estimator_", "calibrated_classifiers_", "regressor_"
        for attribute in (*chosen, "estimators_", "estimator_", "estimator"):
            if (inner := getattr(model, attribute, None)) is not None:
                return _fitted_names(inner[0] if isinstance(inner, list) else inner)
    return None


def _are_invented(names: list[Label], table: Table, rewrites: bool) -> bool:
    """Whether names only count the columns of an array, as in ``Column_0``."""
    if rewrites and set(names) <= set(table.titles) and table.names:
        return False  # LightGBM has a bare number only from a frame.
    counts = (re.fullmatch(f"(Column_)?{j}", str(n)) for j, n in enumerate(names))
    return all(counts) and not set(names) & set(table.names or ())


def _find(name: Label, names: list[Label], rewrites: bool) -> int | None:
    """Find a column under its own name, or else as libraries rewrite that."""
    if name in names and not rewrites:
        return names.index(name)
    found = [j for j, own in enumerate(names) if name in _spellings(own)]
    if len(found) > 1:
        raise ValueError(
            f"The model's column {name!r} could be any of "
            f"{quoted(names[j] for j in found)}. Keep only the one it was fitted on."
        )
    return found[0] if found else None


def _spellings(name: Label) -> set[Label]:
    """Return a name as text, with a tuple's parts joined, and with _ for spaces."""
    texts = {str(name)}
    if isinstance(name, tuple):
        texts.add(" ".join(map(str, name)))
    return {name} | texts | {text.replace(" ", "_") for text in texts}


def _check_statsmodels(design: Any) -> None:
    """Raise or warn if a result's prediction takes more than one table of columns."""
    is_unknown = design.exog is None and not getattr(design, "formula", None)
    if is_unknown or getattr(design, "k_inflate", 1) > 1:
        raise ValueError(
            "The columns of this statsmodels result cannot be told, as it has a second "
            f"set of them or its data were removed. {_WRAP}"
        )
    if any(getattr(design, name, None) is not None for name in ("exposure", "offset")):
        warn(
            "The model was fitted with an exposure or an offset, which its predictions "
            f"leave out, so effects are for one unit of exposure. {_WRAP}",
            DataWarning,
        )


def _match_statsmodels(
    design: Any, sample: Sample
) -> tuple[list[int], bool, int | None]:
    """Without a formula it reads columns by position, its constant among them."""
    table, width = sample.table, design.exog.shape[1]
    fitted_on, names = design.data.orig_exog, None
    if table.names and not isinstance(fitted_on, np.ndarray):
        names = list(fitted_on.columns) if fitted_on.ndim == 2 else [fitted_on.name]
    is_constant = (design.exog == 1).all(axis=0)
    constant = int(is_constant.argmax()) if is_constant.any() else None
    if constant is None or (names and names[constant] in (table.names or ())):
        return _match(names, width, sample), True, None
    if names:
        del names[constant]
    elif ones := [j for j in range(table.n_columns) if np.all(table.column(j) == 1)]:
        positions = _match(None, width, sample)
        if positions[constant] not in ones:
            raise ValueError(
                f"The model has its constant in column {constant}, but X has it in "
                f"column {ones[0]}. Leave it out of X."
            )
        return positions, True, None
    return _match(names, width - 1, sample), True, constant


def _match(
    wanted: list[Label] | None,
    width: int | None,
    sample: Sample,
    rewrites: bool = False,
) -> list[int]:
    roles, names = sample.roles, sample.table.names
    if wanted is not None and names is not None:
        found = {name: _find(name, names, rewrites) for name in wanted}
        if missing := [name for name, j in found.items() if j is None]:
            raise ValueError(
                f"The model was fitted on {quoted(missing)}, which X lacks. Pass "
                "all its columns; if one is the treatment, name it in `treatment`."
            )
        return [j for j in map(found.get, wanted) if j is not None]
    for positions in (list(range(len(roles.names))), roles.covariates):
        if width in (None, len(positions)):
            return positions
    raise ValueError(
        f"The model takes {width} columns, but X has {len(roles.names)}, and they "
        "cannot be matched by name. Pass the model's columns in its order, with "
        "or without the treatment."
    )
