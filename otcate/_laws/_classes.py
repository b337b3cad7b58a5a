"""A categorical mediator: its law given the parents, and its moves between groups.

A class covers an interval of ranks, and moves to what the other law holds there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._additive._size import ModelSizeError
from otcate._laws._labels import LabelLogit, fit_labels
from otcate._laws._parents import Columns, Moves, Parents
from otcate._utils._levels import factorize
from otcate._utils._memory import require_memory
from otcate._utils._weights import NEGLIGIBLE, TINY

MOST_UNSHRUNK = 30
"""The most labels for the additive multinomial logit, whose cost is cubic in them."""

LEAST_WIDTH = 1e-12
"""The narrowest interval of ranks, and the least distance of a rank from 0 and 1."""

Ranks = tuple[np.ndarray, np.ndarray]
"""The lower and the upper end of each row's interval of ranks."""


def off_the_ends(ranks: np.ndarray) -> np.ndarray:
    """Keep ranks or chances from 0 and 1, where their scores and odds are infinite."""
    return ranks.clip(LEAST_WIDTH, 1 - LEAST_WIDTH)


def normalise(mass: np.ndarray) -> np.ndarray:
    """Turn columns of masses into probabilities, without the negligible ones."""
    mass = np.where(mass > NEGLIGIBLE * mass.sum(axis=0), mass, 0)
    return mass / mass.sum(axis=0)


def widen(low: np.ndarray, high: np.ndarray, width: float) -> Ranks:
    """Return intervals of ranks that are at least this wide."""
    low = np.minimum(low, 1 - width)
    return low, np.maximum(high, low + width)


def class_ranks(
    codes: np.ndarray, chances: np.ndarray, within: tuple = (0, 1)
) -> Ranks:
    """Return the rows' ranks among all classes, given those `within` their own."""
    own = codes, np.arange(len(codes))
    start = chances.cumsum(axis=0)[own] - chances[own]
    return start + within[0] * chances[own], start + within[1] * chances[own]


def spread_over(ranks: Ranks, chances: np.ndarray) -> Ranks:
    """Return the stretch of each class's mass that lies between the `ranks`."""
    low, high = widen(*ranks, LEAST_WIDTH)
    starts = chances.cumsum(axis=0) - chances
    return (low - starts).clip(0, chances), (high - starts).clip(0, chances)


def _lacking(parents: Parents, codes: np.ndarray, present: np.ndarray) -> list[tuple]:
    """Return, for each group, the classes that only the other has."""
    counts = (
        np.bincount(codes[rows], minlength=len(present)) for rows in parents.groups
    )
    return [tuple(present[count == 0].tolist()) for count in counts]


def _without(chances: np.ndarray, lacking: tuple[int, ...]) -> np.ndarray:
    if lacking:
        chances += TINY
        chances[list(lacking)] = 0
        chances /= chances.sum(axis=0)
    return chances


