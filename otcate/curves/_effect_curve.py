"""The answer to `CrossFit.effect_curve`: its table, its heading and its checks."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otcate._checks._table import TOLERATED_SHARE, Check, report
from otcate._study._estimate import as_fields, join_columns
from otcate._study._fitter import CrossFitter
from otcate._study._heading import describe_rows
from otcate._study._scores import Contrast, Regime, regimes_of
from otcate._survival._checking import check_followed
from otcate._utils._messages import quoted
from otcate._utils._progress import begin
from otcate._utils._types import Label
from otcate.averages._analysis import Analysis, Question
from otcate.averages._heading import describe_flatness, describe_method, target_words
from otcate.curves._axis import CurveAxis
from otcate.curves._basis import Basis
from otcate.curves._column import read_axis
from otcate.curves._entries import Entries
from otcate.curves._laws import fit_models
from otcate.curves._mediator import MediatorScores
from otcate.curves._points import choose_points, read_points
from otcate.curves._projection import Projection, project_effects, project_finely
from otcate.curves._result import EffectCurve
from otcate.curves._scores import CurveScores, ExogenousScores
from otcate.curves._spread import Spread
from otcate.exceptions import OverlapWarning

_MOST_UNFOLLOWED = 0.5  # Lenient, as it judges the worst of many small sets of rows.


def effect_curve(
    fitter: CrossFitter, along: Label, at: ArrayLike | None, question: Question
) -> EffectCurve:
    """Answer `CrossFit.effect_curve`."""
    study, analysis = fitter.study, Analysis(fitter, question, by=None)
    axis = read_axis(study, along)
    points = choose_points(axis) if at is None else read_points(axis, at)
    curves = [_project(analysis, axis, contrast) for contrast in analysis.contrasts]

    found = tabulate_curves(analysis, axis, points, curves, least=-1)
    checks = [_check_points(axis, points), check_knots(axis, curves)]
    checks += _check_follow_up(axis, points)
    diagnostics = report([*analysis.checks, *checks], told=fitter.checks)
    heading = [
        *_describe(analysis, axis, at is None),
        *describe_rows(study),
        *describe_method(analysis, checks),
        describe_flatness(analysis, np.ravel(found["flat_p_value"])),
    ]
    return EffectCurve(**found, heading="\n".join(heading), diagnostics=diagnostics)


def tabulate_curves(
    analysis: Analysis,
    axis: CurveAxis,
    points: np.ndarray,
    curves: list[Projection],
    least: float,
) -> dict[str, Any]:
    """Return a result's numbers and labels. A chance stays from `least` to 1."""
    question = analysis.question
    names, lines, flat = [], [], []
    for _, level, output in analysis.blocks:
        curve = curves[level]
        for name, own in curve.lines(output, points, question.confidence_level).items():
            names.append(name)
            lines.append(own)
        flat.append(curve.flat_p_value(output, axis))
    found = join_columns(lines)
    if analysis.study.is_binary:
        ends = "estimate", "low", "high", "band_low", "band_high"
        found |= {key: found[key].clip(least, 1) for key in ends}
    labels = analysis.labels(len(found["estimate"]) // len(analysis.blocks))
    return as_fields(found) | {
        "along": axis.name,
        "at": np.tile(axis.shown(points), len(names)),
        "statistic": np.repeat(names, len(points)),
        "level": labels["level"],
        "outcome_class": labels["outcome_class"],
        "flat_p_value": np.array(flat) if len(flat) > 1 else flat[0],
        "target": question.target,
        "direct_at": question.direct_at,
        "confidence_level": question.confidence_level,
        "_spread": Spread.of(axis, points, target_words(analysis)),
    }


def _project(analysis: Analysis, axis: CurveAxis, contrast: Contrast) -> Projection:
    weight, x = axis.study.sample.weight, axis.values
    balanced = [weight * contrast.weights(Regime(a, a)).factor for a in (0, 1)]
    of_target = balanced[0] if axis.is_mediator else weight * contrast.counted
    size = min(_size(axis, contrast, group, balanced[group]) for group in (0, 1))
    basis = Basis.of(axis, axis.masses(of_target, slice(None)), size)
    direct_at = analysis.question.direct_at
    scores_on: Callable[[Basis], CurveScores] = partial(ExogenousScores, contrast, x=x)
    if axis.is_mediator:
        key = "curve", axis.position, contrast.level
        models = analysis.fitter.keep(key, partial(fit_models, axis, contrast))
        entries = Entries.of(contrast, regimes_of(axis.study, direct_at), models)
        scores_on = partial(MediatorScores, contrast, axis=axis, entries=entries)
    begin("Computing the curve")
    return project_finely(
        lambda b: project_effects(scores_on(b), direct_at), basis, axis
    )


def _size(axis: CurveAxis, contrast: Contrast, group: int, weight: np.ndarray) -> float:
    """Return the number of independent rows that a group's part of a curve rests on."""
    n_units = axis.units[group * contrast.level].sum()
    return min(axis.study.sample.size_under(weight, contrast.groups[group]), n_units)


def _describe(analysis: Analysis, axis: CurveAxis, is_whole: bool) -> Iterator[str]:
    """Say what the axis is; and which values lack rows, if the user chose no points."""
    level, target = analysis.question.confidence_level, target_words(analysis)
    name = f"{axis.name} without treatment" if axis.is_mediator else axis.name
    yield (
        f"Effects by {name}, over {target}, with {100 * level:g}% intervals, and bands "
        "that hold at all points at once."
    )
    if axis.is_mediator:
        yield f"People are taken to keep their rank in {axis.name}."
    if not axis.is_as_given:
        yield f"The values of {axis.name} are those that the Pipeline's steps give."
    single = axis.distinct if axis.has_few_values else axis.apart
    rare = np.setdiff1d(single, axis.common)
    if is_whole and len(rare):
        yield f"Not shown, as a group has too few rows: {quoted(axis.shown(rare))}."


def _check_points(axis: CurveAxis, points: np.ndarray) -> Check:
    low, high = axis.shared_range
    ends = [axis.values[rows] for rows in axis.study.members]
    first, last = max(x.min() for x in ends), min(x.max() for x in ends)
    n_outside = np.count_nonzero((points < first) | (points > last))
    where = f"Choose points from {low:.4g} to {high:.4g}." if low <= high else ""
    return Check(
        "points outside",
        axis.name,
        n_outside / len(points),
        TOLERATED_SHARE,
        f"{n_outside:,} of the {len(points):,} points in `at` lie outside a group's "
        f"range of {axis.name!r}.",
        f"The curves extrapolate there, and their intervals are too narrow. {where}",
        OverlapWarning,
    )


def check_knots(axis: CurveAxis, curves: list[Projection]) -> Check:
    """Check that the curves got all the knots that the data asked for."""
    return Check(
        "knots",
        axis.name,
        sum(curve.is_strained for curve in curves),
        0,
        f"The curve changes so sharply along {axis.name!r} that it took all the knots "
        "that the rows allow.",
        "It may still round off a jump or a peak, and its intervals may miss there. If "
        "you know where it jumps, cut the column into labels.",
    )


def _check_follow_up(axis: CurveAxis, points: np.ndarray) -> Iterator[Check]:
    """Check the point whose rows are followed least."""
    if censoring := axis.study.censoring:
        weight, shares = axis.study.sample.weight, np.zeros(len(points))
        for group in range(len(axis.study.members)):
            near = axis.rows_near(points, group)
            shares = np.maximum(shares, [censoring.unfollowed(x, weight) for x in near])
        point = axis.shown(points).tolist()[shares.argmax()]
        shown = f"{point:.4g}" if axis.labels is None else repr(point)
        where = f"Where {axis.name!r} is {shown}"
        check = check_followed(shares.max(), axis.name, where, censoring.outcome)
        yield check._replace(limit=_MOST_UNFOLLOWED)
