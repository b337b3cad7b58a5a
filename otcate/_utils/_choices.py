"""The record of what a fit chose from the data."""

from collections.abc import Callable
from typing import Any


class Choices(dict[str, Any]):
    """Choices by name. A refit starts from those of the full fit, and repeats them."""

    def make(self, name: str, choose: Callable[[], Any]) -> Any:
        """Return the choice of this name, making it if it is new."""
        if name not in self:
            self[name] = choose()
        return self[name]
