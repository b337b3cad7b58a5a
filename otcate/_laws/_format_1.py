"""What pickles of release 1.0.0 hold of a sequential transport. It only predicts.

That release sent a tied value to the mean of its quantiles, and kept every result
within the range seen at `fit`. A stored transport still does.
"""

from dataclasses import dataclass

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._laws._classes import Ordered, class_ranks
from otcate._laws._noise import LocationScale
from otcate._laws._numbers import find_pieces, pieces_reached
from otcate._laws._parents import Columns, Moves


@dataclass(frozen=True)
class Regression:
    """An additive model of the parents, and of the products of some `pairs`."""

    fit: AdditiveFit
    centres: list[float]
    pairs: list[tuple[int, int]]

    def predict(self, parents: Columns, n_rows: int) -> np.ndarray:
        """Return means (n_rows,) or probabilities (n_rows, n_classes)."""
        centres = self.centres
        products = [
            (parents[i] - centres[i]) * (parents[j] - centres[j]) for i, j in self.pairs
        ]
        return self.fit.predict([*parents[: len(centres)], *products], n_rows)


@dataclass(frozen=True)
class Continuous:
    """One group's line, cut at its `ties`: a law for the piece, and one within each."""

    ties: np.ndarray
    piece: Ordered
    within: dict[int, LocationScale]


@dataclass(frozen=True)
class ContinuousStep:
    """Numbers with parents; `bounds` are the ends of each piece of their line."""

    laws: list[Continuous]
    bounds: np.ndarray

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return the ranks between which each value lies, given its parents."""
        own, values = self.laws[group], x[0]
        codes, within = find_pieces(values, own.ties), np.zeros((2, len(values)))
        for k, law in own.within.items():
            if len(rows := np.flatnonzero(codes == k)):
                noise, _ = law.standardise(values[rows], [p[rows] for p in parents])
                within[:, rows] = law.ranks_of(noise)
        chances = own.piece.chances(parents, len(values))
        return np.array(class_ranks(codes, chances, tuple(within)))

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Return the mean quantile between the ranks."""
        other, result = self.laws[1 - group], np.zeros(kept.shape[1])
        chances = other.piece.chances(parents, len(result))
        for k, rows, share, ranks in pieces_reached((kept[0], kept[1]), chances):
            if law := other.within.get(k):
                values = law.average(ranks, [p[rows] for p in parents])
                result[rows] += share * values.clip(*self.bounds[k])
        return Moves(None, 1.0, result[None])
