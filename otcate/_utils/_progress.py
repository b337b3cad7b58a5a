"""Showing that long work goes on, and which stage it has reached."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")
_line: ContextVar[Any] = ContextVar("line", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the progress of any otcate call inside this ``with`` block.

    One line gives the current stage, the steps taken and the time spent. It serves
    `fit`, `predict`, `map_sensitivity` and `load_natality`, in a Pipeline too.
    Resamples and folds get a bar with the time left. ``verbose=1`` does the same for
    one call.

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


def takes_verbose(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run a function under `show_progress` if its keyword `verbose` is positive."""

    @wraps(function)
    def run(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        is_wanted = kwargs.get("verbose") and _line.get() is None
        with show_progress() if is_wanted else nullcontext():
            return function(*args, **kwargs)

    return run


@contextmanager
def _writing_to(line: object) -> Iterator[None]:
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)


def counted(fits: Iterable[_T], title: str, total: int) -> Generator[_T, None, None]:
    """Pass on a known number of fits under a bar. Their own stages are not shown."""
    from tqdm import tqdm

    bar = tqdm(None, title, total, unit="fit", disable=_line.get() is None)
    with bar, _writing_to(None):
        for fit in fits:
            bar.update()
            yield fit


def begin(stage: str) -> None:
    """Name the work that starts now."""
    if (line := _line.get()) is not None and line.desc != stage:
        line.set_description_str(stage)


def advance() -> None:
    """Count one step of a long loop."""
    if (line := _line.get()) is not None:
        line.update()
