"""The kinds of outcome. Each turns `y` into the numbers to average."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from otcate._input._censored import check_censored
from otcate._input._values import as_numbers, check_not_censored
from otcate._utils._levels import FEW_VALUES, distinct
from otcate._utils._messages import check_option, plain, quoted, warn
from otcate._utils._types import Label
from otcate.exceptions import DataWarning

_NO_TIMES = bool, np.timedelta64  # They pass for real numbers.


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

    @property
    def limits(self) -> tuple[float, float] | None:
        """The range that a regressor's predictions are kept within, if any."""
        return None

    @property
    def name(self) -> str:
        """What the effects are on, for the axis of a picture."""
        label = self.positive_label
        return "outcome" if label is None else f"probability of class {label}"

    @property
    def is_chance(self) -> bool:
        """Whether its means are modelled as probabilities."""
        return bool(self.classes)

    @property
    def may_hold_codes(self) -> bool:
        """Whether a far value, such as 999 for "unknown", would be averaged."""
        return self.is_single

    def seen(self, y: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the form of `y` in which to count events, given the rows' groups."""
        return self.observed(y)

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
        check_not_censored(y)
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


@dataclass(frozen=True)
class Censored(Outcome):
    """A time to an event: whether it comes by the `horizon`, or the time without it.

    What is `observed` of it is each row's stand-in, which takes models to find.

    Attributes
    ----------
    horizon : float
    summary : {"risk", "restricted_mean"}
    event : int
        The code of the event of interest.
    """

    horizon: float
    summary: str
    event: int

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0 if self.is_chance else self.horizon

    @property
    def name(self) -> str:
        if self.is_chance:
            return f"risk by time {self.horizon:g}"
        return f"mean time without the event, up to {self.horizon:g}"

    @property
    def is_chance(self) -> bool:
        return self.summary == "risk"

    @property
    def may_hold_codes(self) -> bool:
        return False

    def observed(self, y: np.ndarray) -> np.ndarray:
        return as_numbers(y, "y")

    def payoff(self, time: np.ndarray) -> np.ndarray:
        """Return what an event at each time counts for: 1, or the time that is lost."""
        return np.ones(len(time)) if self.is_chance else self.horizon - time

    def summarise(self, payoff: np.ndarray) -> np.ndarray:
        """Return the outcome, given its `payoff`; that is 0 without the event."""
        return payoff if self.is_chance else self.horizon - payoff

    def seen(self, y: np.ndarray, level: np.ndarray) -> np.ndarray:
        """A censored row gets its group's usual outcome, and so adds no event."""
        has_event = (y["event"] == self.event) & (y["time"] <= self.horizon)
        if self.is_chance:
            is_hidden = (y["event"] == 0) & (y["time"] < self.horizon)
            n_known = np.bincount(level, ~is_hidden)
            is_usual = np.bincount(level, has_event) > n_known / 2
            has_event |= is_hidden & is_usual[level]
        return self.summarise(has_event * self.payoff(y["time"]))

    @classmethod
    def of(cls, y: np.ndarray, horizon: Any, summary: str, pos_label: Label) -> Self:
        """Check the estimator's parameters against `y`."""
        check_option("summary", summary, ["risk", "restricted_mean"])
        check_censored(y)
        if horizon is None:
            raise ValueError(
                "y holds censored times, so the effect needs a `horizon`: the time by "
                "which the risks are compared. Set it on MutatisMutandisCATE, in the "
                f"unit of the times, which run up to {y['time'].max():g}."
            )
        is_number = isinstance(horizon, Real) and not isinstance(horizon, _NO_TIMES)
        if not (is_number and 0 < horizon < np.inf):
            raise ValueError(
                "`horizon` must be one positive number, in the unit of the times; got "
                f"{horizon!r}. For several, ask distribution_effects(at=...)."
            )
        codes = [code for code in distinct(y["event"]).tolist() if code]
        if len(codes) > FEW_VALUES and pos_label is None:
            raise ValueError(
                f"The events have {len(codes):,} codes, as times would. The order is "
                "censored(time, event). If they are codes, name one in `pos_label`."
            )
        if pos_label is None and len(codes) > 1:
            raise ValueError(
                f"The events have the codes {quoted(codes)}, and only 0 is censored. "
                f"Name the event of interest, e.g. pos_label={codes[-1]}; the others "
                "compete with it. If another code means censored, make it 0."
            )
        if pos_label is not None and pos_label not in codes:
            raise ValueError(
                f"pos_label={pos_label!r} is not the code of an event. Those are "
                f"{quoted(codes) or 'all 0'}, and 0 is censored."
            )
        if pos_label is None:
            event = codes[0] if codes else 1
        else:
            event = codes[codes.index(pos_label)]
        return cls(float(horizon), summary, int(event))


def find_outcome(y: np.ndarray, pos_label: Label, *, classify: bool = False) -> Outcome:
    """Describe `y`: classes if asked for, named by `pos_label`, or text."""
    check_not_censored(y)
    if classify or pos_label is not None or y.dtype.kind == "O":
        return Classes.of(distinct(y), pos_label)
    return Numbers()


def _is_numeral(label: Label) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\s*[-+]?[\d.,]+\s*", label))
