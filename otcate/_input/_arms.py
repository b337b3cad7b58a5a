"""The levels of a treatment that may have more than two."""

from typing import Any

import numpy as np

from otcate._input._values import check_complete
from otcate._utils._levels import factorize, is_whole
from otcate._utils._messages import count_rows, listing, plain, quoted

_MOST_NUMBERS = 20  # More numbers than this are a dose, not levels.
_LEAST_ROWS = 10


def declared_order(column: Any) -> list[Any]:
    """Return the categories of a pandas or polars column, if its dtype lists them."""
    dtype = getattr(column, "dtype", None)
    is_listed = type(dtype).__name__ in ("CategoricalDtype", "Enum")
    return list(dtype.categories) if is_listed else []  # type: ignore[union-attr]


def find_arms(
    treatment: np.ndarray, weight: np.ndarray, control: Any, order: list[Any]
) -> tuple[Any, ...]:
    """Return the control label, then the others: in `order`, or else sorted."""
    check_complete(treatment, "The treatment")
    levels, codes = factorize(treatment)
    labels = list(map(plain, levels))
    if levels.dtype.kind != "O" and len(labels) > _MOST_NUMBERS:
        raise ValueError(
            f"The treatment has {len(labels):,} different numbers, so it is a "
            "continuous dose. Cut it into a few levels, as with pd.cut(dose, "
            "[-1, 0, 10, np.inf], labels=['none', 'low', 'high'])."
        )
    _check_spelling(labels)
    sizes = np.bincount(codes, weight > 0).astype(int)
    if control is None and levels.dtype.kind != "O":
        is_scaled = labels[0] < 0 < labels[-1] and not is_whole(levels)
        control = labels[0] if labels[0] == 0 or is_scaled else None
    if np.ndim(control) or control not in labels:
        likely = next(k for k in [0, *order, labels[sizes.argmax()]] if k in labels)
        raise ValueError(
            f"The treatment has the labels {quoted(labels)}, and `control` is "
            f"{control!r}. Say which is the control group in the wrapped estimator, "
            f"e.g. control={likely!r}."
        )
    pairs = zip(labels, sizes, strict=True)
    if small := [f"{k!r} ({count_rows(n)})" for k, n in pairs if n < _LEAST_ROWS]:
        raise ValueError(
            f"The treatment has too few rows at {listing(small)}; each level needs "
            f"{_LEAST_ROWS}. Merge rare levels, or drop their rows. If it is a "
            "continuous dose, cut it into a few levels."
        )
    if set(labels) <= set(order):
        labels.sort(key=order.index)
    return tuple(sorted(labels, key=lambda label: bool(label != control)))


def _check_spelling(labels: list[Any]) -> None:
    alike: dict[str, list[Any]] = {}
    for label in labels:
        alike.setdefault("".join(str(label).split()).casefold(), []).append(label)
    for spellings in alike.values():
        if len(spellings) > 1:
            raise ValueError(
                f"The treatment's labels {quoted(spellings)} differ only in case, "
                "spaces or type, so they are probably one level. Make them equal, as "
                ".str.strip().str.lower() may, or give them names that differ more."
            )
