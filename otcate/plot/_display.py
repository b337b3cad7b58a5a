"""What all displays share: axes, colours, and text that stays text."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from otcate._storage import Stored

# Okabe and Ito's palette, which readers with any common colour blindness tell apart.
CONTROL, TREATED, DIRECT, INDIRECT = "#0072B2", "#D55E00", "#E69F00", "#009E73"
INK, GREY = "#1A1A1A", "#666666"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a user's ``$`` or ``_`` is not typeset."""

_NOTE_POINTS = 7.5
_LETTERS_PER_INCH = 12
_LONG_NAME = 45  # Letters. A shorter name is never broken.


def import_pyplot() -> Any:
    """Return pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "otcate.plot needs matplotlib: pip install 'otcate[plot]'."
        ) from error
    return plt


class Display(Stored, ABC):
    """Numbers that are ready to draw, as often as wanted."""

    @abstractmethod
    def _draw(self, axes: list[Any]) -> list[str]:
        """Fill the panels, and return the sentences of the note below them."""

    def _count_panels(self) -> int:
        return 1

    def _count_columns(self) -> int:
        return 2 if self._count_panels() == 4 else min(self._count_panels(), 3)

    def _figure_size(self, n_rows: int, n_columns: int) -> tuple[float, float]:
        if n_columns == 1:
            return 6.0, 4.6
        return 1 + 3.4 * n_columns, 0.9 + 3 * n_rows

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional
            By default a new figure. A single Axes is divided among several panels.

        Returns
        -------
        self
            With `figure_`; `ax_`, an array if there are several panels; and `note_`,
            the text below them.
        """
        if ax is None:
            plt = import_pyplot()
            figure = plt.figure(figsize=self._natural_size(), layout="constrained")
            return self._fill(figure)
        return self._show(self._find_axes(ax), is_own_figure=False)

    def _natural_size(self) -> tuple[float, float]:
        """Return the width and the height, in inches, of a figure of its own."""
        return self._figure_size(*self._shape())

    def _fill(self, figure: Any) -> Self:
        """Draw the display as `plot` does, on an empty figure or subfigure."""
        places = range(1, self._count_panels() + 1)
        axes = [figure.add_subplot(*self._shape(), k) for k in places]
        return self._show(axes, is_own_figure=True)

    def _shape(self) -> tuple[int, int]:
        n_columns = self._count_columns()
        return math.ceil(self._count_panels() / n_columns), n_columns

    def _show(self, axes: list[Any], is_own_figure: bool) -> Self:
        self.ax_ = axes[0] if len(axes) == 1 else np.array(axes)
        self.figure_ = axes[0].figure
        self.artists_: dict[str, Any] = {}
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        note = " ".join(filter(None, self._draw(axes)))
        self.note_ = _write_note(note, axes, is_own_figure)
        return self

    def _find_axes(self, ax: Any) -> list[Any]:
        plt, count = import_pyplot(), self._count_panels()
        axes = list(np.ravel(ax))
        if not all(isinstance(one, plt.Axes) for one in axes):
            raise TypeError(f"`ax` must be matplotlib Axes; got {ax!r}.")
        if len(axes) == count:
            return axes
        if len(axes) > 1 or axes[0].get_subplotspec() is None:
            raise ValueError(
                f"This display has {count} panel(s), but `ax` holds {len(axes)} Axes. "
                "Pass one for each panel, or a single subplot to divide."
            )
        axes[0].set_axis_off()
        cells = axes[0].get_subplotspec().subgridspec(*self._shape())
        return [axes[0].figure.add_subplot(cells[k]) for k in range(count)]


