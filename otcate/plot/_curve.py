"""The picture of an `EffectCurve`: the effects, and where the rows lie."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from otcate._utils._levels import FEW_VALUES
from otcate._utils._types import Label
from otcate.curves._result import EffectCurve, spread_of
from otcate.curves._spread import Spread
from otcate.distributions import DistributionEffects
from otcate.plot._display import (
    CONTROL,
    DIRECT,
    GREY,
    INDIRECT,
    INK,
    LITERAL,
    TREATED,
    add_legend,
    draw_band,
    draw_interval,
    label_axes,
    label_ticks,
)
from otcate.plot._quantities import lines_to_draw

Style = tuple[str, str, str]
"""A colour, a dash and a marker."""

STYLES = {
    "effect": (INK, "-", "o"),
    "direct": (DIRECT, "--", "s"),
    "indirect": (INDIRECT, "-.", "^"),
    "outcome": (INK, "-", "o"),
}
NAMES = {"effect": "total effect", "direct": "direct", "indirect": "indirect"}
_ENDS = "estimate", "low", "high", "band_low", "band_high"


def lines_of(
    result: EffectCurve | DistributionEffects, chosen: np.ndarray, points: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each statistic's `_ENDS` in the `chosen` lines, at some of its points."""
    ends = np.array([getattr(result, name)[chosen] for name in _ENDS])
    names = result.statistic[chosen]
    return {str(k): ends[:, names == k][:, points] for k in dict.fromkeys(names)}


def draw_statistic(
    ax: Any,
    name: str,
    x: np.ndarray,
    ends: np.ndarray,
    style: Style,
    *,
    joined: bool,
    has_band: bool,
) -> dict[str, Any]:
    """Draw its `_ENDS` as a curve or as single points, and return the artists."""
    colour, dash, marker = style
    value, low, high, band_low, band_high = ends
    artists = {f"{name}_interval": draw_interval(ax, x, low, high, colour, joined)}
    if has_band:
        artists[f"{name}_band"] = draw_band(ax, x, band_low, band_high, colour, joined)
    if joined:
        (line,) = ax.plot(x, value, color=colour, ls=dash, lw=1.8, zorder=3)
    else:
        (line,) = ax.plot(x, value, ls="none", marker=marker, color=colour)
    return {name: line, **artists}


