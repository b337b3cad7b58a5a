"""The answer to `CrossFit.distribution_effects`: its points, tables and checks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from otcate._checks._table import Check, report
from otcate._input import as_array, as_numbers, tidy
from otcate._study._estimate import as_columns, as_fields, join_columns
from otcate._study._fitter import CrossFitter
from otcate._study._heading import describe_rows
from otcate._study._scores import Contrast
from otcate._study._study import Study
from otcate._utils._memory import require_memory
from otcate._utils._progress import begin
from otcate.averages._analysis import Analysis, Question
from otcate.averages._heading import describe_method, target_words
from otcate.distributions._anchors import fit_anchors
from otcate.distributions._inequality import skewness, variance
from otcate.distributions._law import ROUNDING, Law
from otcate.distributions._ordered import Ordered
from otcate.distributions._result import DistributionEffects, Inequality, Wording
from otcate.distributions._statistics import Comparison

_N_STEPS = 20
_LOPSIDED = 0.5  # The skewness of a sum of four equal parts.
_LEAST_BEYOND = 2  # With fewer rows beyond a quantile, no value bounds it.


def distribution_effects(
    fitter: CrossFitter,
    quantiles: ArrayLike | None,
    at: ArrayLike | None,
    question: Question,
) -> DistributionEffects:
    """Answer `CrossFit.distribution_effects`."""
    study, analysis = fitter.study, Analysis(fitter, question, by=None)
    study.sample.require_groups("`distribution_effects`")
    points, by_rank = _read_points(study, quantiles, at)
    comparisons = _compare(analysis)
    checks = list(_check_ranks(study, comparisons, points)) if by_rank else []

    begin("Computing the distributions")
    ask = Comparison.by_quantile if by_rank else Comparison.by_value
    answers = [answer for one in comparisons for answer in ask(one, points)]
    names, lines = zip(*answers, strict=True)
    axis, wording = np.tile(points, len(names)), _wording(analysis, by_rank)
    diagnostics = report([*analysis.checks, *checks], told=fitter.checks)
    heading = [
        f"Effects on the {_subject(wording, by_rank)}, over {wording.target}, with "
        f"{100 * question.confidence_level:g}% intervals, and bands that hold at all "
        "points at once.",
        *describe_rows(study, as_a_whole=True),
        *describe_method(analysis, checks),
    ]
    if any(one.n_on_heaps for one in comparisons):
        heading.append(
            "Some quantiles lie on values that many rows share. There the intervals "
            "are wide, and the p-values too large; `at` gives sharper tests."
        )
    if study.has_own_outcome_model:
        heading.append(
            "The chances have default models, as `estimator` gives one mean."
        )
    return DistributionEffects(
        quantile=axis if by_rank else None,
        at=None if by_rank else axis,
        statistic=np.repeat(names, len(points)),
        **as_fields(join_columns(lines)),
        level=_levels(study, len(axis)),
        inequality=None if study.censoring else _inequality(study, comparisons),
        target=question.target,
        direct_at=question.direct_at,
        confidence_level=question.confidence_level,
        heading="\n".join(heading),
        diagnostics=diagnostics,
        _points=points,
        _wording=wording,
    )


def _read_points(
    study: Study, quantiles: ArrayLike | None, at: ArrayLike | None
) -> tuple[np.ndarray, bool]:
    """Return the points, and whether they are ranks."""
    horizon = study.censoring.outcome.horizon if study.censoring else None
    if quantiles is None and at is None:
        steps = np.arange(1, _N_STEPS + 1) / _N_STEPS
        return (steps[:-1], True) if horizon is None else (steps * horizon, False)
    if quantiles is not None and at is not None:
        raise ValueError(
            "`quantiles` and `at` ask for different tables. Pass one; a second call "
            "takes no new fit."
        )
    name, given = ("at", at) if quantiles is None else ("quantiles", quantiles)
    values = np.atleast_1d(as_array(given))
    if values.ndim != 1 or not len(values) or (values != values).any():
        raise ValueError(f"`{name}` must be a number or a list of them; got {given!r}.")
    points = as_numbers(tidy(values), f"`{name}`").copy()
    if at is None and not ((points > 0) & (points < 1)).all():
        raise ValueError(
            "`quantiles` must lie between 0 and 1, such as [0.1, 0.5, 0.9]; got "
            f"{given!r}. For values of the outcome, use `at`."
        )
    if horizon and at is not None and not 0 <= points.min() <= points.max() <= horizon:
        raise ValueError(
            f"`at` must hold times from 0 to horizon={horizon:g}; got {given!r}. For "
            "later ones, fit again with a later `horizon`."
        )
    n_bytes = 8 * 8 * len(points) * len(study.sample)
    require_memory(n_bytes, f"A table of {len(points):,} points", "Ask for fewer.")
    return points, at is None


def _compare(analysis: Analysis) -> list[Comparison]:
    """Return the laws of each level and the controls."""
    fitter, question = analysis.fitter, analysis.question
    ordered = fitter.keep("ordered", partial(Ordered.of, fitter.study))
    nuisances = fitter.keep("anchors", partial(fit_anchors, fitter, ordered))
    below, comparisons = ordered.below(), []
    for level, own in enumerate(nuisances, 1):
        contrast = Contrast(fitter.study, level, own, question.target)
        laws = [Law(ordered, below, contrast, regime) for regime in analysis.regimes]
        comparisons.append(Comparison(laws, question))
    return comparisons


def _check_ranks(
    study: Study, comparisons: list[Comparison], ranks: np.ndarray
) -> Iterator[Check]:
    """Refuse a quantile that is not reached, and check that rows lie beyond each."""
    named = [
        (study.sample.roles.group_name(level * law.group), k, law)
        for level, comparison in enumerate(comparisons, 1)
        for k, law in enumerate(comparison.laws)
    ]
    group, k, law = min(named, key=lambda one: one[2].reach)
    if study.censoring and ranks.max() > law.reach + ROUNDING:
        whose = " with the other group's mediators" if k > 1 else ""
        raise ValueError(
            f"The quantile {ranks.max():g} is not reached: in the {group}{whose}, the "
            f"risk by horizon={study.censoring.outcome.horizon:g} is only "
            f"{law.reach:.3g}. Ask for lower quantiles or for risks `at` some times, "
            "or fit again with a later `horizon` or summary='restricted_mean'."
        )
    nearest = ranks[np.minimum(ranks, 1 - ranks).argmin()]
    for group, k, law in named:
        if k < 2:
            n_beyond = min(nearest, 1 - nearest) * law.size
            yield Check(
                "extreme quantile",
                group,
                max(_LEAST_BEYOND - n_beyond, 0),
                0,
                f"In the {group}, only about {n_beyond:.1f} rows lie beyond the "
                f"quantile {nearest:g}.",
                "An interval cannot pass the values seen, so it is too narrow there. "
                "Ask for `quantiles` nearer to 0.5.",
            )


def _levels(study: Study, n_lines: int) -> np.ndarray | None:
    labels = np.fromiter(study.sample.roles.labels[1:], object)
    return labels.repeat(n_lines // len(labels)) if study.names_levels else None


def _inequality(study: Study, comparisons: list[Comparison]) -> Inequality:
    tables = [list(one.inequality()) for one in comparisons]
    n_lines = min(map(len, tables))  # If one level has no Gini, none shows it.
    lines = [line for own in tables for line in own[:n_lines]]
    measures, names, summaries = zip(*lines, strict=True)
    heading = "Effects on inequality."
    laws = [law for one in comparisons for law in one.laws[:2]]
    if max(skewness(variance(law)) for law in laws) > _LOPSIDED:
        heading += (
            "\nThe variance rests on a few far values, so its intervals may be too "
            "narrow. q90-q10 does not."
        )
    return Inequality(
        measure=np.array(measures),
        statistic=np.array(names),
        **as_fields(as_columns(summaries)),
        level=_levels(study, len(lines)),
        heading=heading,
    )


def _wording(analysis: Analysis, by_rank: bool) -> Wording:
    study = analysis.study
    if study.censoring and by_rank:
        axis, quantity = "quantile", "time to the event"
    elif study.censoring:
        axis, quantity = "time", "risk"
    elif by_rank:
        axis, quantity = "quantile", "outcome"
    else:
        axis, quantity = "outcome", "chance to lie at or below"
    (control, treated), target = study.sample.roles.labels[:2], target_words(analysis)
    return Wording(axis, quantity, study.treatment_name, control, treated, target)


def _subject(wording: Wording, by_rank: bool) -> str:
    if by_rank:
        return f"quantiles of the {wording.quantity}"
    if wording.axis == "time":
        return "risk by each time"
    return f"{wording.quantity} each value"
