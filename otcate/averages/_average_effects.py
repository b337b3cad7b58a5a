"""The table of average effects, in one call."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import get_tags

from otcate._checks._columns import check_far_values, check_unnamed, check_unread
from otcate._checks._leftover import check_leftover, find_cells
from otcate._checks._overlap import check_levels
from otcate._checks._table import Check, report, spot_rows
from otcate._input import Sample, read_sample, read_target
from otcate._utils._levels import factorize
from otcate._utils._messages import check_option, listing, make_rng, warn
from otcate.averages._folds import make_folds
from otcate.averages._intervals import Row, block, by_unit, equality_p_value, on_link
from otcate.averages._nuisances import CrossFitter
from otcate.averages._result import AverageEffects
from otcate.averages._scores import Scores, average
from otcate.averages._subgroups import find_subgroups
from otcate.effects import MutatisMutandisCATE
from otcate.effects._contrasts import SCALES, TARGETS
from otcate.effects._operations import unwrap
from otcate.exceptions import DataWarning, OverlapWarning
from otcate.inference._intervals import check_level
from otcate.inference._parallel import run_tasks
from otcate.inference._refit import fit_on, read_rows
from otcate.inference._statistics import Rows
from otcate.inference._warning_log import WarningLog, refitting
from otcate.models._nesting import is_search, parts, seed
from otcate.transport._passthrough import Passthrough

_LONE_LEVELS = 0.05  # The share of rows whose level the other group may lack.
_TARGET_WORDS = {"all": "all rows", "control": "the controls", "treated": "the treated"}


def average_effects(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    treatment: Any = None,
    sample_weight: Any = None,
    clusters: Any = None,
    target: str = "all",
    by: Any = None,
    scale: str = "difference",
    direct_at: str = "control",
    cv: Any = 5,
    n_repeats: int | str = "auto",
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
) -> AverageEffects:
    """Estimate the average effect and its direct and indirect parts, with intervals.

    The estimates are cross-fitted and multiply robust: they stay right if either the
    outcome models or the propensities are wrong. They use no transport map.

    Parameters
    ----------
    estimator : MutatisMutandisCATE, or a Pipeline or search around one
        It gives the roles, the outcome models and, if it has one, the `propensity`;
        the other models are default GAMs. It is cloned, so it need not be fitted.
        With ``mediators=[]`` or ``transport="passthrough"``, every column is a
        confounder, and there is no split.
    X : array-like or data frame of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)
        Numbers or classes. More than two classes get a block of lines each.
    treatment : array-like of shape (n_rows,), optional
        Each row's group, if the estimator names no treatment column.
    sample_weight : array-like of shape (n_rows,), optional
        Survey weights. They do not stand for repeated rows.
    clusters : array-like of shape (n_rows,), optional
        Rows with the same label may depend on each other, and share a fold.
    target : {"all", "treated", "control"}, default="all"
        The rows to average over.
    by : str or int, optional
        An exogenous column. Each of its levels gets a block of lines, or each quartile
        if it is a number with over 10 values.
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
        If positive, show a progress bar.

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
    check_option("target", target, TARGETS)
    check_option("scale", scale, SCALES)
    check_option("direct_at", direct_at, ["control", "treated"])
    check_level(confidence_level)
    data, clusters = read_rows(X, y, treatment, sample_weight, clusters)
    rng = make_rng(random_state)
    fitted, sample, y = _fit(estimator, data, clusters, rng)
    unit = np.arange(len(sample)) if clusters is None else factorize(clusters)[1]
    name, labels, codes = None, [None], np.zeros(len(sample), np.intp)
    if by is not None:
        name, labels, codes = find_subgroups(sample, by, unit)

    folds, log = make_folds(sample, unit, cv, n_repeats, rng), WarningLog()
    with refitting():  # What it would warn of, the folds will.
        fitter = CrossFitter(fitted, sample, y, folds)
    results = run_tasks(fitter, fitter.tasks, log, n_jobs, verbose)
    # A fold may lack a rare level or class, which says nothing about the whole.
    log.give(len(results), ignored=(DataWarning, OverlapWarning))
    observed = fitter.outcome.observed(y).reshape(len(sample), -1)
    scores = Scores(sample, observed, fitter.combine(results), target)

    crossed = None
    if sample.roles.mediators:
        crossed = (1, 0) if direct_at == "control" else (0, 1)
    terms = [scores.terms(*pair) for pair in [(0, 0), (1, 1), crossed] if pair]
    classes = fitter.outcome.classes if observed.shape[1] > 1 else (None,)
    lines, effects = [], [list[np.ndarray]() for _ in classes]
    for (g, label), (k, one) in product(enumerate(labels), enumerate(classes)):
        weight = sample.weight * (codes == g)
        if scale != "difference":
            where = "" if by is None else f" of the subgroup {label!r}"
            scores.require_events(weight, k, scale, where)
        means = [by_unit(average(each, weight, k), unit) for each in terms]
        rows = block(means, scale, direct_at, confidence_level)
        lines += [(label, one, key, *row) for key, row in rows.items()]
        effects[k].append(on_link(means[1], scale) - on_link(means[0], scale))

    subgroup, outcome_class, statistic, *numbers = zip(*lines, strict=True)
    tests = None if by is None else np.array(list(map(equality_p_value, effects)))
    checks = list(scores.check_overlap(crossed, sample.weight, "confounders"))
    for g, label in enumerate(labels if by is not None else ()):
        checks += scores.check_overlap(
            None, sample.weight * (codes == g), f"{name} = {label}"
        )
    checks += _check_data(fitter, scores)
    result = AverageEffects(
        statistic=np.array(statistic),
        **dict(zip(Row._fields, map(np.array, numbers), strict=True)),
        by=name,
        subgroup=None if by is None else np.array(subgroup, object),
        outcome_class=None if len(classes) == 1 else np.array(outcome_class, object),
        subgroup_p_value=tests if tests is None or len(tests) > 1 else float(tests[0]),
        target=target,
        scale=scale,
        direct_at=direct_at,
        confidence_level=confidence_level,
        heading="",
        diagnostics=report(checks),
    )
    n_clusters = 0 if clusters is None else int(unit.max()) + 1
    lone = [c.value for c in checks if c.check == "levels in one group"]
    unmatched = max([checks[0].value, *lone])
    heading = _heading(result, fitter, scores, unmatched, n_clusters)
    return replace(result, heading="\n".join(heading))


