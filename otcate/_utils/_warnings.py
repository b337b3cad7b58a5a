"""Recording the warnings of some work, on any thread, to give each of them once."""

import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from otcate._utils._messages import warn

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

    def route(message: Warning | str, category: type[Warning], *args: Any) -> None:
        if stack := _collectors.get(threading.get_ident()):
            stack[-1].append((category, str(message)))
        else:
            show(message, category, *args)

    warnings.showwarning = route  # type: ignore[assignment]


def repeat_warnings(caught: Caught, prefix: str = "") -> None:
    """Give each of the recorded warnings once."""
    for category, message in dict.fromkeys(caught):
        warn(prefix + message, category)


def _fixed_words(message: str) -> frozenset[str]:
    """Return the words that do not vary with a message's numbers and quoted names."""
    text = re.sub(r"(?<!\w)'.*?'|\S*\d\S*", "", message)
    return frozenset(re.findall(r"[A-Za-z]+", text)) - {"and", "more", "row", "rows"}


class WarningLog:
    """Counts warnings by kind: two are alike if only their numbers and names differ."""

    def __init__(self) -> None:
        self._messages: dict[tuple, list[str]] = {}
        self._refits: Counter = Counter()

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note the warnings of work that is no refit, such as the full fit."""
        with collect_warnings() as caught:
            yield
        self.add(caught, refit=False)

    def add(self, caught: Caught, *, refit: bool = True) -> None:
        """Note one fit's warnings: all of the full sample's, and a refit's if new."""
        kinds = set()
        for category, message in caught:
            kind = category, _fixed_words(message)
            messages = self._messages.setdefault(kind, [message])
            if not refit and message not in messages:
                messages.append(message)
            kinds.add(kind)
        if refit:
            self._refits.update(kinds)

    def give(self, n_refits: int, ignored: tuple[type[Warning], ...] = ()) -> None:
        """Give each warning once, with the number of refits that met its kind."""
        for kind, messages in self._messages.items():
            if issubclass(kind[0], ignored):
                continue
            count = self._refits[kind]
            note = f" [In {count:,} of {n_refits:,} refits.]" if count else ""
            for message in messages:
                warn(message + note, kind[0])
