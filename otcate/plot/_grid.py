"""Control rows that vary in one or two columns, and how to draw values on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

from otcate._input import Group, Labels, Table, is_readable
from otcate._ot._univariate import quantile
from otcate._smoothing._density import THIN, densities, is_thin, net_of
from otcate._utils._levels import distinct, is_whole
from otcate._utils._messages import quoted
from otcate._utils._types import ColumnKeys, Label
from otcate.plot._data import PlotData
from otcate.plot._display import (
    CONTROL,
    GREY,
    INK,
    LITERAL,
    TREATED,
    Display,
    label_axes,
    label_ticks,
    make_room,
    wrapped,
)

_ENDS = np.array([0.005, 0.995])
_COMMON = 0.005  # The share of the rows that a value needs to be a point of its own.
_MOST_DRAWN = 25  # With up to so many values, a column is drawn at just those.
_FEWEST_POINTS = 10  # Whole or common values make a curve only if there are so many.

ELLIPSE = "Dashed: the controls' 95% ellipse."


@dataclass
class GridLayout:
    """All that a display on a grid draws, apart from its values."""

    grid: list[np.ndarray]
    names: list[str]
    levels: tuple[Label, ...]
    groups: tuple[str, str]
    notes: list[str]
    densities: tuple[np.ndarray, list[np.ndarray]] | None
    ellipses: list[np.ndarray]


class Grid:
    """The rows at which a display asks the estimator.

    Parameters
    ----------
    data : PlotData
    features : names or positions, or None
    uses_all : bool
        Whether the drawn values depend on more columns than the data's `positions`.
    rows : Table, optional
        Rows to use as they are, in place of a regular grid of typical controls.
    sizes : tuple of int
        The number of points on an axis, for one column and for two.
    """

    def __init__(
        self,
        data: PlotData,
        features: ColumnKeys,
        *,
        uses_all: bool,
        rows: Table | None = None,
        sizes: tuple[int, int] = (200, 60),
    ) -> None:
        self.data = data
        columns = [j for j in range(len(data.names)) if j not in data.treatments]
        used = columns if uses_all else data.positions
        self.positions = self._choose(features, used, rows)
        self.levels = data.levels(self.positions[0])
        matrix = data.numbers(self.positions)
        self.groups = data.split(matrix, data.sample.weight)
        self._counted = self.groups
        if data.sample is not data.unbalanced:
            self._counted = data.split(matrix, data.unbalanced.weight)

        if rows is None:
            rows = self._regular_rows(sizes[len(self.positions) - 1])
        points = data.numbers(self.positions, rows)
        self.axes = [np.unique(column) for column in points.T]
        self.shape = tuple(map(len, self.axes))
        self.order = np.lexsort(points.T[::-1])
        if not len(np.unique(points, axis=0)) == len(points) == np.prod(self.shape):
            raise ValueError(
                "The rows `at` of `intervals` must form a full grid, with each value "
                "or pair of values once."
            )
        self.points = points[self.order]
        ordered = rows.take(self.order)
        self.sample = data.read(ordered)

        held = [j for j in used if j not in self.positions]
        self._held = [j for j in held if is_readable(data.table, j)]
        self._held_at = data.numbers(self._held, ordered)
        self.notes = [f"Held at {data.describe(rows, held)}."] if held else []
        if unused := [data.names[j] for j in columns if j not in used]:
            self.notes.append(f"It does not depend on {quoted(unused)}.")
        self.notes += data.caveats()

    def _choose(
        self, features: ColumnKeys, used: list[int], rows: Table | None
    ) -> list[int]:
        data = self.data
        positions = None if features is None else data.find(features)
        if rows is not None:
            varying = [j for j in used if len(distinct(rows.column(j))) > 1]
            positions = positions or varying
            if set(positions) != set(varying) or len(varying) not in (1, 2):
                names = quoted(data.names[j] for j in varying) or "no column"
                raise ValueError(
                    f"The rows `at` of `intervals` vary in {names}. They must vary in "
                    "the one or two columns to draw, and be constant in the others."
                )
        if positions is None:
            positions = data.usual or used[:1]
            positions = positions[:1] if any(map(data.levels, positions)) else positions
        if len(positions) > 2 or (positions[1:] and any(map(data.levels, positions))):
            raise ValueError(
                "`features` must be one column, or two numeric ones; got "
                f"{quoted(data.names[j] for j in positions)}."
            )
        if unused := [data.names[j] for j in positions if j not in used]:
            raise ValueError(
                f"This display does not depend on {quoted(unused)}. Choose `features` "
                f"among {quoted(data.names[j] for j in used)}."
            )
        return positions

    def _regular_rows(self, size: int) -> Table:
        """Span the controls' central 99%; a column with few values gets just those."""
        axes = []
        for k, position in enumerate(self.positions):
            values, mass = self.groups[0].distribution(k)
            if len(values) == 1 and not self.levels:
                raise ValueError(
                    f"Column {self.data.names[position]!r} is constant among the "
                    "controls. Choose another in `features`."
                )
            if not self.levels and len(values) > min(size, _MOST_DRAWN):
                values = _span(values, mass, size)
            axes.append(values)
        flat = [values.ravel() for values in np.meshgrid(*axes, indexing="ij")]
        columns: dict[int, Any] = dict(zip(self.positions, flat, strict=True))
        if self.levels:
            columns[self.positions[0]] = Labels(self.levels, flat[0].astype(int))
        return self.data.typical_rows(len(flat[0])).replace(columns)

    def moved_points(self) -> np.ndarray:
        """Return where the transport sends each point."""
        moved = self.data.mean_move(self.sample)
        return self.data.show(moved, self.positions, self.points)

    def thin(self, treated: bool, *, moved: bool = False) -> np.ndarray:
        """Flag where a group has few rows: at each point, or where it is sent.

        Rows count as near if they would be, at the values of the held columns.
        """
        if moved and self.levels and self.positions[0] in self.data.positions:
            return np.zeros(self.shape, bool)  # Only levels of the treated are drawn.
        points = self.moved_points() if moved else self.points
        group = self._counted[treated]
        if self._held and not self.levels:
            rows, at = self.data.numbers(self._held), self._held_at
            if moved:
                at = self.data.show(self.data.mean_move(self.sample), self._held, at)
            n_levels = [len(self.data.levels(j)) for j in self._held]
            group, points = net_of(group, points, rows[group.rows], at, n_levels)
        flags = is_thin(group, points, bool(self.levels))
        return flags.reshape(self.shape)

    def layout(self) -> GridLayout:
        """Return what is needed to draw, without the estimator or the rows."""
        is_line = len(self.axes) == 1
        ends = self.axes[0][[0, -1]]
        drawn = self.groups[: 1 if self.data.has_dose else 2]
        return GridLayout(
            self.axes,
            [self.data.names[j] for j in self.positions],
            self.levels,
            self.data.group_names(),
            self.notes,
            densities(drawn, *ends) if is_line and not self.levels else None,
            [] if is_line else list(map(_ellipse, self.groups)),
        )


