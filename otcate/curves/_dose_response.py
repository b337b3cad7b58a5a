"""The answer to `CrossFit.dose_response`: the mean outcome if all had each dose.

Each row's error, plus the mean prediction at its dose, is regressed on the spline.
Its weight is the density of its dose among all, over that among people like it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from otcate._additive._fitted import AdditiveFit
from otcate._checks._table import TOLERATED_SHARE, Check, report
from otcate._doses._odds import MarginalOdds, Odds
from otcate._laws._scale import scale_of_skew
from otcate._ot._univariate import quantile
from otcate._study._dose import DoseStudy
from otcate._study._dose_nuisances import LearnerAtDoses, outcome_learner
from otcate._study._fitter import CrossFitter
from otcate._study._folds import Predictions, predict_held_out
from otcate._study._heading import describe_adjustment, describe_rows
from otcate._utils._levels import ENOUGH_ROWS, MANY_VALUES, factorize
from otcate._utils._messages import listing
from otcate._utils._progress import begin
from otcate._utils._rows import FOR_A_TRIAL, draw
from otcate._utils._weights import cap_of_weights, rare_weight
from otcate.averages._analysis import Analysis, Question
from otcate.averages._heading import describe_failures, describe_flatness
from otcate.averages._subgroups import LEAST_UNITS
from otcate.curves._axis import CurveAxis
from otcate.curves._basis import Basis
from otcate.curves._column import as_given
from otcate.curves._effect_curve import check_knots, tabulate_curves
from otcate.curves._points import choose_points, read_points
from otcate.curves._projection import Projection, project, project_finely
from otcate.curves._result import DoseResponse
from otcate.curves._scores import ExogenousScores
from otcate.exceptions import OverlapWarning

_RANKS = np.sin(np.linspace(0, np.pi / 2, MANY_VALUES + 1)) ** 2
_NEAR = 0.1  # About this share of the rows, or of their range, decides one point.


@dataclass
class DoseAxis(CurveAxis):
    """The dose, which need not be a column."""

    study: DoseStudy

    @classmethod
    def of(cls, study: DoseStudy) -> Self:
        """Read it in the unit that the user gave it."""
        dose, j = study.sample.dose, study.sample.roles.treatment
        given = dose if j is None else as_given(study, j, dose)
        values = dose if given is None else given
        return cls(study, -1, values, None, True, given is not None)

    @property
    def name(self) -> str:
        return self.study.sample.roles.dose_name

    def _tail(self, size: float) -> float:
        """The outermost rows have the largest weights, so an end needs more of them."""
        return super()._tail(size / 5)

    def has_rows_at(self, points: np.ndarray) -> np.ndarray:
        """Flag the points within the range that are heaps, or have rows close by."""
        reach = _NEAR / 2 * np.ptp(self.distinct)
        counts = self.shares[0] * self.study.sample.n_people(self.study.members[0])
        counts[np.isin(self.distinct, self.apart)] = 0
        first = self.distinct.searchsorted(points - reach)
        last = self.distinct.searchsorted(points + reach, "right")
        reached = np.append(0, counts.cumsum())
        is_within = (points >= self.distinct[0]) & (points <= self.distinct[-1])
        is_near = is_within & (reached[last] - reached[first] >= LEAST_UNITS)
        return is_near | np.isclose(points[:, None], self.apart, 1e-6, 0).any(axis=1)

    def inner(self, points: np.ndarray) -> np.ndarray:
        """Return points within the range as the models know them."""
        _, first = np.unique(self.values, return_index=True)
        return np.interp(points, self.distinct, self.study.sample.dose[first])


@dataclass
class Response:
    """Held-out predictions at a grid of doses; between those, they are straight.

    Attributes
    ----------
    fitted : ndarray of shape (n_outputs, n_doses, n_rows)
    places : sparse array of shape (n_rows, n_doses)
        The shares in which each row's dose mixes those of the grid.
    factor : ndarray of shape (n_rows,)
        The rows' weights, with a mean of 1.
    grid, unseen : ndarray of shape (n_doses,)
        The doses; and at each, the share of the rows whose like are not seen there.
    """

    fitted: np.ndarray
    places: sparse.csr_array
    factor: np.ndarray
    grid: np.ndarray
    unseen: np.ndarray

    @classmethod
    def fit(cls, study: DoseStudy) -> Self:
        """Cross-fit the outcome and the weights, given the dose and the confounders."""
        sample, given, weight = study.sample, study.confounders(), study.sample.weight
        grid, has_mediators = _grid(study), bool(sample.roles.mediators)
        learner, y = outcome_learner(study, given, may_be_own=not has_mediators)
        odds = MarginalOdds(sample, given, study.to_learn(weight), study.counts)
        fit = partial(_fit_fold, learner, y, odds.odds, grid)
        found = predict_held_out(fit, weight, study.folds, study.n_jobs)
        size = sample.size_under(weight)
        factor = found["odds"].clip(0, cap_of_weights(size))

        rows = np.arange(len(weight))[draw(weight, FOR_A_TRIAL)]
        model = cast(AdditiveFit, odds.odds.fit(weight))
        most = rare_weight(_NEAR * size)
        are_unseen = [odds.rarity(model, dose, rows) > most for dose in grid]
        unseen = np.average(are_unseen, 1, weight[rows])
        factor = study.sampling.normalised(factor, weight)
        return cls(found["outcome"], _places(grid, sample.dose), factor, grid, unseen)


def _grid(study: DoseStudy) -> np.ndarray:
    """Return quantiles, and each heap with its neighbours; or all of few doses."""
    values, codes = factorize(study.sample.dose)
    if len(values) <= len(_RANKS):
        return values
    quantiles = quantile((values, np.bincount(codes, study.sample.weight)), _RANKS)
    near = np.add.outer(values.searchsorted(study.sample.roles.shift.heaps), [-1, 0, 1])
    return np.union1d(np.r_[quantiles, values[[0, -1]]], values.take(near, mode="clip"))


def _places(grid: np.ndarray, dose: np.ndarray) -> sparse.csr_array:
    below = (grid.searchsorted(dose, "right") - 1).clip(0, len(grid) - 2)
    share = (dose - grid[below]) / np.diff(grid)[below]
    shares, columns = np.c_[1 - share, share].ravel(), np.c_[below, below + 1].ravel()
    starts = np.arange(0, len(shares) + 1, 2)
    return sparse.csr_array((shares, columns, starts), (len(dose), len(grid)))


def _fit_fold(
    learner: LearnerAtDoses,
    y: np.ndarray,
    odds: Odds,
    grid: np.ndarray,
    weight: np.ndarray,
    test: np.ndarray,
) -> Predictions:
    model = learner.fit(y, weight)
    each = [learner.at(model, np.full(len(test), dose), test) for dose in grid]
    ratio = odds.at(odds.fit(weight), test)[0]
    return {"outcome": np.stack(each, axis=1), "odds": ratio}


def dose_response(
    fitter: CrossFitter, at: ArrayLike | None, confidence_level: float
) -> DoseResponse:
    """Answer `CrossFit.dose_response`."""
    if not isinstance(study := fitter.study, DoseStudy):
        raise ValueError(
            "`dose_response` needs a study of a DoseCATE, but this treatment has "
            "groups. `average_effects` gives the mean outcome of each."
        )
    analysis = Analysis(fitter, Question(confidence_level=confidence_level), by=None)
    axis = DoseAxis.of(study)
    points = choose_points(axis) if at is None else read_points(axis, at)
    response = fitter.keep("dose response", partial(Response.fit, study))
    unseen = np.interp(axis.inner(points), response.grid, response.unseen)
    unseen[~axis.has_rows_at(points)] = 1
    limit = TOLERATED_SHARE + ENOUGH_ROWS / study.sample.size_under(study.sample.weight)
    is_trimmed = at is None and 1 < int(np.sum(unseen <= limit)) < len(points)
    if is_trimmed:
        points, unseen = points[unseen <= limit], unseen[unseen <= limit]

    begin("Computing the curve")
    basis = _basis(axis, response)
    curve = project_finely(partial(_project, analysis, axis, response), basis, axis)
    found = tabulate_curves(analysis, axis, points, [curve], least=0)
    found["p_value"] = np.full_like(found["p_value"], np.nan)

    unseen[~curve.basis.reaches(points)] = 1
    checks = [_check_seen(axis, points, unseen, limit), check_knots(axis, [curve])]
    checks += [check for check in analysis.checks if check.check == "few events"]
    heading = [
        *_describe(axis, confidence_level, is_trimmed),
        *describe_rows(study, with_change=False),
        *describe_adjustment(study),
        *describe_failures([*checks, *fitter.checks]),
        describe_flatness(analysis, np.ravel(found["flat_p_value"]), "mean outcome"),
    ]
    if study.has_own_outcome_model and study.sample.roles.mediators:
        heading.append("The curve has a default model, as `estimator` needs mediators.")
    diagnostics = report(checks, told=fitter.checks)
    return DoseResponse(**found, heading="\n".join(heading), diagnostics=diagnostics)


def _basis(axis: DoseAxis, response: Response) -> Basis:
    """Return the spline. An outcome bends far more than an effect does.

    So it keeps bending to its ends, with two more knots. For a skewed dose it is on a
    log scale, if that suits the outcome model's mean predictions better.
    """
    sample, weight = axis.study.sample, axis.study.sample.weight
    size = min(sample.size_under(weight * response.factor), axis.units[0].sum())
    basis = Basis.of(axis, axis.masses(weight, slice(None)), size)
    plain = replace(basis, is_natural=False, n_stretches=basis.n_stretches + 2)
    others = axis.values[~np.isin(axis.values, basis.atoms)]
    if not (len(others) and (scale := scale_of_skew(others))):
        return plain
    doses, first = np.unique(sample.dose, return_index=True)
    x = axis.values[first[doses.searchsorted(response.grid)]]
    inside = (x >= basis.shown[0]) & (x <= basis.shown[1])
    means = (response.fitted @ weight).T[inside]

    def misfit(basis: Basis) -> float:
        B = basis.at(x[inside]).T
        return float(np.linalg.norm(means - B @ np.linalg.lstsq(B, means)[0]))

    return min(plain, replace(plain, scale=scale), key=misfit)


def _project(
    analysis: Analysis, axis: DoseAxis, response: Response, basis: Basis
) -> Projection:
    study, places = axis.study, response.places
    # Where the spline has turned flat, it cannot follow the rows.
    is_reached = basis.reaches(axis.values)
    factor = response.factor * is_reached
    scores = ExogenousScores(analysis.contrasts[0], basis, axis.values)
    scores.stands_for = factor
    share = study.sample.weight / study.sample.weight.sum()
    mean = response.fitted @ share
    # The mean of the basis times each dose's share: how the mean predictions enter.
    mixing = sum(
        (B * (share * is_reached)[rows]) @ places[rows] for rows, B in scores.blocks()
    )

    def blocks() -> Iterator[tuple[slice, list[np.ndarray], list[np.ndarray]]]:
        for rows, B in scores.blocks():
            gaps = response.fitted[..., rows] - mean[..., None]
            y = study.observed[:, rows] - (gaps * places[rows].toarray().T).sum(axis=1)
            slopes = B * factor[rows]
            yield rows, [slopes * y[:, None] + mixing @ gaps], [slopes]

    return project(scores, ["outcome"], blocks())


def _check_seen(
    axis: DoseAxis, points: np.ndarray, unseen: np.ndarray, limit: float
) -> Check:
    doses = listing((f"{dose:.4g}" for dose in points[unseen > limit]), 3)
    return Check(
        "overlap",
        axis.name,
        unseen.max(),
        limit,
        f"Where {axis.name!r} is {doses}, up to {unseen.max():.0%} of the rows are "
        "beyond the doses that are seen for people like them.",
        "So the curve extrapolates there, and its intervals are too narrow. Choose "
        "other doses in `at`; or ask `average_effects` for a small shift, which keeps "
        "each row near its own dose.",
        OverlapWarning,
    )


def _describe(axis: DoseAxis, level: float, is_trimmed: bool) -> Iterator[str]:
    yield (
        f"The mean outcome if all rows had each value of {axis.name}, with "
        f"{100 * level:g}% intervals, and a band that holds at all points at once."
    )
    if not axis.is_as_given:
        yield f"The values of {axis.name} are those that the Pipeline's steps give."
    if is_trimmed:
        yield "Not shown: the doses that are not seen for all kinds of people."
