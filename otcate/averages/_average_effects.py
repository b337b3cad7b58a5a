"""The table of average effects, with its tests and bands."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._imputation._impute import read_imputed
from otcate._input import read_rows
from otcate._study._dose import fitter_of
from otcate._study._estimate import (
    Estimate,
    as_columns,
    as_fields,
    band,
    equality_p_value,
)
from otcate._utils._messages import listing
from otcate._utils._progress import takes_verbose
from otcate._utils._types import Label, Seed
from otcate.averages._analysis import Analysis, Block, Question
from otcate.averages._heading import describe, describe_method
from otcate.averages._lines import Parts, lines_of, parts_of
from otcate.averages._paths import Line, Paths
from otcate.averages._result import AverageEffects


@takes_verbose
def average_effects(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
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
    paths: Paths = None,
    mediator_at: Mapping[Label, Label] | None = None,
    cv: Any = 5,
    n_repeats: int | str = "auto",
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> AverageEffects:
    """Estimate the average effect and its direct and indirect parts, with intervals.

    This is the short form of ``cross_fit(...).average_effects(...)``, and takes the
    parameters of both. To ask several questions of one fit, use `cross_fit`.

    Parameters
    ----------
    estimator, X, y, treatment, sample_weight, clusters : as for `cross_fit`
    strata, weight_type, missing, n_imputations : as for `cross_fit`
    target, by, scale, direct_at, paths, mediator_at : as for `CrossFit.average_effects`
    confidence_level : float, default=0.95
    cv, n_repeats, n_jobs, random_state, verbose : as for `cross_fit`

    Returns
    -------
    AverageEffects

    See Also
    --------
    cross_fit : The fit alone, which answers this question and others.
    bootstrap : Intervals at single rows, and for each mediator's share.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, average_effects
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(10_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> result = average_effects(cate, sem.data, sem.target, n_repeats=1)
    >>> table = result.to_frame().set_index("statistic")
    >>> bool(table.low["effect"] < 3 < table.high["effect"])
    True
    """
    question = Question(target, scale, direct_at, confidence_level)
    rows = read_rows(X, y, treatment, sample_weight, clusters, strata, weight_type)
    study = read_imputed(
        estimator, rows, missing, n_imputations, cv, n_repeats, n_jobs, random_state
    )
    return tabulate(Analysis(fitter_of(study), question, by, paths, mediator_at))


def tabulate(analysis: Analysis) -> AverageEffects:
    """Return the table of an analysis, and warn of the checks that fail."""
    study, question, held = analysis.study, analysis.question, analysis.split.held
    lines, parts = {}, {}
    for block in analysis.blocks:
        if block in analysis.finite_blocks:
            parts[block] = parts_of(analysis, block, question.scale)
        lines[block] = lines_of(analysis, block, parts.get(block))
    names, mediators = zip(*(x for own in lines.values() for x in own), strict=True)
    found = as_fields(as_columns(x for own in lines.values() for x in own.values()))
    found |= analysis.labels(len(names) // len(analysis.blocks))

    description = describe(analysis)
    of_split = list(analysis.split.describe(question.scale))
    heading = [*description, *describe_method(analysis), *of_split]
    for name, claim, p in _tests(analysis, parts):
        found[name] = np.array(p) if len(p) > 1 else p[0]
        heading.append(f"Test that {claim}: p = {listing(f'{one:.2g}' for one in p)}.")
    if study.names_levels:
        bands = _bands(parts, question)
        none = np.nan, np.nan
        ends = [bands.get((b, name), none) for b, own in lines.items() for name in own]
        found["band_low"], found["band_high"] = np.transpose(ends)
        heading.append("The bands of a statistic hold at all levels at once.")
    if len(parts) < len(lines):
        heading.append(
            "Where a mean outcome is at its bound, a ratio has no standard error, and "
            "the joint tests leave it out."
        )
    if np.isnan(found["low"]).any():
        which = "A proportion" if held else "proportion_mediated"
        heading.append(f"{which} has no interval where the effect is not significant.")
    return AverageEffects(
        statistic=np.array(names),
        mediator=np.array(mediators) if any(mediators) else None,
        **found,
        **vars(question),
        by=analysis.subgroups.name,
        heading="\n".join(heading),
        diagnostics=analysis.diagnose(),
        _description=description,
        _set_to=held.words(study) if held else "",
        _of_split=of_split,
        _outcome_words=study.outcome.name if study.censoring else "outcome",
    )


def _sets(blocks: Iterable[Block], varying: str) -> Iterable[list[Block]]:
    """Return the sets of blocks that differ only in the subgroup, or in the level."""
    sets: dict[Block, list[Block]] = {}
    for block in blocks:
        sets.setdefault(block._replace(**{varying: 0}), []).append(block)
    return sets.values()


def _tests(
    analysis: Analysis, parts: Mapping[Block, Parts]
) -> Iterator[tuple[str, str, list[float]]]:
    """Yield each test's name, its claim, and its p-value for each set of blocks."""

    def effects(varying: str, name: str = "effect") -> list[list[Estimate]]:
        sets = _sets(analysis.blocks, varying)
        return [[parts[b][Line(name)] for b in own if b in parts] for own in sets]

    if analysis.subgroups.name:
        p = list(map(equality_p_value, effects("subgroup")))
        yield "subgroup_p_value", "the effect is the same in all subgroups", p
        for name in ("direct", "indirect") if len(analysis.regimes) > 2 else ():
            p = list(map(equality_p_value, effects("subgroup", name)))
            yield f"subgroup_{name}_p_value", f"`{name}` is the same in them", p
    if len(analysis.study.levels) > 1:
        p = list(map(equality_p_value, effects("level")))
        yield "level_p_value", "all levels have the same effect", p
    if analysis.study.names_levels:
        # The control is one more level, whose effect is 0.
        with_control = [[own[0] * 0, *own] if own else [] for own in effects("level")]
        p = list(map(equality_p_value, with_control))
        yield "no_effect_p_value", "no level has an effect", p


def _bands(
    parts: Mapping[Block, Parts], question: Question
) -> dict[tuple[Block, Line], tuple[float, float]]:
    """Return the ends of each part's interval that holds at all levels at once."""
    ends = {}
    for blocks in _sets(parts, "level"):
        for name in parts[blocks[0]]:
            own = [parts[block][name] for block in blocks]
            lines = band(own, question.confidence_level, question.scale)
            for block, line in zip(blocks, lines, strict=True):
                ends[block, name] = line.low, line.high
    return ends
