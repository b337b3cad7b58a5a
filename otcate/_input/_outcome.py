"""What an effect is measured on: numbers, or the chances of classes."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otcate._utils._levels import distinct
from otcate._utils._messages import plain, quoted, warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning

_AFFIRMATIVE = ("yes", "y", "true", "t")
_MANY_CLASSES = 10


def _is_numeral(label: Label) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\s*[-+]?[\d.,]+\s*", label))


@dataclass(frozen=True)
class Outcome:
    """What an effect is measured on: `y` itself, or the chance of its classes.

    Attributes
    ----------
    classes : tuple
        The sorted labels; empty for a numeric outcome.
    positive : int or None
        The index of the one class reported; None to report them all.
    order : tuple of int
        The indices of the classes in the order that `y` declares, if it does.
    """

    classes: tuple[Any, ...] = ()
    positive: int | None = None
    order: tuple[int, ...] = ()

    def ordered_as(self, y: Any) -> "Outcome":
        """Return a copy with the `order` of an ordered categorical `y`."""
        dtype: Any = getattr(y, "dtype", None)
        is_ordered = getattr(dtype, "ordered", type(dtype).__name__ == "Enum")
        declared = dtype.categories if is_ordered else ()
        order = (self.classes.index(c) for c in declared if c in self.classes)
        return replace(self, order=tuple(order))

    @classmethod
    def of_classes(cls, labels: np.ndarray, pos_label: Label) -> "Outcome":
        """Describe an outcome with these labels, in this order."""
        classes = tuple(map(plain, labels))
        if len(classes) < 2:
            raise ValueError(
                f"y has only one class, {quoted(classes)}, so no effect on it can be "
                "estimated. Pass rows with at least two."
            )
        if pos_label is not None:
            if pos_label not in classes:
                raise ValueError(
                    f"pos_label={pos_label!r} is not a label of the outcome. "
                    f"Choose one of {quoted(classes)}."
                )
            return cls(classes, classes.index(pos_label))
        if len(classes) > _MANY_CLASSES and all(map(_is_numeral, classes)):
            raise ValueError(
                f"y holds {len(classes):,} different numbers as text, such as "
                f"{classes[0]!r}. Convert it to numbers first."
            )
        if len(classes) > 2:
            return cls(classes)
        if (
            classes not in [(0, 1), ("0", "1")]
            and str(classes[1]).lower() not in _AFFIRMATIVE
        ):
            warn(
                f"The outcome has the labels {quoted(classes)}. Effects are on the "
                f"probability of {classes[1]!r}, which sorts last. Set `pos_label` to "
                "choose, or use a regressor for an effect on the values of numbers.",
                DataWarning,
            )
        return cls(classes, 1)

    @classmethod
    def of(
        cls, y: np.ndarray, pos_label: Label, *, classify: bool = False
    ) -> "Outcome":
        """Describe `y`: classes if asked for, named by `pos_label`, or text."""
        if classify or pos_label is not None or y.dtype.kind == "O":
            return cls.of_classes(distinct(y), pos_label)
        return cls()

    @property
    def is_single(self) -> bool:
        """Whether there is one effect, and not one for each of several classes."""
        return not self.classes or self.positive is not None

    def indicators(self, y: np.ndarray) -> np.ndarray:
        """Return one 0/1 column per class."""
        columns = np.column_stack([y == label for label in self.classes])
        if not (known := columns.any(axis=1)).all():
            raise ValueError(
                f"y has labels not seen at fit: {quoted(distinct(y[~known]))}. "
                f"It may hold {quoted(self.classes)}; use stratified folds if a class "
                "is rare."
            )
        return columns.astype(float)

    def report(self, expected: np.ndarray) -> np.ndarray:
        """Keep the positive class, if there is one, of one column per class."""
        return expected if self.positive is None else expected[:, self.positive]

    def observed(self, y: np.ndarray) -> np.ndarray:
        """Return `y` in the form of an expected outcome: numbers, or indicators."""
        if not self.classes:
            return y.astype(np.float64, copy=False)
        return self.report(self.indicators(y))

    def as_numbers(self, y: np.ndarray) -> np.ndarray:
        """Return the one number per row that a regressor is to predict."""
        if not self.is_single:
            raise ValueError(
                f"y has the labels {quoted(self.classes)}, where one number per row is "
                "needed. Convert it to numbers, or name one class with `pos_label`."
            )
        return self.observed(y)
