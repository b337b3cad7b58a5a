"""What `confounding_sensitivity` returns: numbers, and the sentences that say them."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from otcate._checks._table import Diagnostics
from otcate._utils._messages import listing, plain
from otcate._utils._report import NamedColumns, Report, three_digits
from otcate._utils._types import Label
from otcate.averages import AverageEffects
from otcate.sensitivity._bounds import Bounds

_MOST_TOLD = 10  # Blocks. Any others are only in the table.


class Words(NamedTuple):
    """What the sentences call the parts of a study."""

    treatment: str
    labels: tuple[Label, ...]
    outcome: Label
    target: str
    adjusted: list[str]
    mediators: list[str]
    summary: str = ""
    design: str = ""


class SensitivityTable(Report):
    """Numbers under assumed hidden causes. It prints as a table; see `to_frame`.

    Each column of numbers is an attribute too. It has the shape of the assumed values,
    after a first axis for the subgroups, levels or classes if there are any.
    """

    def __init__(self, title: str, labels: NamedColumns, **columns: np.ndarray) -> None:
        self._heading, self._labels, self._names = title, labels, list(columns)
        vars(self).update({k: v[()] if labels else v[0] for k, v in columns.items()})

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This table has no column {name!r}.")

    def _title(self) -> str:
        return self._heading

    def _columns(self) -> NamedColumns:
        columns = [(name, np.ravel(getattr(self, name))) for name in self._names]
        n_lines = len(columns[0][1])
        return [(k, v.repeat(n_lines // len(v))) for k, v in self._labels] + columns


@dataclass(frozen=True, repr=False, eq=False)
class ConfoundingSensitivity(Report):
    """How hidden causes would move the average effects. It prints in sentences.

    With subgroups, levels or over two classes, each number is an array that has one
    entry per line of `to_frame()`. If values were imputed, that table has the
    `missing_information` of `effect`, and `indirect_missing_information`.

    Attributes
    ----------
    averages : AverageEffects
        The table of `average_effects`, which assumes no hidden cause.
    """

    averages: AverageEffects
    _bounds: list[Bounds]
    _labels: NamedColumns
    _strengths: dict[str, np.ndarray]
    _words: Words
    _is_chance: bool

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of the study, as in `averages`."""
        return self.averages.diagnostics

    def effect_bounds(
        self, outcome_r2: ArrayLike, treatment_r2: ArrayLike
    ) -> SensitivityTable:
        """Return how far a hidden cause of treatment and outcome could move `effect`.

        Parameters
        ----------
        outcome_r2 : float or array-like, from 0 to 1
            The share of the outcome's remaining variance that it explains.
        treatment_r2 : float or array-like, from 0 to below 1
            Its share of the variation in the weights that would balance the groups.

        Returns
        -------
        SensitivityTable
            With the bounds `lower` and `upper`, and their limits `low` and `high`.
        """
        try:
            np.broadcast_shapes(np.shape(outcome_r2), np.shape(treatment_r2))
        except ValueError:
            raise ValueError(
                "`outcome_r2` and `treatment_r2` are taken in pairs, so give lists of "
                "the same length, or one number for either."
            ) from None
        first = _read("outcome_r2", outcome_r2, "from 0 to 1", lambda x: 0 <= x <= 1)
        second = _read(
            "treatment_r2", treatment_r2, "from 0 to below 1", lambda x: 0 <= x < 1
        )
        first, second = np.broadcast_arrays(first, second)
        return self._tabulate(
            "Bounds on the effect under a hidden cause of treatment and outcome, with "
            f"{self._level} confidence limits",
            Bounds.effect,
            ["lower", "upper", "low", "high"],
            outcome_r2=first,
            treatment_r2=second,
        )

    def indirect_at(self, rho: ArrayLike) -> SensitivityTable:
        """Return `indirect` under a hidden cause of the mediators and the outcome.

        Parameters
        ----------
        rho : float or array-like, between -1 and 1
            The correlation between the noise of the mediator and that of the outcome.
            For several mediators, it is that of the combination which the treatment
            raises most: the worst case. The correction takes the two noises to be
            linearly related, with constant spreads. Take the log of a skewed mediator.

        Returns
        -------
        SensitivityTable
            With `estimate`, `standard_error`, `low` and `high`.
        """
        if not self._words.mediators:
            raise ValueError(
                "There is no indirect effect without mediators. Name some in "
                "`mediators`, or use `effect_bounds`."
            )
        return self._tabulate(
            "The indirect effect under a hidden cause of mediator and outcome, with "
            f"{self._level} intervals",
            lambda bounds, rho: bounds.indirect(rho)[:4],
            ["estimate", "standard_error", "low", "high"],
            rho=_read("rho", rho, "between -1 and 1", lambda x: abs(x) < 1),
        )

    def _tabulate(
        self, title: str, ask: Callable, names: list[str], **assumed: np.ndarray
    ) -> SensitivityTable:
        cases = list(zip(*(values.ravel() for values in assumed.values()), strict=True))
        found = np.array([[(*c, *ask(b, *c)) for c in cases] for b in self._bounds])
        shape = len(found), *next(iter(assumed.values())).shape
        columns = np.moveaxis(found, -1, 0).reshape(-1, *shape)
        named = dict(zip([*assumed, *names], columns, strict=True))
        return SensitivityTable(title, self._labels, **named)

    @cached_property
    def _summary(self) -> dict[str, np.ndarray]:
        def each(ask: Callable, *names: str) -> dict[str, np.ndarray]:
            values = np.reshape(list(map(ask, self._bounds)), (-1, len(names)))
            return dict(zip(names, values.T, strict=True))

        table = self.averages
        found = {"effect": table.estimate[table.statistic == "effect"]}
        found |= each(Bounds.robustness_values, "robustness_value", "robustness_limit")
        if self._is_chance:
            found |= each(Bounds.e_values, "e_value", "e_value_limit")
        if self._words.mediators:
            found["indirect"] = table.estimate[table.statistic == "indirect"]
            found |= each(Bounds.rho_at_zero, "rho_at_zero")
            for part in ("direct", "indirect") if self._is_chance else ():
                ask = partial(Bounds.e_values, part=part)
                found |= each(ask, f"{part}_e_value", f"{part}_e_value_limit")
        return found

    def _number(self, name: str) -> Any:
        values = self._summary.get(name)
        return values if values is None or self._labels else float(values[0])

    @property
    def robustness_value(self) -> Any:
        """The common `outcome_r2` and `treatment_r2` at which a bound is no effect."""
        return self._number("robustness_value")

    @property
    def robustness_limit(self) -> Any:
        """The robustness value of the interval; 0 if it already includes no effect."""
        return self._number("robustness_limit")

    @property
    def e_value(self) -> Any:
        """The E-value of the risk ratio; None unless the outcome is a probability."""
        return self._number("e_value")

    @property
    def e_value_limit(self) -> Any:
        """The E-value of the confidence limit that is nearest to no effect."""
        return self._number("e_value_limit")

    @property
    def direct_e_value(self) -> Any:
        """The E-value of `direct`, for a hidden cause of a mediator and the outcome."""
        return self._number("direct_e_value")

    @property
    def direct_e_value_limit(self) -> Any:
        """That of its confidence limit. Both are None without mediators or risks."""
        return self._number("direct_e_value_limit")

    @property
    def indirect_e_value(self) -> Any:
        """The same for `indirect`."""
        return self._number("indirect_e_value")

    @property
    def indirect_e_value_limit(self) -> Any:
        """That of its confidence limit."""
        return self._number("indirect_e_value_limit")

    @property
    def rho_at_zero(self) -> Any:
        """The `rho` that would explain `indirect` away; None without mediators."""
        return self._number("rho_at_zero")

    @property
    def benchmarks(self) -> SensitivityTable | None:
        """Each benchmark's strength, and the bounds under a hidden cause as strong.

        The columns are `benchmark`, `outcome_r2`, `treatment_r2`, those of
        `effect_bounds`, `shift`, and with mediators the size of `rho`. `shift` is how
        far leaving the benchmark out moves the effect, as a difference; the bounds
        reach at least as far. None without benchmarks.
        """
        if not self._strengths:
            return None
        names = ["outcome_r2", "treatment_r2", "lower", "upper", "low", "high", "shift"]
        if self._words.mediators:
            names.append("rho")
        found = np.empty((len(self._bounds), len(self._strengths), len(names)))
        for k, own in enumerate(self._bounds):
            for j, strengths in enumerate(self._strengths.values()):
                outcome_r2, treatment_r2, rho, shift = strengths[k]
                ends = own.effect(*own.at_least(outcome_r2, treatment_r2, shift))
                line = outcome_r2, treatment_r2, *ends, shift, rho
                found[k, j] = line[: len(names)]
        return SensitivityTable(
            "Observed columns, and the effect under a hidden cause as strong as each.\n"
            "The bounds are widened, if needed, to reach as far as `shift`.",
            self._labels,
            benchmark=np.tile(np.array(list(self._strengths), object), (len(found), 1)),
            **dict(zip(names, np.moveaxis(found, -1, 0), strict=True)),
        )

    @property
    def text(self) -> str:
        """The sentences that print, with one paragraph per line."""
        lines = []
        for k in range(min(len(self._bounds), _MOST_TOLD)):
            lines.append(self._tell_effect(k))
            if self._words.mediators:
                lines.append(self._tell_indirect(k))
        if len(self._bounds) > _MOST_TOLD:
            lines.append("The table has the other results.")
        if self._words.design:
            lines.append(self._words.design)
        return "\n".join(lines)

    @property
    def _level(self) -> str:
        return f"{100 * self.averages.confidence_level:g}%"

    def _numbers(self, k: int) -> dict[str, float]:
        return {name: values[k] for name, values in self._summary.items()}

    def _subject(self, k: int) -> str:
        """Say which effect a block has, as the start of a sentence."""
        table, words = self.averages, self._words
        line = np.flatnonzero(table.statistic == "effect")[k]

        def label(column: np.ndarray | None, default: Label = None) -> Label:
            return default if column is None else plain(column[line])

        where = "The"
        if table.by:
            where = f"Where {table.by} is {label(table.subgroup)}, the"
        groups = f"{label(table.level, words.labels[1])} against {words.labels[0]}"
        subject = f"{where} average effect of {words.treatment} ({groups})"
        if (outcome := label(table.outcome_class, words.outcome)) is not None:
            subject += f" on the probability of {outcome!r}"
        if words.summary:
            subject += f" on the {words.summary}"
        if table.target != "all":
            subject += f" among {words.target}"
        return subject

    def _is_estimated_as(self, k: int, statistic: str) -> str:
        table = self.averages
        scale = {"ratio": ", as a ratio,", "odds_ratio": ", as an odds ratio,"}
        line = np.flatnonzero(table.statistic == statistic)[k]
        return (
            f"{scale.get(table.scale, '')} is {three_digits(table.estimate[line])} "
            f"({self._level} interval {_span([table.low[line], table.high[line]])})"
        )

    def _tell_effect(self, k: int) -> str:
        own, adjusted = self._numbers(k), self._words.adjusted
        given = f", given {listing(adjusted, 12)}" if adjusted else ""
        limit = own["robustness_limit"]
        sure = f"; {limit:.1%} would bring the interval to no effect" if limit else ""
        sentences = [
            f"{self._subject(k)}{self._is_estimated_as(k, 'effect')}, assuming that "
            f"nothing unmeasured affects both the treatment and the outcome{given}. To "
            "explain it away, a hidden cause would have to account for "
            f"{own['robustness_value']:.1%} of the remaining variation in both (the "
            f"robustness value){sure}."
        ]
        if np.isfinite(own.get("e_value", np.nan)):
            sentences.append(
                f"The E-value is {own['e_value']:.2f}, and {own['e_value_limit']:.2f} "
                "for the interval."
            )
        for name, strengths in benchmark_strengths(self, k).items():
            bounds = self._bounds[k].effect(*strengths)
            sentences.append(
                f"A hidden cause as strong as {name} would leave an effect from "
                f"{_span(bounds[:2])} ({self._level} limits {_span(bounds[2:])})."
                if strengths[1] < 1
                else f"A hidden cause as strong as {name} could explain any effect."
            )
        return " ".join(sentences)

    def _tell_indirect(self, k: int) -> str:
        own, mediators = self._numbers(k), self._words.mediators
        noise = "the mediators (in their worst combination)"
        if len(mediators) == 1:
            noise = "the mediator"
        return (
            f"The indirect effect through {listing(mediators)}"
            f"{self._is_estimated_as(k, 'indirect')}, assuming also that nothing "
            "unmeasured affects both a mediator and the outcome. It would vanish if "
            f"the unexplained parts of {noise} and of the outcome had a correlation "
            f"(rho) of {own['rho_at_zero']:z.2f}, if they are linearly related."
            + _tell_e_values(own)
        )

    def _title(self) -> str:
        wrap = textwrap.TextWrapper(88, break_on_hyphens=False).fill
        return "\n\n".join(map(wrap, self.text.splitlines())) + "\n"

    def _columns(self) -> NamedColumns:
        table, columns = self.averages, [*self._labels, *self._summary.items()]
        if (shares := table.missing_information) is not None:
            columns.append(("missing_information", shares[table.statistic == "effect"]))
            if self._words.mediators:
                of_indirect = shares[table.statistic == "indirect"]
                columns.append(("indirect_missing_information", of_indirect))
        return columns

    def _appendix(self) -> list[SensitivityTable]:
        return [table] if (table := self.benchmarks) else []

    def _write(self, value: float, column: np.ndarray) -> str:
        return three_digits(value)


