"""The record of what a fit chose from the data."""

from collections.abc import Callable
from typing import Any


class Choices(dict[str, Any]):
    """Choices by name. A refit starts from those of the full fit, and repeats them.

    All tuning is held in this way: knots, smoothing, pairs, and the tuned parts of an
    estimator.

    Attributes
    ----------
    shrinking : set of str
        The names of the choices that trade bias for precision.
    rough : bool
        Whether to make those for intervals, which need little bias.
    """

    def __init__(self, rough: bool = False) -> None:
        self.shrinking: set[str] = set()
        self.rough = rough

    def make(self, name: str, choose: Callable[[], Any]) -> Any:
        """Return the choice of this name, making it if it is new."""
        if name not in self:
            self[name] = choose()
        return self[name]

    def within(self, name: str) -> "Choices":
        """Return the record of one part of the fit."""
        return self.make(name, lambda: Choices(self.rough))

    def shrinks(self) -> bool:
        """Whether any choice here, or in a part, trades bias for precision."""
        parts = (part for part in self.values() if isinstance(part, Choices))
        return bool(self.shrinking) or any(part.shrinks() for part in parts)

    def repeated(self, *, undersmooth: bool = False) -> "Choices":
        """Return a copy; to `undersmooth`, one that must choose its shrinking anew."""
        copy = Choices(self.rough or undersmooth)
        copy.shrinking = set() if undersmooth else set(self.shrinking)
        for name, value in self.items():
            if isinstance(value, Choices):
                copy[name] = value.repeated(undersmooth=undersmooth)
            elif not (undersmooth and name in self.shrinking):
                copy[name] = value
        return copy
