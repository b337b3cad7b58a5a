"""The picture of the two outcome models."""

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._utils._types import ColumnKeys, Label
from otcate.plot._data import PlotData
from otcate.plot._display import CONTROL, TREATED, add_legend, import_pyplot
from otcate.plot._grid import ELLIPSE, Grid, GridDisplay
from otcate.plot._levels import takes_levels
from otcate.plot._quantities import check_has_outcomes, choose_class, outcomes_on


class OutcomeDisplay(GridDisplay):
    """A control's expected outcomes: ``m0(x)``, ``m1(x)`` and ``m1(T(x))``.

    They are curves over one column, or three panels of contours over two. Build it
    with `from_estimator`.

    Attributes
    ----------
    grid : list of ndarray
        The controls' values along each drawn column; labels are numbered from 0.
    values : dict of ndarray
        ``"control"``, ``"treated"`` and ``"transported"``, each of the grid's shape.
    artists_ : dict
        One for each of `values`, and ``"densities"`` or ``"colorbar"``.
    ax_, figure_, note_ : matplotlib Axes (an array for contours), Figure and Text
        Where the display is drawn, and the note below it.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE
    >>> from otcate.datasets import make_births
    >>> from otcate.plot import OutcomeDisplay
    >>> births = make_births(5_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="smoker").fit(births.data, births.target)
    >>> OutcomeDisplay.from_estimator(cate, births.data).ax_.shape
    (3,)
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
        pos_label: Label = None,
        level: Label = None,
        ax: Any = None,
    ) -> Self:
        """Draw the outcomes over the central 99% of the controls.

        The other columns are held at the controls' median or mode, as the note under
        the plot says.

        Parameters
        ----------
        estimator : fitted estimator
            `MutatisMutandisCATE` or `ModelAudit`, or a Pipeline or search around one.
        X : array-like or data frame of shape (n_rows, n_columns)
            Rows of both groups, usually those of the fit.
        treatment : array-like of shape (n_rows,), optional
            The groups, if they came as a vector at `fit`.
        sample_weight : array-like of shape (n_rows,), optional
            By default those of the fit, if `X` holds its rows.
        features : str, int, or a list of one or two, optional
            The columns to draw, mediators or not. By default the first two
            mediators, or the first alone if either is categorical.
        pos_label : label, optional
            The class to draw, if the estimator reports several.
        level : label, optional
            For `OneVsControl`. By default all are drawn, in a `LevelsDisplay`.
        ax : matplotlib Axes, or three for contours, optional

        Returns
        -------
        OutcomeDisplay
        """
        data = PlotData(estimator, X, treatment, sample_weight)
        check_has_outcomes(data.estimator)
        index, outcome = choose_class(data.estimator, pos_label)
        grid = Grid(data, features, uses_all=True)
        few_controls = grid.thin(False)
        thin = {
            "control": few_controls,
            "treated": grid.thin(True),
            "transported": few_controls | grid.thin(True, moved=True),
        }
        values = dict(zip(thin, outcomes_on(grid, index), strict=True))
        return cls(grid.layout(), values, thin, outcome).plot(ax)

    def _count_panels(self) -> int:
        return 1 if len(self.grid) == 1 else 3

    def _draw(self, axes: list[Any]) -> list[str]:
        control, treated = self._layout.groups
        labels = {
            "control": f"{control} at x",
            "treated": f"{treated} at x",
            "transported": f"{treated} at T(x)",
        }
        if len(self.grid) == 1:
            dashed = {"color": TREATED, "ls": "--", "lw": 1.2}
            styles: Any = [{"color": CONTROL}, dashed, {"color": TREATED}]
            lines = [
                self._curve(axes[0], self.grid[0], key, label=label, **style)
                for (key, label), style in zip(labels.items(), styles, strict=True)
            ]
            add_legend(axes[0], lines)
            return [self._finish_curves(axes[0], self._quantity), *self._notes()]

        scale = self._scale()
        levels = import_pyplot().MaxNLocator(12).tick_values(scale.min(), scale.max())
        colours = {"levels": levels, "cmap": "YlGnBu", "extend": "both"}
        for ax, (key, label) in zip(axes, labels.items(), strict=True):
            group = int(key == "treated")
            filled = self._contours(ax, key, label, group, **colours)
        self._colorbar(axes, filled, self._quantity)
        ellipses = f"{ELLIPSE} For {treated} at x, it is their own."
        return [ellipses, *self._notes()]
