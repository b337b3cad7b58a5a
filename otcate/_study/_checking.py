"""The checks of a study: of its data and models, and of the overlap for a question."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from otcate._checks._caps import check_idle
from otcate._checks._codes import check_codes
from otcate._checks._columns import (
    check_far_columns,
    check_leak,
    check_unnamed,
    check_unread,
)
from otcate._checks._hidden import Leftover, check_hidden
from otcate._checks._leftover import check_residuals
from otcate._checks._overlap import check_levels
from otcate._checks._table import TOLERATED_SHARE, Check
from otcate._input import (
    NUMBERED_WITHIN_STRATA,
    Sample,
    encode_confounders,
    spot_rows,
    with_mediators,
)
from otcate._study._nuisances import Nuisances
from otcate._study._scores import Contrast, Regime
from otcate._study._study import Study
from otcate._utils._rows import FOR_A_CHECK
from otcate._utils._weights import rare_weight
from otcate.effects._contrasts import OVERLAP, TARGETS
from otcate.effects._propensity import check_known
from otcate.exceptions import OverlapWarning

_LEAST_CLUSTERS = 5


def check_columns(study: Study) -> Iterator[Check]:
    """Check the columns and the clusters."""
    sample, roles = study.sample, study.sample.roles
    if study.settled[0].mediators is None and not roles.exogenous:
        yield from check_unnamed(sample)
    yield from study.early_checks
    yield from check_idle(sample)
    yield from _check_units(study)
    if study.propensity is None:
        yield from check_unread(sample, study.unread, "The propensity")
    elif roles.mediators or not study.has_own_outcome_model:
        yield from check_unread(sample, study.unread, "A default regression")
    yield from study.censoring.checks if study.censoring else check_leak(sample)
    yield from check_codes(sample)
    yield from check_far_columns(sample, with_y=study.outcome.may_hold_codes)


def check_models(study: Study, nuisances: Sequence[Nuisances]) -> Iterator[Check]:
    """Check, for each level, the confounding that is left."""
    sample = study.sample
    for level, fitted in enumerate(nuisances, 1):
        rows, pair = sample.pair(level)
        if (known := study.known_chances) is not None:
            yield check_known(pair, known[rows], _where(study, level))
        some = spot_rows(pair, FOR_A_CHECK)
        rows, pair = rows[some], pair.take(some)
        own = pair.level
        yield from _check_hidden(study, level, fitted, rows, pair)
        # Under the weights, right propensities leave no gap, even with wrong models.
        pair = replace(pair, weight=pair.weight * fitted.p[1 - own, rows])
        observed, expected = study.observed[:, rows].T, fitted.n[own, own, :, rows]
        yield from check_residuals(pair, observed, expected, "the models")


def _check_units(study: Study) -> Iterator[Check]:
    if (clusters := study.sampling.clusters) is None or study.sampling.strata:
        return
    if (count := clusters.max() + 1) < _LEAST_CLUSTERS:
        yield Check(
            "few clusters",
            "clusters",
            _LEAST_CLUSTERS - count,
            0,
            f"There are only {count} clusters, so the errors are very rough.",
            NUMBERED_WITHIN_STRATA,
        )


def _check_hidden(
    study: Study, level: int, fitted: Nuisances, rows: np.ndarray, pair: Sample
) -> Iterator[Check]:
    """Probe the errors of the regressions on the confounders, then on all columns."""
    own, observed = pair.level, study.observed[:, rows].T
    given = encode_confounders(pair)
    steps = [("effect", given, fitted.n[own, own, :, rows], fitted.p)]
    if pair.roles.mediators:
        every = with_mediators(given, pair)
        steps.append(("direct", every, fitted.m[own, :, rows], fitted.r))
    for statistic, columns, expected, odds in steps:
        chance = odds[1, rows] / odds[:, rows].sum(axis=0)
        left = Leftover(
            pair, columns, observed, observed - expected, chance, True, fitted.caps
        )
        yield from check_hidden(left, statistic, _where(study, level))


def _where(study: Study, level: int) -> str:
    label = study.sample.roles.labels[level]
    return f", at the level {label!r}" if study.names_levels else ""


def check_overlap(
    contrast: Contrast, regimes: Sequence[Regime], weight: np.ndarray, name: str
) -> Iterator[Check]:
    """Check that the target has counterparts, among the rows with `weight`.

    They are called `name`. A regime that splits the effect has its own check.
    """
    where = _where(contrast.study, contrast.level)

    def of_both(target: str) -> float:
        return min(sum(unmatched(contrast, r, target, weight) for r in regimes[:2]), 1)

    share = of_both(contrast.target)
    remedy = 'target="overlap" averages over the rows that could be in either group.'
    if contrast.target == OVERLAP:
        remedy = "Hardly any row could be in either group. Adjust for fewer columns."
    if share > TOLERATED_SHARE:
        sound = [target for target in TARGETS if of_both(target) <= TOLERATED_SHARE]
        if sound:
            remedy += f' The groups do overlap for target="{sound[-1]}": consider that.'
    yield Check(
        "overlap",
        name + where,
        share,
        TOLERATED_SHARE,
        f"The groups overlap poorly ({name}{where}): {share:.0%} of the rows averaged "
        "over have almost no counterpart in the other group.",
        f"So the average extrapolates, and its interval is too narrow. {remedy}",
        OverlapWarning,
    )
    if len(regimes) > 2 and share <= TOLERATED_SHARE:
        share = unmatched(contrast, regimes[2], contrast.target, weight)
        yield Check(
            "overlap",
            "mediators" + where,
            share,
            TOLERATED_SHARE,
            f"The groups overlap poorly in the mediators{where}: {share:.0%} of the "
            "rows have values that the other group hardly has.",
            "So `direct` and `indirect` extrapolate, and their intervals are too "
            "narrow; `effect` does not. If the other `direct_at` fails this check too, "
            "the data cannot split the effect.",
            OverlapWarning,
        )


def unmatched(
    contrast: Contrast, regime: Regime, target: str, weight: np.ndarray
) -> float:
    """Return the share of the target for which the outcome's group has no rows."""
    rows, counted = contrast.groups[regime.outcome], contrast.members_of(target)
    most = rare_weight(contrast.study.sample.size_under(weight, rows))
    total = weight @ counted
    limit = most * total / weight[rows].sum()
    far = np.flatnonzero(contrast.odds(regime, target) > limit)
    if len(far) and regime.outcome != regime.mediators:
        counted = contrast.weights(Regime(regime.mediators, regime.mediators)).factor
        total = weight @ counted
    return float(weight[far] @ counted[far] / total)


def check_categories(contrast: Contrast) -> Iterator[Check]:
    """Check that both groups have each category of the target."""
    exogenous = contrast.study.sample.roles.exogenous
    if exogenous and contrast.target != OVERLAP:
        _, pair = contrast.study.part(0).sample.pair(contrast.level)
        yield from check_levels(pair, exogenous, TARGETS[contrast.target])
