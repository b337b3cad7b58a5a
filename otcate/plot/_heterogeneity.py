"""The picture of how the effect differs between the groups of a ranking."""

from typing import Any, Self

import numpy as np

from otcate._utils._report import three_digits, write_p_value
from otcate._utils._types import Label
from otcate.heterogeneity._result import Heterogeneity, outcome_words
from otcate.plot._display import GREY, INK, Display, add_legend, label_axes, label_ticks
from otcate.plot._levels import takes_levels_of_result
from otcate.plot._quantities import check_kind_of_result, lines_to_draw


class HeterogeneityDisplay(Display):
    """The effect in each group of a ranking by predicted effect, with its interval.

    If the points rise from left to right, the ranking has found real differences.
    Build it with `from_result`.

    Attributes
    ----------
    values : dict of ndarray of shape (n_groups,)
        ``"estimate"``, ``"low"`` and ``"high"``.
    artists_ : dict
        ``"effect"``, ``"effect_interval"`` and ``"mean"``.
    ax_, figure_, note_ : matplotlib Axes, Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, cross_fit
    >>> from otcate.plot import HeterogeneityDisplay
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> t, age = rng.integers(2, size=2_000), rng.normal(size=2_000)
    >>> y = t * age + rng.normal(size=2_000)
    >>> cate = MutatisMutandisCATE(treatment=0, mediators=[])
    >>> study = cross_fit(cate, np.column_stack([t, age]), y, n_repeats=1)
    >>> display = HeterogeneityDisplay.from_result(study.heterogeneity(n_groups=2))
    >>> display.values["estimate"].round().tolist()
    [-1.0, 1.0]
    """

    def __init__(self, values: dict[str, np.ndarray], quantity: str, note: str) -> None:
        self.values, self._quantity, self._note = values, quantity, note

    @classmethod
    @takes_levels_of_result
    def from_result(
        cls,
        result: Heterogeneity,
        *,
        pos_label: Label = None,
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw the result of `CrossFit.heterogeneity`.

        Parameters
        ----------
        result : Heterogeneity
        pos_label : label, optional
            The class to draw, if the result has several.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, optional

        Returns
        -------
        HeterogeneityDisplay
        """
        check_kind_of_result(result, Heterogeneity, "heterogeneity()")
        chosen, outcome = lines_to_draw(result, level, pos_label, outcome_words(result))
        ends = {
            key: getattr(result, key)[chosen] for key in ("estimate", "low", "high")
        }
        # The first line is the calibration; the groups start at the third.
        value, low, high = (three_digits(own[0]) for own in ends.values())
        p = np.atleast_1d(result.flat_p_value)[chosen[0] // len(chosen)]
        note = f"Bars: {100 * result.confidence_level:g}% intervals. "
        if value:
            note += f"Calibration: {value} ({low} to {high}); 1 is right, 0 is noise. "
        note += f"Test that the effect is constant: {write_p_value(p)}."
        values = {key: own[2:] for key, own in ends.items()}
        return cls(values, f"effect on the {outcome}", note).plot(ax)

    def _draw(self, axes: list[Any]) -> list[str]:
        (ax,) = axes
        value, low, high = self.values.values()
        x = np.arange(len(value))
        ax.axhline(0, color=GREY, lw=0.6)
        mean = ax.axhline(value.mean(), color=GREY, ls="--", label="mean of the groups")
        interval = ax.vlines(x, low, high, INK, lw=1.2)
        (points,) = ax.plot(x, value, "o", color=INK)
        self.artists_ |= {"effect": points, "effect_interval": interval, "mean": mean}
        label_axes(ax, "group, from the lowest predicted effect", self._quantity)
        label_ticks(ax.xaxis, x + 1)
        ax.set_xlim(-0.5, len(x) - 0.5)
        add_legend(ax, [mean], loc="upper left")
        return [self._note]