@dataclass(frozen=True)
class Unordered:
    """One group's multinomial logit of the classes that are `present` in the data."""

    n_classes: int
    present: np.ndarray
    model: AdditiveFit | LabelLogit
    lacking: tuple[int, ...] = ()

    @classmethod
    def fit(cls, parents: Parents, codes: np.ndarray, n_classes: int) -> list[Self]:
        """Return each group's law of the class codes 0, 1, ..."""
        present, codes = factorize(codes)
        models: Sequence[AdditiveFit | LabelLogit] = ()
        if not parents.choices.setdefault("shrunk", len(present) > MOST_UNSHRUNK):
            try:
                name = f"classes {present}"
                models = parents.regress(
                    name, codes, n_classes=len(present), boost=True
                )
            except ModelSizeError:
                parents.choices["shrunk"] = True
        models = models or fit_labels(parents, codes, len(present))
        lacking = _lacking(parents, codes, present)
        return [cls(n_classes, present, models[k], lacking[k]) for k in (0, 1)]

    def chances(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return probabilities of shape (n_classes, n_rows)."""
        chances = np.zeros((self.n_classes, n_rows))
        chances[self.present] = self.model.predict(parents, n_rows).T
        return _without(chances, self.lacking)

    @staticmethod
    def couple(codes: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return each row's chances to reach each class, with the fewest changes."""
        own = codes, np.arange(len(codes))
        # A class in surplus sheds just that, to the others as they fall short.
        moves = np.maximum(target - source, 0)
        shortfall = np.maximum(moves.sum(axis=0), TINY)
        moves *= np.maximum(source[own] - target[own], 0) / shortfall
        moves[own] = np.minimum(source[own], target[own])
        # A class that the row's group lacks is kept if the other group has it.
        unseen = moves.sum(axis=0) == 0
        moves[own] += unseen & (target[own] > 0)
        return normalise(np.where(moves.any(axis=0), moves, target))


@dataclass(frozen=True)
class Ordered:
    """One group's logit for each step between the classes that are `present`."""

    n_classes: int
    present: np.ndarray
    steps: Sequence[AdditiveFit]
    lacking: tuple[int, ...] = ()

    @classmethod
    def fit(cls, parents: Parents, codes: np.ndarray, n_classes: int) -> list[Self]:
        """Return each group's law of the class codes 0, 1, ..."""
        present, codes = factorize(codes)
        steps = [
            parents.regress(f"above {level}", codes > k, n_classes=2, boost=True)
            for k, level in enumerate(present[:-1].tolist())
        ]
        return [
            cls(n_classes, present, [step[group] for step in steps], lacking)
            for group, lacking in enumerate(_lacking(parents, codes, present))
        ]

    def chances(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return probabilities of shape (n_classes, n_rows)."""
        below = [step.predict(parents, n_rows)[:, 0] for step in self.steps]
        # Sorting mends the curves where they cross.
        edges = np.sort([np.zeros(n_rows), *below, np.ones(n_rows)], axis=0)
        chances = np.zeros((self.n_classes, n_rows))
        chances[self.present] = np.diff(edges, axis=0)
        return _without(chances, self.lacking)

    @staticmethod
    def couple(
        codes: np.ndarray,
        source: np.ndarray,
        target: np.ndarray,
        within: tuple = (0, 1),
    ) -> np.ndarray:
        """Return each row's chances to reach each class, keeping its rank."""
        low, high = spread_over(class_ranks(codes, source, within), target)
        return normalise(high - low)


@dataclass(frozen=True)
class CategoricalStep:
    """Labels, as codes.

    Attributes
    ----------
    laws : list
        The control group's, then the treated group's.
    values : (float, float) or None
        For a dummy that is read as a number: its two values, in place of the codes.
    rivals : dict
        For a dummy, the parents that are never high when it is, as among one factor's
        dummies: the place of each, and the value above which it is high.
    """

    laws: Sequence[Ordered | Unordered]
    values: tuple[float, ...] | None = None
    rivals: dict[int, float] | None = None

    @classmethod
    def fit(
        cls,
        parents: Parents,
        x: np.ndarray,
        law: type[Ordered | Unordered],
        classes: int | tuple[float, ...],
        dummies: dict[int, float],
    ) -> Self:
        """Fit codes of so many `classes`, or two values; `dummies` may be rivals."""
        values = None if isinstance(classes, int) else classes
        n_classes = classes if isinstance(classes, int) else 2
        codes = (x if values is None else x > np.mean(values)).astype(np.intp)

        def find_rivals() -> list[tuple[str, int]]:
            highs = {k: parents.columns[k][codes > 0] > dummies[k] for k in dummies}
            return [parents.names[k] for k in highs if not highs[k].any()]

        names = parents.choices.make("rivals", find_rivals) if n_classes == 2 else ()
        rivals = {k: cut for k, cut in dummies.items() if parents.names[k] in names}
        if rivals:  # The law is for the rows in which no rival is high.
            rows = np.flatnonzero(~_is_taken(parents.columns, rivals))
            if len(rows):
                parents, codes = parents.within("open", rows), codes[rows]
        return cls(law.fit(parents, codes, n_classes), values, rivals)

    @property
    def is_shrunk(self) -> bool:
        """Whether the labels are so many that they have the shrunk logit."""
        law = self.laws[0]
        return isinstance(law, Unordered) and isinstance(law.model, LabelLogit)

    def chances(self, parents: Columns, n_rows: int, group: int) -> np.ndarray:
        """Return one group's probabilities, of shape (n_classes, n_rows)."""
        chances = self.laws[group].chances(parents, n_rows)
        if self.rivals:
            chances[:, _is_taken(parents, self.rivals)] = [[1], [0]]
        return chances

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return each row's class, its distance from that, and all classes' chances."""
        codes, offset = x[0], np.zeros(len(x[0]))
        n_classes = self.laws[group].n_classes
        require_memory(
            64 * n_classes * len(codes),
            f"Moving {len(codes):,} rows among {n_classes:,} labels",
            "Merge labels, or pass fewer rows at a time.",
        )
        if self.values:  # A query may hold a dummy at its mean.
            codes = 1 * (x[0] > np.mean(self.values))
            offset = x[0] - np.take(self.values, codes)
        return np.vstack([codes, offset, self.chances(parents, len(codes), group)])

    def ways(
        self, kept: np.ndarray, parents: Columns, group: int, within: tuple = ()
    ) -> Moves:
        """Return the classes that the rows may reach, from `within` their own."""
        target = self.chances(parents, kept.shape[1], 1 - group)
        own, offset, source = kept[0].astype(np.intp), kept[1], kept[2:]
        if len(source) > len(target):  # A class for the labels of a third group.
            target = np.pad(target, [(0, 1), (0, 0)])
        if within:
            chances = Ordered.couple(own, source, target, within)
        else:
            chances = self.laws[group].couple(own, source, target)
        rows, codes = np.nonzero(chances.T)
        values = self._decode(codes) + offset[rows]
        return Moves(rows, chances[codes, rows], values[None])

    def residuals(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return how far each row's code is from the mean code of its law."""
        codes, _, *chances = self.locate(x, parents, group)
        return (codes - np.arange(len(chances)) @ np.array(chances))[None]

    def below(
        self, x: np.ndarray, parents: Columns, n_rows: int, group: int
    ) -> np.ndarray:
        """Return each row's chance to lie at or below `x`, whose last axis is rows."""
        chances = self.chances(parents, n_rows, group)
        places = self._decode(np.arange(len(chances))).searchsorted(x, "right")
        reached = np.vstack([np.zeros(n_rows), chances.cumsum(axis=0)])
        return np.take_along_axis(reached, places, axis=0)

    def quantile(self, u: np.ndarray, parents: Columns, group: int) -> np.ndarray:
        """Return the class at each rank of one group's law."""
        below = self.chances(parents, len(u), group).cumsum(axis=0)[:-1]
        return self._decode((below < u).sum(axis=0))

    def _decode(self, codes: np.ndarray) -> np.ndarray:
        return np.take(self.values, codes) if self.values else 1.0 * codes


def _is_taken(parents: Columns, rivals: dict[int, float]) -> np.ndarray:
    return np.any([parents[k] > cut for k, cut in rivals.items()], axis=0)
