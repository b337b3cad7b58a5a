"""The sentences above a table of averages."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from otcate._checks._table import Check
from otcate._study._heading import describe_adjustment, describe_rows
from otcate._utils._messages import count_rows, listing, quoted
from otcate._utils._report import write_p_value
from otcate.averages._analysis import Analysis


def target_words(analysis: Analysis) -> str:
    """Name the rows that are averaged over."""
    words = {"all": "all rows", "control": "the controls", "treated": "the treated"}
    words["overlap"] = "the rows that could be in either group"
    if len(analysis.study.levels) > 1:
        words["treated"] += " of all levels together"
    return words[analysis.question.target]


def describe(analysis: Analysis) -> list[str]:
    """Say what was averaged, and over whom."""
    scale, level = analysis.question.scale, analysis.question.confidence_level
    target = target_words(analysis)
    return [
        f"Average effects over {target}, as {scale.replace('_', ' ')}s, "
        f"with {100 * level:g}% intervals.",
        *describe_rows(analysis.study),
    ]


def describe_flatness(
    analysis: Analysis, p_values: Iterable[float], what: str = "effect"
) -> str:
    """Give each block's test for a constant effect."""
    labels = [own for own in analysis.labels().values() if own is not None]
    texts = []
    for k, p in enumerate(p_values):
        which = f" for {quoted(own[k] for own in labels)}" if labels else ""
        texts.append(write_p_value(p) + which)
    return f"Test that the {what} is constant: {'; '.join(texts)}."


def describe_method(
    analysis: Analysis, further: Sequence[Check] = (), *, has_split: bool = True
) -> Iterator[str]:
    """Say what was held and adjusted for, the overlap, and which checks have failed."""
    if names := listing(analysis.study.sample.roles.mediator_names):
        held = analysis.study.describe_held(analysis.question.direct_at)
        split = f"; `direct` holds them {held}" if has_split else ""
        yield f"Mediators: {names}{split}."
    yield from describe_adjustment(analysis.study)
    overlap = [c for c in analysis.checks if c.check == "overlap"]
    whole = [c for c in analysis.checks if c.check == "levels in one group"]
    whole += [c for c in overlap if c.column.startswith("confounders")]
    unmatched, more = max(c.value for c in whole), ""
    of_mediators = [c for c in overlap if c.column.startswith("mediators")]
    if lacking := [c.value for c in of_mediators if not c.passed]:
        more = f", and {max(lacking):.1%} lack them in the mediators"
    capped = [c.weights(r).capped for own in analysis.cases for c, r in own]
    n_capped = analysis.study.sample.n_people(np.unique(np.concatenate(capped)))
    yield (
        f"Overlap: {unmatched:.1%} of the rows lack counterparts{more}; weights "
        f"are capped in {count_rows(math.ceil(round(n_capped, 6)))}."
    )
    yield from describe_failures([*analysis.checks, *further, *analysis.fitter.checks])


def describe_failures(checks: Iterable[Check]) -> Iterator[str]:
    """Name the checks that have failed, if any have."""
    failed = [c for c in checks if not c.passed]
    if names := listing(dict.fromkeys(f"{c.check} ({c.column})" for c in failed)):
        yield f"Failed checks: {names}."
