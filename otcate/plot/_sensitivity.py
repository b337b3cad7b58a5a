"""The pictures of how far results rest on their assumptions."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._utils._types import ColumnKeys, Label
from otcate.plot._data import PlotData
from otcate.plot._display import (
    GREY,
    INDIRECT,
    INK,
    LITERAL,
    TREATED,
    Display,
    add_legend,
    label_axes,
    label_ticks,
)
from otcate.plot._grid import Grid
from otcate.plot._levels import takes_levels
from otcate.plot._quantities import check_label, choose_blocks, choose_class
from otcate.sensitivity import ConfoundingSensitivity, MapSensitivity
from otcate.sensitivity._map import check_has_map, read_correlations, shuffled_effects
from otcate.sensitivity._result import benchmark_strengths, labels_of

_N_POINTS = 41
_MOST_BLOCKS = 4


class SensitivityDisplay(Display):
    """How results move with hidden causes, and with looser ranks.

    Its panels show the bound on the effect with the benchmarks, the indirect effect
    against `rho`, and the effect at several rank correlations. Build it with
    `from_result` or `from_estimator`.

    Attributes
    ----------
    artists_ : dict of list
        Those of ``"bound"``, ``"no_effect"``, ``"benchmarks"``, ``"indirect"``,
        ``"indirect_interval"`` and ``"curves"`` that are drawn.
    ax_, figure_, note_ : matplotlib Axes (an array for several), Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, confounding_sensitivity
    >>> from otcate.datasets import make_gaussian_sem
    >>> from otcate.plot import SensitivityDisplay
    >>> sem = make_gaussian_sem(10_000, random_state=0)
    >>> X, y = sem.data, sem.target
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> result = confounding_sensitivity(cate, X, y, benchmarks=["xc"], n_repeats=1)
    >>> shown = SensitivityDisplay.from_estimator(cate.fit(X, y), X, confounding=result)
    >>> len(shown.ax_)
    3
    """

    def __init__(self, panels: list["_Panel"]) -> None:
        self._panels = panels

    @classmethod
    def from_result(
        cls,
        result: ConfoundingSensitivity | MapSensitivity,
        *,
        subgroup: Label = None,
        level: Label = None,
        pos_label: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw the result of `confounding_sensitivity` or of `map_sensitivity`.

        The latter is drawn against the rank of each row's effect.

        Parameters
        ----------
        result : ConfoundingSensitivity or MapSensitivity
        subgroup, level, pos_label : label, optional
            The subgroup, the level of the treatment and the class to draw, if the
            result has several. By default each gets its panels, up to four.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        SensitivityDisplay
        """
        if isinstance(result, MapSensitivity):
            return cls([_Curves.of_rows(result, pos_label)]).plot(ax)
        return cls(_panels_of(result, subgroup, level, pos_label)).plot(ax)

    @classmethod
    @takes_levels
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        confounding: ConfoundingSensitivity | None = None,
        rank_correlation: ArrayLike = (1, 0.9, 0.5, 0),
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        features: ColumnKeys = None,
        pos_label: Label = None,
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw a control's effect along one column, at several rank correlations.

        The other columns are held at the controls' median or mode.

        Parameters
        ----------
        estimator : fitted estimator
            `MutatisMutandisCATE` or `ModelAudit`, or a Pipeline or search around one.
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of both groups, usually those of the fit.
        confounding : result of `confounding_sensitivity`, optional
            Its panels are drawn first.
        rank_correlation : list of float, default=(1, 0.9, 0.5, 0)
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            By default those of the fit, if `X` holds its rows.
        features : str or int, optional
            The column to draw; by default the first mediator.
        pos_label : label, optional
            The class to draw, if the estimator reports several.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        SensitivityDisplay
        """
        values = read_correlations(rank_correlation)
        data = PlotData(estimator, X, treatment, sample_weight)
        check_has_map(data.estimator)
        index, outcome = choose_class(data.estimator, pos_label)
        features = (data.positions[:1] or None) if features is None else features
        grid = Grid(data, features, uses_all=True, sizes=(60, 2))
        if len(grid.shape) > 1:
            raise ValueError("This display draws one column. Name one in `features`.")
        effects = shuffled_effects(data.estimator, grid.sample, values)[index]
        names = data.names[grid.positions[0]], f"effect on the {outcome}"
        curves = _Curves(grid.axes[0], effects, values, names, grid.notes, grid.levels)
        if confounding is None:
            return cls([curves]).plot(ax)
        label = None if index is ... else pos_label
        level = None
        if isinstance(confounding, ConfoundingSensitivity):
            has_levels = confounding.averages.level is not None
            level = data.sample.roles.labels[1] if has_levels else None
        return cls([*_panels_of(confounding, None, level, label), curves]).plot(ax)

    def _count_panels(self) -> int:
        return len(self._panels)

    def _count_columns(self) -> int:
        are_pairs = isinstance(self._panels[-1], _Indirect)
        return 2 if are_pairs else super()._count_columns()

    def _figure_size(self, n_rows: int, n_columns: int) -> tuple[float, float]:
        return max(6, 4.2 * n_columns), 0.9 + 3.5 * n_rows

    def _draw(self, axes: list[Any]) -> list[str]:
        notes = []
        for panel, ax in zip(self._panels, axes, strict=True):
            for name, artists in panel.draw(ax).items():
                self.artists_.setdefault(name, []).extend(artists)
            notes += panel.notes
        return list(dict.fromkeys(notes))


def _panels_of(
    result: object, subgroup: Label, level: Label, pos_label: Label
) -> list["_Panel"]:
    if not isinstance(result, ConfoundingSensitivity):
        raise TypeError(
            "Expected the result of confounding_sensitivity; got a "
            f"{type(result).__name__}. For a CrossFit, pass study.sensitivity()."
        )
    table, labels = result.averages, labels_of(result)
    wanted = choose_blocks(table, subgroup=subgroup, level=level, pos_label=pos_label)
    blocks = np.flatnonzero(wanted[table.statistic == "effect"])
    if len(blocks) > _MOST_BLOCKS:
        raise ValueError(
            f"The result has {len(blocks)} blocks, and {_MOST_BLOCKS} are legible. "
            "Choose some with `subgroup`, `level` or `pos_label`."
        )
    panels: list[_Panel] = []
    for k in blocks.tolist():
        title = ", ".join(f"{name} = {values[k]}" for name, values in labels)
        index = k if labels else ()
        panels.append(_Contours(result, index, title, benchmark_strengths(result, k)))
        if result.rho_at_zero is not None:
            panels.append(_Indirect(result, index, title))
    return panels


class _Contours:
    """The bound on the effect that is nearer to no effect."""

    def __init__(
        self,
        result: ConfoundingSensitivity,
        index: int | tuple[()],
        title: str,
        marks: dict,
    ) -> None:
        self.title, self.origin = title, float(result.averages.scale != "difference")
        self.value = np.asarray(result.robustness_value)[index]
        # Each benchmark's name, treatment_r2 and outcome_r2.
        self.marks = [(name, *strengths[::-1]) for name, strengths in marks.items()]
        least = max(self.value, 0.02)
        reach = np.max([(least, least), *(mark[1:] for mark in self.marks)], axis=0)
        # Contours bend most near the axes.
        steps = np.linspace(0, 1, _N_POINTS) ** 2
        self.r2 = np.outer(np.minimum(1.4 * reach, [0.98, 1]), steps)
        bounds = result.effect_bounds(self.r2[1, :, None], self.r2[0])
        self.side = "lower" if bounds.lower[index][0, 0] > self.origin else "upper"
        self.bound = np.ma.masked_invalid(getattr(bounds, self.side)[index])
        self.notes = [
            "Contours: the bound on the effect under a hidden cause of that strength. "
            "Beyond the thick line there may be no effect."
        ]
        if self.marks:
            self.notes.append("Diamonds: observed columns.")

    def draw(self, ax: Any) -> dict[str, list[Any]]:
        grid, steps = (*self.r2, self.bound), self.bound.diagonal().compressed()
        start = steps[0] - self.origin
        span = np.copysign(max(abs(start), np.ptp(steps[: len(steps) // 2])), start)
        levels = steps[0] - span * np.array([0.25, 0.5, 0.75, 1.25, 1.5, 2, 3])
        digits = 1 - int(np.floor(np.log10(abs(span) or 1)))
        levels = np.setdiff1d(levels.round(digits), self.origin)
        lines = ax.contour(*grid, levels, colors=GREY, linewidths=0.8, linestyles="-")
        ax.clabel(lines, fontsize="small", fmt="%g")
        edge = ax.contour(*grid, [self.origin], colors=TREATED, linewidths=2)
        label = f"robustness value: {self.value:.1%}"
        point = ax.plot(self.value, self.value, "o", color=TREATED, label=label)
        add_legend(ax, point, loc="upper right", framealpha=0.9)
        marks = self._draw_benchmarks(ax)
        title = f"{self.side} bound on the effect"
        title = f"{self.title}: {title}" if self.title else title
        label_axes(ax, "treatment_r2", "outcome_r2", title)
        return {"bound": [lines], "no_effect": [edge], "benchmarks": marks}

    def _draw_benchmarks(self, ax: Any) -> list[Any]:
        """Mark each, within the panel. Those that lie close together share a text."""
        marks, ends = [], self.r2[:, -1]
        names: dict[tuple, list[str]] = {}
        for name, *place in self.marks:
            place = np.minimum(place, ends)
            marks += ax.plot(*place, "D", color=INK, ms=5, clip_on=False)
            near = (p for p in names if math.hypot(*(p - place) / ends) < 0.05)
            names.setdefault(next(near, tuple(place)), []).append(name)
        for spot, own in names.items():
            lift = -12 if spot[1] > 0.9 * ends[1] else 4
            offset = {"xytext": (5, lift), "textcoords": "offset points"}
            ax.annotate(", ".join(own), spot, size="small", **offset, **LITERAL)
        return marks


class _Indirect:
    """The indirect effect against `rho`."""

    def __init__(
        self, result: ConfoundingSensitivity, index: int | tuple[()], title: str
    ) -> None:
        self.title, self.origin = title, float(result.averages.scale != "difference")
        scale = result.averages.scale.replace("_", " ")
        self.scale = f" ({scale})" if self.origin else ""
        self.zero = np.asarray(result.rho_at_zero)[index]
        self.rho = np.clip(1.1 * abs(self.zero), 0.8, 0.99) * np.linspace(-1, 1, 81)
        found = result.indirect_at(self.rho)
        self.values = [v[index] for v in (found.estimate, found.low, found.high)]
        self.notes = [
            "rho: the correlation of what is unexplained in the mediators and in the "
            f"outcome. Shaded: {100 * result.averages.confidence_level:g}% intervals."
        ]

    def draw(self, ax: Any) -> dict[str, list[Any]]:
        estimate, low, high = np.ma.masked_invalid(self.values)
        ax.axhline(self.origin, color=GREY, lw=0.6)
        ax.axvline(0, color=GREY, lw=0.6, ls=":")
        band = ax.fill_between(self.rho, low, high, color=INDIRECT, alpha=0.2, lw=0)
        curve = ax.plot(self.rho, estimate, color=INDIRECT, lw=1.8)
        label = f"no effect at rho = {self.zero:z.2f}"
        add_legend(ax, ax.plot(self.zero, self.origin, "o", color=TREATED, label=label))
        label_axes(ax, "rho", f"indirect effect{self.scale}", self.title)
        if self.origin:  # A ratio grows without bound where a mean nears 0.
            middle = np.abs(self.rho) <= max(abs(self.zero), 0.3)
            ax.set_ylim(*np.clip(ax.get_ylim(), 0, 1.5 * estimate[middle].max()))
        return {"indirect": curve, "indirect_interval": [band]}


class _Curves:
    """The effect along `x`, with one column of `effects` per rank correlation."""

    def __init__(
        self,
        x: np.ndarray,
        effects: np.ndarray,
        correlations: np.ndarray,
        names: tuple[str, str],
        notes: list[str],
        levels: tuple[Label, ...] = (),
    ) -> None:
        self.x, self.effects, self.correlations = x, effects, correlations
        self.names, self.levels = names, levels
        self.notes = ["At a rank correlation of 1, people keep their ranks.", *notes]

    @classmethod
    def of_rows(cls, result: MapSensitivity, pos_label: Label) -> Self:
        """Take the quantiles of the rows' effects at each correlation."""
        classes: list[Label] = [None]
        if result.classes is not None:
            classes = result.classes.tolist()
        check_label("pos_label", pos_label, classes)
        effects = np.atleast_3d(result.effect)[..., classes.index(pos_label)]
        x, names = np.linspace(0.02, 0.98, 49), ("quantile of the rows", "effect")
        return cls(x, np.quantile(effects, x, 0), result.rank_correlation, names, [])

    def draw(self, ax: Any) -> dict[str, list[Any]]:
        curves, dashes = [], ["-", "--", "-.", ":"]
        if self.effects.min() < 0 < self.effects.max():
            ax.axhline(0, color=GREY, lw=0.6)
        for k, value in enumerate(self.correlations):
            y, style = self.effects[:, k], {"ls": dashes[k % 4]}
            if self.levels:
                style = {"ls": "none", "marker": "os^v"[k % 4]}
            colour = (0.1, 0.1 + 0.5 * (1 - value), 0.1 + 0.8 * (1 - value) ** 0.5)
            curves += ax.plot(self.x, y, color=colour, label=f"{value:g}", **style)
        add_legend(ax, curves, title="rank correlation", title_fontsize="small")
        label_axes(ax, *self.names)
        if self.levels:
            label_ticks(ax.xaxis, self.levels)
        return {"curves": curves}


_Panel = _Contours | _Indirect | _Curves
