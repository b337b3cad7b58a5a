"""The picture of an average effect and its parts: as bars, or as a forest plot."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import name_blocks
from otcate._storage import Stored
from otcate._utils._messages import quoted
from otcate._utils._report import title_of
from otcate._utils._types import ColumnKeys, Label
from otcate.averages import AverageEffects
from otcate.averages._result import description_of, held_words_of, outcome_words_of
from otcate.effects import OneVsControl
from otcate.effects._operations import copies_of, effect_statistics
from otcate.inference._results import BootstrapResult, at_level, axes_of
from otcate.plot._data import PlotData
from otcate.plot._display import (
    DIRECT,
    GREY,
    INDIRECT,
    INK,
    LITERAL,
    Display,
    import_pyplot,
    label_axes,
    label_ticks,
    wrapped,
)
from otcate.plot._quantities import (
    check_has_outcomes,
    check_label,
    check_result,
    choose_class,
    match_intervals,
)

_COLOURS = {"effect": "#B3B3B3", "direct": DIRECT, "indirect": INDIRECT}
_NAMES = {
    "effect": "total",
    "direct": "direct",
    "indirect": "indirect",
    "path": "path through {}",
    "controlled_direct": "controlled direct, at {}",
    "reference_interaction": "reference interaction",
    "mediated_interaction": "mediated interaction",
    "pure_indirect": "pure indirect",
}
"""The lines that are drawn, and what they are called."""

_NAME_INCHES, _LETTER_INCHES = 2.5, 0.08


class MediationDisplay(Display):
    """The average effect, its direct part and each mediator's share.

    Build it with `from_estimator`, or `from_result` for the table of `average_effects`.

    Attributes
    ----------
    values : dict of float
        ``"effect"``, and the parts that sum to it: ``"direct"``, and ``"via <name>"``
        for each mediator or else ``"indirect"``. A table's further lines are named as
        in it, and a path as ``"path <name>"``. With subgroups, each key starts with
        the subgroup, as in ``"sex = 1: direct"``; and likewise with levels.
    artists_ : dict
        ``"bars"``, and ``"intervals"`` if there are any. A forest plot has
        ``"points"`` too, and hides its bars.
    ax_, figure_, note_ : matplotlib Axes, Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import MutatisMutandisCATE, bootstrap
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import MediationDisplay
    >>> births = make_births(5_000, random_state=0)
    >>> X, y = births.data, births.target
    >>> cate = MutatisMutandisCATE(LinearRegression(), treatment="smoker").fit(X, y)
    >>> parts = ["effect", "direct", "mediator_effects"]
    >>> result = bootstrap(cate, X, y, statistic=parts, n_resamples=50, random_state=0)
    >>> list(MediationDisplay.from_estimator(cate, X, intervals=result).values)
    ['effect', 'direct', 'via birth_weight', 'via weight_gain']
    """

    _no_effect = 0.0
    _kinds: list[str] | None = None
    _forest: "Forest | None" = None

    def __init__(
        self,
        values: dict[str, float],
        bounds: dict[str, np.ndarray],
        quantity: str,
        notes: list[str],
    ) -> None:
        self.values = values
        self._bounds, self._quantity, self._notes = bounds, quantity, notes

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        pos_label: Label = None,
        direct_at: str = "control",
        blocks: Mapping[Label, ColumnKeys] | None = None,
        intervals: BootstrapResult | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the averages of `decompose` and `mediator_effects` over the rows.

        Parameters
        ----------
        estimator : fitted estimator
            `MutatisMutandisCATE`, `DoseCATE`, `ModelAudit` or `OneVsControl`, or a
            Pipeline or search around one.
        X : array-like or data frame of shape (n_rows, n_columns)
            The rows to average over, of one group or of both.
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            The weights of these rows in the average.
        pos_label : label, optional
            The class to draw, if the estimator reports several.
        direct_at, blocks : as for `mediator_effects`
        intervals : result of `bootstrap`, optional
            For ``statistic=["effect", "direct", "mediator_effects"]``, without `at`.
            It is an error if its estimates are not those of this estimator on `X`.
        ax : matplotlib Axes, optional

        Returns
        -------
        MediationDisplay
        """
        data = PlotData(
            estimator, X, treatment, sample_weight, needs_both=False, takes_doses=True
        )
        inner, sample = data.estimator, data.unbalanced
        first = copies_of(inner)[0]
        check_has_outcomes(first)
        index, outcome = choose_class(first, pos_label)
        named = name_blocks(blocks, sample)
        keys = ["effect", "direct", *(f"via {name}" for name in named)]
        if intervals is not None:
            _check_intervals(intervals, direct_at, keys)

        wanted, players = ["direct", "mediator_effects"], list(named.values())
        parts = effect_statistics(
            inner, sample, wanted, average=True, direct_at=direct_at, blocks=players
        )
        given = (f"via {data.names[j]}" for j in data.positions)
        names = keys if blocks else [*keys[:2], *given]
        values, bounds = dict[str, float](), dict[str, np.ndarray]()
        levels = list(inner.levels_) if isinstance(inner, OneVsControl) else [None]
        for k, level in enumerate(levels):
            own = parts if level is None else {key: v[k] for key, v in parts.items()}
            means = [own["effect"], own["direct"], *own["mediator_effects"]]
            found = {key: float(v[index]) for key, v in zip(keys, means, strict=True)}
            prefix = "" if level is None else f"{level}: "
            shown = {key: prefix + name for key, name in zip(keys, names, strict=True)}
            values |= {shown[key]: value for key, value in found.items()}
            if intervals is not None:
                result = intervals if level is None else at_level(intervals, level)
                ends = match_intervals(result, found, index)
                bounds |= {shown[key]: value for key, value in ends.items()}
        control, treated = data.group_names()
        notes = [
            f"The effect is {treated if inner is first else 'each level'} minus "
            f"{control}, averaged over {np.count_nonzero(sample.weight):,} rows with "
            "all their columns.",
            *data.stayers(),
        ]
        if len(inner.mediators_) > 1:
            notes.append("A share counts only a mediator's last step, to the outcome.")
        if intervals is not None:
            notes.append(f"{title_of(intervals)}.")
        display = cls(values, bounds, f"effect on the {outcome}", notes)
        display._kinds = [*keys[:2], *["indirect"] * len(keys[2:])] * len(levels)
        return display.plot(ax)

    @classmethod
    def from_result(
        cls, result: AverageEffects, *, pos_label: Label = None, ax: Any = None
    ) -> Self:
        """Draw a table as a forest plot, with its numbers; ratios on a log axis.

        Parameters
        ----------
        result : result of `average_effects`
        pos_label : label, optional
            The class to draw, if the result has several.
        ax : matplotlib Axes, optional

        Returns
        -------
        MediationDisplay
        """
        if not isinstance(result, AverageEffects):
            raise TypeError(
                f"`result` must come from average_effects; got {type(result).__name__}."
                " For a CrossFit, pass study.average_effects(). Give a bootstrap's "
                "result to from_estimator, as `intervals`."
            )
        drawn = np.isin(result.statistic, [*_NAMES])
        outcome = outcome_words_of(result)
        classes = [None] if result.outcome_class is None else result.outcome_class
        check_label("pos_label", pos_label, list(dict.fromkeys(classes)))
        if result.outcome_class is not None:
            drawn &= result.outcome_class == pos_label
            outcome = f"probability of class {pos_label}"
        forest = Forest.of(result, np.flatnonzero(drawn))
        values = dict(zip(forest.keys, result.estimate[drawn].tolist(), strict=True))
        ends = np.column_stack([result.low, result.high])[drawn]
        quantity = f"effect on the {outcome}, as {result.scale.replace('_', ' ')}"
        bounds = dict(zip(forest.keys, ends, strict=True))
        display = cls(values, bounds, quantity, description_of(result))
        display._no_effect = 0.0 if result.scale == "difference" else 1.0
        display._forest = forest
        return display.plot(ax)

    def _figure_size(self, n_rows: int, n_columns: int) -> tuple[float, float]:
        if self._forest:
            return self._forest.size
        n_lines = max(
            wrapped(name, _NAME_INCHES).count("\n") + 1 for name in self.values
        )
        return 6.0, 1.3 + max(0.42, 0.2 * n_lines) * len(self.values)

    def _draw(self, axes: list[Any]) -> list[str]:
        (ax,) = axes
        if self._forest:
            rows = [(x, *self._bounds[key]) for key, x in self.values.items()]
            self.artists_ |= self._forest.draw(ax, np.array(rows), self._no_effect)
            label_axes(ax, self._quantity)
            return [note.replace("`", "") for note in self._notes]
        self._draw_bars(ax)
        return self._notes

    def _draw_bars(self, ax: Any) -> None:
        names = list(self.values)
        kinds = self._kinds or ["effect", "direct", *["indirect"] * (len(names) - 2)]
        origin, colours = self._no_effect, [_COLOURS[kind] for kind in kinds]
        lengths = [value - origin for value in self.values.values()]
        self.artists_["bars"] = ax.barh(
            range(len(names)), lengths, 0.6, origin, color=colours
        )
        if self._bounds:
            low, high = np.array(list(self._bounds.values())).T[:2]
            places = list(map(names.index, self._bounds))
            self.artists_["intervals"] = ax.hlines(places, low, high, INK, lw=1.3)
        largest = max(map(abs, self.values.values())) or 1.0
        decimals = max(0, 2 - int(np.floor(np.log10(largest))))
        numbers = _axis_for_numbers(ax)
        style = f"{'' if origin else '+'}z.{decimals}f"
        texts = (format(value, style) for value in self.values.values())
        label_ticks(numbers.yaxis, (t.replace("-", "\N{MINUS SIGN}") for t in texts))
        ax.axvline(origin, color=GREY, lw=0.8)
        starts = [k - 0.5 for k, kind in enumerate(kinds) if k and kind == "effect"]
        for place in starts or [0.5]:
            ax.axhline(place, color=GREY, lw=0.5, ls=":")
        for k, kind in enumerate(kinds):
            if kind == "effect":
                names[k] = names[k].removesuffix("effect") + "total"
            elif kind == "indirect":
                names[k] = re.sub(r"(^|: )via ", r"\1share of ", names[k], count=1)
        label_ticks(ax.yaxis, names)
        label_axes(ax, self._quantity)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0)
        ax.locator_params(axis="x", nbins=5)
        ax.use_sticky_edges = False


