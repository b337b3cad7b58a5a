"""Recording the warnings of some work, on any thread, without showing them."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Caught = list[tuple[type[Warning], str]]

# The warning filters belong to the process, while refits may share it as threads. So
# the first collector in changes them, the last one out restores them, and each
# warning goes to the collector of its own thread.
_lock = threading.Lock()
_collectors: dict[int, list[Caught]] = {}
_filters = ExitStack()


@contextmanager
def collect_warnings() -> Iterator[Caught]:
    """Record the warnings of this thread in a list, without showing them."""
    caught: Caught = []
    thread = threading.get_ident()
    with _lock:
        if not _collectors:
            _divert_warnings()
        _collectors.setdefault(thread, []).append(caught)
    try:
        yield caught
    finally:
        with _lock:
            _collectors[thread].pop()
            if not _collectors[thread]:
                del _collectors[thread]
            if not _collectors:
                _filters.close()


def _divert_warnings() -> None:
    _filters.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always")
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if stack := _collectors.get(threading.get_ident()):
            stack[-1].append((category, str(message)))
        else:
            show(message, category, *args, **kwargs)

    warnings.showwarning = route
