"""Collecting the warnings of many refits, to give each kind once."""

import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from otcate._input import warn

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


class WarningLog:
    """Counts warnings by kind: two are alike if they differ only in their numbers."""

    def __init__(self) -> None:
        self._first: dict[Any, str] = {}
        self._refits: Counter = Counter()

    def add(self, caught: Caught, *, refit: bool = True) -> None:
        """Note the warnings of one fit."""
        kinds = set()
        for category, message in caught:
            # Quoted names are kept, so that columns 'x1' and 'x2' stay apart.
            wording = re.sub(r"('[^' ]*')|-?\d[\d,.e+-]*", r"\1", message)
            self._first.setdefault((category, wording), message)
            kinds.add((category, wording))
        self._refits.update(kinds if refit else ())

    def give(self, n_refits: int) -> None:
        """Give each kind of warning once, with the number of refits that met it."""
        for kind, message in self._first.items():
            count = self._refits[kind]
            note = f" [In {count:,} of {n_refits:,} refits.]" if count else ""
            warn(message + note, kind[0])
