"""Sensitivity to hidden causes, from the cross-fit behind `average_effects`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._imputation._impute import read_imputed
from otcate._input import count_missing, find_columns, is_name, read_rows
from otcate._study._dose import fitter_of
from otcate._study._estimate import Estimate
from otcate._study._heading import describe_design
from otcate._study._study import Study
from otcate._utils._messages import listing
from otcate._utils._progress import takes_verbose
from otcate._utils._types import ColumnKeys, Label, Seed
from otcate._utils._warnings import collect_warnings
from otcate.averages._analysis import Analysis, Question
from otcate.averages._average_effects import tabulate
from otcate.averages._heading import target_words
from otcate.sensitivity._bounds import Bounds
from otcate.sensitivity._result import ConfoundingSensitivity, Words
from otcate.sensitivity._unexplained import find_unexplained, strength

Benchmarks = ColumnKeys | Iterable[ColumnKeys] | Mapping[Label, ColumnKeys]


@takes_verbose
def confounding_sensitivity(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    benchmarks: Benchmarks = None,
    treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weight_type: str = "survey",
    missing: str | None = None,
    n_imputations: int = 20,
    target: str = "all",
    by: Label | ArrayLike = None,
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

    This is the short form of ``cross_fit(...).sensitivity(...)``, and takes the
    parameters of both. To ask several questions of one fit, use `cross_fit`.

    Parameters
    ----------
    estimator, X, y, treatment, sample_weight, clusters : as for `cross_fit`
    strata, weight_type, missing, n_imputations : as for `cross_fit`
    benchmarks, target, by, scale, direct_at : as for `CrossFit.sensitivity`
    confidence_level : float, default=0.95
    cv, n_repeats, n_jobs, random_state, verbose : as for `cross_fit`

    Returns
    -------
    ConfoundingSensitivity

    See Also
    --------
    average_effects : The averages themselves.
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
    rows = read_rows(X, y, treatment, sample_weight, clusters, strata, weight_type)
    study = read_imputed(
        estimator, rows, missing, n_imputations, cv, n_repeats, n_jobs, random_state
    )
    return assess(Analysis(fitter_of(study), question, by), benchmarks)


def assess(analysis: Analysis, benchmarks: Benchmarks) -> ConfoundingSensitivity:
    """Return the sensitivity of the table that an analysis gives."""
    study, blocks, by = analysis.study, analysis.blocks, analysis.subgroups.name
    study.sample.require_groups("The sensitivity to confounding")
    omitted = _read_benchmarks(benchmarks, study, by)
    averages = tabulate(analysis)
    if len(analysis.finite_blocks) < len(blocks):
        raise ValueError(
            "A mean outcome is at its bound in one subgroup, level or class, so a "
            "ratio has no finite bounds there. Use scale='difference'."
        )
    means = list(analysis.means.values())
    left = [find_unexplained(analysis, block) for block in blocks]
    strengths = {name: np.empty((len(blocks), 4)) for name in omitted}
    for name, positions in omitted.items():
        without = analysis.of(analysis.fitter.without(positions))
        for k, block in enumerate(blocks):
            with collect_warnings():  # This model is wrong on purpose.
                shift = _effect(without.means[block]) - _effect(means[k])
                found = strength(find_unexplained(without, block), left[k])
            strengths[name][k] = *found, shift

    is_chance = study.is_binary
    bound = partial(Bounds.of, question=analysis.question, chance=is_chance)
    labels = zip([str(by), "level", "class"], analysis.labels().values(), strict=True)
    return ConfoundingSensitivity(
        averages,
        _bounds=list(map(bound, means, left)),
        _labels=[(title, values) for title, values in labels if values is not None],
        _strengths=strengths,
        _words=_describe(analysis),
        _is_chance=is_chance,
    )


def _effect(means: list[Estimate]) -> float:
    """Return the average effect as a difference."""
    return means[1].value - means[0].value


def _describe(analysis: Analysis) -> Words:
    """Return the names that the sentences need."""
    sample, outcome = analysis.study.sample, analysis.study.outcome
    roles, mediators = sample.roles, sample.roles.mediator_names
    for k, j in enumerate(roles.mediators):
        if len(labels := roles.levels.get(j, ())) == 2:
            mediators[k] += f" = {labels[1]}"
    adjusted = [
        roles.names[j] + (" (where known)" if count_missing(sample.table, j) else "")
        for j in analysis.study.adjusted
    ]
    return Words(
        treatment=analysis.study.treatment_name,
        labels=roles.labels,
        outcome=outcome.positive_label,
        target=target_words(analysis),
        adjusted=adjusted,
        mediators=mediators,
        summary=outcome.name if analysis.study.censoring else "",
        design=" ".join(describe_design(analysis.study)),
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
        positions = find_columns(keys, table, "benchmarks", roles.treatments)
        for j in positions:
            if j not in roles.exogenous or roles.names[j] == by:
                role = "the `by` column" if j in roles.exogenous else roles.role_of(j)
                raise ValueError(
                    f"`benchmarks` names {table.label(j)}, which is {role}. Name a "
                    "confounder that a hidden one might resemble."
                )
            if j not in study.adjusted:
                raise ValueError(
                    f"`benchmarks` names {table.label(j)}, which is not adjusted for, "
                    "as it holds ids, dates or free text. Name a confounder."
                )
        name = str(name) if is_named else listing(roles.names[j] for j in positions)
        found[name] = positions
    return found
