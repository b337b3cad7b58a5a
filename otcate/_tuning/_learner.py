"""The default model as a learner: the one way in which an additive model is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from otcate._additive._clusters import Clusters, Dependence
from otcate._additive._fitted import AdditiveFit, Curve, Prepared
from otcate._additive._model import Model, Solution
from otcate._additive._predictors import FEW_FUNCTIONS, MOST_TO_BEND, Predictors
from otcate._additive._size import check_size, count_outputs
from otcate._additive._style import Style
from otcate._tuning._pairs import MOST_SURFACES
from otcate._tuning._plan import Plan
from otcate._tuning._tuner import Pairs, Tuner
from otcate._utils._choices import Choices
from otcate._utils._levels import ENOUGH_ROWS
from otcate._utils._messages import warn
from otcate._utils._rows import FOR_A_PILOT

CROWDED = "shrunk lines, as there are too few rows for the columns"

Lam = str | float | np.ndarray


@dataclass
class AdditiveLearner:
    """The mean of `y`, or the probabilities of its classes, in each group.

    The first `fit` tunes. Later ones keep that tuning and the design, so are quick.

    Parameters
    ----------
    predictors : Predictors
    choices : Choices
        Records what is chosen; what it holds already is repeated.
    n_classes : int, optional
        Fit a multinomial logit. A class without rows gets a probability near 0.
    lam : {"auto", "reml", "sparse"}, float or ndarray of shape (n_columns,)
        The weight of each column's roughness against the deviance, or how to choose it:
        for intervals, for accuracy, or for accuracy where most columns do not matter.
    pairs : list of (int, int), or None to search for them
        The columns that interact.
    search : (int, int)
        The most rows to search on, and the most pairs to find.
    like : Choices, optional
        Those of a like regression on these rows. Its `lam` is the first guess, and the
        parts that it left out stay out.
    clusters : ndarray of shape (n_rows,), optional
        Codes of the rows' clusters, which the tuning then allows for.
    within_range : bool
        Whether means stay within the values seen, as splines may not on new rows; and
        whether a few outliers get the chances of the nearest rows, not 0 or 1.
    boost : bool
        Whether to add products of three columns and trees, where they clearly help.
    unsettled : str
        The warning to give if a fit does not converge.
    """

    predictors: Predictors
    choices: Choices = field(default_factory=Choices)
    n_classes: int | None = None
    lam: Lam = "reml"
    pairs: Pairs | None = None
    search: tuple[int, int] = FOR_A_PILOT, MOST_SURFACES
    like: Choices | None = None
    clusters: np.ndarray | None = None
    within_range: bool = False
    boost: bool = False
    unsettled: str = (
        "A default regression did not converge, so the result may be off. Use fewer "
        "columns, or merge rare categories."
    )
    _tuned: Model | None = None
    name = "default GAM"

    def check_size(self) -> None:
        """Refuse a model that is too large even with only a line for each number."""
        predictors = self.predictors
        terms = predictors.terms(1) if self.n_classes != 1 else []
        counted = (t for t in terms if t.columns != (predictors.absorbed,))
        width = 1 + sum(len(term.parts) for term in counted)
        check_size(width, self.n_classes, len(predictors.groups))

    def fit(self, y: np.ndarray, weight: np.ndarray | None = None) -> list[AdditiveFit]:
        """Fit numbers or class codes; `weight` takes the place of the predictors'.

        For two classes, `y` may be any numbers whose means are chances. Then the tuning
        is on classes that are drawn with those.
        """
        predictors, kept = self.predictors, self.predictors.kept
        if self.n_classes == 1:
            curves = (Curve(np.zeros((0, 1))),) * len(predictors.codes)
            fit = AdditiveFit(np.zeros(0), curves, np.zeros(len(curves)), 1)
            return [fit] * len(predictors.groups)
        has_shares = self.n_classes == 2 and not ((y == 0) | (y == 1)).all()
        weight = predictors.weight if weight is None else weight[kept]
        is_solved = self._tuned is None and not has_shares  # By the tuning itself.
        if self._tuned is None:
            drawn = _draw_classes(y) if has_shares else y
            if self.clusters is not None:
                self._allow_for_clusters(drawn, self.clusters[kept])
            self._tuned = self._tune(drawn[kept], weight)
        y = self._with_finite_odds(y[kept], weight) if has_shares else y[kept]
        model = self._tuned if is_solved else self._tuned.refit(y, weight)
        fits = self.choices.get("trees", Plan()).fits(model, y, weight)
        if not model.converged:
            warn(self.unsettled, ConvergenceWarning)
        fits = [replace(fit, caps=self.choices["caps"]) for fit in fits]
        return [self._restrained(fit, y) for fit in fits] if self.within_range else fits

    def alike(self) -> Self:
        """Return a learner of another `y`: of this form, but with its own smoothing."""
        twin = self.repeating(self.choices, None)
        twin.choices.pop("lam", None)
        return twin

    def repeating(self, choices: Choices, clusters: np.ndarray | None) -> Self:
        """Return a learner of another `y`, with the tuning of a like regression.

        It needs no `clusters` if the predictors know them from an earlier fit.
        """
        held = choices.repeated()
        held.pop("start", None)
        return replace(self, choices=held, clusters=clusters, _tuned=None)

    def _with_finite_odds(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Cut the shares of a group whose mean is no chance, as no logit fits that."""
        y = y.astype(float)
        for rows in self.predictors.groups:
            if not 0 < weight[rows] @ y[rows] < weight[rows].sum():
                y[rows] = y[rows].clip(0, 1)
        return y

    def _restrained(self, fit: AdditiveFit, y: np.ndarray) -> AdditiveFit:
        if not self.n_classes:
            return replace(fit, limits=(y.min(), y.max()))
        predictors, curves = self.predictors, list(fit.curves)
        for j, (axis, values) in predictors.axes.items():
            n_far = predictors.shares[j] @ axis.is_outlier(values) * predictors.size
            if 0 < n_far < ENOUGH_ROWS:
                curves[j] = replace(curves[j], limits=(axis.start, axis.stop))
        return replace(fit, curves=tuple(curves))

    def predict(self, fits: Sequence[AdditiveFit], rows: np.ndarray) -> np.ndarray:
        """Return an array of groups by outputs by these rows."""
        at = Prepared(x[rows] for x in self.predictors.columns)
        return np.array([np.atleast_2d(fit.predict(at, len(rows)).T) for fit in fits])

    def _tune(self, y: np.ndarray, weight: np.ndarray) -> Model:
        """Return the solved model, and record in `choices` what it took to find."""
        predictors, choices, lam = self.predictors, self.choices, self.lam
        given = None if isinstance(lam, str) else partial(_given_lam, np.asarray(lam))
        n_rows, most = self.search
        style, n_classes = self._style(), self.n_classes
        tuner = Tuner(predictors, y, weight, n_classes, style, given, n_rows)
        if self._is_compact:
            # With more splines, there would be no room for the search for pairs.
            most_to_bend = MOST_TO_BEND // 2 if self.boost else MOST_TO_BEND
            lines = choices.make("lines", lambda: tuner.find_lines(most_to_bend))
            tuner.style = replace(style, lines=lines)
        if choices.get("crowded"):
            tuner.caps.append(CROWDED)
        if self.pairs is None and "pairs" not in choices:
            choices["pairs"] = tuner.find_pairs(most, in_threes=self.boost)
        choices.setdefault("caps", tuple(dict.fromkeys(tuner.caps)))

        pairs = choices["pairs"] if self.pairs is None else self.pairs
        if tuner.last and not pairs and len(tuner.trial.rows) == len(y):
            model = tuner.last  # It is the plain model of all rows.
        else:
            model, start = tuner.model(pairs, predictors.groups), tuner.start()
            if "lam" in choices:
                held, model.loss.precision = choices["lam"]
                given, start = partial(_held_lam, held), choices.get("start")
            if self.like and "lam" in self.like and not self.n_classes:
                guess, precision = self.like["lam"]
                start = Solution(guess, precision, {})
            is_refit = "start" in choices
            model.solve(given, start, retry=self.like is None, is_refit=is_refit)
        if given is None and self._is_compact:
            tuner.allow_for_noise(model)
        if self.boost and "trees" not in choices:
            clusters = None if self.clusters is None else self.clusters[predictors.kept]
            choices["trees"] = tuner.find_plan(model, pairs, clusters)
        if given is None:
            solution = model.solution()
            choices["lam"] = solution.lam, solution.precision
            if self.n_classes and style.n_functions:  # Then refits need fewer steps.
                choices["start"] = solution
            if lam == "reml" and not choices.rough and solution.lam:
                choices.shrinking |= {"lam", "start"}
        return model

    @property
    def _is_compact(self) -> bool:
        return isinstance(self.lam, str) and self.lam != "auto"

    def _style(self) -> Style:
        predictors, choices = self.predictors, self.choices
        is_plain = not self._is_compact
        if is_plain and predictors.is_treated is None:
            return Style("rough", None)
        unit = choices.make("unit", lambda: predictors.weight.sum() / predictors.size)
        if is_plain:
            return Style("rough", len(predictors.basis.penalty), unit)
        n_outputs = count_outputs(self.n_classes)
        size = choices.make("functions", lambda: predictors.n_functions(n_outputs))
        # With about as many columns as rows, not even their lines can be left free.
        is_crowded = 2 * len(predictors.codes) > predictors.size
        if choices.setdefault("crowded", is_crowded) or self.lam == "sparse":
            return Style("sparse", min(size, FEW_FUNCTIONS), unit)
        return Style("rough" if choices.rough else "best", size, unit)

    def _allow_for_clusters(self, y: np.ndarray, codes: np.ndarray) -> None:
        """Make REML and the search for pairs allow for these clusters of the rows.

        Otherwise a column that is constant in each cluster gets bends that follow the
        noise of single clusters. The errors come from a fit that assumes the worst.
        """
        predictors, n_classes = self.predictors, self.n_classes
        clusters, is_treated = Clusters(codes, predictors.weight), predictors.is_treated
        columns = {
            j: (clusters.correlation if j in predictors.axes else clusters.agreement)(x)
            for j, x in enumerate(predictors.codes)
        }
        group = 0.0 if is_treated is None else clusters.correlation(is_treated)
        predictors.dependence = Dependence(clusters.n_others, columns, group)
        fits = AdditiveLearner(predictors, n_classes=n_classes, pairs=()).fit(y)
        rows = np.arange(len(y))[predictors.kept]
        observed = y[rows] == np.arange(n_classes)[:, None] if n_classes else [y[rows]]
        errors = np.array(observed, float)
        for fit, own in zip(fits, predictors.groups, strict=True):
            errors[:, own] -= self.predict([fit], rows[own])[0]
        noise = clusters.correlation(*errors)
        predictors.dependence = replace(predictors.dependence, noise=noise)


