"""The kinds of outcome. Each turns `y` into the numbers to average."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from otcate._input._values import as_numbers
from otcate._utils._levels import FEW_VALUES, distinct
from otcate._utils._messages import plain, quoted, warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning


class Outcome(ABC):
    """What an effect is measured on.

    Attributes
    ----------
    classes : tuple
        The sorted labels, if it has any.
    positive : int or None
        The index of the one class reported; None to report them all.
    """

    classes: tuple[Label, ...] = ()
    positive: int | None = None

    @abstractmethod
    def observed(self, y: np.ndarray) -> np.ndarray:
        """Return `y` in the form of an expected outcome: numbers, or indicators."""

    @property
    def is_single(self) -> bool:
        """Whether there is one effect, and not one for each of several classes."""
        return not self.classes or self.positive is not None

    @property
    def positive_label(self) -> Label:
        """The class whose probability is the outcome, if there is one."""
        return None if self.positive is None else self.classes[self.positive]

    def report(self, expected: np.ndarray) -> np.ndarray:
        """Keep the positive class, if there is one, of one column per class."""
        return expected if self.positive is None else expected[:, self.positive]

    def as_numbers(self, y: np.ndarray) -> np.ndarray:
        """Return the one number per row that a regressor is to predict."""
        if not self.is_single:
            raise ValueError(
                f"y has the labels {quoted(self.classes)}, where one number per row is "
                "needed. Convert it to numbers, or name one class with `pos_label`."
            )
        return self.observed(y)


@dataclass(frozen=True)
class Numbers(Outcome):
    """An outcome that is averaged as it is."""

    def observed(self, y: np.ndarray) -> np.ndarray:
        return as_numbers(y, "y")


@dataclass(frozen=True)
class Classes(Outcome):
    """An outcome with labels. Effects are on their probabilities."""

    classes: tuple[Label, ...]
    positive: int | None = None

    def observed(self, y: np.ndarray) -> np.ndarray:
        columns = np.column_stack([y == label for label in self.classes])
        if not (known := columns.any(axis=1)).all():
            raise ValueError(
                f"y has labels not seen at fit: {quoted(distinct(y[~known]))}. "
                f"It may hold {quoted(self.classes)}; use stratified folds if a class "
                "is rare."
            )
        return self.report(columns).astype(float)

    @classmethod
    def of(cls, labels: np.ndarray, pos_label: Label) -> Self:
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
        if len(classes) > FEW_VALUES and all(map(_is_numeral, classes)):
            raise ValueError(
                f"y holds {len(classes):,} different numbers as text, such as "
                f"{classes[0]!r}. Convert it to numbers first."
            )
        if len(classes) > 2:
            return cls(classes)
        means_yes = str(classes[1]).lower() in ("yes", "y", "true", "t")
        if not (means_yes or classes in [(0, 1), ("0", "1")]):
            warn(
                f"The outcome has the labels {quoted(classes)}. Effects are on the "
                f"probability of {classes[1]!r}, which sorts last. Set `pos_label` to "
                "choose, or use a regressor for an effect on the values of numbers.",
                DataWarning,
            )
        return cls(classes, 1)


def find_outcome(y: np.ndarray, pos_label: Label, *, classify: bool = False) -> Outcome:
    """Describe `y`: classes if asked for, named by `pos_label`, or text."""
    if classify or pos_label is not None or y.dtype.kind == "O":
        return Classes.of(distinct(y), pos_label)
    return Numbers()


def _is_numeral(label: Label) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\s*[-+]?[\d.,]+\s*", label))