def _write_note(note: str, axes: list[Any], is_own_figure: bool) -> Any:
    """Write small print below the panels, where no layout cuts it off."""
    figure = axes[0].figure
    ax = min(axes, key=lambda one: (one.bbox.y0, one.bbox.x0))
    points = 72 * (figure if is_own_figure else ax).bbox.width / figure.dpi
    width = max(20, int(points / (0.53 * _NOTE_POINTS)))
    glued = note.replace(" = ", "\0=\0")  # No line may end inside "sex = 1".
    lines = textwrap.wrap(glued, width, break_on_hyphens=False)
    text = "\n".join(lines).replace("\0", " ")
    style = {"size": _NOTE_POINTS, "color": GREY, **LITERAL}
    if is_own_figure:
        return figure.supxlabel(text, x=0.01, ha="left", **style)
    pixels = (4 + 1.2 * _NOTE_POINTS * len(lines)) / 72 * figure.dpi
    for panel in [one for one in axes if one.bbox.y0 == ax.bbox.y0]:
        make_room(panel, below=min(0.4, pixels / panel.bbox.height))
    anchor = {"xy": (0, 0), "xycoords": (ax.transAxes, ax.xaxis.label)}
    offset = {"xytext": (0, -4), "textcoords": "offset points"}
    return ax.annotate(text, va="top", **anchor, **offset, **style)


def make_room(ax: Any, *, right: float = 0, below: float = 0) -> None:
    """Give up these shares of a panel, unless a layout engine will see to it."""
    if ax.figure.figure.get_layout_engine() is None:
        box = ax.get_position()
        ax.set_position(box.shrunk(1 - right, 1 - below).anchored("NW", box))
        ax.set_in_layout(True)


def wrapped(text: str, inches: float) -> str:
    """Break a long name into lines of about this length."""
    width = max(round(inches * _LETTERS_PER_INCH), 10)
    return "\n".join(
        textwrap.fill(line, width) if len(line) > max(width, _LONG_NAME) else line
        for line in text.split("\n")
    )


def _width(ax: Any) -> float:
    return ax.bbox.width / ax.figure.dpi


def label_axes(ax: Any, x: str, y: str = "", title: str = "") -> None:
    """Name the axes and the panel."""
    width, height = ax.bbox.size / ax.figure.dpi
    ax.set_xlabel(wrapped(x, width), **LITERAL)
    ax.set_ylabel(wrapped(y, height), **LITERAL)
    if title:
        ax.set_title(wrapped(title, width), size="medium", **LITERAL)


def label_ticks(axis: Any, labels: Iterable[object]) -> None:
    """Name the positions 0, 1, 2, ... of an axis."""
    texts, inches = [str(label) for label in labels], _width(axis.axes)
    inches /= len(texts) if axis.axis_name == "x" else 1.7
    axis.set_ticks(range(len(texts)), [wrapped(t, inches) for t in texts], **LITERAL)


def add_legend(ax: Any, artists: Iterable[Any], **place: Any) -> None:
    """List these artists by their labels, even one that starts with an underscore."""
    artists = list(artists)
    blanks = ["-"] * len(artists)
    legend = ax.legend(artists, blanks, fontsize="small", edgecolor="none", **place)
    inches = _width(ax) / place.get("ncols", 1)
    for text, artist in zip(legend.get_texts(), artists, strict=True):
        text.set(text=wrapped(artist.get_label(), inches), **LITERAL)


def draw_interval(
    ax: Any, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str, joined: bool
) -> Any:
    """Draw pointwise intervals: shaded along a `joined` curve, else as thick bars."""
    if joined:
        return ax.fill_between(x, low, high, color=colour, alpha=0.16, lw=0)
    return ax.vlines(x, low, high, colour, lw=3, alpha=0.4)


def draw_band(
    ax: Any, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str, joined: bool
) -> Any:
    """Draw a simultaneous band: dotted along a `joined` curve, else as thin bars."""
    if joined:
        edges = np.r_[x, np.nan, x], np.r_[low, np.nan, high]
        return ax.plot(*edges, color=colour, lw=0.8, ls=":")[0]
    return ax.vlines(x, low, high, colour, lw=0.8)


def as_text(value: object) -> str:
    """Write a label as it is, and a number without needless digits."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:z.4g}"
