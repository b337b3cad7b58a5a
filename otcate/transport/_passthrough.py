"""The transport behind ``transport="passthrough"``."""

from collections.abc import Iterator

import numpy as np

from otcate._checks._table import Check
from otcate._input import Sample, Table
from otcate.transport._base import BaseTransport


class Passthrough(BaseTransport):
    """Move nothing, which leaves the ceteris paribus effect."""

    _moves_rows = False

    def _is_categorical(self, table: Table, position: int) -> bool:
        return table.is_categorical(position)

    def _conditions_on(self) -> set[int]:
        """No exogenous column can bias a map that is not estimated."""
        return set(self._roles.given)

    def _matches_marginals(self) -> bool:
        return False

    def _check(self, sample: Sample) -> Iterator[Check]:
        """Any mediator can stay where it is."""
        return iter(())

    def _fit(self, sample: Sample) -> None:
        """There is nothing to learn."""

    def _move(self, rows: Sample, group: int) -> np.ndarray:
        return rows.mediators