def _span(values: np.ndarray, mass: np.ndarray, size: int) -> np.ndarray:
    """Return at most `size` points over the central 99% of a distribution.

    Between rounded values, a map that moves in steps would draw saw teeth. So the
    points are whole numbers, or else the values that most rows share, if there are any.
    """
    low, high = quantile((values, mass), _ENDS)
    low, high = (low, high) if low < high else (values[0], values[-1])
    even = np.linspace(low, high, size)
    if is_whole(values) and high - low >= _FEWEST_POINTS:
        return np.unique(even.round())
    is_common = (mass >= _COMMON * mass.sum()) & (values >= low) & (values <= high)
    are_shared = mass[is_common].sum() > 0.8 * mass.sum()
    are_repeated = mass.max() >= 10 * mass.min()
    if are_shared and are_repeated and _FEWEST_POINTS <= is_common.sum() <= size - 2:
        return np.union1d(values[is_common], [low, high])
    return even


def _ellipse(group: Group) -> np.ndarray:
    """Outline the central 95% of the Gaussian that has the group's moments."""
    variances, directions = np.linalg.eigh(group.covariance)
    angle = np.linspace(0, 2 * np.pi, 200)
    radii = np.sqrt(-2 * np.log(0.05) * variances.clip(0))
    return group.mean[:, None] + directions * radii @ [np.cos(angle), np.sin(angle)]


