"""Fitting an additive model to one group or two, with all that it has to choose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from otcate._additive._clusters import Clusters, Dependence
from otcate._additive._fitted import AdditiveFit, Curve
from otcate._additive._model import Model, Solution, Style
from otcate._additive._pairs import PairSearch, search_rows
from otcate._additive._predictors import Predictors
from otcate._utils._choices import Choices

_SPARSE_FUNCTIONS = 7
_SEARCH = 50_000, 8  # The most rows to search for pairs, and the most pairs.

Lam = str | float | np.ndarray
Pairs = Sequence[tuple[int, int]]


def fit_additive(
    predictors: Predictors,
    y: np.ndarray,
    choices: Choices,
    *,
    n_classes: int | None = None,
    lam: Lam = "auto",
    pairs: Pairs | None = (),
    weight: np.ndarray | None = None,
    like: Choices | None = None,
) -> list[AdditiveFit]:
    """Fit the mean of `y`, or the probabilities of its classes, in each group.

    Parameters
    ----------
    predictors : Predictors
    y : ndarray of shape (n_rows,)
        Numbers, or with `n_classes` the class codes 0, 1, ...
    choices : Choices
        Records what is chosen; what it holds already is repeated.
    n_classes : int, optional
        Fit a multinomial logit. A class without rows gets a probability near 0.
    lam : {"auto", "reml", "sparse"}, float or ndarray of shape (n_columns,)
        The weight of each column's roughness against the deviance, or how to choose it:
        for intervals, for accuracy, or for accuracy where most columns do not matter.
    pairs : list of (int, int), or None to search for them
        The columns that interact.
    weight : ndarray of shape (n_rows,), optional
        In place of the predictors' own.
    like : Choices, optional
        Those of a like regression on these rows. Its `lam` is the first guess, and the
        parts that it left out stay out.
    """
    if n_classes == 1:
        curves = (Curve(np.zeros((0, 1))),) * len(predictors.codes)
        fit = AdditiveFit(np.zeros(0), curves, np.zeros(len(curves)), 1)
        return [fit] * len(predictors.groups)
    arguments = n_classes, lam, pairs, weight, like
    return solve_additive(predictors, y, choices, *arguments).fits()


def solve_additive(
    predictors: Predictors,
    y: np.ndarray,
    choices: Choices,
    n_classes: int | None,
    lam: Lam,
    pairs: Pairs | None,
    weight: np.ndarray | None = None,
    like: Choices | None = None,
) -> Model:
    """Return the solved model behind `fit_additive`, which can be refitted cheaply."""
    weight = predictors.weight if weight is None else weight
    style = _style(predictors, choices, lam, n_classes)
    given = None if isinstance(lam, str) else partial(_given_lam, np.asarray(lam))

    def model_of(pairs: Pairs, groups: Sequence[np.ndarray | slice]) -> Model:
        return Model(predictors, y, weight, n_classes, style, pairs, groups)

    last, start, is_final = None, None, False
    if pairs is None and "pairs" not in choices:
        n_rows, most = choices.get("search", _SEARCH)
        rows, found = search_rows(predictors, n_rows), list[tuple[int, int]]()
        search = PairSearch(predictors, y, weight, rows, (n_classes or 2) - 1)
        while len(found) < most and search.may_add(len(found)):
            last = model_of(found, rows)
            last.solve(given, start, retry=False)
            start = last.solution()
            if not (pair := search.next_pair(last)):
                is_final = not found and sum(map(len, rows)) == len(y)
                break
            found.append(pair)
        choices["pairs"] = found
    pairs = choices["pairs"] if pairs is None else pairs

    model = last if last and is_final else model_of(pairs, predictors.groups)
    is_refit = "start" in choices
    if "lam" in choices:
        held, model.loss.precision = choices["lam"]
        given, start = partial(_held_lam, held), choices.get("start")
    if like and "lam" in like and not n_classes:
        start = Solution(like["lam"][0], like["lam"][1], {})
    if not is_final:
        model.solve(given, start, retry=like is None, is_refit=is_refit)
    if given is None:
        solution = model.solution()
        choices["lam"] = solution.lam, solution.precision
        if n_classes and style.n_functions:  # Newton's method needs fewer steps.
            choices["start"] = solution
        if lam == "reml" and not choices.rough and solution.lam:
            choices.shrinking |= {"lam", "start"}
    return model


def allow_for_clusters(
    predictors: Predictors, y: np.ndarray, n_classes: int | None, codes: np.ndarray
) -> None:
    """Make REML and the search for pairs allow for these clusters of the rows.

    Otherwise a column that is constant in each cluster gets bends that follow the
    noise of single clusters. The errors come from a first fit that assumes the worst.
    """
    clusters, is_treated = Clusters(codes, predictors.weight), predictors.is_treated
    columns = {
        j: (clusters.correlation if j in predictors.axes else clusters.agreement)(x)
        for j, x in enumerate(predictors.codes)
    }
    group = 0.0 if is_treated is None else clusters.correlation(is_treated)
    predictors.dependence = Dependence(clusters.n_others, columns, group)
    fits = solve_additive(predictors, y, Choices(), n_classes, "reml", ()).fits()
    errors = 1.0 * (y[:, None] == np.arange(n_classes) if n_classes else y[:, None])
    for fit, rows in zip(fits, predictors.groups, strict=True):
        at, n_rows = [x[rows] for x in predictors.columns], len(errors[rows])
        errors[rows] -= fit.predict(at, n_rows).reshape(n_rows, -1)
    noise = clusters.correlation(*errors.T)
    predictors.dependence = replace(predictors.dependence, noise=noise)


def _style(
    predictors: Predictors, choices: Choices, lam: Lam, n_classes: int | None
) -> Style:
    is_plain = not isinstance(lam, str) or lam == "auto"
    if is_plain and predictors.is_treated is None:
        return Style("rough", None)
    unit = choices.make("unit", lambda: predictors.weight.sum() / predictors.size)
    if is_plain:
        return Style("rough", len(predictors.basis.penalty), unit)
    size = choices.make(
        "functions", lambda: predictors.n_functions((n_classes or 2) - 1)
    )
    # With about as many columns as rows, not even their lines can be left free.
    crowded = choices.make(
        "crowded", lambda: 2 * len(predictors.codes) > predictors.size
    )
    if lam == "sparse" or crowded:
        return Style("sparse", min(size, _SPARSE_FUNCTIONS), unit)
    return Style("rough" if choices.rough else "best", size, unit)


def _given_lam(lam: np.ndarray, key: tuple) -> float:
    """A pair's bends get the mean of its columns' smoothing."""
    return float(lam if lam.ndim == 0 else lam[list(key[0])].mean())


def _held_lam(held: dict[tuple, float], key: tuple) -> float:
    """A part that only a resample has, as when its knots differ, is left out."""
    columns, part, block = key
    other = {"levels": "many levels", "many levels": "levels"}.get(part)
    return held.get(key, held.get((columns, other, block), np.inf))


def renumber(choices: Choices, new: Mapping[int, int]) -> None:
    """Give the columns in held choices new numbers; drop what concerns the others."""
    if "pairs" in choices:
        kept = [pair for pair in choices["pairs"] if {*pair} <= new.keys()]
        choices["pairs"] = [(new[a], new[b]) for a, b in kept]
    if "lam" in choices:
        held, precision = choices["lam"]
        kept = [key for key in held if {*key[0]} <= new.keys()]
        lam = {(tuple(new[j] for j in key[0]), *key[1:]): held[key] for key in kept}
        choices["lam"] = lam, precision
