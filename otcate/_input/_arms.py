"""The levels of the treatment, two or more, and which of them is the control."""

from collections.abc import Hashable, Sequence

import numpy as np

from otcate._input._values import (
    NEVER_IMPUTED,
    check_complete,
    is_missing,
    plain_levels,
)
from otcate._utils._levels import (
    ENOUGH_ROWS,
    FEW_VALUES,
    MANY_VALUES,
    distinct,
    factorize,
    is_whole,
)
from otcate._utils._messages import count_rows, listing, plain, quoted
from otcate._utils._types import Label

_FOR_A_DOSE = (
    "For a dose, an age or another quantity, use DoseCATE; or for a map or an audit, "
    "DoseTransport."
)


def check_assigned(treatment: np.ndarray, subject: str) -> None:
    """Raise if any row's group is not known."""
    if n_missing := int(is_missing(treatment).sum()):
        has_few = len(distinct(treatment)) <= FEW_VALUES // 2
        found = _counts(treatment) if has_few else f"one in {count_rows(n_missing)}"
        raise ValueError(
            f"{subject} must have no missing value; it has {found}. {NEVER_IMPUTED}"
        )


def _counts(treatment: np.ndarray) -> str:
    levels, codes = factorize(treatment)
    return listing(
        f"{'missing' if level is None else repr(level)} ({count_rows(count)})"
        for level, count in zip(plain_levels(levels), np.bincount(codes), strict=True)
    )


def find_labels(treatment: np.ndarray, control: Label) -> tuple[Label, Label]:
    """Return the control label and the treated one."""
    levels = distinct(treatment)
    if len(levels) != 2:
        remedy = "Recode it, or keep the rows of two groups."
        if len(levels) > 2:
            remedy += " To compare each level with a control, use OneVsControl."
            remedy += f" {_FOR_A_DOSE}" * (levels.dtype.kind != "O")
        if len(levels) == 1:
            remedy = (
                f"With n_samples={len(treatment)} from one group there is nothing to "
                "compare. If these rows are a training fold, use shuffled folds or "
                "folds stratified by treatment, e.g. cv=KFold(5, shuffle=True)."
            )
        raise ValueError(
            f"The treatment must have two levels; it has {_counts(treatment)}. {remedy}"
        )
    first, second = map(plain, levels)
    if control is None:
        if levels.dtype.kind == "O" or not first <= 0 <= second:
            raise ValueError(
                f"The treatment has the labels {quoted(levels)}. Say which is the "
                f"control group, e.g. control={first!r}."
            )
        return first, second
    if not isinstance(control, Hashable) or control not in (first, second):
        raise ValueError(
            f"control={control!r} is not a label of the treatment, which has "
            f"{quoted(levels)}. Give one of these; if an earlier step rescales a 0/1 "
            "treatment, leave `control` out."
        )
    return (first, second) if control == first else (second, first)


def find_arms(
    treatment: np.ndarray, weight: np.ndarray, control: Label, order: Sequence[Label]
) -> tuple[Label, ...]:
    """Return the control label, then the others: in `order`, or else sorted."""
    check_complete(treatment, "The treatment")
    levels, codes = factorize(treatment)
    labels = list(map(plain, levels))
    if levels.dtype.kind != "O" and len(labels) > MANY_VALUES:
        raise ValueError(
            f"The treatment has {len(labels):,} different numbers, so it is a "
            f"continuous dose. {_FOR_A_DOSE} Or cut it into a few levels, as with "
            "pd.cut(dose, [-1, 0, 10, np.inf], labels=['none', 'low', 'high'])."
        )
    _check_spelling(labels)
    sizes = np.bincount(codes, weight > 0).astype(int)
    if control is None and levels.dtype.kind != "O":
        is_scaled = labels[0] < 0 < labels[-1] and not is_whole(levels)
        control = labels[0] if labels[0] == 0 or is_scaled else None
    if not isinstance(control, Hashable) or control not in labels:
        likely = next(k for k in [0, *order, labels[sizes.argmax()]] if k in labels)
        raise ValueError(
            f"The treatment has the labels {quoted(labels)}, and `control` is "
            f"{control!r}. Say which is the control group in the wrapped estimator, "
            f"e.g. control={likely!r}."
        )
    pairs = zip(labels, sizes, strict=True)
    if small := [f"{k!r} ({count_rows(n)})" for k, n in pairs if n < ENOUGH_ROWS]:
        raise ValueError(
            f"The treatment has too few rows at {listing(small)}; each level needs "
            f"{ENOUGH_ROWS}. Merge rare levels, or drop their rows. {_FOR_A_DOSE}"
        )
    if set(labels) <= set(order):
        labels.sort(key=order.index)
    return tuple(sorted(labels, key=lambda label: bool(label != control)))


def _check_spelling(labels: list[Label]) -> None:
    alike: dict[str, list[Label]] = {}
    for label in labels:
        alike.setdefault("".join(str(label).split()).casefold(), []).append(label)
    for spellings in alike.values():
        if len(spellings) > 1:
            raise ValueError(
                f"The treatment's labels {quoted(spellings)} differ only in case, "
                "spaces or type, so they are probably one level. Make them equal, as "
                ".str.strip().str.lower() may, or give them names that differ more."
            )