def _check_intervals(
    intervals: BootstrapResult, direct_at: str, keys: list[str]
) -> None:
    """Raise unless they are of the split, and of the blocks, that are drawn."""
    check_result(intervals, at_rows=False)
    names = [
        f"via {name}" for own in axes_of(intervals) for name in own.get("mediator", ())
    ]
    names += [name for name in intervals.statistics if name.startswith("via ")]
    if intervals.direct_at != direct_at and intervals.statistics != ["effect"]:
        raise ValueError(
            f"`intervals` has direct_at={intervals.direct_at!r}. Pass that here too."
        )
    if others := [name.removeprefix("via ") for name in names if name not in keys]:
        raise ValueError(
            f"`intervals` has shares of {quoted(others)}, which are not drawn. Pass "
            "the same `blocks` as to bootstrap."
        )


@dataclass(frozen=True)
class Forest(Stored):
    """The words of a forest plot.

    Attributes
    ----------
    keys, statistics : list of str
        For each line that is drawn.
    labels : list of str
        The text of each row: the lines, and the titles of subgroups and levels.
    places : list of int
        The row of each line.
    """

    keys: list[str]
    statistics: list[str]
    labels: list[str]
    places: list[int]
    level: str

    @classmethod
    def of(cls, result: AverageEffects, lines: np.ndarray) -> Self:
        """Lay out these lines of a table."""
        keys, labels, places = [], [], []
        for k in lines:
            statistic, title = str(result.statistic[k]), []
            name = "" if result.mediator is None else result.mediator[k]
            if result.subgroup is not None:
                title.append(f"{result.by} = {result.subgroup[k]}")
            if result.level is not None:
                title.append(str(result.level[k]))
            if title and statistic == "effect":
                labels.append(", ".join(title))
            key = f"path {name}" if statistic == "path" else statistic
            keys.append(": ".join([*title, key]))
            places.append(len(labels))
            name = name if statistic == "path" else held_words_of(result)
            labels.append(_NAMES[statistic].format(name))
        labels = [wrapped(label, _NAME_INCHES) for label in labels]
        level = f"{100 * result.confidence_level:g}%"
        return cls(keys, result.statistic[lines].tolist(), labels, places, level)

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height of a figure of its own, in inches."""
        n_lines = max(label.count("\n") + 1 for label in self.labels)
        height = max(0.3, 0.19 * n_lines) * len(self.labels)
        return 5.6 + _inches(self.labels), 1.6 + height

    def draw(self, ax: Any, numbers: np.ndarray, origin: float) -> dict[str, Any]:
        """Draw each line's estimate and limits, around `origin`; return the artists."""
        places, artists = np.array(self.places), dict[str, Any]()
        if origin:
            ax.set_xscale("log")
        is_finite = np.isfinite(numbers) & ((numbers > 0) | (not origin))
        # An invisible line sets the limits.
        ax.plot([origin, *numbers[is_finite]], np.zeros(is_finite.sum() + 1), ls="none")
        left, right = ax.get_xlim()
        value, low, high = numbers.clip(left, right).T  # An infinite limit runs off.
        artists["bars"] = ax.barh(places, value - origin, 0.6, origin, visible=False)
        ax.axvline(origin, color=GREY, lw=0.8)
        artists["intervals"] = ax.hlines(places, low, high, INK, lw=1.2)
        for end, marker, side in (1, "<", left), (2, ">", right):
            if len(rows := places[~is_finite[:, end]]):
                ax.plot([side] * len(rows), rows, marker, c=INK, ms=4, clip_on=False)
        is_total = np.array(self.statistics) == "effect"
        value = np.where(is_finite[:, 0], value, np.nan)
        artists["points"] = ax.scatter(
            value, places, np.where(is_total, 55, 26), INK, marker="s", zorder=3
        )
        ax.set(xlim=(left, right), ylim=(len(self.labels) - 0.5, -0.7))
        if origin:
            ticks = _round_ratios(left, right)
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.minorticks_off()
        else:
            ax.locator_params(axis="x", nbins=5)
        for place, statistic in zip(places, self.statistics, strict=True):
            if statistic == "controlled_direct":  # Another split begins.
                ax.axhline(place - 0.5, color=GREY, lw=0.5, ls=":")
        self._name_rows(ax)
        self._write_numbers(ax, numbers, origin)
        return artists

    def _name_rows(self, ax: Any) -> None:
        ax.set_yticks(range(len(self.labels)), self.labels, **LITERAL)
        ax.spines["left"].set_visible(False)
        ax.tick_params(axis="y", length=0)
        is_path = dict(zip(self.places, np.equal(self.statistics, "path"), strict=True))
        for k, text in enumerate(ax.get_yticklabels()):
            if k not in self.places:
                text.set_weight("bold")
            elif is_path[k]:
                text.set_style("italic")

    def _write_numbers(self, ax: Any, numbers: np.ndarray, origin: float) -> None:
        """Give all the decimals that show the narrower intervals' widths."""
        widths = np.diff(numbers[:, 1:]).ravel()
        widths = widths[np.isfinite(widths) & (widths > 0)]
        typical = np.quantile(widths, 0.25) if len(widths) else 1.0
        decimals = int(max(1 - np.floor(np.log10(typical)), 2 * origin))

        def write(x: float) -> str:
            text = f"{x:z,.{decimals}f}" if decimals < 7 else f"{x:z.2e}"
            return text.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")

        texts = [f"{write(a)} ({write(b)} to {write(c)})" for a, b, c in numbers]
        side = _axis_for_numbers(ax)
        header = f"estimate ({self.level} interval)"
        side.set_yticks([-0.7, *self.places], [header, *texts], **LITERAL)
        side.get_yticklabels()[0].set(weight="bold", va="bottom", size="small")
        side.tick_params(axis="y", pad=8)
        if ax.figure.figure.get_layout_engine() is None:  # Nothing else makes room.
            box, width = ax.get_position(), ax.figure.bbox.width / ax.figure.dpi
            left, right = (_inches(own) / width for own in (self.labels, texts))
            rest = max(box.width - left - right + 0.15, box.width / 4)
            ax.set_position([box.x0 + max(left - 0.1, 0), box.y0, rest, box.height])
            ax.set_in_layout(True)


def _axis_for_numbers(ax: Any) -> Any:
    """Return an axis on the right, without a line or tick marks."""
    # matplotlib's own identity is a lambda, which cannot be pickled.
    side = ax.secondary_yaxis("right", functions=(np.positive, np.positive))
    side.spines[["left", "right"]].set_visible(False)
    side.tick_params(axis="y", length=0)
    return side


def _inches(texts: list[str]) -> float:
    """Return about how wide the longest line is."""
    lines = (line for text in texts for line in text.split("\n"))
    return _LETTER_INCHES * max(map(len, lines))


def _round_ratios(low: float, high: float) -> np.ndarray:
    """Return a few round values for a log axis."""
    if high / low < 4:
        locator = import_pyplot().MaxNLocator(5, steps=[1, 2, 5, 10])
        ticks = locator.tick_values(low, high)
    else:
        powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
        ticks = np.outer(powers, [1, 2, 5] if high / low < 200 else [1]).ravel()
    return ticks[(ticks >= low) & (ticks <= high)]
