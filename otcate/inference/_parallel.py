"""Running many refits on any joblib backend, and accounting for their failures."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn import config_context
from threadpoolctl import ThreadpoolController

from otcate._utils._collecting import Caught
from otcate._utils._memory import require_memory
from otcate._utils._messages import warn
from otcate._utils._progress import progress_bar
from otcate._utils._workers import in_parallel
from otcate.exceptions import RefitWarning
from otcate.inference._refit import Refitter
from otcate.inference._warning_log import WarningLog, refitting

# Each batch carries the data, so batches are few; several a worker keep the load
# even, the progress bar moving, and the loss small if a worker dies.
_BATCHES_PER_WORKER = 10
_MOST_FAILED = 0.1


Task = Callable[[int, int], Any]


class _Refit(NamedTuple):
    values: Any  # None if it failed.
    failure: str
    caught: Caught


def run_refits(
    refitter: Refitter, sizes: np.ndarray, log: WarningLog, n_jobs: int | None
) -> np.ndarray:
    """Return the statistics of one resample of each size; NaN where a refit failed."""
    n_values = len(sizes) * math.prod(refitter.shape)
    remedy = "Use fewer rows in `at`, or fewer resamples."
    require_memory(2 * 8 * n_values, f"Keeping {n_values:,} resampled values", remedy)
    results = np.full((len(sizes), *refitter.shape), np.nan)
    failures: list[str] = []
    tasks = list(enumerate(sizes.tolist()))
    with _running(refitter, tasks, log, n_jobs, "Resampling") as refits:
        for number, refit in enumerate(refits):
            log.add(refit.caught)
            if refit.values is not None:
                results[number] = refit.values
            else:
                failures.append(refit.failure)
            if len(failures) > _MOST_FAILED * len(sizes):
                raise ValueError(
                    f"{len(failures):,} of the first {number + 1:,} refits failed, "
                    f"over {_MOST_FAILED:.0%} of the {len(sizes):,} asked for, so "
                    "the rest would mislead. The first cause:\n" + failures[0]
                )
    log.give(len(sizes))
    if failures:
        warn(
            f"{len(failures):,} of {len(sizes):,} refits failed and are left out, "
            f"which may understate the spread. The first cause:\n{failures[0]}",
            RefitWarning,
        )
    return results


def run_tasks(
    task: Task, tasks: list[tuple[int, int]], log: WarningLog, n_jobs: int | None
) -> list[Any]:
    """Return the result of each fold, none of which may fail."""
    results = []
    with _running(task, tasks, log, n_jobs, "Cross-fitting") as refits:
        for refit in refits:
            if refit.values is None:
                raise ValueError(
                    "The models failed on a fold, though not on all rows. If it lacks "
                    f"a rare level, merge that. The cause:\n{refit.failure}"
                )
            log.add(refit.caught)
            results.append(refit.values)
    return results


@contextmanager
def _running(
    task: Task,
    tasks: list[tuple[int, int]],
    log: WarningLog,
    n_jobs: int | None,
    title: str,
) -> Iterator[Iterable[_Refit]]:
    """Give the refits in order, under a progress bar; stop the workers on leaving."""

    def counted(refits: Iterable[_Refit]) -> Iterator[_Refit]:
        for refit in refits:
            bar.update()
            yield refit

    with (
        log.collecting(),
        _thread_pools().limit(limits=1, user_api="blas"),
        closing(_refits(task, tasks, n_jobs)) as refits,
        progress_bar(title, len(tasks)) as bar,
    ):
        yield counted(refits)


def _refits(
    refitter: Task, tasks: list[tuple[int, int]], n_jobs: int | None
) -> Generator[_Refit, None, None]:
    """Yield the refits in order."""
    n_workers = effective_n_jobs(n_jobs)
    if n_workers == 1:
        yield from (_attempt(refitter, *task) for task in tasks)
        return
    step = -(-len(tasks) // (_BATCHES_PER_WORKER * n_workers))
    batches = ((refitter, tasks[k : k + step]) for k in range(0, len(tasks), step))
    for batch in in_parallel(_attempt_batch, batches, n_jobs):
        yield from batch


def _attempt_batch(refitter: Task, tasks: Iterable[tuple[int, int]]) -> list[_Refit]:
    with _thread_pools().limit(limits=1, user_api="blas"):
        return [_attempt(refitter, *task) for task in tasks]


def _attempt(refitter: Task, number: int, size: int) -> _Refit:
    _keep_freed_memory()
    with refitting() as caught, config_context(skip_parameter_validation=True):
        try:
            return _Refit(refitter(number, size), "", caught)
        except Exception as error:
            notes = getattr(error, "__notes__", [])
            cause = " ".join([f"{type(error).__name__}: {error}", *notes])
            return _Refit(None, cause, caught)


@cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc's allocator keeps up to twice as much.

    Otherwise it returns each refit's arrays to the system, and faults them in anew.
    """
    np.empty(31 * 2**20, np.uint8)


@cache
def _thread_pools() -> ThreadpoolController:
    """BLAS gets one thread in every refit, as its rounding depends on their number."""
    return ThreadpoolController()
