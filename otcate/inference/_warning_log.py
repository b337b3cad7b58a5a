"""Collecting the warnings of many refits, to give each kind once."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from otcate._utils._collecting import Caught, collect_warnings
from otcate._utils._messages import warn
from otcate.models._refitting import resampling


class WarningLog:
    """Counts warnings by kind: two are alike if only their numbers and names differ."""

    def __init__(self) -> None:
        self._messages: dict[Any, list[str]] = {}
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
            words = re.findall(
                r"[A-Za-z]+", re.sub(r"(?<!\w)'.*?'|\S*\d\S*", "", message)
            )
            kind = category, frozenset(words) - {"and", "more", "row", "rows"}
            messages = self._messages.setdefault(kind, [message])
            if not refit and message not in messages:
                messages.append(message)
            kinds.add(kind)
        self._refits.update(kinds if refit else ())

    def give(self, n_refits: int, ignored: tuple[type[Warning], ...] = ()) -> None:
        """Give each warning once, with the number of refits that met its kind."""
        for kind, messages in self._messages.items():
            if issubclass(kind[0], ignored):
                continue
            count = self._refits[kind]
            note = f" [In {count:,} of {n_refits:,} refits.]" if count else ""
            for message in messages:
                warn(message + note, kind[0])


@contextmanager
def refitting() -> Iterator[Caught]:
    """Collect the warnings of a refit, and spare it the checks of a full fit."""
    token = resampling.set(True)
    try:
        with collect_warnings() as caught:
            yield caught
    finally:
        resampling.reset(token)
