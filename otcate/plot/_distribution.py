"""The picture of the effects along the distribution of the outcome."""

from typing import Any, Self

import numpy as np

from otcate._utils._types import Label
from otcate.distributions._result import DistributionEffects, Wording, wording_of
from otcate.plot._curve import NAMES, STYLES, draw_statistic, lines_of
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
        lines = lines_of(result, chosen, first)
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
        labels = NAMES | {
            "outcome_control": f"{words.treatment} = {as_text(words.control)}",
            "outcome_treated": f"{words.treatment} = {as_text(words.treated)}",
        }
        joined = len(self.x) > _MOST_MARKED
        step = 0.0  # Between the single points of one panel.
        if not joined:
            nearest = np.diff(self.x).min(initial=np.inf)
            step = min(0.03 * (np.ptp(self.x) or 1), nearest / 4)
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
            if not joined:
                ax.set_xticks(self.x)
            for k, name in enumerate(names):
                self.artists_ |= draw_statistic(
                    ax,
                    name,
                    self.x + (k - (len(names) - 1) / 2) * step,
                    self._lines[name].clip(*limits),
                    styles[name],
                    joined=joined,
                    has_band=name == "effect",
                )
                self.artists_[name].set_label(labels[name])
            label_axes(ax, words.axis, quantity)
            add_legend(ax, map(self.artists_.get, names), loc="best")
        if any(np.isinf(ends).any() for ends in self._lines.values()):
            return [self._note, "Intervals that leave the panel have no end."]
        return [self._note]
