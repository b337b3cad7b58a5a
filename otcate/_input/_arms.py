"""The levels of the treatment, two or more, and which of them is the control.

If the treatment is a list of columns, a level is a tuple with a value of each.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from otcate._input._roles import Roles, encode, is_name
from otcate._input._rows import Rows, declared_order
from otcate._input._table import Table
from otcate._input._values import (
    check_assigned,
    check_complete,
    count_levels,
    plain_levels,
)
from otcate._utils._levels import (
    ENOUGH_ROWS,
    MANY_VALUES,
    distinct,
    distinct_rows,
    factorize,
    is_whole,
)
from otcate._utils._messages import count_rows, listing, plain, quoted
from otcate._utils._types import ColumnKeys, Label

_FOR_A_DOSE = (
    "For a dose, an age or another quantity, use DoseCATE; or for a map or an audit, "
    "DoseTransport. A repair needs it cut into a few bands."
)


class TakesAttributes:
    """Marks an estimator whose `treatment` may be a list of columns."""

    treatment: ColumnKeys


def find_labels(treatment: np.ndarray, control: Label) -> tuple[Label, Label]:
    """Return the control label and the treated one."""
    levels = distinct(treatment)
    if len(levels) != 2:
        remedy = "Recode it, or keep the rows of two groups."
        if len(levels) > 2:
            remedy += " To compare each level with a control, use OneVsControl."
            if levels.dtype.kind != "O":
                remedy += f" {_FOR_A_DOSE}"
        if len(levels) == 1:
            remedy = (
                f"With n_samples={len(treatment)} from one group there is nothing to "
                "compare. If these rows are a training fold, use shuffled folds or "
                "folds stratified by treatment, e.g. cv=KFold(5, shuffle=True)."
            )
        raise ValueError(
            f"The treatment must have two levels; it has {count_levels(treatment)}. "
            f"{remedy}"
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
    first = labels.pop(labels.index(control))
    return first, *labels


def order_of(table: Table, position: int) -> list[Label]:
    """Return the labels that a column's dtype lists, if it lists any."""
    return table.categories(position) or declared_order(table.series(position))


def lists_columns(treatment: object, table: Table) -> bool:
    """Whether `treatment` lists columns, and is neither one name nor a vector."""
    if isinstance(treatment, str) or not isinstance(treatment, Iterable):
        return False
    return not is_name(treatment, table) and len(list(treatment)) <= table.n_columns


def _subject(table: Table, position: int) -> str:
    return f"The treatment, column {table.label(position)},"


def treatment_column(table: Table, position: int) -> np.ndarray:
    """Return a column of the treatment, which must be complete."""
    values = table.column(position)
    check_assigned(values, _subject(table, position))
    return values


def _tuples(columns: list[np.ndarray]) -> np.ndarray:
    first, inverse = distinct_rows(columns)
    found = (tuple(plain(x[row]) for x in columns) for row in first)
    return np.fromiter(found, object, len(first))[inverse]


def combine(table: Table, positions: Sequence[int]) -> np.ndarray:
    """Return each row's tuple of its values in these columns."""
    return _tuples([treatment_column(table, j) for j in positions])


def groups_in(table: Table, roles: Roles) -> np.ndarray:
    """Return each row's place in the labels, if columns hold the treatment."""
    if not roles.attributes:
        return roles.codes(table.column(*roles.treatments))
    columns = []
    for j, own in zip(roles.attributes, zip(*roles.labels, strict=True), strict=True):
        seen = list(dict.fromkeys(own))
        codes = encode(treatment_column(table, j), seen, _subject(table, j))
        columns.append(np.array(seen, object)[codes])
    return roles.codes(_tuples(columns))


def find_combinations(
    rows: Rows, roles: Roles, treatment: np.ndarray, control: Label
) -> tuple[Label, ...]:
    """Return the control's tuple, then the others in the order of their columns."""
    table, orders = rows.table, []
    for j in roles.attributes:
        seen = plain_levels(distinct(table.column(j)))
        _check_spelling(seen)
        orders.append({k: n for n, k in enumerate([*seen, *order_of(table, j)])})
    levels, codes = factorize(treatment)
    sizes = dict(zip(levels, np.bincount(codes, rows.weight > 0), strict=True))
    names = listing(map(table.label, roles.attributes))
    small = [f"{k} ({count_rows(int(n))})" for k, n in sizes.items() if n < ENOUGH_ROWS]
    if small:
        raise ValueError(
            f"The combinations of {names} have too few rows at {listing(small)}; each "
            f"needs {ENOUGH_ROWS} for its map. Merge rare labels, cut a number into a "
            "few bands, drop those rows, or name fewer columns in `treatment`."
        )
    wanted = (0,) * len(orders) if control is None else roles.read_label(control)
    if wanted not in sizes:
        raise ValueError(
            f"The combinations of {names} are {quoted(sizes)}, and `control` is "
            f"{control!r}. Give it a value for each column, in their order, e.g. "
            f"control={max(sizes, key=sizes.__getitem__)!r}."
        )

    def rank(label: tuple) -> list[int]:
        places = (order[k] for order, k in zip(orders, label, strict=True))
        return [label != wanted, *places]

    return tuple(sorted(sizes, key=rank))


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
