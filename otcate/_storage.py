"""The format of pickles, and the means to open those that earlier releases wrote."""

from collections.abc import Callable
from typing import Any, SupportsIndex

FORMAT = 3
"""State without a number has format 1, that of release 1.0.0."""

_KEY = "_otcate_format"

State = dict[str, Any]

migrations: list[tuple[int, type, Callable[[State], None]]] = []
"""A format, a class, and what takes its state to the next; see `_migrations.py`."""


class Stored:
    """An object whose pickle says which format it has."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple:
        # The number comes first too, as a later format may hold unknown classes.
        return blank, (FORMAT, type(self)), self.__getstate__()

    def __getstate__(self) -> State:
        if getattr(self, "__slots__", ()):
            raise TypeError("__slots__ cannot be pickled here. Use plain attributes.")
        return vars(self) | {_KEY: FORMAT}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        written_in = _check_format(state.pop(_KEY, 1))
        for number, cls, migrate in migrations:
            if written_in <= number and isinstance(self, cls):
                migrate(state)
        vars(self).update(state)


def blank(number: int, cls: type) -> object:
    """Return an empty object to unpickle into. Pickles name this function."""
    _check_format(number)
    return object.__new__(cls)


def _check_format(number: int) -> int:
    if number > FORMAT:
        raise ValueError(
            f"This pickle has format {number}: a later release of otcate wrote it. "
            f"This release reads formats up to {FORMAT}. Upgrade otcate to open it."
        )
    return number
