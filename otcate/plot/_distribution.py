"""The picture of the effects along the distribution of the outcome."""

from typing import Any, Self

import numpy as np

from otcate._utils._types import Label
from otcate.distributions._result import DistributionEffects, Wording, wording_of
from otcate.plot._curve import ENDS, NAMES, STYLES
from otcate.plot._display import (
    CONTROL,
    GREY,
    TREATED,
    Display,
    add_legend,
    as_text,
    label_axes,
)
from otcate.plot._levels import takes_levels_of_result
from otcate.plot._quantities import check_kind_of_result, choose_blocks

_OUTCOMES = {
    "outcome_control": (CONTROL, "-", "o"),
    "outcome_treated": (TREATED, "--", "s"),
}
_MOST_MARKED = 5  # So few points are drawn one by one, as no curve is known.
_MARGIN = 0.15  # Of the finite range, for an interval without an end to run through.


class DistributionDisplay(Display):
    """Each group's curve of quantiles or of risk, and beside it the effects.

    Build it with `from_result`.

    Attributes
    ----------
    x : ndarray of shape (n_points,)
        The ranks, or the values of the outcome, in increasing order.
    values : dict of ndarray of shape (n_points,)
        Each statistic's estimates.
    artists_ : dict
        Each statistic's line under its name, and its intervals under that name with
        ``"_interval"``; and ``"effect_band"``.
    ax_, figure_, note_ : ndarray of two matplotlib Axes, Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> import numpy as np
    >>> from otcate import MutatisMutandisCATE, cross_fit
    >>> from otcate.plot import DistributionDisplay
    >>> rng = np.random.default_rng(0)
    >>> t, noise = rng.integers(2, size=5_000), rng.normal(size=5_000)
    >>> cate = MutatisMutandisCATE(treatment=0, mediators=[])
    >>> study = cross_fit(cate, t[:, None], (1 + t) * noise, n_repeats=1)
    >>> result = study.distribution_effects(quantiles=[0.16, 0.84])
    >>> DistributionDisplay.from_result(result).values["effect"].round().tolist()
    [-1.0, 1.0]
    """

    def __init__(
        self, x: np.ndarray, lines: dict[str, np.ndarray], wording: Wording, note: str
    ) -> None:
        self.x, self.values = x, {name: ends[0] for name, ends in lines.items()}
        self._lines, self._wording, self._note = lines, wording, note

    @classmethod
    @takes_levels_of_result
    def from_result(
        cls, result: DistributionEffects, *, level: Label = None, ax: Any = None
    ) -> Self:
        """Draw the result of `CrossFit.distribution_effects`.

        Parameters
        ----------
        result : DistributionEffects
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : two matplotlib Axes, or one to divide, optional

        Returns
        -------
        DistributionDisplay
        """
        check_kind_of_result(result, DistributionEffects, "distribution_effects()")
        chosen, words = choose_blocks(result, level=level), wording_of(result)
        if result.level is not None:
            words = words._replace(treated=result.level[chosen][0])
        names = result.statistic[chosen]
        points = np.asarray(result.at if result.quantile is None else result.quantile)
        x, first = np.unique(points[chosen][names == "effect"], return_index=True)
        ends = np.array([getattr(result, name)[chosen] for name in ENDS])
        lines = {str(k): ends[:, names == k][:, first] for k in dict.fromkeys(names)}
        note = f"The effect is treated minus control, over {words.target}."
        if "direct" in lines:
            note += f" Direct: the mediators held as in the {result.direct_at} group."
        marks = ("Shaded", "Dotted") if len(x) > _MOST_MARKED else ("Thick", "Thin")
        note += (
            f" {marks[0]}: {100 * result.confidence_level:g}% intervals. {marks[1]}: "
            "the band of the total effect, which holds at all points at once."
        )
        return cls(x, lines, words, note).plot(ax)

    def _count_panels(self) -> int:
        return 2

    def _figure_size(self, n_rows: int, n_columns: int) -> tuple[float, float]:
        return 9.0, 4.2

    def _draw(self, axes: list[Any]) -> list[str]:
        words = self._wording
        groups = (as_text(words.control), as_text(words.treated))
        labels = {
            k: f"{words.treatment} = {g}"
            for k, g in zip(_OUTCOMES, groups, strict=True)
        }
        axes[1].axhline(0, color=GREY, lw=0.6)
        panels = (
            (_OUTCOMES, words.quantity),
            (STYLES, f"effect on the {words.quantity}"),
        )
        for ax, (styles, quantity) in zip(axes, panels, strict=True):
            names = [name for name in styles if name in self._lines]
            finite = np.ma.masked_invalid([self._lines[name] for name in names])
            room = _MARGIN * (finite.max() - finite.min() or 1)
            limits = finite.min() - room, finite.max() + room
            if np.ma.is_masked(finite):
                ax.set_ylim(limits)
            for k, name in enumerate(names):
                ends = self._lines[name].clip(*limits)
                self._draw_one(ax, name, ends, styles[name], k - (len(names) - 1) / 2)
                self.artists_[name].set_label((NAMES | labels)[name])
            label_axes(ax, words.axis, quantity)
            add_legend(ax, map(self.artists_.get, names), loc="best")
        is_open = any(np.isinf(ends).any() for ends in self._lines.values())
        return [self._note, "Intervals that leave the panel have no end." * is_open]

    def _draw_one(
        self, ax: Any, name: str, ends: np.ndarray, style: tuple, offset: float
    ) -> None:
        (colour, dash, marker), (value, low, high, *band) = style, ends
        if len(x := self.x) > _MOST_MARKED:
            interval = ax.fill_between(x, low, high, color=colour, alpha=0.16, lw=0)
            if name == "effect":
                edges = np.r_[x, np.nan, x], np.r_[band[0], np.nan, band[1]]
                (self.artists_["effect_band"],) = ax.plot(
                    *edges, ":", color=colour, lw=0.8
                )
            (line,) = ax.plot(x, value, color=colour, ls=dash, lw=1.8, zorder=3)
        else:
            ax.set_xticks(x)
            x = x + offset * min(
                0.03 * (np.ptp(x) or 1), np.diff(x).min(initial=np.inf) / 4
            )
            interval = ax.vlines(x, low, high, colour, lw=3, alpha=0.4)
            if name == "effect":
                self.artists_["effect_band"] = ax.vlines(x, *band, colour, lw=0.8)
            (line,) = ax.plot(x, value, ls="none", marker=marker, color=colour)
        self.artists_ |= {name: line, f"{name}_interval": interval}
