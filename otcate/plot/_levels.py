"""Displays of a treatment with several levels: one for each, against the control."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._input import read_rows, read_sample
from otcate._utils._types import Label
from otcate.effects import OneVsControl
from otcate.effects._operations import for_level, unwrap
from otcate.inference._results import BootstrapResult, at_level
from otcate.plot._display import LITERAL, Display, import_pyplot, wrapped
from otcate.plot._quantities import check_label

_F = TypeVar("_F", bound=Callable)


class LevelsDisplay:
    """One display for each level of a treatment, in the rows of one figure.

    A Display returns it for `OneVsControl`, if no `level` is given.

    Attributes
    ----------
    displays_ : dict
        The Display of each level.
    figure_ : matplotlib Figure
        The figure that holds all levels.
    """

    def __init__(self, displays: dict[Label, Display]) -> None:
        self.displays_ = displays

    def plot(self) -> "LevelsDisplay":
        """Draw all the displays in a new figure."""
        width, height = next(iter(self.displays_.values()))._natural_size()
        size = width, (height + 0.3) * len(self.displays_)
        self.figure_ = import_pyplot().figure(figsize=size, layout="constrained")
        rows = self.figure_.subfigures(len(self.displays_), squeeze=False)[:, 0]
        for row, (level, display) in zip(rows, self.displays_.items(), strict=True):
            row.suptitle(wrapped(str(level), 0.7 * width), weight="bold", **LITERAL)
            display._fill(row)
        return self


def takes_levels(from_estimator: _F) -> _F:
    """Answer the argument `level`, so that a display only ever sees two groups."""

    @wraps(from_estimator)
    def draw(
        cls: type,
        estimator: BaseEstimator,
        X: ArrayLike,
        *,
        level: Label = None,
        **options: Any,
    ) -> Any:
        import_pyplot()  # If it is missing, say so before any other error.
        inner, reaching = unwrap(estimator, X, options.get("treatment"))
        levels = inner.levels_.tolist() if isinstance(inner, OneVsControl) else [None]
        if level is None and len(levels) > 1:
            return _draw_each(partial(draw, cls, estimator, X), levels, options)
        level = levels[0] if level is None else level
        check_label("level", level, levels)
        if level is None:
            return from_estimator(cls, estimator, X, **options)

        k, groups = levels.index(level), options.get("treatment")
        paired = read_sample(inner, reaching, groups).paired(k + 1)
        rows = read_rows(X, None, groups, options.get("sample_weight")).take(paired)
        if isinstance(options.get("intervals"), BootstrapResult):
            options["intervals"] = at_level(options["intervals"], level)
        pair, X = for_level(estimator, k), rows.table.native
        return from_estimator(cls, pair, X, **options | rows.metadata)

    return cast(_F, draw)


def takes_levels_of_result(from_result: _F) -> _F:
    """Draw every level of a result that has several, unless one is named."""

    @wraps(from_result)
    def draw(cls: type, result: Any, *, level: Label = None, **options: Any) -> Any:
        import_pyplot()
        lines = getattr(result, "level", None)
        levels = [] if lines is None else list(dict.fromkeys(lines))
        if level is None and len(levels) > 1:
            return _draw_each(partial(from_result, cls, result), levels, options)
        return from_result(cls, result, level=level, **options)

    return cast(_F, draw)


def _draw_each(
    draw: Callable[..., Display], levels: list[Label], options: dict[str, Any]
) -> LevelsDisplay:
    if options.get("ax") is not None:
        raise ValueError(f"`ax` takes one level. Choose it, e.g. level={levels[0]!r}.")
    each = {level: draw(level=level, **options) for level in levels}
    for display in each.values():
        import_pyplot().close(display.figure_)
    return LevelsDisplay(each).plot()
