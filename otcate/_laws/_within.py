"""Where a row lies within a tie, which it must remember on its way to a third group.

A place is a stretch of the tie's own ranks, from 0 to 1; (0, 1) says nothing.
"""

from typing import TypeGuard

import numpy as np

from otcate._laws._classes import CategoricalStep, Ordered, class_ranks, widen
from otcate._laws._numbers import TiedStep
from otcate._laws._parents import Columns, Moves, Step


def has_tied_ranks(step: Step | None) -> TypeGuard[Step]:
    """Whether a step's values have an order, and cover intervals of ranks."""
    if isinstance(step, CategoricalStep):
        return isinstance(step.laws[0], Ordered) or step.laws[0].n_classes == 2
    return isinstance(step, TiedStep)


def find_place(step: Step, left: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the place of moved rows, given `locate` before the move and after it."""
    if isinstance(step, CategoricalStep):
        left, reached = (
            np.array(class_ranks(kept[0].astype(np.intp), kept[2:], (0, 1)))
            for kept in (left, reached)
        )
    low, high = widen(reached[0], reached[1], 1e-12)
    return ((left[:2] - low) / (high - low)).clip(0, 1)


def ways_from_place(
    step: Step, kept: np.ndarray, place: Columns, parents: Columns, group: int
) -> Moves:
    """Like `ways`, for rows whose place in their tie is known."""
    if isinstance(step, CategoricalStep):
        return step.ways(kept, parents, group, (place[0], place[1]))
    ranks = kept[0] + np.array(place) * (kept[1] - kept[0])
    return step.ways(np.vstack([ranks, kept[2:]]), parents, group)
