"""The picture of a transport map."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._utils._messages import quoted
from otcate._utils._types import ColumnKeys, Label
from otcate.effects._operations import find_transport
from otcate.plot._data import PlotData
from otcate.plot._display import (
    CONTROL,
    GREY,
    INK,
    LITERAL,
    TREATED,
    add_legend,
    label_axes,
    label_ticks,
)
from otcate.plot._grid import Grid, GridDisplay
from otcate.plot._levels import takes_levels
from otcate.transport._base import branches, conditions_on


class TransportDisplay(GridDisplay):
    """Where the transport sends a control.

    One mediator gives the map against the diagonal, or for a categorical one the
    chance of each move. Two give arrows, and both groups' ellipses. Build it with
    `from_estimator`.

    Attributes
    ----------
    grid : list of ndarray
        The controls' values along each drawn mediator; labels are numbered from 0.
    values : dict of ndarray
        ``"map"``, of the grid's shape, with a last axis for two mediators or for the
        levels that a category may move to.
    artists_ : dict
        ``"map"``, and those of ``"diagonal"``, ``"densities"``, ``"control"`` and
        ``"treated"`` that are drawn.
    ax_, figure_, note_ : matplotlib Axes, Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from otcate import QuantileTransport
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import TransportDisplay
    >>> X = make_births(5_000, random_state=0).data
    >>> transport = QuantileTransport(treatment="smoker").fit(X)
    >>> display = TransportDisplay.from_estimator(transport, X, features="birth_weight")
    >>> display.ax_.get_xlabel()
    'birth_weight as control (smoker = 0)'
    """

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
        """Draw the map over the central 99% of the controls.

        Other columns that the map depends on are held at the controls' median or
        mode, as the note under the plot says.

        Parameters
        ----------
        estimator : fitted estimator
            A transport or anything that has one, or a Pipeline or search around it.
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of both groups, usually those of the fit.
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            By default those of the fit, if `X` holds its rows.
        features : str, int, or a list of one or two, optional
            The mediators to draw. By default the first two, or the first alone if
            either is categorical.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, optional

        Returns
        -------
        TransportDisplay
        """
        data = PlotData(estimator, X, treatment, sample_weight)
        transport = find_transport(data.estimator)
        if not data.positions:
            raise ValueError(
                "With mediators=[] nothing moves, so there is no map to draw."
            )
        if features is not None and not {*data.find(features)} <= {*data.positions}:
            raise ValueError(
                "Only mediators are transported. Choose `features` among "
                f"{quoted(data.names[j] for j in data.positions)}; got {features!r}."
            )
        uses_all = bool(conditions_on(transport))
        grid = Grid(data, features, uses_all=uses_all, sizes=(200, 8))
        if grid.levels:
            moved = np.zeros((len(grid.points), len(grid.levels)))
            k = data.positions.index(grid.positions[0])
            for rows, chance, mediators in branches(transport, grid.sample):
                rows = np.arange(len(moved)) if rows is None else rows
                np.add.at(moved, (rows, mediators[:, k].astype(int)), chance)
        else:
            moved = grid.moved_points().reshape(*grid.shape, -1)
            moved = moved[:, 0] if len(grid.shape) == 1 else moved
        thin = grid.thin(False) | grid.thin(True, moved=True)
        return cls(grid.layout(), {"map": moved}, {"map": thin}).plot(ax)

    def _draw(self, axes: list[Any]) -> list[str]:
        if len(self.grid) == 2:
            return [self._draw_arrows(axes[0]), *self._notes()]
        ax, x, name = axes[0], self.grid[0], self._layout.names[0]
        if not self._layout.levels:
            (diagonal,) = ax.plot(x, x, color=GREY, lw=1, ls="--", label="no change")
            self.artists_["diagonal"] = diagonal
            line = self._curve(ax, x, "map", color=INK, label="transport")
            add_legend(ax, [line, diagonal])
        top = self._finish_curves(ax, "")
        if self._layout.levels:
            self._draw_moves(ax)
        label_axes(ax, *(f"{name} as {group}" for group in self._layout.groups))
        return [top, *self._notes()]

    def _draw_moves(self, ax: Any) -> None:
        levels = self._layout.levels
        chances = np.zeros((len(levels), len(levels)))
        chances[self.grid[0].astype(int)] = self.values["map"]
        edges = np.arange(len(levels) + 1) - 0.5
        colours = {"cmap": "Blues", "vmin": 0, "vmax": 1.8, "edgecolors": "white"}
        self.artists_["map"] = ax.pcolormesh(edges, edges, chances.T, **colours)
        for start, end in zip(*np.nonzero(chances), strict=True):
            chance = chances[start, end]
            text = f"{chance:.0%}" if chance >= 0.005 else "<1%"
            ax.text(start, end, text, ha="center", va="center", **LITERAL)
        for x in self.grid[0][self._thin["map"]]:
            ax.axvspan(x - 0.5, x + 0.5, color="white", alpha=0.6, lw=0, zorder=4)
        label_ticks(ax.yaxis, levels)
        ax.set_ylim(edges[[0, -1]])

    def _draw_arrows(self, ax: Any) -> str:
        start = np.stack(np.meshgrid(*self.grid, indexing="ij")).reshape(2, -1)
        end = self.values["map"].reshape(-1, 2).T
        colours = np.where(self._thin["map"].ravel(), "#C4C4C4", INK).tolist()
        to_scale = {"angles": "xy", "scale_units": "xy", "scale": 1}
        self.artists_["map"] = ax.quiver(
            *start, *(end - start), color=colours, width=0.003, headwidth=5, **to_scale
        )
        ax.update_datalim(end.T)
        styles = {"control": (CONTROL, "-"), "treated": (TREATED, "--")}
        for k, (key, (colour, dash)) in enumerate(styles.items()):
            outline, label = self._layout.ellipses[k], self._layout.groups[k]
            (self.artists_[key],) = ax.plot(*outline, c=colour, ls=dash, label=label)
        label_axes(ax, *self._layout.names)
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
        add_legend(ax, [self.artists_[key] for key in styles], **above)
        return (
            "Arrows run from a control to its counterfactual, to scale. Ellipses hold "
            "95% of a Gaussian with each group's mean and covariance."
        )