def _draw_classes(chances: np.ndarray) -> np.ndarray:
    """Draw 0 or 1 for each row, by a rule that the order of the rows does not sway."""
    order, drawn = chances.argsort(kind="stable"), np.empty(len(chances))
    drawn[order] = np.diff(np.ceil(chances[order].clip(0, 1).cumsum()), prepend=0)
    return drawn.clip(0, 1)


def _given_lam(lam: np.ndarray, key: tuple) -> float:
    """A pair's bends get the mean of its columns' smoothing."""
    columns, _, _ = key
    return float(lam if lam.ndim == 0 else lam[list(columns)].mean())


def _held_lam(held: dict[tuple, float], key: tuple) -> float:
    """A part that only a resample has, as when its knots differ, is left out."""
    columns, part, block = key
    other = {"levels": "many levels", "many levels": "levels"}.get(part)
    return held.get(key, held.get((columns, other, block), np.inf))


def renumber(choices: Choices, new: Mapping[int, int]) -> None:
    """Give the columns in held choices new numbers; drop what concerns the others."""
    if "pairs" in choices:
        kept = [pair for pair in choices["pairs"] if {*pair} <= new.keys()]
        choices["pairs"] = [type(pair)(new[j] for j in pair) for pair in kept]
    if "trees" in choices:
        choices["trees"] = choices["trees"].renumbered(new)
    if "lines" in choices:
        choices["lines"] = frozenset(new[j] for j in choices["lines"] if j in new)
    if "lam" in choices:
        held, precision = choices["lam"]
        lam = {
            (tuple(new[j] for j in columns), part, block): value
            for (columns, part, block), value in held.items()
            if {*columns} <= new.keys()
        }
        choices["lam"] = lam, precision
