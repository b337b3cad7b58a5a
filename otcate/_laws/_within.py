"""Where a row lies within a tie, which it must remember on its way to a third group.

A place is a stretch of the tie's own ranks, from 0 to 1; (0, 1) says nothing.
"""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from otcate._laws._classes import (
    LEAST_WIDTH,
    CategoricalStep,
    Ordered,
    Unordered,
    class_ranks,
    widen,
)
from otcate._laws._numbers import TiedStep
from otcate._laws._parents import Columns, Moves, Step
from otcate._utils._types import Label


def has_tied_ranks(step: Step | None) -> TypeGuard[Step]:
    """Whether a step's values have an order, and cover intervals of ranks."""
    if isinstance(step, CategoricalStep):
        return isinstance(step.laws[0], Ordered) or step.laws[0].n_classes == 2
    return isinstance(step, TiedStep)


def is_unordered(step: Step | None) -> TypeGuard[CategoricalStep]:
    """Whether a step moves labels with the fewest changes."""
    return isinstance(step, CategoricalStep) and isinstance(step.laws[0], Unordered)


def relabel(kept: np.ndarray, old: Sequence[Label], new: Sequence[Label]) -> np.ndarray:
    """Renumber what `locate` gave. The labels that `new` lacks form a last class."""
    index = {label: code for code, label in enumerate(new)}
    codes = np.array([index.get(label, len(new)) for label in old])
    chances = np.zeros((len(new) + 1, kept.shape[1]))
    np.add.at(chances, codes, kept[2:])
    return np.vstack([codes[kept[0].astype(np.intp)], kept[1], chances])


def find_place(step: Step, left: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Return the place of moved rows, given `locate` before the move and after it."""
    if isinstance(step, CategoricalStep):
        left, reached = (
            np.array(class_ranks(kept[0].astype(np.intp), kept[2:]))
            for kept in (left, reached)
        )
    low, high = widen(reached[0], reached[1], LEAST_WIDTH)
    return ((left[:2] - low) / (high - low)).clip(0, 1)


def ways_from_place(
    step: Step, kept: np.ndarray, place: Columns, parents: Columns, group: int
) -> Moves:
    """Like `ways`, for rows whose place in their tie is known."""
    if isinstance(step, CategoricalStep):
        return step.ways(kept, parents, group, (place[0], place[1]))
    ranks = kept[0] + np.array(place) * (kept[1] - kept[0])
    return step.ways(np.vstack([ranks, kept[2:]]), parents, group)
