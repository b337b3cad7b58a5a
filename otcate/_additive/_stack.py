"""All curves of a fit in one table, which is quick to read for a few rows.

There the time goes into NumPy's calls, not its arithmetic. The results are those of
`Curve.at`, digit for digit.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from otcate._additive._fitted import Curve


class Stack:
    """The `curves` that are not flat, laid end to end."""

    def __init__(self, intercept: np.ndarray, curves: Sequence["Curve"]) -> None:
        self.intercept = intercept[:, None]
        self.used = [j for j, curve in enumerate(curves) if not curve.is_flat]
        own = [curves[j] for j in self.used]
        # Each table gets a copy of its last point, so that a factor's levels are steps.
        tables = [np.pad(curve.table, [(0, 0), (0, 1)], "edge") for curve in own]
        self.table = np.hstack([np.zeros((len(intercept), 0)), *tables])
        widths = np.array([table.shape[1] for table in tables], np.intp)
        self.first = (widths.cumsum() - widths)[:, None]
        settings = np.array([_settings(curve) for curve in own]).reshape(-1, 5)
        self.low, self.high, self.start, self.scale, self.last = settings.T[..., None]
        self.factors = [k for k, curve in enumerate(own) if curve.axis is None]
        self.bent = [
            (k, curve, curve.axis)
            for k, curve in enumerate(own)
            if curve.axis and (curve.slope is not None or not curve.axis.is_plain)
        ]

    def at(self, columns: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
        """Return the intercept plus all curves, of shape (n_outputs, n_rows)."""
        if not self.used:
            return self.intercept.repeat(n_rows, 1)
        x = np.array([columns[j] for j in self.used], float)
        x = np.minimum(np.maximum(x, self.low), self.high)
        position = (x - self.start) * self.scale
        for k in self.factors:  # An unseen level has the code -1, and the last point.
            position[k] = np.where(x[k] < 0, self.last[k], x[k])
        for k, curve, axis in self.bent:
            position[k] = axis.position(x[k], curve.table.shape[1] - 1)
        step = np.minimum(np.maximum(position, 0), self.last).astype(np.intp)
        position -= step
        step += self.first
        before = self.table.take(step, axis=1)
        values = (self.table.take(step + 1, axis=1) - before) * position + before
        for k, curve, axis in self.bent:
            if curve.slope is not None:
                values[:, k] += curve.slope[:, None] * axis.line(x[k])
        values[:, 0] += self.intercept
        return values.cumsum(axis=1)[:, -1]  # Unlike `sum`, it adds in order.


def _settings(curve: "Curve") -> tuple[float, ...]:
    """Return a curve's limits, its plain axis's start and scale, and its last step."""
    n_steps, axis = curve.table.shape[1] - 1, curve.axis
    if axis is None:
        return -1, n_steps, 0, 1, n_steps
    low, high = curve.limits or (-np.inf, np.inf)
    scale = n_steps / (axis.stop - axis.start) if axis.is_plain else 1
    return low, high, axis.start, scale, n_steps - 1
