"""One column of values: its type, and whether it is complete."""

import re
from decimal import Decimal
from itertools import repeat
from numbers import Real
from operator import is_

import numpy as np

from otcate._utils._levels import distinct, factorize
from otcate._utils._messages import Code, count_rows, listing, plain
from otcate._utils._types import Label

_Number = Real | Decimal | np.bool_
_NUMERAL = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?")
_MOST_LISTED = 5  # Levels of a treatment, in the message about its missing values.

IMPUTE = 'cross_fit(..., missing="impute")'
NEVER_IMPUTED = 'Drop those rows, or fill them in: missing="impute" does not.'
_DROP_OR_IMPUTE = (
    f"{IMPUTE} and its short forms keep such rows, by multiple imputation. Elsewhere, "
    "drop them first: to fill in one value for each would bias the effects."
)


def _is_null(value: object) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, (float, np.floating)) and bool(np.isnan(value))


def tidy(values: np.ndarray) -> np.ndarray:
    """Return numbers with NaN where missing, or else objects with None there."""
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real numbers.")
    if values.dtype.kind in "mM":  # Nanoseconds would turn into plain integers.
        values = values.astype(f"{values.dtype.kind}8[us]")
    values = values.astype(object, copy=False)
    types = set(map(type, values))
    if np.str_ in types:  # What `rng.choice` or a loop over an array leaves.
        texts = (str(v) if isinstance(v, np.str_) else v for v in values)
        return tidy(np.fromiter(texts, object, len(values)))
    if types <= {str}:
        return values
    missing = np.fromiter(map(_is_null, values), bool, len(values))
    if all(issubclass(kind, _Number) for kind in set(map(type, values[~missing]))):
        numbers = np.array(np.where(missing, np.nan, values).tolist())
        return numbers if numbers.dtype.kind in "biuf" else numbers.astype(float)
    return np.where(missing, None, values)  # type: ignore[call-overload]


def as_text(label: object) -> str:
    """Return what a label spells, also if it is held as bytes."""
    return label.decode("latin-1") if isinstance(label, bytes) else str(label)


def is_missing(values: np.ndarray) -> np.ndarray:
    """Flag the missing values of a tidy column."""
    if values.dtype.kind == "O":
        return np.fromiter(map(is_, values, repeat(None)), bool, len(values))
    return np.isnan(values)


def value_types(values: np.ndarray) -> set[type]:
    """Return the types in a tidy column; none if it is numeric."""
    return set(map(type, values)) if values.dtype.kind == "O" else set()


def plain_levels(levels: np.ndarray) -> list[Label]:
    """Return a tidy column's levels as Python values, with None for a missing one."""
    pairs = zip(levels, is_missing(levels), strict=True)
    return [None if missing else plain(level) for level, missing in pairs]


def check_complete(
    values: np.ndarray, subject: str, remedy: str = _DROP_OR_IMPUTE
) -> None:
    """Raise if a tidy column has infinite values, or missing ones with this remedy."""
    if values.dtype.kind in "biu":
        return
    bad = is_missing(values) if values.dtype.kind == "O" else ~np.isfinite(values)
    if not bad.any():
        return
    n_missing = int(is_missing(values).sum())
    if n_infinite := int(bad.sum()) - n_missing:
        also = f", and missing (NaN) in {n_missing:,}" if n_missing else ""
        raise ValueError(
            f"{subject} is infinite in {count_rows(n_infinite)}{also}. Mend the "
            f"infinite values first, or make them missing values. {remedy}"
        )
    raise ValueError(f"{subject} is missing (NaN) in {count_rows(n_missing)}. {remedy}")


def check_assigned(treatment: np.ndarray, subject: str) -> None:
    """Raise if any row's group is not known."""
    if n_missing := int(is_missing(treatment).sum()):
        found = f"one in {count_rows(n_missing)}"
        if len(distinct(treatment)) <= _MOST_LISTED:
            found = count_levels(treatment)
        raise ValueError(
            f"{subject} must have no missing value; it has {found}. {NEVER_IMPUTED} In "
            "an audit or a repair they can be a group too: label them 'unknown' at fit."
        )


def count_levels(treatment: np.ndarray) -> str:
    """List the levels of the treatment, each with its number of rows."""
    levels, codes = factorize(treatment)
    return listing(
        f"{'missing' if level is None else repr(level)} ({count_rows(count)})"
        for level, count in zip(plain_levels(levels), np.bincount(codes), strict=True)
    )


def check_not_censored(values: np.ndarray) -> None:
    """Raise if the values are times and events."""
    if values.dtype.names:
        raise TypeError(
            "y holds censored times, which this estimator cannot take. Use "
            "MutatisMutandisCATE with a `horizon`, in `fit` and in `score` alike."
        )


def check_numbers(values: np.ndarray, subject: str, remedy: str = "") -> None:
    """Raise unless a tidy column holds finite numbers; `remedy` ends a text error."""
    check_not_censored(values)
    if values.dtype.kind == "O":
        others = [v for v in values if not isinstance(v, _Number | Code | None)]
        if not isinstance(others[0], str):
            raise TypeError(
                f"{subject} holds a {type(others[0]).__name__} in "
                f"{count_rows(len(others))}. Each value of this argument must be a "
                "string or a number; convert the column first."
            )
        words = (v for v in others if not _NUMERAL.fullmatch(str(v).strip()))
        example = next(words, others[0])
        raise ValueError(
            f"{subject} holds text in {count_rows(len(others))}, such as "
            f"{plain(example)!r}. Convert it to numbers first.{remedy}"
        )
    check_complete(values, subject)


def as_numbers(values: np.ndarray, subject: str, remedy: str = "") -> np.ndarray:
    """Return a tidy column as finite float64, or say what is in the way."""
    check_numbers(values, subject, remedy)
    return values.astype(np.float64, copy=False)
