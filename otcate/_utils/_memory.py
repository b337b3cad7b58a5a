"""Refusing, before anything is allocated, a problem that cannot fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

_ROOT = Path("/")
_ALWAYS_FITS = 2**25  # Bytes for which the system is not even asked.
# Versions 2 and 1 of Linux control groups: folder, limit, and key of the usage.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}
_if_revealed = partial(suppress, OSError, ValueError, AttributeError, ImportError)


def require_memory(n_bytes: float, task: str, remedy: str) -> None:
    """Raise a MemoryError that names `task` and `remedy` if `n_bytes` do not fit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := min(_headrooms())):
        raise MemoryError(
            f"{task} needs about {n_bytes / 1e9:,.2f} GB of memory, and "
            f"{max(free, 0) / 1e9:,.2f} GB are available. {remedy}"
        )


def _headrooms() -> Iterator[float]:
    """Yield the bytes left under each limit that this system reveals."""
    yield 2.0**40  # For a system that reveals none.
    with _if_revealed():
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with _if_revealed():
        yield 1024 * _figure(_ROOT / "proc/meminfo", "MemAvailable:")
    with _if_revealed():
        import resource

        limits = {"VmSize:": resource.RLIMIT_AS, "VmData:": resource.RLIMIT_DATA}
        for usage, kind in limits.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - 1024 * _figure(_ROOT / "proc/self/status", usage)
    with _if_revealed():
        yield from _cgroup_headrooms()


def _cgroup_headrooms() -> Iterator[float]:
    """Yield the bytes left in this process's control group and in those above it."""
    for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
        _, controller, path = line.split(":", 2)
        if controller in _CGROUPS:
            mount, limit, usage = _CGROUPS[controller]
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                folder = _ROOT / mount / group
                with _if_revealed():
                    used = _figure(folder / "memory.stat", usage)
                    yield int((folder / limit).read_text()) - used


def _figure(file: Path, key: str) -> int:
    """Return the number that follows the word `key` in a file."""
    words = file.read_text().split()
    return int(words[words.index(key) + 1])
