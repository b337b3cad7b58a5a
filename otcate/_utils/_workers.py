"""Running many fits on any joblib backend, with their progress and their warnings."""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import AbstractContextManager, closing
from functools import cache
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from sklearn.utils import gen_batches
from threadpoolctl import ThreadpoolController

from otcate._utils._progress import counted
from otcate._utils._warnings import Caught, WarningLog, collect_warnings

# Each batch carries the data, so batches are few; several a worker keep the load
# even, the progress bar moving, and the loss small if a worker dies.
_BATCHES_PER_WORKER = 10

_T = TypeVar("_T")


class Attempt(NamedTuple):
    """What a task returned, or else None and the cause of its failure."""

    value: Any
    failure: str
    caught: Caught


def attempt_all(
    function: Callable[..., object],
    tasks: Sequence[tuple],
    n_jobs: int | None,
    log: WarningLog,
    title: str,
) -> Generator[Attempt, None, None]:
    """Yield the attempts in order, under a progress bar. Closing stops the workers."""
    n_workers = effective_n_jobs(n_jobs)
    size = math.ceil(len(tasks) / (_BATCHES_PER_WORKER * n_workers))
    parts = gen_batches(len(tasks), size if n_workers > 1 else 1)
    batches = ((function, tasks[part]) for part in parts)
    results = in_parallel(_attempt_batch, batches, n_jobs)
    attempts = counted(chain.from_iterable(results), title, len(tasks))
    with log.collecting(), _one_thread(), closing(results), closing(attempts):
        for attempt in attempts:
            log.add(attempt.caught)
            yield attempt


def _attempt_batch(function: Callable, tasks: Sequence[tuple]) -> list[Attempt]:
    with _one_thread(), config_context(skip_parameter_validation=True):
        return [_attempt(function, task) for task in tasks]


def _attempt(function: Callable, task: tuple) -> Attempt:
    with collect_warnings() as caught:
        try:
            return Attempt(function(*task), "", caught)
        except Exception as error:
            notes = getattr(error, "__notes__", [])
            cause = " ".join([f"{type(error).__name__}: {error}", *notes])
            return Attempt(None, cause, caught)


_thread_pools = cache(ThreadpoolController)


def _one_thread() -> AbstractContextManager:
    """BLAS gets one thread in every task, as its rounding depends on their number."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_parallel(
    function: Callable[..., _T], tasks: Iterable[tuple], n_jobs: int | None
) -> Generator[_T, None, None]:
    """Yield ``function(*task)`` for each task in order, as soon as it is known."""
    if effective_n_jobs(n_jobs) == 1:
        yield from (function(*task) for task in tasks)
        return
    try:
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # A backend that cannot stream its results.
        parallel = Parallel(n_jobs, batch_size=1)
    config = get_config()  # A worker does not inherit scikit-learn's settings.
    yield from parallel(delayed(_run)(function, task, config) for task in tasks)


def _run(function: Callable[..., _T], task: tuple, config: dict[str, object]) -> _T:
    with config_context(**config):
        return function(*task)
