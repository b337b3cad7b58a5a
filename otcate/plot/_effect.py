"""The picture of an effect, with its intervals."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._ot._univariate import cumulative_share
from otcate._utils._messages import check_option
from otcate._utils._report import title_of
from otcate._utils._types import ColumnKeys, Label
from otcate._utils._weights import NEGLIGIBLE
from otcate.curves import EffectCurve
from otcate.effects import IPWCATE
from otcate.effects._smoothed import SmoothedEffect
from otcate.plot._curve import CurvePicture
from otcate.plot._data import PlotData
from otcate.plot._display import (
    DIRECT,
    GREY,
    INK,
    add_legend,
    draw_band,
    draw_interval,
    import_pyplot,
    label_axes,
)
from otcate.plot._grid import ELLIPSE, Grid, GridDisplay
from otcate.plot._levels import takes_levels, takes_levels_of_result
from otcate.plot._quantities import (
    check_has_outcomes,
    check_kind_of_result,
    check_result,
    choose_class,
    match_intervals,
    outcomes_on,
)


class EffectDisplay(GridDisplay):
    """The mutatis mutandis effect on a control, beside the ceteris paribus one.

    `from_result` draws the curves of a study, averaged over the other columns and with
    their intervals. `from_estimator` draws a fitted model for one typical person: as
    curves over one column, or as contours centred on zero over two. `MatchingCATE` and
    `IPWCATE` have one effect only.

    Attributes
    ----------
    grid : list of ndarray
        The controls' values along each drawn column; labels are numbered from 0.
    values : dict of ndarray
        ``"effect"`` and ``"direct"``, each of the grid's shape; from a result,
        ``"indirect"`` too. A dose-response curve has ``"outcome"`` alone.
    artists_ : dict
        One for each of `values`; and if they are drawn, for its interval and band (as
        in ``"effect_interval"`` and ``"effect_band"``), ``"densities"`` and
        ``"colorbar"``.
    ax_, figure_, note_ : matplotlib Axes (an array for several), Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> import pandas as pd
    >>> from otcate import MutatisMutandisCATE, bootstrap
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import EffectDisplay
    >>> births = make_births(5_000, random_state=0)
    >>> X, y = births.data[["birth_weight", "smoker"]], births.target
    >>> cate = MutatisMutandisCATE(treatment="smoker").fit(X, y)
    >>> at = pd.DataFrame({"birth_weight": range(2000, 4501, 500), "smoker": 0})
    >>> result = bootstrap(cate, X, y, at=at, n_resamples=50, random_state=0)
    >>> EffectDisplay.from_estimator(cate, X, intervals=result).grid
    [array([2000., 2500., 3000., 3500., 4000., 4500.])]
    """

    _labels: dict[str, str]
    _bounds: dict[str, np.ndarray]
    _kind: str
    _level = ""
    _ranks: np.ndarray | None = None
    _picture: CurvePicture | None = None

    @classmethod
    @takes_levels_of_result
    def from_result(
        cls,
        result: EffectCurve,
        *,
        separate: bool = False,
        pos_label: Label = None,
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw the result of `effect_curve` or `dose_response`, and where the rows lie.

        Parameters
        ----------
        result : EffectCurve or DoseResponse
        separate : bool, default=False
            Whether each of the three effects gets a panel, with its own band. By
            default they share one, which has the band of the total effect.
        pos_label : label, optional
            The class to draw, if the result has several.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        EffectDisplay
        """
        check_kind_of_result(result, EffectCurve, "effect_curve(along)")
        display = cls.__new__(cls)  # It has no grid of typical rows to be built from.
        display._picture = picture = CurvePicture.of(result, level, pos_label, separate)
        display.grid = [picture.x]
        display.values = {name: ends[0] for name, ends in picture.lines.items()}
        return display.plot(ax)

    @classmethod
    @takes_levels
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        treatment: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        features: ColumnKeys = None,
        pos_label: Label = None,
        kind: str = "value",
        intervals: Any = None,
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw the effect over the central 99% of the controls, or at chosen rows.

        The other columns are held at the controls' median or mode, as the note under
        the plot says. They are not averaged over, as in `quantile_effect`.

        Parameters
        ----------
        estimator : fitted effect estimator, or a Pipeline or search around one
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of both groups, usually those of the fit.
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            By default those of the fit, if `X` holds its rows.
        features : str, int, or a list of one or two, optional
            The columns to draw, mediators or not. By default the first two
            mediators, or the first alone if either is categorical; for a dose, its
            own column.
        pos_label : label, optional
            The class to draw, if the estimator reports several.
        kind : {"value", "quantile", "sign"}, default="value"
            ``"quantile"`` places one numeric column by its rank among the controls.
            ``"sign"`` maps where the effect is positive, over two columns.
        intervals : result of `bootstrap`, optional
            For ``"effect"``, ``"direct"`` or both, at control rows that form a grid
            in one or two columns and are constant in the others. The display is then
            drawn at exactly those rows, and it is an error if the result's estimates
            are not this estimator's.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, or one for each panel of contours, optional

        Returns
        -------
        EffectDisplay
        """
        check_option("kind", kind, ["value", "quantile", "sign"])
        data = PlotData(estimator, X, treatment, sample_weight, takes_doses=True)
        is_smoothed = isinstance(data.estimator, SmoothedEffect)
        if not is_smoothed:
            check_has_outcomes(data.estimator)
        index, outcome = choose_class(data.estimator, pos_label)
        rows = None
        if intervals is not None:
            check_result(intervals, at_rows=True)
            rows = data.query_rows(intervals.at)
        grid = Grid(data, features, uses_all=not is_smoothed, rows=rows)
        if grid.sample.is_treated.any() and not isinstance(data.estimator, IPWCATE):
            raise ValueError(
                "The axes show a control's values, but the rows `at` of `intervals` "
                f"are not all in the {grid.sample.roles.group_name(0)}. Put them there."
            )
        _check_kind(kind, grid)

        labels, values, thin = _effects_on(grid, index)
        display = cls(grid.layout(), values, thin, f"effect on the {outcome}")
        display._labels, display._kind, display._bounds = labels, kind, {}
        if intervals is not None:
            display._bounds = match_intervals(intervals, values, index, grid.order)
            display._level = f"{100 * intervals.confidence_level:g}%"
            display._layout.notes.append(f"{title_of(intervals)}.")
        if kind == "quantile":
            points, mass = grid.groups[0].distribution(0)
            display._ranks = np.interp(grid.axes[0], points, cumulative_share(mass), 0)
        return display.plot(ax)

    def _count_panels(self) -> int:
        is_separate = self._picture.is_separate if self._picture else len(self.grid) > 1
        return len(self.values) if is_separate else 1

    def _figure_size(self, n_rows: int, n_columns: int) -> tuple[float, float]:
        width, height = super()._figure_size(n_rows, n_columns)
        return width, height + (self._picture.upright_inches if self._picture else 0)

    def _draw(self, axes: list[Any]) -> list[str]:
        if self._picture:
            return self._picture.draw(axes, self.artists_)
        control, treated = self._layout.groups
        sign = f"The effect is {treated} minus {control}."
        if len(self.grid) == 1:
            return [sign, self._draw_curves(axes[0]), *self._notes()]
        return [sign, self._draw_maps(axes), *self._notes()]

    def _draw_curves(self, ax: Any) -> str:
        curves, bounds = [], []
        x = self.grid[0] if self._ranks is None else self._ranks
        ax.axhline(0, color=GREY, lw=0.6)
        styles = {
            "effect": {"color": INK},
            "direct": {"color": DIRECT, "ls": "--"},
        }
        for k, key in enumerate(self.values):
            place = x + 0.12 * (k - 0.5) if self._layout.levels else x
            label = self._labels[key]
            curves.append(self._curve(ax, place, key, label=label, **styles[key]))
            if key in self._bounds:
                bounds += self._draw_bounds(ax, place, key, styles[key]["color"])
        add_legend(ax, curves + bounds[:2])
        if self._ranks is None:
            return self._finish_curves(ax, self._quantity)
        name, control = self._layout.names[0], self._layout.groups[0]
        label_axes(ax, f"quantile of {name} in {control}", self._quantity)
        ax.set_xlim(0, 1)
        return ""

    def _draw_bounds(self, ax: Any, x: np.ndarray, key: str, colour: str) -> list[Any]:
        low, high, band_low, band_high = self._bounds[key]
        joined = not self._layout.levels
        interval = draw_interval(ax, x, low, high, colour, joined)
        band = draw_band(ax, x, band_low, band_high, colour, joined)
        interval.set_label(f"{self._level} pointwise interval")
        band.set_label(f"{self._level} simultaneous band")
        self.artists_ |= {f"{key}_interval": interval, f"{key}_band": band}
        return [interval, band]

    def _draw_maps(self, axes: list[Any]) -> str:
        reach = np.abs(self._scale()).max() or 1.0
        ticks = import_pyplot().MaxNLocator(7).tick_values(0, reach)
        style = {
            "levels": np.r_[-ticks[:0:-1], ticks],
            "cmap": "PuOr_r",
            "extend": "both",
        }
        if self._kind == "sign":
            # Rounding error must not give a sign to an effect that is zero.
            sizes = np.abs(list(self.values.values()))
            reach = sizes.max() or 1.0
            levels = reach * np.array([-2, -NEGLIGIBLE, NEGLIGIBLE, 2])
            signs = {"negative": "#998EC3", "zero": "#FFFFFF", "positive": "#F1A340"}
            if sizes.min() > NEGLIGIBLE * reach:
                levels = reach * np.array([-2, 0, 2])
                del signs["zero"]
            style = {"levels": levels, "colors": list(signs.values())}
        for ax, (key, values) in zip(axes, self.values.items(), strict=True):
            filled = self._contours(ax, key, self._labels[key], 0, **style)
            rounding = NEGLIGIBLE * reach
            if values.min() < -rounding and values.max() > rounding:
                ax.contour(*self.grid, values.T, [0], colors=INK, linewidths=0.8)
            if key in self._bounds:
                low, high = self._bounds[key][2:]
                dots = {"colors": "none", "hatches": [".."], "zorder": 2.2}
                band = self._cover(ax, (low <= 0) & (high >= 0), **dots)
                self.artists_[f"{key}_band"] = band
        bar = self._colorbar(axes, filled, self._quantity)
        if self._kind == "sign":
            bar.set_ticks((levels[1:] + levels[:-1]) / 2, labels=list(signs))
        note = ELLIPSE
        if self._bounds:
            note += f" Dots: the {self._level} simultaneous band holds zero."
            for key in self.values.keys() - self._bounds.keys():
                note += f" No band is shown for {self._labels[key]}."
        return note


def _check_kind(kind: str, grid: Grid) -> None:
    if kind == "sign" and len(grid.shape) == 1:
        raise ValueError("kind='sign' maps two columns. Name two in `features`.")
    if kind == "quantile" and (len(grid.shape) == 2 or grid.levels):
        raise ValueError(
            "kind='quantile' ranks one numeric column. Name it in `features`."
        )


def _effects_on(grid: Grid, index: Any) -> tuple[dict, dict, dict]:
    """Return the effects' labels, their values, and where they rest on few rows."""
    estimator, few_controls = grid.data.estimator, grid.thin(False)
    is_ipw = isinstance(estimator, IPWCATE)
    thin = {"effect": few_controls | grid.thin(True, moved=not is_ipw)}
    if isinstance(estimator, SmoothedEffect):
        rows, roles = grid.sample.table.native, grid.sample.roles
        group = roles.labels[0] if roles.treatment is None else None
        effect = estimator.predict(rows, treatment=group).reshape(grid.shape)
        label = "inverse probability weighting" if is_ipw else "matching"
        return {"effect": label}, {"effect": effect}, thin
    control, treated, transported = outcomes_on(grid, index)
    return (
        {"effect": "mutatis mutandis (total)", "direct": "ceteris paribus (direct)"},
        {"effect": transported - control, "direct": treated - control},
        thin | {"direct": few_controls | grid.thin(True)},
    )
