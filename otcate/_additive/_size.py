"""How large an additive model may be, and its refusal beyond that."""

from otcate._utils._memory import require_memory

MOST_COEFFICIENTS = 5000
_MOST_CLASSES = 200
_REMEDY = (
    "Drop columns or identifiers, merge rare levels or classes, or use fewer splines. "
    "As `estimator`, a model such as HistGradientBoostingRegressor has no such limit."
)


class ModelSizeError(ValueError):
    """An additive model is refused for its size."""


def count_outputs(n_classes: int | None) -> int:
    """Return how many functions a model has: one for a mean, or classes less one."""
    return n_classes - 1 if n_classes else 1


def check_size(width: int, n_classes: int | None = None, n_groups: int = 1) -> None:
    """Refuse normal equations too large to solve, given a function's coefficients."""
    n_coefficients = width * count_outputs(n_classes) * n_groups
    if n_coefficients > MOST_COEFFICIENTS:
        groups = ", in each of two groups" if n_groups > 1 else ""
        raise ModelSizeError(
            f"The additive model needs at least {n_coefficients:,} coefficients and "
            f"can have {MOST_COEFFICIENTS:,}: one for each spline or level of each "
            f"column but the largest factor, times the classes less one{groups}. "
            f"{_REMEDY}"
        )
    if n_classes and n_classes > _MOST_CLASSES:
        raise ModelSizeError(
            f"There are {n_classes:,} classes, and the additive model can have "
            f"{_MOST_CLASSES}. Merge rare ones; if they are quantities, pass them as "
            "numbers to a regressor."
        )


def check_memory(
    width: int, n_levels: int, n_rows: int, n_classes: int | None, n_groups: int
) -> None:
    """Refuse a model that does not fit; `n_levels` are those solved one by one."""
    n_outputs = count_outputs(n_classes)
    hessian = (n_groups * n_outputs) ** 2 * width * (width + n_levels)
    require_memory(
        8 * (8 * hessian + 6 * (n_outputs - 1) * n_rows),
        f"An additive model with {(width + n_levels) * n_outputs * n_groups:,} "
        f"coefficients on {n_rows:,} rows",
        _REMEDY,
    )


def check_products(n_products: int, n_rows: int) -> None:
    """Refuse products of columns that do not fit; each is held twice for a moment."""
    require_memory(
        16 * n_products * n_rows,
        f"An additive model with {n_products:,} products of columns on {n_rows:,} rows",
        "The search for interactions adds them where they predict better. Use a sample "
        "of the rows, or fewer columns.",
    )
