"""The table of average effects, in one call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._checks._table import report
from otcate._input import warn_of_missing
from otcate._utils._messages import listing, make_rng
from otcate._utils._progress import takes_verbose
from otcate._utils._types import Seed
from otcate.averages._analysis import Analysis, Question
from otcate.averages._folds import make_folds
from otcate.averages._intervals import (
    Row,
    block_of,
    equality_p_value,
    joint_level,
    parts_of,
    summarise,
)
from otcate.averages._nuisances import CrossFitter
from otcate.averages._result import AverageEffects
from otcate.averages._study import read_study
from otcate.averages._subgroups import find_subgroups


@takes_verbose
def average_effects(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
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
) -> AverageEffects:
    """Estimate the average effect and its direct and indirect parts, with intervals.

    The estimates are cross-fitted and multiply robust: they stay consistent if the
    outcome models or the propensity models are correct. They use no transport map.

    Parameters
    ----------
    estimator : MutatisMutandisCATE or OneVsControl, or a Pipeline or search around one
        It gives the roles, the outcome models and, if it has one, the `propensity`;
        the other models are default GAMs. It is cloned, so it need not be fitted.
        With ``mediators=[]`` or ``transport="passthrough"``, every column is a
        confounder, and there is no split.
    X : array-like or data frame of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)
        Numbers or classes. With more than two classes, the table has results for each.
    treatment : array-like of shape (n_rows,), optional
        Each row's group, if the estimator names no treatment column.
    sample_weight : array-like of shape (n_rows,), optional
        Survey weights. They do not stand for repeated rows.
    clusters : array-like of shape (n_rows,), optional
        Rows with the same label may depend on each other. They share a fold, and the
        standard errors and the default models take the clusters into account.
    target : {"all", "treated", "control"}, default="all"
        The rows to average over.
    by : str or int, optional
        An exogenous column. The table has results for each of its levels, or for each
        quartile if it is a number with over 10 values.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How two mean outcomes are compared. For ratios, ``effect = direct * indirect``.
        `proportion_mediated` is always one of differences.
    direct_at : {"control", "treated"}, default="control"
        The group whose mediators are held in the direct part.
    cv : int, splitter or list of (train, test), default=5
        The folds. A splitter must test each row once.
    n_repeats : int or "auto", default="auto"
        How often the folds are drawn; each row gets its median prediction. "auto" is 7
        up to 5,000 rows, 3 up to 50,000, and 1 beyond.
    confidence_level : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. The result does not depend on it.
    random_state : int, Generator or RandomState, default=0
        Seeds the folds, and every part of `estimator` that has no seed.
    verbose : int, default=0
        If positive, show the progress.

    Returns
    -------
    AverageEffects

    See Also
    --------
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
    rng = make_rng(random_state)
    study = read_study(estimator, X, y, treatment, sample_weight, clusters, rng)
    subgroups = find_subgroups(study, by)
    fitter = CrossFitter(study, make_folds(study, cv, n_repeats, rng))
    nuisances = fitter.run(n_jobs)
    return tabulate(Analysis(study, nuisances, fitter.adjusted, subgroups, question))


def tabulate(analysis: Analysis) -> AverageEffects:
    """Return the table of an analysis, and warn of the checks that fail."""
    question, is_chance = analysis.question, bool(analysis.study.outcome.classes)
    scale, level = question.scale, question.confidence_level
    blocks, parts = [], []
    for means in map(analysis.means, analysis.blocks):
        blocks.append(block_of(means, scale, question.direct_at, level, is_chance))
        parts.append(list(parts_of(means, scale, question.direct_at).values()))
    # The axes are the subgroup, the level, the class, the part, and the estimate's own.
    estimates = np.reshape(parts, (*analysis.shape, len(parts[0]), -1))
    effects, tests, bands = estimates[..., 0, :], dict[str, Any](), None
    numbers = np.array([row for block in blocks for row in block.values()]).T
    labels: dict[str, Any] = {
        name: None if values is None else values.repeat(len(blocks[0]))
        for name, values in analysis.labels().items()
    }

    heading = list(analysis.heading())
    warn_of_missing(analysis.study.sample.table, analysis.adjusted)

    def test(name: str, claim: str, compared: np.ndarray) -> None:
        """Test that the estimates are equal along their first axis."""
        each = compared.reshape(len(compared), -1, compared.shape[-1]).swapaxes(0, 1)
        found = np.array(list(map(equality_p_value, each)))
        tests[name] = found if len(found) > 1 else float(found[0])
        heading.append(f"Test that {claim}: p = {listing(f'{p:.2g}' for p in found)}.")

    if analysis.subgroups.name:
        test("subgroup_p_value", "the effect is the same in all subgroups", effects)
    if analysis.study.names_levels:
        by_level = effects.swapaxes(0, 1)
        if len(by_level) > 1:
            test("level_p_value", "all levels have the same effect", by_level)
        none = np.concatenate([0 * by_level[:1], by_level])
        test("no_effect_p_value", "no level has an effect", none)
        bands = _bands(estimates, len(blocks[0]), question)
        heading.append("The bands of a statistic hold at all levels at once.")
    if np.isnan(numbers[Row._fields.index("low")]).any():
        heading += [
            "proportion_mediated has no interval where the effect is not significant."
        ]
    return AverageEffects(
        statistic=np.array([name for block in blocks for name in block]),
        **dict(zip(Row._fields, numbers, strict=True)),
        **labels,
        **vars(question),
        by=analysis.subgroups.name,
        **tests,
        band_low=None if bands is None else bands[0],
        band_high=None if bands is None else bands[1],
        heading="\n".join(heading),
        diagnostics=report(analysis.checks),
    )


def _bands(estimates: np.ndarray, n_lines: int, question: Question) -> np.ndarray:
    """Return both ends of each line's simultaneous interval; NaN if it is no effect."""
    ends = np.full((*estimates.shape[:3], n_lines, 2), np.nan)
    for s, c, part in np.ndindex(*np.take(estimates.shape, [0, 2, 3])):
        own = estimates[s, :, c, part]
        level = joint_level(own, question.confidence_level)
        ends[s, :, c, part] = [summarise(e, level, question.scale)[2:4] for e in own]
    return ends.reshape(-1, 2).T