class GridDisplay(Display):
    """Named values on a grid: curves over one column, or contours over two."""

    def __init__(
        self,
        layout: GridLayout,
        values: dict[str, np.ndarray],
        thin: dict[str, np.ndarray],
        quantity: str = "",
    ) -> None:
        self.grid, self.values = layout.grid, values
        self._layout, self._thin, self._quantity = layout, thin, quantity

    def _notes(self) -> list[str]:
        is_marked = any(flags.any() for flags in self._thin.values())
        return [*self._layout.notes, f"Pale: {THIN}" if is_marked else ""]

    def _curve(self, ax: Any, x: np.ndarray, key: str, **style: Any) -> Any:
        """Draw one curve, and fade it where it rests on few rows."""
        y, thin = self.values[key], self._thin[key]
        veil: dict[str, Any] = {"color": "white", "alpha": 0.65, "lw": 2.2}
        if self._layout.levels:
            marks = {"ls": "none", "marker": "s" if "ls" in style else "o"}
            style, veil = style | marks, veil | marks
        else:
            thin = binary_dilation(thin)
        (self.artists_[key],) = ax.plot(x, y, **{"lw": 1.8} | style)
        if thin.any():
            ax.plot(x, np.where(thin, y, np.nan), **veil)
        return self.artists_[key]

    def _finish_curves(self, ax: Any, y_label: str) -> str:
        """Label a panel of curves, and put the groups' densities above it."""
        layout = self._layout
        label_axes(ax, layout.names[0], y_label)
        if layout.densities is None:
            label_ticks(ax.xaxis, layout.levels)
            ax.set_xlim(-0.5, len(layout.levels) - 0.5)
            low, high = ax.get_ylim()
            ax.set_ylim(low, high + 0.3 * (high - low))  # Room for the legend.
            return ""
        points, curves = layout.densities
        strip = self.artists_["densities"] = ax.inset_axes((0, 1.02, 1, 0.1), sharex=ax)
        for curve, colour, dash in zip(curves, (CONTROL, TREATED), "-:", strict=False):
            strip.fill_between(points, curve, color=colour, alpha=0.18, lw=0)
            strip.plot(points, curve, color=colour, lw=0.9, ls=dash)
        strip.set_axis_off()
        ax.set_xlim(self.grid[0][[0, -1]])
        if len(curves) == 1:
            return "Top: the density of the rows."
        return "Top: densities of the controls (solid) and the treated (dotted)."

    def _scale(self) -> np.ndarray:
        """Return the values that set the colours: those with enough rows, if any."""
        values, thin = (np.array(list(d.values())) for d in (self.values, self._thin))
        return values if thin.all() else values[~thin]

    def _contours(self, ax: Any, key: str, title: str, group: int, **style: Any) -> Any:
        """Fill one panel, fade it where rows are few, and add a group's ellipse."""
        self.artists_[key] = ax.contourf(*self.grid, self.values[key].T, **style)
        # On a fine grid, smoothing takes the staircase out of the region's edge.
        flags = 1.0 * self._thin[key]
        thin = gaussian_filter(flags, np.array(flags.shape) // 30)
        self._cover(ax, thin, colors=[(0.94, 0.94, 0.94, 0.82)], zorder=2.1)
        # White under the dashes shows them on any fill.
        ellipse = self._layout.ellipses[group]
        ax.plot(*ellipse, c="white", lw=2, zorder=2.3)
        ax.plot(*ellipse, c=INK, lw=0.9, ls="--", zorder=2.3)
        ax.set(xlim=self.grid[0][[0, -1]], ylim=self.grid[1][[0, -1]])
        label_axes(ax, self._layout.names[0], self._layout.names[1], title)
        return self.artists_[key]

    def _cover(self, ax: Any, flags: np.ndarray, **style: Any) -> Any:
        """Mark and outline the flagged region, if there is one."""
        if flags.max() <= 0.5:
            return None
        region = ax.contourf(*self.grid, 1.0 * flags.T, [0.5, 1.5], **style)
        region.set(edgecolor=GREY, linewidth=0.4, antialiased=True)
        return region

    def _colorbar(self, axes: list[Any], contours: Any, label: str) -> Any:
        for ax in axes:
            make_room(ax, right=0.15)
        beside = axes[-1].inset_axes((1.05, 0, 0.05, 1))
        bar = self.figure_.colorbar(contours, cax=beside)
        bar.set_label(wrapped(label, beside.bbox.height / beside.figure.dpi), **LITERAL)
        self.artists_["colorbar"] = bar
        return bar
