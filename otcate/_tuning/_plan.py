"""Which stages to add to an additive model: those that clearly predict better."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from otcate._additive._fitted import AdditiveFit
from otcate._additive._model import Model
from otcate._tuning._boosting import Booster, Stage
from otcate._tuning._residuals import Trial
from otcate._tuning._trees import STAGES, draw_folds, improving

_FOLDS = 3
_LINKS = 0, 0, 0  # Each is a stage without trees.
_CLEARLY = 2.0  # The standard errors by which held-out rows must gain...
# ...and the share of their loss. What explains less of both the outcome and the
# treatment biases an effect by under 0.02 of the noise, and is not worth the time.
_LEAST_GAIN = 0.01
# What the shared trees leave out is put down to the treatment, while their noise
# cancels in an effect. So a last stage takes them further than predicts best.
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
        self.fold, self.weights = (
            draw_folds(units, _FOLDS),
            np.tile(weight, (_FOLDS, 1)),
        )
        self.weights[self.fold, trial.rows] = 0

    def choose(self, model: Model, directions: Sequence[int]) -> Plan:
        """Return the plan for a solved model of those rows; mostly an empty one."""
        if not all(
            own[rows].any() for own in self.weights for rows in self.trial.groups
        ):
            return Plan()
        stages, losses = self._grow(model, tuple(directions), [_LINKS, STAGES])
        if (plan := Plan(stages)).n_trees:
            others, fewer = self._grow(
                model.straightened(), tuple(directions), [STAGES]
            )
            if others and self._is_clear(losses, fewer):
                return Plan(others, is_straight=True)
        return plan

    def _grow(
        self, model: Model, directions: tuple[int, ...], series: list[Sequence[int]]
    ) -> tuple[tuple[Stage, ...], np.ndarray]:
        """Return the stages to keep of each series, and the rows' losses after them."""
        trial, y, kept = self.trial, self.y, list[Stage]()
        boosters = [Booster(model.refit(y, w), trial, y, w) for w in self.weights]

        def held_out() -> np.ndarray:
            each = np.array([booster.losses() for booster in boosters])
            return trial.weight * each[self.fold, np.arange(len(self.fold))]

        def add(is_difference: bool, n_trees: int) -> np.ndarray:
            stage = Stage(n_trees, directions, is_difference)
            boosters[:] = [booster.add(stage) for booster in boosters]
            return held_out()

        for sizes, is_difference in product(series, (False, True)[: len(trial.groups)]):
            start, chosen, n_kept = held_out(), boosters.copy(), 0
            grow, margin = partial(add, is_difference), _LEAST_GAIN / 5 * start.sum()
            for n_stages, losses in improving(start, grow, sizes, margin):
                if self._is_clear(start, losses):
                    chosen, n_kept = boosters.copy(), n_stages
            boosters[:] = chosen
            # All rows can bear more trees than a fold's.
            counts = (n * _FOLDS // (_FOLDS - 1) for n in sizes[:n_kept])
            kept += [Stage(n, directions, is_difference) for n in counts]
        if n_shared := sum(stage.n_trees for stage in kept if not stage.is_difference):
            kept.append(Stage(n_shared // 2, directions, False, _LAST_RATE))
        return tuple(kept), held_out()

    def _is_clear(self, before: np.ndarray, after: np.ndarray) -> bool:
        gains = np.bincount(self.units, before - after)
        least = max(_CLEARLY * float(np.linalg.norm(gains)), _LEAST_GAIN * before.sum())
        return bool(gains.sum() > least)
