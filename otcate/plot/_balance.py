"""The picture of how well a transport balances the groups."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import Group
from otcate._ot._univariate import quantile
from otcate._smoothing._density import densities
from otcate._utils._types import ColumnKeys, Label
from otcate.metrics._balance import transported_sample
from otcate.plot._data import PlotData
from otcate.plot._display import (
    CONTROL,
    INK,
    TREATED,
    Display,
    add_legend,
    label_axes,
    label_ticks,
)
from otcate.plot._levels import takes_levels

_COLOURS = {"control": CONTROL, "treated": TREATED, "transported": INK}
_ENDS = np.array([0.001, 0.999])


class _Panel(NamedTuple):
    name: str
    levels: tuple[Label, ...]
    points: np.ndarray
    heights: list[np.ndarray]


class BalanceDisplay(Display):
    """Each mediator in the controls, the treated and the transported controls.

    A good transport lays the third on the second. Measurements are shown as smoothed
    densities, each reflected at its group's extremes, and categories as shares;
    `otcate.metrics.balance` gives the numbers. Build it with `from_estimator`.

    Attributes
    ----------
    grid : list of ndarray
        The points along each panel's axis; labels are numbered from 0.
    values : dict of list of ndarray
        ``"control"``, ``"treated"`` and ``"transported"``: the heights in each panel.
    artists_ : dict of list
        The lines or bars of `values`.
    ax_, figure_, note_ : matplotlib Axes (an array for several), Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from otcate import GaussianTransport
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import BalanceDisplay
    >>> X = make_births(5_000, random_state=0).data
    >>> transport = GaussianTransport(scale="std", treatment="smoker").fit(X)
    >>> [ax.get_xlabel() for ax in BalanceDisplay.from_estimator(transport, X).ax_]
    ['birth_weight', 'weight_gain']
    """

    def __init__(
        self, panels: list[_Panel], labels: list[str], notes: list[str]
    ) -> None:
        self.grid = [panel.points for panel in panels]
        curves = zip(*(panel.heights for panel in panels), strict=True)
        self.values = dict(zip(_COLOURS, map(list, curves), strict=True))
        self._panels, self._labels, self._notes = panels, labels, notes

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
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw one panel per column, with the rows weighted as at `fit`.

        Parameters
        ----------
        estimator : fitted estimator
            A transport or anything that has one, or a Pipeline or search around it.
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of both groups. Rows that the fit did not see give a stricter test.
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            By default those of the fit, if `X` holds its rows.
        features : str, int, or a list of these, optional
            The columns to draw; by default all mediators. Exogenous ones do not move.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, or one for each column, optional

        Returns
        -------
        BalanceDisplay
        """
        data = PlotData(estimator, X, treatment, sample_weight)
        _, sample, moved = transported_sample(data.estimator, data.unbalanced)
        control, treated = sample.groups
        notes = [
            f"{len(control.rows):,} control and {len(treated.rows):,} treated rows. "
            "Each panel shows one column on its own, over all values of the others."
        ]
        panels = []
        positions = data.positions if features is None else []
        for position in positions or data.find(features):
            name, before = data.names[position], data.numbers([position])
            groups = data.split(before, sample.weight)
            after = data.split(data.show(moved, [position], before), sample.weight)
            panels.append(_measure(name, data.levels(position), [*groups, after[0]]))
            if n := np.count_nonzero(~np.isfinite(before)):
                notes.append(f"{name} is missing in {n:,} rows, which are left out.")
        if not np.array_equal(sample.weight, data.sample.weight):
            notes.append(
                "The groups are weighted to be alike in the exogenous columns."
            )
        labels = [*data.group_names(), "transported controls"]
        return cls(panels, labels, notes + data.caveats()).plot(ax)

    def _count_panels(self) -> int:
        return len(self._panels)

    def _draw(self, axes: list[Any]) -> list[str]:
        self.artists_ = {key: [] for key in _COLOURS}
        for ax, (name, levels, points, heights) in zip(axes, self._panels, strict=True):
            for k, (key, colour) in enumerate(_COLOURS.items()):
                style = {"color": colour, "label": self._labels[k]}
                if levels:
                    artist = ax.bar(points + 0.27 * (k - 1), heights[k], 0.25, **style)
                else:
                    dash = "--" if key == "transported" else "-"
                    (artist,) = ax.plot(points, heights[k], ls=dash, **style)
                if key == "treated" and not levels:
                    ax.fill_between(points, heights[k], color=colour, alpha=0.15, lw=0)
                self.artists_[key].append(artist)
            if levels:
                label_ticks(ax.xaxis, levels)
            else:
                ax.set_xlim(points[[0, -1]])
                ax.set_yticks([])
            ax.set_ylim(0, 1.35 * np.max(heights))
            label_axes(ax, name, "share" if levels else "density")
        add_legend(axes[0], (self.artists_[key][0] for key in _COLOURS))
        return self._notes


def _measure(name: str, levels: tuple[Label, ...], groups: list[Group]) -> _Panel:
    if levels:
        counts = [
            np.bincount(group.mediators[:, 0].astype(int), group.weight, len(levels))
            for group in groups
        ]
        shares = [count / count.sum() for count in counts]
        return _Panel(name, levels, np.arange(len(levels)), shares)
    ends = np.array([quantile(group.distribution(0), _ENDS) for group in groups])
    return _Panel(name, levels, *densities(groups, ends.min(), ends.max()))
