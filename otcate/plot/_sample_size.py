"""The picture of how an estimate settles as the sample grows."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._utils._messages import listing, plain, quoted
from otcate._utils._report import title_of
from otcate._utils._types import Label
from otcate.inference import sample_size_curve
from otcate.inference._results import SampleSizeResult, axes_of, label_columns
from otcate.plot._display import (
    CONTROL,
    INK,
    Display,
    add_legend,
    as_text,
    import_pyplot,
    label_axes,
)

_MOST_PANELS = 12


class SampleSizeDisplay(Display):
    """The mean and the spread of an estimate against the number of rows.

    Each statistic and query row has a panel. Build it with `from_result` or
    `from_estimator`.

    Attributes
    ----------
    result : result of `sample_size_curve`
        The numbers that are drawn.
    artists_ : dict of list
        ``"mean"``, ``"interval"`` and ``"estimate"``, one for each panel.
    ax_, figure_, note_ : matplotlib Axes (an array for several), Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from otcate import MutatisMutandisCATE, sample_size_curve
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import SampleSizeDisplay
    >>> births = make_births(8_000, random_state=0)
    >>> cate = MutatisMutandisCATE(LinearRegression(), treatment="smoker")
    >>> result = sample_size_curve(
    ...     cate, births.data, births.target, n_resamples=4, random_state=0
    ... )
    >>> SampleSizeDisplay.from_result(result).ax_.get_ylabel()
    'effect'
    """

    def __init__(self, result: SampleSizeResult, entries: np.ndarray) -> None:
        self.result, self._entries = result, entries

    @classmethod
    def from_result(
        cls, result: SampleSizeResult, *, pos_label: Label = None, ax: Any = None
    ) -> Self:
        """Draw the result of `sample_size_curve`.

        Parameters
        ----------
        result : result of `sample_size_curve`
            With at most 12 statistics and query rows to draw.
        pos_label : label, optional
            The class to draw, if the result has several; by default each of them.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        SampleSizeDisplay
        """
        if not isinstance(result, SampleSizeResult):
            raise TypeError(
                "`result` must come from otcate.sample_size_curve; got a "
                f"{type(result).__name__}."
            )
        entries = np.arange(np.size(result.estimate))
        if pos_label is not None:
            classes = list(map(plain, axes_of(result)[-1].get("class", [])))
            if pos_label not in classes:
                raise ValueError(
                    f"pos_label={pos_label!r} is not among the classes of the result, "
                    f"which has {quoted(classes) or 'one outcome only'}."
                )
            entries = entries[classes.index(pos_label) :: len(classes)]
        if len(entries) > _MOST_PANELS:
            raise ValueError(
                f"The result would fill {len(entries)} panels, and at most "
                f"{_MOST_PANELS} are legible. Use fewer rows `at` or statistics."
            )
        return cls(result, entries).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        pos_label: Label = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Run `sample_size_curve`, and draw it.

        Parameters
        ----------
        estimator : otcate estimator, or a Pipeline or search around one
            It is cloned, so it need not be fitted.
        X : array-like or data frame of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,), optional
        pos_label, ax : as for `from_result`
        **options
            For `sample_size_curve`: `treatment`, `sample_weight`, `sizes`, `at`, ...

        Returns
        -------
        SampleSizeDisplay
        """
        import_pyplot()
        result = sample_size_curve(estimator, X, y, **options)
        return cls.from_result(result, pos_label=pos_label, ax=ax)

    def _count_panels(self) -> int:
        return len(self._entries)

    def _draw(self, axes: list[Any]) -> list[str]:
        result, order = self.result, np.argsort(self.result.sizes)
        sizes, level = result.sizes[order], f"{100 * result.confidence_level:g}%"
        (_, statistics), *columns = label_columns(axes_of(result))
        columns = [(name, values[self._entries]) for name, values in columns]
        varying = [c for c in columns if len(set(map(str, c[1]))) > 1]
        constant = [c for c in columns if len(set(map(str, c[1]))) == 1]

        self.artists_ = {"mean": [], "interval": [], "estimate": []}
        for k, (ax, entry) in enumerate(zip(axes, self._entries, strict=True)):
            mean, low, high = (
                values.reshape(len(sizes), -1)[order, entry]
                for values in (result.mean, result.low, result.high)
            )
            full, shade = np.ravel(result.estimate)[entry], {"alpha": 0.2, "lw": 0}
            drawn = (
                *ax.plot(sizes, mean, "o-", color=CONTROL, ms=4, label="mean"),
                ax.fill_between(
                    sizes, low, high, color=CONTROL, label=f"central {level}", **shade
                ),
                ax.axhline(full, color=INK, lw=0.9, ls="--", label="full sample"),
            )
            for kept, artist in zip(self.artists_.values(), drawn, strict=True):
                kept.append(artist)
            ax.set_xscale("log")
            ticks = sizes[:: 1 + (len(sizes) - 1) // 5]
            ax.set_xticks(ticks, [f"{size:,}" for size in ticks], size="small")
            ax.set_xticks([], minor=True)
            title = "\n".join(_describe(varying, k))
            label_axes(ax, "rows", statistics[entry], title)
        add_legend(axes[0], (kept[0] for kept in self.artists_.values()))
        where = f"At {listing(_describe(constant, 0))}." if constant else ""
        average = "Averaged over the rows." if result.at is None else ""
        return [f"{title_of(result)}.", average, where]


def _describe(columns: list[tuple[str, np.ndarray]], row: int) -> list[str]:
    return [f"{name} = {as_text(plain(values[row]))}" for name, values in columns]
