"""Sensitivity to hidden causes, from the cross-fit behind `average_effects`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import (
    Labels,
    count_missing,
    find_columns,
    is_missing,
    is_name,
    is_readable,
)
from otcate._utils._collecting import collect_warnings
from otcate._utils._messages import listing, make_rng, plain
from otcate._utils._progress import takes_verbose
from otcate._utils._types import Seed
from otcate.averages._analysis import Analysis, Block, Question
from otcate.averages._average_effects import tabulate
from otcate.averages._folds import make_folds
from otcate.averages._nuisances import CrossFitter
from otcate.averages._study import Study, read_study
from otcate.averages._subgroups import find_subgroups
from otcate.sensitivity._bounds import Bounds
from otcate.sensitivity._leeway import find_leeway, mediator_columns, strength
from otcate.sensitivity._result import ConfoundingSensitivity, Words


@takes_verbose
def confounding_sensitivity(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    benchmarks: Any = None,
    treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    target: str = "all",
    by: Any = None,
    scale: str = "difference",
    direct_at: str = "control",
    cv: Any = 5,
    n_repeats: int | str = "auto",
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> ConfoundingSensitivity:
    """Say how strong a hidden cause must be to overturn the average effects.

    A confounder of the treatment and the outcome would bias `effect` (Chernozhukov and
    others, 2022). A confounder of a mediator and the outcome would bias `indirect`
    (Imai, Keele and Yamamoto, 2010). The other parameters are those of
    `average_effects`.

    Parameters
    ----------
    estimator : MutatisMutandisCATE or OneVsControl, or a Pipeline or search around one
    X : array-like or data frame of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)
    benchmarks : list of str or int, or dict, optional
        Exogenous columns whose strength to measure, for comparison. An inner list is
        measured as one, which suits the dummies of a factor; a dict names such lists.
        Each takes another fit.

    Returns
    -------
    ConfoundingSensitivity

    See Also
    --------
    average_effects : The averages themselves, and the other parameters.
    map_sensitivity : How much each row's effect rests on the map.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, confounding_sensitivity
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(10_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> result = confounding_sensitivity(cate, sem.data, sem.target, n_repeats=1)
    >>> bool(result.effect_bounds(0.1, 0.1).low > 2)
    True
    """
    question = Question(target, scale, direct_at, confidence_level)
    rng = make_rng(random_state)
    study = read_study(estimator, X, y, treatment, sample_weight, clusters, rng)
    subgroups = find_subgroups(study, by)
    omitted = _read_benchmarks(benchmarks, study, subgroups.name)
    folds = make_folds(study, cv, n_repeats, rng)
    mediators = mediator_columns(study.sample)

    def analyse(study: Study) -> Analysis:
        fitter = CrossFitter(study, folds, mediators)
        nuisances = fitter.run(n_jobs)
        return Analysis(study, nuisances, fitter.adjusted, subgroups, question)

    analysis = analyse(study)
    averages, blocks = tabulate(analysis), analysis.blocks
    leeways = [find_leeway(analysis, block, mediators) for block in blocks]
    strengths = {}
    for name, positions in omitted.items():
        with collect_warnings():  # This model is wrong on purpose.
            without = analyse(_without(study, positions))
        strengths[name] = np.array(
            [
                (
                    *strength(find_leeway(without, block, mediators), full),
                    _effect(without, block) - _effect(analysis, block),
                )
                for block, full in zip(blocks, leeways, strict=True)
            ]
        )

    is_chance = bool(np.isin(study.observed, (0, 1)).all())
    titles = [str(subgroups.name), "level", "class"]
    labels = zip(titles, analysis.labels().values(), strict=True)
    return ConfoundingSensitivity(
        averages,
        _bounds=[
            Bounds.of(analysis.means(block), leeway, question, is_chance)
            for block, leeway in zip(blocks, leeways, strict=True)
        ],
        _labels=[(title, values) for title, values in labels if values is not None],
        _strengths=strengths,
        _words=_describe(analysis),
        _is_chance=is_chance,
    )


def _effect(analysis: Analysis, block: Block) -> float:
    """Return the average effect as a difference."""
    terms = (analysis.scores[block.level].terms(a, a) for a in (0, 1))
    control, treated = (
        analysis.estimate(t, block.subgroup, block.output) for t in terms
    )
    return treated[0] - control[0]


def _describe(analysis: Analysis) -> Words:
    """Return the names that the sentences need."""
    sample, outcome = analysis.study.sample, analysis.study.outcome
    roles, mediators = sample.roles, sample.roles.mediator_names
    for k, j in enumerate(roles.mediators):
        if len(labels := roles.levels.get(j, ())) == 2:
            mediators[k] += f" = {labels[1]}"
    return Words(
        treatment="treatment"
        if roles.treatment is None
        else roles.names[roles.treatment],
        labels=roles.labels,
        outcome=None if outcome.positive is None else outcome.classes[outcome.positive],
        target=analysis.target_words,
        adjusted=[
            roles.names[j] + " (where known)" * bool(count_missing(sample.table, j))
            for j in analysis.adjusted
        ],
        mediators=mediators,
    )


def _read_benchmarks(
    benchmarks: Any, study: Study, by: str | None
) -> dict[str, tuple[int, ...]]:
    """Return the positions of each benchmark's columns, under its name."""
    table, roles, found = study.sample.table, study.sample.roles, {}
    if benchmarks is None:
        return {}
    if is_name(benchmarks, table) or isinstance(benchmarks, (str, int, np.integer)):
        benchmarks = [benchmarks]
    is_named = isinstance(benchmarks, Mapping)
    for name in benchmarks:
        keys = benchmarks[name] if is_named else name
        positions = find_columns(keys, table, "benchmarks", roles.treatment)
        for j in positions:
            if j in roles.mediators or roles.names[j] == by:
                role = "a mediator" if j in roles.mediators else "the `by` column"
                raise ValueError(
                    f"`benchmarks` names {table.label(j)}, which is {role}. Name a "
                    "confounder that a hidden one might resemble."
                )
            if not is_readable(table, j):
                raise ValueError(
                    f"`benchmarks` names {table.label(j)}, which is not adjusted for, "
                    "as it holds ids, dates or free text. Name a confounder."
                )
        name = str(name) if is_named else listing(roles.names[j] for j in positions)
        found[name] = positions
    return found


def _without(study: Study, positions: tuple[int, ...]) -> Study:
    """Make columns constant. Dropping them would break a model that asks for them."""
    table, columns = study.sample.table, dict[int, Any]()
    for j in positions:
        values = table.column(j)
        first = plain(values[is_missing(values).argmin()])
        columns[j] = Labels([first], np.zeros(table.n_rows, int))
    return replace(study, sample=replace(study.sample, table=table.replace(columns)))
