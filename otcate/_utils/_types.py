"""Names for the kinds of argument that users pass."""

from collections.abc import Hashable, Iterable

import numpy as np

Label = Hashable
"""One value of a treatment, an outcome or a categorical column."""

ColumnKeys = Hashable | Iterable[Hashable]
"""Columns by name or by position: one, or several."""

Seed = int | np.random.Generator | np.random.RandomState | None
