"""Which stages to add to an additive model: those that clearly predict better."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._additive._model import Model
from otcate._tuning._boosting import Booster, Stage
from otcate._tuning._residuals import Trial
from otcate._tuning._trees import STAGES, improving
from otcate._tuning._units import draw_folds

_FOLDS = 3
_N_LINKS = 3  # The most stages of a spline in the outputs.
_CLEARLY = 2.0  # The standard errors by which held-out rows must gain...
# ...and the share of their loss. What explains less of both the outcome and the
# treatment biases an effect by under 0.02 of the noise, and is not worth the time.
_LEAST_GAIN = 0.01
_LAST_RATE = 0.5


class Plan(NamedTuple):
    """The `stages`, and whether the model first gives up its bends and pairs.

    Curves can only blur a sharp rule, and trees mend a blur less well than they learn
    the rule itself.
    """

    stages: tuple[Stage, ...] = ()
    is_straight: bool = False

    @property
    def n_trees(self) -> int:
        """The number of trees in all."""
        return sum(stage.n_trees * len(stage.directions) for stage in self.stages)

    def renumbered(self, new: Mapping[int, int]) -> Self:
        """Give the splines' columns new numbers; drop those of any other column."""
        stages = (
            stage if stage.column is None else stage._replace(column=new[stage.column])
            for stage in self.stages
            if stage.column is None or stage.column in new
        )
        return self._replace(stages=tuple(stages))

    def fits(
        self, model: Model, y: np.ndarray, weight: np.ndarray
    ) -> list[AdditiveFit]:
        """Return each group's fit, given the solved model of these rows."""
        if not self.stages:
            return model.fits()
        if self.is_straight:
            model = model.straightened().refit(y, weight)
        booster = Booster(model, Trial(model.predictors, y, weight, len(y)), y, weight)
        return reduce(Booster.add, self.stages, booster).fits()


class Planner:
    """Cross-validation on a trial's rows, of which `units` are the independent ones."""

    def __init__(
        self, trial: Trial, y: np.ndarray, weight: np.ndarray, units: np.ndarray
    ) -> None:
        self.trial, self.y, self.units = trial, y, units
        self.fold = draw_folds(units, _FOLDS)
        self.weights = np.tile(weight, (_FOLDS, 1))
        self.weights[self.fold, trial.rows] = 0

    def choose(
        self, model: Model, directions: tuple[int, ...], rough: Sequence[int]
    ) -> Plan:
        """Return the plan for a solved model of those rows; mostly an empty one.

        The columns that look `rough` are tried with a finer spline.
        """
        groups = self.trial.groups
        if not all(own[rows].any() for own in self.weights for rows in groups):
            return Plan()
        kinds = [False, True] if len(groups) == 2 else [False]  # `is_difference`
        fine = [[Stage(directions, column=j)] for j in rough]
        links = [[Stage(directions, 0, kind)] * _N_LINKS for kind in kinds]
        trees = [[Stage(directions, n, kind) for n in STAGES] for kind in kinds]
        stages, losses = self._grow(model, [*fine, *links, *trees])
        if Plan(stages).n_trees:
            others, fewer = self._grow(model.straightened(), trees)
            if others and self._is_clear(losses, fewer):
                return Plan(_for_all_rows(others), is_straight=True)
        return Plan(_for_all_rows(stages))

    def _grow(
        self, model: Model, series: list[list[Stage]]
    ) -> tuple[tuple[Stage, ...], np.ndarray]:
        """Return the stages to keep of each series, and the rows' losses after them."""
        trial, y, kept = self.trial, self.y, list[Stage]()
        boosters = [Booster(model.refit(y, w), trial, y, w) for w in self.weights]

        def held_out() -> np.ndarray:
            each = np.array([booster.losses() for booster in boosters])
            return trial.weight * each[self.fold, np.arange(len(self.fold))]

        def add(stage: Stage) -> np.ndarray:
            boosters[:] = [booster.add(stage) for booster in boosters]
            return held_out()

        for stages in series:
            start, chosen, n_kept = held_out(), boosters.copy(), 0
            margin = _LEAST_GAIN / 5 * start.sum()
            for n_stages, losses in improving(start, map(add, stages), margin):
                # A fine spline has passed a test already, and is shrunk as needed.
                if stages[0].column is not None or self._is_clear(start, losses):
                    chosen, n_kept = boosters.copy(), n_stages
            boosters[:] = chosen
            kept += stages[:n_kept]
        return tuple(kept), held_out()

    def _is_clear(self, before: np.ndarray, after: np.ndarray) -> bool:
        gains = np.bincount(self.units, before - after)
        least = max(_CLEARLY * float(np.linalg.norm(gains)), _LEAST_GAIN * before.sum())
        return bool(gains.sum() > least)


def _for_all_rows(stages: Sequence[Stage]) -> tuple[Stage, ...]:
    """Give all rows more trees than a fold's, and take the shared ones further.

    What those leave out is put down to the treatment, while their noise cancels in an
    effect. So they go beyond what predicts best, and a fine spline is fitted twice.
    """
    longer = [s._replace(n_trees=s.n_trees * _FOLDS // (_FOLDS - 1)) for s in stages]
    longer += [stage for stage in stages if stage.column is not None]
    if n_shared := sum(stage.n_trees for stage in longer if not stage.is_difference):
        longer.append(Stage(stages[0].directions, n_shared // 2, rate=_LAST_RATE))
    return tuple(longer)