def _fit(
    estimator: Any, data: Rows, clusters: np.ndarray | None, rng: np.random.Generator
) -> tuple[MutatisMutandisCATE, Sample, np.ndarray]:
    """Fit on all rows, which settles the roles; return the rows as read, and `y`."""
    if not any(isinstance(part, MutatisMutandisCATE) for part in parts(estimator)):
        raise TypeError(
            "`estimator` must be a MutatisMutandisCATE, or a Pipeline or search around "
            f"one; got {estimator!r}. For other estimators, use `bootstrap`."
        )
    estimator = seed(clone(estimator), rng)
    for step in filter(_learns_from_y, parts(estimator)):
        raise ValueError(
            f"{type(step).__name__} learns from y before the folds are made, which "
            "would bias the averages. Move it inside the outcome model, `estimator`."
        )
    # A forest's propensities are 0 or 1 on its own rows, so only the folds fit one.
    ours = [part for part in parts(estimator) if isinstance(part, MutatisMutandisCATE)]
    aside = (
        []
        if any(map(is_search, parts(estimator)))
        else [(p, p.propensity) for p in ours]
    )
    for part, _ in aside:
        part.propensity = None
    with refitting() as caught:  # The checks of the map do not concern the averages.
        fitted = fit_on(estimator, data, clusters)
        inner, X = unwrap(fitted, data.table.native, data.treatment)
    for part, propensity in aside:
        part.propensity = propensity
    for category, message in dict.fromkeys(caught):
        if category is not OverlapWarning:
            warn(message, category)
    sample = read_sample(inner, X, data.treatment, data.weight)
    if isinstance(inner.transport_, Passthrough):
        roles = replace(sample.roles, mediators=(), levels={})
        sample = replace(sample, roles=roles, mediators=sample.mediators[:, :0])
    return inner, sample, read_target(data.y, sample.table)


def _learns_from_y(step: Any) -> bool:
    is_step = hasattr(step, "transform") and hasattr(step, "__sklearn_tags__")
    return is_step and get_tags(step).target_tags.required


def _check_data(fitter: CrossFitter, scores: Scores) -> Iterator[Check]:
    sample, roles = fitter.sample, fitter.sample.roles
    if fitter.estimator.mediators is None and not roles.exogenous:
        yield from check_unnamed(sample)
    unread = [j for j in roles.exogenous if j not in fitter.adjusted]
    yield from check_unread(sample, unread, "The propensity")
    for check in check_levels(sample, roles.exogenous):
        yield check._replace(limit=_LONE_LEVELS)
    if not fitter.outcome.classes:
        yield from check_far_values(scores.y[:, 0], "y", "y")
    rows = spot_rows(sample, 10_000)
    part, y = sample.take(rows), scores.y[rows]
    own = 1 * part.is_treated
    # Under the weights, right propensities leave no gap even if the models are wrong.
    part = replace(part, weight=part.weight * scores.nuisances.p[1 - own, rows])
    cells = find_cells(part, roles.exogenous)
    for residual in (y - scores.nuisances.n[own, own, rows]).T:
        yield from check_leftover(part, cells, residual, "y", "the models", y.std() / 5)


def _heading(
    result: AverageEffects,
    fitter: CrossFitter,
    scores: Scores,
    unmatched: float,
    n_clusters: int,
) -> Iterator[str]:
    roles, outcome = fitter.sample.roles, fitter.outcome
    yield (
        f"Average effects over {_TARGET_WORDS[result.target]}, as "
        f"{result.scale.replace('_', ' ')}s, with {100 * result.confidence_level:g}% "
        "intervals."
    )
    control, treated = (len(group.rows) for group in fitter.sample.groups)
    yield (
        f"Rows: {treated:,} treated ({roles.labels[1]!r}) and {control:,} controls "
        f"({roles.labels[0]!r}){f', in {n_clusters:,} clusters' * bool(n_clusters)}."
    )
    if outcome.positive is not None:
        yield f"Outcome: the probability of {outcome.classes[outcome.positive]!r}."
    if roles.mediators:
        names, held = listing(roles.mediator_names), result.direct_at
        yield f"Mediators: {names}; `direct` holds them as in the {held} group."
    names = listing((roles.names[j] for j in fitter.adjusted), 12)
    yield f"Adjusted for: {names}." if fitter.adjusted else "Nothing is adjusted for."
    yield (
        f"Overlap: {unmatched:.1%} of the rows lack counterparts; "
        f"{scores.is_capped.sum():,} have their weight capped."
    )
    if result.subgroup_p_value is not None:
        values = listing(f"{p:.2g}" for p in np.atleast_1d(result.subgroup_p_value))
        yield f"Test that the effect is the same in all subgroups: p = {values}."
    if np.isnan(result.low).any():
        yield "Where the effect may be 0, proportion_mediated has no finite interval."
