"""Showing that long work goes on, and which stage it has reached."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_line: ContextVar[Any] = ContextVar("line", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the progress of any otcate call inside this ``with`` block.

    One line gives the current stage, the steps taken and the time spent. It serves
    `fit`, `predict`, `map_sensitivity` and `load_natality`, in a Pipeline too.
    Resamples and folds get a bar with the time left, as with ``verbose=1``.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, show_progress
    >>> from otcate.datasets import make_births
    >>> births = make_births(10_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="smoker")
    >>> with show_progress():
    ...     effects = cate.fit(births.data, births.target).predict(births.data)
    """
    from tqdm import tqdm

    layout = "{desc}: step {n} [{elapsed}]"
    with tqdm(desc="Working", bar_format=layout, miniters=1) as line, _writing_to(line):
        yield


@contextmanager
def _writing_to(line: Any) -> Iterator[None]:
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)


@contextmanager
def progress_bar(title: str, total: int, verbose: int) -> Iterator[Any]:
    """Give a bar for a known number of fits, whose own stages are not shown."""
    from tqdm import tqdm

    is_shown = verbose or _line.get() is not None
    with (
        tqdm(None, title, total, unit="fit", disable=not is_shown) as bar,
        _writing_to(None),
    ):
        yield bar


def begin(stage: str) -> None:
    """Name the work that starts now."""
    if (line := _line.get()) is not None and line.desc != stage:
        line.set_description_str(stage)


def advance() -> None:
    """Count one step of a long loop."""
    if (line := _line.get()) is not None:
        line.update()
