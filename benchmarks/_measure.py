"""Timing a piece of work in a fresh process, with its peak memory (Linux only)."""

import multiprocessing
import os
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_info

_laps: list[tuple[float, float]] = []


class Measured(NamedTuple):
    """The seconds and the process's peak MB at each `stopwatch`, and the result."""

    seconds: list[float]
    megabytes: list[float]
    result: Any


@contextmanager
def stopwatch() -> Iterator[None]:
    """Time the enclosed lines, leaving out imports and the checking of results."""
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    _laps.append((seconds, int(peak) * 1024 / 1e6))


def _run(work: Callable[..., Any], *args: Any) -> Measured:
    warnings.simplefilter("ignore")
    result = work(*args)
    get_reusable_executor().shutdown()
    return Measured([lap[0] for lap in _laps], [lap[1] for lap in _laps], result)


def measure(work: Callable[..., Any], *args: Any) -> Measured:
    """Run ``work(*args)``, which uses `stopwatch`, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_run, work, *args).result()


def measure_steadily(work: Callable[..., Any], *args: Any) -> Measured:
    """Like `measure`, but for work under 3 s, return the median of five runs."""
    runs = [measure(work, *args)]
    if runs[0].seconds[0] < 3:
        runs += [measure(work, *args) for _ in range(4)]
    return sorted(runs, key=lambda run: run.seconds[0])[len(runs) // 2]


def duration(seconds: float) -> str:
    """Format a time with two or three significant digits."""
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def hardware(*packages: str) -> str:
    """Describe the machine, and the versions of some packages."""
    cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    threads = min(pool["num_threads"] for pool in threadpool_info())
    return (
        f"Measured on {os.cpu_count()} cores ({cpu[0] if cpu else platform.machine()}) "
        f"with {memory:.0f} GiB, and {threads} threads for BLAS and OpenMP; "
        f"Python {platform.python_version()}, {versions}."
    )