def _tell_e_values(numbers: dict[str, float]) -> str:
    found = [
        f"{value:.2f} for the {part} effect ({numbers[f'{part}_e_value_limit']:.2f} "
        "for its interval)"
        for part in ("indirect", "direct")
        if np.isfinite(value := numbers.get(f"{part}_e_value", np.nan))
    ]
    if not found:
        return ""
    return f" For such a hidden cause, the E-value is {listing(found)}."


def labels_of(result: ConfoundingSensitivity) -> NamedColumns:
    """Return the name and the values of each column that labels the blocks."""
    return result._labels


def benchmark_strengths(
    result: ConfoundingSensitivity, block: int
) -> dict[str, tuple[float, float]]:
    """Return the two strengths behind each benchmark's bounds."""
    at_least = result._bounds[block].at_least
    return {k: at_least(*v[block, [0, 1, 3]]) for k, v in result._strengths.items()}


def _span(ends: Sequence[float]) -> str:
    return " to ".join(map(three_digits, ends))


def _read(
    name: str, given: ArrayLike, allowed: str, is_allowed: Callable
) -> np.ndarray:
    values = np.asarray(given)
    are_numbers = values.dtype.kind in "iuf" and values.size
    if not (are_numbers and all(map(is_allowed, values.flat))):
        raise ValueError(f"`{name}` must be {allowed}, such as 0.1; got {given!r}.")
    return values.astype(float)
