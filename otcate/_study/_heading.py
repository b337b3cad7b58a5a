"""The sentences that say what a study is of, and what it adjusts for."""

from collections.abc import Iterator

from otcate._input import count_missing
from otcate._study._study import Study
from otcate._utils._levels import FEW_VALUES, distinct, is_whole
from otcate._utils._messages import listing


def describe_rows(study: Study) -> list[str]:
    """Say in a few lines what the rows and the outcome are."""
    sample, labels = study.sample, study.sample.roles.labels
    groups = [
        f"{len(study.members[k]):,} {'treated' if k else 'controls'} ({labels[k]!r})"
        for k in (*study.levels, 0)
    ]
    rows = listing(groups, 12)
    if sample.clusters is not None:
        rows += f", in {sample.clusters.max() + 1:,} clusters"
    lines = [f"Rows: {rows}."]
    if (label := study.outcome.positive_label) is not None:
        lines.append(f"Outcome: the probability that y = {label!r}.")
    elif values := _codes(study):
        codes = listing((f"{v:g}" for v in values), FEW_VALUES)
        lines.append(
            f"Outcome: the mean of y, whose values {codes} count as numbers. For "
            "the probability of one of them, set `pos_label`."
        )
    if study.is_binary and study.outcome.is_single:
        counts = [
            f"{study.observed[0, study.members[k]].sum():,.0f} among the "
            + (f"treated ({labels[k]!r})" if k else "controls")
            for k in (*study.levels, 0)
        ]
        lines.append(f"Events: {listing(counts, 12)}.")
    return lines


def describe_outcome(study: Study) -> str:
    """Name what the effects are on, for the axis of a picture."""
    label = study.outcome.positive_label
    return "outcome" if label is None else f"probability of class {label}"


def describe_adjustment(study: Study) -> Iterator[str]:
    """Say which confounders are adjusted for."""
    table, names = study.sample.table, study.sample.roles.names
    adjusted = listing((names[j] for j in study.adjusted), 12)
    own = listing(names[j] for j in study.unread if study.has_own_outcome_model)
    if adjusted or not own:
        yield (f"Adjusted for: {adjusted}." if adjusted else "Nothing is adjusted for.")
    if own:
        yield f"Left to the outcome model that was given: {own}."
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
