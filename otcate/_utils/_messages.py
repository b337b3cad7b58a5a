"""The wording of errors and warnings, and checks of plain parameters."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from otcate._utils._types import Seed


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    libraries = "otcate", "sklearn", "joblib", "functools"
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def noting(note: str) -> Iterator[None]:
    """Add a note to any error that is raised inside."""
    try:
        yield
    except Exception as error:
        error.add_note(note)
        raise


@dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A number that is a label among text, as in Stata's partly labelled columns.

    It equals that number, but no check takes it for a measurement.
    """

    number: Real

    def __eq__(self, other: object) -> bool:
        return self.number == plain(other)

    def __lt__(self, other: "Code") -> bool:
        return self.number < other.number

    def __hash__(self) -> int:
        return hash(self.number)

    def __repr__(self) -> str:
        return str(self.number)


def plain(value: Any) -> Any:
    """Return a NumPy scalar or a `Code` as the Python value that users wrote."""
    value = value.number if isinstance(value, Code) else value
    return value.item() if isinstance(value, np.generic) else value


def listing(items: Iterable[str], most: int = 8) -> str:
    """Join phrases as a sentence would, cutting a long list short."""
    items = list(items)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def quoted(values: Iterable[object]) -> str:
    """List labels or names as they would be typed."""
    return listing(repr(plain(value)) for value in values)


def count_rows(count: int) -> str:
    """Return ``"1 row"`` or ``"3,250 rows"``."""
    return f"{count:,} row{'' if count == 1 else 's'}"


def check_option(name: str, value: object, options: Iterable[str]) -> None:
    """Raise unless the parameter `name` is one of `options`."""
    options = list(options)
    if not (isinstance(value, str) and value in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"`{name}` must be one of {allowed}; got {value!r}.")


def check_integer(name: str, value: object, least: int) -> None:
    """Raise unless the parameter `name` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"`{name}` must be an integer of at least {least}; got {value!r}."
        )


def check_level(level: object) -> None:
    """Raise unless the parameter `confidence_level` is a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(
            f"`confidence_level` must lie between 0 and 1, such as 0.95; got {level!r}."
        )


def import_pandas(caller: str) -> ModuleType:
    """Return pandas, which is optional, or say who needs it and how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            f"{caller} needs pandas, which is not installed: pip install pandas."
        ) from error
    return pandas


def make_rng(random_state: Seed) -> np.random.Generator:
    """Return a generator for `random_state`, leaving NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "`random_state` must be None, a non-negative integer, or a NumPy "
            f"Generator or RandomState; got {random_state!r}."
        ) from None
