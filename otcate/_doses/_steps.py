"""The steps of a conditional transport whose laws have the dose as one more parent."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from otcate._doses._sample import DoseSample
from otcate._laws._builder import Block, StepBuilder
from otcate._laws._noise import LocationScale, fit_location_scale
from otcate._laws._parents import Columns, Moves, Parents, Step
from otcate._laws._scale import LogScale, SoftScale
from otcate._laws._smooth import SmoothLaws
from otcate._laws._ties import Bounds, keep_within, sure_bounds
from otcate._utils._choices import Choices
from otcate._utils._weights import NEGLIGIBLE, moments

DOSE = -1
"""What stands for the dose among the positions of a mediator's parents."""

_BRAKE = 0.05  # The distance from a bound at which rows slow down, in typical spreads.


class DoseBuilder(StepBuilder):
    """Fits one law for all rows. Finely valued mediators get a `NoiseStep`."""

    def __init__(self, sample: DoseSample, choices: Choices, lam: str | float) -> None:
        super().__init__(sample, choices, lam)
        self.names = (*self.names, "the dose")
        self._values[DOSE] = sample.roles.shift.columns(sample.dose)

    def move_in_turn(self, shares: Block) -> bool:
        """Shares always do: a rescaling after a joint move could not be undone."""
        return True

    def _fit_smooth(self, block: Block, rows: Parents, bounds: list[Bounds]) -> Step:
        return NoiseStep.fit(rows, list(map(self._ordinary, block)))


@dataclass(frozen=True)
class Line:
    """A law's scale, bent so that it ends at a mediator's `bounds`.

    So no move is stopped at a bound, and the opposite move brings a row back.

    Attributes
    ----------
    inner : (float, float)
        The outermost values seen within the bounds. They stand for all beyond those.
    """

    scale: SoftScale
    bounds: Bounds
    inner: Bounds

    @classmethod
    def of(cls, law: LocationScale, x: np.ndarray) -> Self:
        """Find the bounds that the values `x` show, or that their law must keep."""
        (low, high), unbounded = sure_bounds(x), (-np.inf, np.inf)
        base = cast(LogScale | None, law.scale)  # Only a piece of a line gets another.
        if law.ends:
            room = np.ptp(x) / len(x) ** 0.5
            low, high = max(low, law.ends[0] - room), min(high, law.ends[1] + room)
        ends = np.array([low, high])
        if base:
            base = replace(base, seen=(base.low, base.high))
            low, high = ends = ends.clip(base.low, base.high)
            is_own = ends != base.seen
            ends[is_own] = base.to(ends[is_own])
            ends[~is_own] = np.array(unbounded)[~is_own]
        typical = np.exp(np.mean(law.limits)) * moments(*law.masses)[1] ** 0.5
        width = _BRAKE * typical or NEGLIGIBLE
        scale = SoftScale(base, ends[0], ends[1], width, unbounded)
        inside = x[(x > low) & (x < high)]
        if not len(inside):  # The column is constant.
            return cls(replace(scale, low=-np.inf, high=np.inf), unbounded, unbounded)
        return cls(scale, (low, high), (inside.min(), inside.max()))

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Return the values, or what stands for them."""
        low, high = self.bounds
        return np.where((x > low) & (x < high), x, x.clip(*self.inner))


@dataclass(frozen=True)
class NoiseStep(SmoothLaws):
    """Finely valued mediators, each of which keeps its noise, and so its rank."""

    lines: list[Line]

    @classmethod
    def fit(cls, parents: Parents, x: Columns) -> Self:
        """Fit the laws of the columns `x`."""
        each = (parents.sharing(f"column {k}") for k in range(len(x)))
        laws = list(map(fit_location_scale, each, x))
        lines = [Line.of(law, own) for (law, _), own in zip(laws, x, strict=True)]
        return cls(laws, [line.bounds for line in lines], lines)

    def locate(self, x: Columns, parents: Columns, group: int) -> np.ndarray:
        """Return each mediator's noise, and then its value."""
        noises = []
        for (law, _), line, values in zip(self.laws, self.lines, x, strict=True):
            mean, spread = law.moments(parents, len(values))
            noises.append((line.scale.to(line.inside(values)) - mean) / spread)
        return np.array([*noises, *x])

    def ways(self, kept: np.ndarray, parents: Columns, group: int) -> Moves:
        """Put each noise into the law at the new parents."""
        noises, before = np.split(kept, 2)
        each = zip(self.laws, self.lines, noises, before, strict=True)
        values = []
        for (law, _), line, noise, x in each:
            mean, spread = law.moments(parents, len(x))
            moved = line.scale.back(mean + spread * noise) + (x - line.inside(x))
            values.append(keep_within(moved, line.bounds, x))
        return Moves(None, 1.0, np.array(values))
