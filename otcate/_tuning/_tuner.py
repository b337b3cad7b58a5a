"""Choosing the form of an additive model: its bends, its pairs and its smoothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from otcate._additive._model import Model, Solution
from otcate._additive._predictors import MOST_TO_BEND, Predictors
from otcate._additive._size import MOST_COEFFICIENTS, count_outputs
from otcate._additive._style import Style
from otcate._tuning._pairs import MOST_SEARCHED, PairSearch, rank_bends
from otcate._tuning._plan import Plan, Planner
from otcate._tuning._residuals import Residuals, Trial
from otcate._tuning._screen import promising, rough_columns
from otcate._tuning._spread import excess_noise
from otcate._tuning._units import find_clusters, find_units
from otcate._utils._rows import FOR_A_SHAPE

_ROWS_PER_PAIR = 25
_ROUNDS = 3
_WHILE_SEARCHING = 10  # The slack in the smoothing, which is then chosen once more.
_NOISIER = 1.2  # Unless a part is so many times noisier than assumed, its `lam` stays.

Pairs = Sequence[tuple[int, ...]]


class Tuner:
    """Models of one `y`, on a trial's rows or on all.

    Attributes
    ----------
    given : callable or None
        Each key's `lam`, unless it is to be chosen.
    last : Model or None
        The latest model of the trial's rows.
    caps : list of str
        What the search had to leave undone.
    """

    def __init__(
        self,
        predictors: Predictors,
        y: np.ndarray,
        weight: np.ndarray,
        n_classes: int | None,
        style: Style,
        given: Callable[[tuple], float] | None,
        n_rows: int,
    ) -> None:
        self.predictors, self.y, self.weight = predictors, y, weight
        self.n_classes, self.style, self.given = n_classes, style, given
        self.n_outputs, self._n_rows = count_outputs(n_classes), n_rows
        self.last: Model | None = None
        self.caps: list[str] = []
        self._residuals: Residuals | None = None

    @cached_property
    def trial(self) -> Trial:
        """The rows to choose on."""
        return Trial(self.predictors, self.y, self.weight, self._n_rows)

    def model(
        self,
        pairs: Pairs,
        groups: Sequence[np.ndarray | slice],
        like: Model | None = None,
    ) -> Model:
        """Return an unsolved model."""
        data = self.predictors, self.y, self.weight, self.n_classes
        return Model(*data, self.style, pairs, groups, like)

    def residuals(self, model: Model) -> Residuals:
        """Return those of a solved model, on the trial's rows."""
        if self._residuals is None or self._residuals.coef is not model.coef:
            self._residuals = Residuals(self.trial, model)
        return self._residuals

    def start(self) -> Solution | None:
        """Return a start for the next model."""
        return self.last.solution() if self.last else None

    def _try(self, pairs: Pairs) -> Residuals:
        model = self.model(pairs, self.trial.groups, self.last if pairs else None)
        slack = _WHILE_SEARCHING if pairs else 1
        model.solve(self.given, self.start(), retry=False, slack=slack)
        self.last = model
        return self.residuals(model)

    def find_lines(self, most: int) -> frozenset[int]:
        """Return the columns that must do without a spline, if over `most` could.

        With each further column there is one spline fewer, taken from where the
        residuals ask for it least, until only the sure bends are left.
        """
        smooth = frozenset(self.predictors.smooth)
        if len(smooth) * self.n_outputs <= most:
            return frozenset()
        self.style = replace(self.style, lines=smooth)
        residuals, self.last = self._try(()), None
        spare = MOST_COEFFICIENTS - len(residuals.model.hessian.dense)
        per_column = self.n_outputs * len(self.trial.groups) * 3
        room = min(MOST_TO_BEND // self.n_outputs, spare // per_column)
        ranked, n_sure = rank_bends(residuals)
        n_kept = min(max(n_sure, 2 * (most // self.n_outputs) - len(smooth)), room)
        if n_kept < len(smooth):
            self.caps.append(
                f"curves for only {n_kept} of {len(smooth)} numeric columns"
            )
        return smooth - set(ranked[:n_kept])

    def find_pairs(self, most: int, *, in_threes: bool) -> Pairs:
        """Return the columns that interact: `most` surfaces, then plain products."""
        predictors, found = self.predictors, list[tuple[int, ...]]()
        lines = self.style.lines
        likely = [j for j in predictors.smooth if lines and j not in lines]
        search = PairSearch(self.trial, self.n_outputs, likely)
        if not (search.has_candidates and predictors.size >= _ROWS_PER_PAIR):
            self.caps += search.caps
            return found
        residuals, room = self._try(found), int(predictors.size // _ROWS_PER_PAIR)

        def may_grow() -> bool:
            if len(residuals.model.hessian.dense) > MOST_SEARCHED:
                self.caps.append(f"no more pairs beyond {MOST_SEARCHED:,} coefficients")
                return False
            return len(found) < room

        while may_grow() and (n_left := min(most, room) - len(found)):
            if not (pairs := search.next_pairs(residuals, n_left)):
                break
            found += pairs
            residuals = self._try(found)
        if len(found) == most:
            self.caps.append(f"full surfaces for only {most} pairs")
        for _ in range(_ROUNDS):
            if not may_grow():
                break
            more = search.more_products(residuals, len(found))
            if in_threes:
                more += search.threes(residuals, found)
            if not more:
                break
            found += more[: room - len(found)]
            residuals = self._try(found)
        self.caps += search.caps
        return found

    def allow_for_noise(self, model: Model) -> None:
        """Choose the smoothing anew, if some parts rest on the noisiest rows."""
        if self.n_classes or not np.isfinite(model.lam).any():
            return
        penalty, trial = model.penalty, self.trial
        plain, noise = penalty.design_effects, np.ones(len(penalty.keys))
        weight = trial.weight * model.loss.precision[trial.group]
        weights = [weight]
        if len(trial.groups) == 2:  # A difference rests most on the noisier group.
            contrast = trial.group - np.average(trial.group, weights=weight)
            weights.append(weight * contrast**2)
        for _ in range(2 * _ROUNDS):
            left, parts = self.residuals(model), model.leverages(trial.codes, weights)
            ratios = excess_noise(parts.values(), left.standardised, left.spread)
            before = noise[list(parts)]
            if (ratios < _NOISIER * before).all():
                return
            # A smoother part rests on more rows, so a full step would go too far.
            most = np.sqrt(4 * before * ratios).clip(before)
            noise[list(parts)] = np.clip(ratios, before, most)
            # A false difference costs more where the noise is large, so ask more of it.
            doubt = np.where(penalty.rules == "sparse", 1 + np.log(noise), 1)
            penalty.design_effects = plain * noise * doubt
            model.solve(None, model.solution(), retry=False)

    def find_plan(
        self, model: Model, pairs: Pairs, clusters: np.ndarray | None
    ) -> Plan:
        """Return the stages of trees that the solved model of all rows calls for."""
        trial, paired = self.trial, [j for columns in pairs for j in columns]
        if not trial.codes:
            return Plan()
        directions = promising(self.residuals(model), paired, _units(trial, clusters))
        if not directions:
            return Plan()
        rough = rough_columns(self.residuals(model), directions)
        if len(self.y) > min(FOR_A_SHAPE, len(trial.rows)):
            trial = Trial(self.predictors, self.y, self.weight, FOR_A_SHAPE)
            held, model = model.solution(), self.model(pairs, trial.groups)
            model.loss.precision = held.precision
            model.solve(held.lam.__getitem__, held)
        if (units := _units(trial, clusters)) is None:
            units = find_units(trial.codes, trial.y)
        planner = Planner(trial, self.y, self.weight, units)
        return planner.choose(model, tuple(directions), rough)


def _units(trial: Trial, clusters: np.ndarray | None) -> np.ndarray | None:
    """Return the clusters of a trial's rows: those given, or a column's own."""
    if clusters is not None:
        return clusters[trial.rows]
    label = trial.group if len(trial.groups) == 2 else trial.y
    return find_clusters(trial.codes, trial.predictors.smooth, label)
