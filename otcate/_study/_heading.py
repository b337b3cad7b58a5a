"""The sentences that say what a study is of, and what it adjusts for."""

from collections.abc import Iterator

from otcate._input import count_missing
from otcate._study._censoring import Censoring
from otcate._study._study import Study
from otcate._survival._baseline import CENSORED, COMPETING, EVENT, FOLLOWED, Exits
from otcate._utils._levels import FEW_VALUES, distinct, is_whole
from otcate._utils._messages import count_rows, listing


def describe_rows(
    study: Study, *, as_a_whole: bool = False, with_change: bool = True
) -> list[str]:
    """Say what the rows are, and the outcome: its mean, or its law `as_a_whole`."""
    sample, rows = study.sample, study.count()
    if sample.clusters is not None:
        rows += f", in {sample.clusters.max() + 1:,} clusters"
    if strata := study.sampling.strata:
        n_strata = len(strata.sizes)
        count = "1 stratum" if n_strata == 1 else f"{n_strata:,} strata"
        rows += f", from {count} with {strata.freedom:,.0f} degrees of freedom"
    change = study.describe_change() if with_change else []
    lines = [f"Rows: {rows}.", *change, *describe_design(study)]
    if study.censoring:
        return [*lines, *_describe_follow_up(study, study.censoring, as_a_whole)]
    label = study.outcome.positive_label
    if as_a_whole:
        if label is not None and sample.target.dtype.kind not in "iuf":
            lines.append(f"Outcome: 1 if y = {label!r}, and else 0.")
        return lines
    if label is not None:
        lines.append(f"Outcome: the probability that y = {label!r}.")
    elif values := _codes(study):
        codes = listing((f"{v:g}" for v in values), FEW_VALUES)
        lines.append(
            f"Outcome: the mean of y, whose values {codes} count as numbers. For "
            "the probability of one of them, set `pos_label`."
        )
    if study.is_binary and study.outcome.is_single:
        lines.append(f"Events: {study.count(study.observed[0] > 0)}.")
    return lines


def describe_design(study: Study) -> Iterator[str]:
    """Say how the weights were read, and what was imputed."""
    if study.is_a_table:
        given = count_rows(study.origin.table.n_rows)
        yield f"Weights: counts of people in {given} of X. Here each person is a row."
    elif study.sample.is_weighted:
        yield "Weights: a survey's; they are not counts of people."
    if study.imputed is not None:
        counts = listing((f"{n:,} in {name}" for name, n in study.imputed.items()), 20)
        yield f"Imputed {study.sampling.n_imputations} times: {counts or 'no value'}."


def _describe_follow_up(
    study: Study, censoring: Censoring, as_a_whole: bool
) -> Iterator[str]:
    outcome = censoring.outcome
    name = outcome.name
    if as_a_whole:
        name = f"time to the event, up to {outcome.horizon:g}"
    way = Exits.of(censoring.y, outcome).way
    if (way == COMPETING).any() or outcome.event != 1:
        yield f"Outcome: the {name}. The event has the code {outcome.event}."
    else:
        yield f"Outcome: the {name}."
    yield f"Events by then: {study.count(way == EVENT)}."
    if (way == COMPETING).any():
        yield f"Competing events: {study.count(way == COMPETING)}."
    yield f"Censored before then: {study.count(way == CENSORED)}."
    yield f"Still followed at the horizon: {study.count(way == FOLLOWED)}."


def describe_adjustment(study: Study) -> Iterator[str]:
    """Say which confounders are adjusted for."""
    table, names = study.sample.table, study.sample.roles.names
    adjusted = listing((names[j] for j in study.adjusted), 12)
    own = listing(names[j] for j in study.unread if study.has_own_outcome_model)
    if adjusted or not own:
        yield f"Adjusted for: {adjusted}." if adjusted else "Nothing is adjusted for."
    if idle := study.sample.roles.idle:
        yield (
            f"Of those, the default regressions skip {len(idle):,}, which show no tie "
            "to the treatment, a mediator or the outcome."
        )
    if own:
        yield f"Left to the outcome model that was given: {own}."
    if (known := study.known_chances) is not None:
        j = study.sample.roles.propensity
        source = f"{known[0]:g}" if j is None else f"in {names[j]}"
        yield f"The chance of treatment is known: {source}."
    if study.has_fixed_effects:
        yield "A confounder names the clusters, so the folds split them."
    if some := [names[j] for j in study.adjusted if count_missing(table, j)]:
        yield f"Missing values count as a separate category in: {listing(some)}."


def _codes(study: Study) -> list[float]:
    """Return the values of a numeric outcome if they are few and whole, like codes."""
    if study.outcome.classes or not is_whole(study.observed[0]):
        return []
    values = distinct(study.observed[0]).tolist()
    return values if len(values) <= FEW_VALUES and not study.is_binary else []