@dataclass
class CurvePicture:
    """One level's curves for one class, with their points in increasing order.

    Attributes
    ----------
    lines : dict of ndarray of shape (5, n_points)
        For each statistic: its estimate, the ends of its interval, and of its band.
    shares : list of ndarray
        The histograms of the controls and the treated; for a dose, that of all rows.
    is_separate : bool
        Whether each statistic has a panel, and not all one.
    """

    x: np.ndarray
    stretch: np.ndarray
    labels: np.ndarray
    lines: dict[str, np.ndarray]
    spread: Spread
    shares: list[np.ndarray]
    x_label: str
    y_label: str
    level: str
    note: str
    is_separate: bool

    @classmethod
    def of(
        cls, curve: EffectCurve, level: Label, pos_label: Label, is_separate: bool
    ) -> Self:
        """Take what is drawn out of a result."""
        spread = spread_of(curve)
        chosen, outcome = lines_to_draw(curve, level, pos_label, spread.outcome)
        x, first = np.unique(spread.points, return_index=True)
        lines = lines_of(curve, chosen, first)
        control, treated, *_ = spread.shares
        treated = treated if curve.level is None else curve.level[chosen][0]
        shares = [spread.shares[control], spread.shares[treated]]
        note = f"The effect is treated ({spread.treatment} = {treated}) minus control "
        note += f"({spread.treatment} = {control}), over {spread.target}."
        held = f"in the {curve.direct_at} group"
        if spread.change:
            note, shares = f"The effect is that of {spread.change}.", shares[:1]
            held = f"at the {'own' if curve.direct_at == 'control' else 'shifted'} dose"
        if "direct" in lines:
            note += f" Direct: the mediators held as {held}."
        y_label = f"effect on the {outcome}"
        if "outcome" in lines:
            note = f"The mean if all rows had each value of {curve.along}."
            is_alone = spread.stretch < 0
            if is_alone.any() and not is_alone.all():
                note += " A point apart is a dose that many share, with its own mean."
            y_label = "mean outcome" if outcome == "outcome" else outcome
        return cls(
            x,
            spread.stretch[first],
            curve.at[first],
            lines,
            spread,
            shares,
            f"{curve.along} without treatment" if spread.is_mediator else curve.along,
            y_label,
            f"{100 * curve.confidence_level:g}%",
            note,
            is_separate and len(lines) > 1,
        )

    @cached_property
    def is_joined(self) -> np.ndarray:
        """Whether each point is drawn as part of a curve."""
        sizes = np.bincount(self.stretch + 1)[self.stretch + 1]
        return (self.stretch >= 0) & (sizes > 1)

    @property
    def upright_inches(self) -> float:
        """The height of the labels if they must stand upright to fit; else 0."""
        letters = [len(str(label)) for label in self.labels if self.spread.has_labels]
        fit = sum(letters) + 2 * len(letters) <= (35 if self.is_separate else 70)
        return 0 if fit else min(max(letters), 45) / 14

    def draw(self, axes: list[Any], artists: dict[str, Any]) -> list[str]:
        """Fill the panels and the `artists`, and return the sentences of the note."""
        panels = [list(self.lines)]
        if self.is_separate:
            panels = [[name] for name in self.lines]
        for ax, names in zip(axes, panels, strict=True):
            if ax is not axes[0]:
                ax.sharey(axes[0])
                ax.tick_params(labelleft=ax.bbox.y0 != axes[0].bbox.y0)
            if "outcome" not in names:
                ax.axhline(0, color=GREY, lw=0.6)
            for k, name in enumerate(names):
                offset = k - (len(names) - 1) / 2
                artists |= self._draw_one(ax, name, offset, has_band=k == 0)
            label_axes(ax, self.x_label, self.y_label if ax is axes[0] else "")
            strip = self._draw_rows(ax)
            artists.setdefault("densities", strip)
            if self.is_separate:
                strip.set_title(NAMES[names[0]], size="medium", **LITERAL)
        whose = ""
        if len(panels[0]) > 1:
            whose = " of the total effect"
            low, high = axes[0].get_ylim()
            axes[0].set_ylim(low, high + 0.12 * (high - low))  # Room for the legend.
            add_legend(
                axes[0], map(artists.get, self.lines), loc="upper center", ncols=3
            )
        marks = ("Shaded", "Dotted") if self.is_joined.any() else ("Thick", "Thin")
        who = "controls (filled) and the treated (outlined)"
        return [
            self.note,
            f"{marks[0]}: {self.level} intervals. {marks[1]}: the band{whose}, which "
            "holds at all points at once.",
            f"Top: where the {who if self.shares[1:] else 'rows'} are observed.",
        ]

    def _draw_one(
        self, ax: Any, name: str, offset: float, has_band: bool
    ) -> dict[str, Any]:
        """Draw a curve where the points are joined, and bars at the others."""
        ends, is_joined = self.lines[name], self.is_joined
        draw = partial(draw_statistic, ax, name, style=STYLES[name], has_band=has_band)
        artists = {}
        if not is_joined.all():
            width = np.ptp(self.x) or 1
            step = min(0.15 * np.diff(self.x).min(initial=width), 0.04 * (width + 1))
            step = 0.01 * width if is_joined.any() else step
            x = self.x[~is_joined] + offset * step
            artists = draw(x, ends[:, ~is_joined], joined=False)
        if is_joined.any():
            breaks = np.flatnonzero(np.diff(self.stretch[is_joined])) + 1
            x = np.insert(self.x[is_joined].astype(float), breaks, np.nan)
            ends = np.insert(ends[:, is_joined], breaks, np.nan, axis=1)
            artists = draw(x, ends, joined=True)
        artists[name].set_label(NAMES.get(name, name))
        return artists

    def _draw_rows(self, ax: Any) -> Any:
        """Put the groups' histograms above a panel."""
        strip, edges = ax.inset_axes((0, 1.02, 1, 0.1), sharex=ax), self.spread.edges
        strip.stairs(self.shares[0], edges, color=CONTROL, alpha=0.3, fill=True, lw=0)
        for treated in self.shares[1:]:
            strip.stairs(treated, edges, color=TREATED, lw=0.9)
        strip.set_axis_off()
        if self.is_joined.any():  # A heap is cut off, so that the rest can be seen.
            highest = np.sort(np.max(self.shares, axis=0))[::-1][:3]
            strip.set_ylim(0, 1.05 * min(highest[0], 2 * highest[-1]) or None)
        if self.spread.has_labels:
            label_ticks(ax.xaxis, self.labels)
            if self.upright_inches:
                ax.tick_params(axis="x", labelrotation=90, labelsize="small")
        elif not self.is_joined.any() and len(self.x) <= FEW_VALUES:
            ax.set_xticks(self.x)
        margin = 0.01 if self.is_joined.all() else 0.03
        low, high = min(edges[0], self.x[0]), max(edges[-1], self.x[-1])
        ax.set_xlim(low - margin * (high - low), high + margin * (high - low))
        return strip
