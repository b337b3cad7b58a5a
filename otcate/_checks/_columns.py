"""Columns that a fit handles badly: constant, collinear, discrete or unread."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from otcate._checks._table import Check
from otcate._input import Sample, Table, is_readable
from otcate._laws._ties import are_classes
from otcate._ot._gaussian import square_root
from otcate._utils._far import far_values, find_clusters, is_code
from otcate._utils._levels import ENOUGH_ROWS, MANY_VALUES, distinct_rows, factorize
from otcate._utils._messages import count_rows, listing
from otcate._utils._rows import FOR_A_GLANCE, draw
from otcate.exceptions import ConfoundingWarning

_MOST_UNNAMED = 3  # With more columns, it is unlikely that all are mediators.


def check_variation(sample: Sample, positions: Sequence[int]) -> Iterator[Check]:
    """Check that these numeric mediators vary in each group, and not in lockstep."""
    roles, label = sample.roles, sample.table.label
    places = {j: roles.mediators.index(j) for j in positions}
    groups = [roles.group_name(treated) for treated in (0, 1)]
    for j, k in places.items():
        flat = [groups[t] for t in (0, 1) if not sample.groups[t].covariance[k, k] > 0]
        yield Check(
            "constant mediator",
            roles.names[j],
            len(flat),
            0,
            f"A mediator is constant: {label(j)} in the {listing(flat)}.",
            _advice_for_a_constant(sample, k),
        )
    for name, group in zip(groups, sample.groups, strict=True):
        varying = {j: k for j, k in places.items() if group.covariance[k, k] > 0}
        if len(varying) > 1:
            block = np.ix_(list(varying.values()), list(varying.values()))
            rank = square_root(group.covariance[block])[0].shape[1]
            yield Check(
                f"collinear mediators ({name.split()[0]})",
                listing((roles.names[j] for j in varying), 3),
                len(varying) - rank,
                0,
                f"The mediators span only {rank} of {len(varying)} dimensions in the "
                f"{name}: {listing(map(label, varying))} are collinear, or the rows "
                "are too few.",
                "The data do not determine the map in the other directions. Drop "
                "redundant mediators, or add rows.",
            )


def _advice_for_a_constant(sample: Sample, mediator: int) -> str:
    """Only a column that the treatment does not change may become a confounder."""
    lows, highs = np.array([group.range for group in sample.groups])[..., mediator].T
    if lows.min() == highs.max():
        return "It is the same in all rows, so you may drop it from X."
    if (lows == highs).all():
        return (
            "It is a copy of the treatment, so no data can split `effect` into "
            "`direct` and `indirect`. Drop it from X."
        )
    is_control = lows[0] == highs[0]
    group, other = ("control", "treated") if is_control else ("treated", "control")
    return (
        "Keep it in `mediators`: as a confounder, it would hide part of the effect. "
        "Use the default map, which can spread one value out. The data can show the "
        f"split only for direct_at={group!r}, and if some {other} rows have that value."
    )


def check_continuous(sample: Sample) -> Iterator[Check]:
    """Check that no mediator of a continuous map holds categories."""
    for k, j in enumerate(sample.roles.mediators):
        is_discrete = _holds_classes(sample, k)
        yield Check(
            "discrete mediator",
            sample.roles.names[j],
            is_discrete or sample.table.is_categorical(j),
            0,
            f"A mediator looks categorical: {sample.table.label(j)}.",
            "It is moved continuously, and may get values that do not exist. To keep "
            "its values, use ConditionalTransport or SequentialTransport.",
        )


def check_unread(sample: Sample, positions: Iterable[int], who: str) -> Iterator[Check]:
    """Report the exogenous columns that a part of the fit has left out."""
    for j in positions:
        yield Check(
            f"left out by {who.lower()}",
            sample.roles.names[j],
            1,
            0,
            f"{who} leaves out column {sample.table.label(j)}.",
            "Dates, ids, free text and infinite values cannot be adjusted for. "
            "Drop such a column, or turn it into numbers or a few categories.",
        )


def check_unnamed(sample: Sample) -> Iterator[Check]:
    """Check that `mediators` was not left unset with confounders among the columns."""
    names = sample.roles.mediator_names
    yield Check(
        "mediators not named",
        listing(names, 3),
        len(names),
        _MOST_UNNAMED,
        f"`mediators` is not set, so all {len(names)} columns are moved as effects of "
        "the treatment, and nothing is adjusted for.",
        "Name the mediators, so that the other columns count as confounders. If every "
        "column is a mediator, list them all. If none is, pass mediators=[].",
        ConfoundingWarning,
    )


def check_copies(sample: Sample, read: Sequence[int]) -> Iterator[Check]:
    """Report the columns that a model reads, and that the group alone decides."""
    table, roles = sample.table, sample.roles
    screened = [table.take(g.rows[draw(g.rows, FOR_A_GLANCE)]) for g in sample.groups]

    def is_copy(j: int, parts: Iterable[Table]) -> bool:
        first, second = (part.factorize(j)[0].tolist() for part in parts)
        return len(first) == len(second) == 1 and str(first) != str(second)

    for j in sorted(set(read) & set(roles.covariates)):
        whole = (table.take(group.rows) for group in sample.groups)
        if is_readable(screened[0], j) and is_copy(j, screened) and is_copy(j, whole):
            yield Check(
                "treatment in X",
                roles.names[j],
                1,
                0,
                f"Column {table.label(j)} has one value in each group, so it is part "
                "of the sensitive attribute. What the model makes of it is missing "
                "from an audit's `direct`, and stays in a repair.",
                "Name all sensitive columns in `treatment`, as a list, with a tuple as "
                "`control`. Do not join them into one label.",
            )


def check_leak(sample: Sample) -> Iterator[Check]:
    """Report the exogenous columns that are copies of the outcome."""
    if (y := sample.y) is None:
        return
    some = np.arange(len(y))[draw(y, FOR_A_GLANCE)]
    table, screened = sample.table, sample.table.take(some)
    for j in sample.roles.exogenous:
        is_copy = _is_copy(screened, j, y[some]) and _is_copy(table, j, y)
        if is_copy and (y != y[0]).any():
            yield Check(
                "outcome in X",
                sample.roles.names[j],
                1,
                0,
                f"Column {table.label(j)} is a copy of the outcome, y.",
                "Adjusting for it removes the whole effect. Drop it from X.",
            )


def _is_copy(table: Table, j: int, y: np.ndarray) -> bool:
    """Whether a column has the numbers of `y`, or its classes under any labels."""
    classes, codes = factorize(y)
    # With many classes, both may just be constant in each cluster of rows.
    if len(classes) <= min(len(y) / ENOUGH_ROWS, MANY_VALUES) and is_readable(table, j):
        levels, own = table.factorize(j)
        pairs = distinct_rows([own, codes])[1]
        if len(levels) == len(classes) == pairs.max() + 1:
            return True
    is_numeric = table.is_numeric(j) and y.dtype.kind in "biuf"
    return is_numeric and np.allclose(table.column(j), y, rtol=1e-6, atol=0)


def check_far_columns(
    sample: Sample, positions: Iterable[int] | None = None, *, with_y: bool = True
) -> Iterator[Check]:
    """Check these columns, by default all covariates, and `y`, for far values.

    Labels, missing values and rows without weight are passed over.
    """
    table, roles = sample.table, sample.roles
    counted = slice(None) if sample.weight.all() else sample.weight > 0
    for j in roles.covariates if positions is None else positions:
        if not table.is_categorical(j):
            label, x = f"Column {table.label(j)}", table.column(j)[counted]
            yield check_far_values(x, roles.names[j], label, j in roles.mediators)
    if with_y and sample.y is not None and sample.y.dtype.kind in "iuf":
        yield check_far_values(sample.y[counted], "y", "y")


def check_far_values(
    x: np.ndarray, column: str, label: str, may_cluster: bool = False
) -> Check:
    """Check one column of numbers, which a message calls `label`."""
    x = x.astype(float, copy=False)
    is_known = np.isfinite(x)
    x = x if is_known.all() else x[is_known]
    far = far_values(x) if len(x) else x
    clusters = find_clusters(x) if may_cluster and len(far) else ()
    for low, high in clusters:
        inside = (low <= far) & (far <= high)
        # Many rows at many values are neither a code nor a slip.
        if len(np.unique(far[inside])) >= ENOUGH_ROWS and inside.sum() > len(x) / 100:
            far = far[~inside | is_code(far)]
    values = listing((f"{value:.10g}" for value in np.unique(far)[:4]), 3)
    return Check(
        "far values",
        column,
        len(far),
        0,
        f"{label} has {values} in {count_rows(len(far))}, far beyond its other values.",
        "If that is a code for an unknown value, drop or fill in those rows: even a "
        "few can move an average.",
    )


def _holds_classes(sample: Sample, mediator: int) -> bool:
    for group in sample.groups:  # A glance spares most mediators the sorting of all.
        some = group.mediators[draw(group.rows, FOR_A_GLANCE), mediator]
        if not are_classes(len(np.unique(some)), np.inf):
            return False
    count = len(np.union1d(*(g.distribution(mediator)[0] for g in sample.groups)))
    n_rows = sum(group.size for group in sample.groups)
    return count == 2 or (count > 2 and are_classes(count, n_rows))
