"""Running tasks on joblib's workers."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from joblib import Parallel, delayed
from sklearn import config_context, get_config

_T = TypeVar("_T")


def in_parallel(
    function: Callable[..., _T], tasks: Iterable[tuple], n_jobs: int | None
) -> Iterable[_T]:
    """Give ``function(*task)`` for each task in order, as soon as it is known."""
    try:
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # A backend that cannot stream its results.
        parallel = Parallel(n_jobs, batch_size=1)
    config = get_config()  # A worker does not inherit scikit-learn's settings.
    return parallel(delayed(_run)(function, task, config) for task in tasks)


def _run(function: Callable[..., _T], task: tuple, config: dict[str, Any]) -> _T:
    with config_context(**config):
        return function(*task)
